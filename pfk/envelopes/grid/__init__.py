"""The grid envelope, for scalar states. docs/envelopes.md has the proof.

At each time, *knots* cut the real line into *cells* and two *half-lines*. The *window* is the
stretch from the lowest knot to the highest. A knot's *hat* is its weight in linear interpolation.
The envelope is a hidden Markov model whose states, the *slots*, are the knots and the half-lines.
They are stored in *tiles* of 64.

G is the potential, and r is 1 / sd of a move. A *loss* is minus the log of an acceptance rate.
"""
