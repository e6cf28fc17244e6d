"""A user's functions as programs, and what can be read from them."""
