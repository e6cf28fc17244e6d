"""Bound a traced JAX function over a box or a half-line of states, by interval arithmetic.

Nothing here depends on a sampling method.
"""
