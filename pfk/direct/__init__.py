"""Samplers that are exact where they apply, and share no code with the forests."""

from pfk.direct.gaussian import kalman
from pfk.direct.transfer import transfer_matrix

__all__ = ["kalman", "transfer_matrix"]
