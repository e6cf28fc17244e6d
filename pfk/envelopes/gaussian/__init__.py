"""The Gaussian envelope, for affine Gaussian moves in any dimension.

A *signal* is a linear function of the state on which a potential depends. Paths are sorted into
*layers* by how far their furthest signal lies from the posterior mode, and a linear Gaussian model
bounds the density on each layer. docs/envelopes.md has the proof.
"""
