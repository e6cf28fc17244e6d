"""Holds pfk's public functions to identities, on models and data that come from a seed."""
