"""Independent draws of unknown parameters, each with an exact path."""
