"""Rejection from proved envelopes of the whole path's density, at a cost linear in its length."""
