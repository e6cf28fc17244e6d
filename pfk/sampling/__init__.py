"""The choice of a method, and the public functions that draw paths."""
