"""The transfer matrix for long polymers, with the environment made as it is needed."""
