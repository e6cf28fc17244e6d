"""Interval arithmetic on JAX functions. This package knows nothing of forests."""
