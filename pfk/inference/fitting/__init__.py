"""Maximum likelihood, with standard errors, for any family of models."""
