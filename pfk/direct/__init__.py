"""Samplers for models whose posterior is a Markov chain that can be written down."""

from pfk.direct.samplers import kalman, transfer_matrix

__all__ = ["kalman", "transfer_matrix"]
