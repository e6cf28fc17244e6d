"""What every method returns: the draws, their file, and their forms in other libraries."""

from pfk.results.draws.result import POINTWISE, Draws, load

__all__ = ["POINTWISE", "Draws", "load"]
