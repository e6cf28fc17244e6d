"""The hull envelope, for a scalar state with Gaussian moves and a concave log potential.

The backward message h_t(x) is the weight of all that follows the state x at time t. The *hull* U_t
bounds G_t h_t: its log is the least of some tangents, which touch at the *knots*. docs/envelopes.md
has the proof.
"""
