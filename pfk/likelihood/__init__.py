"""log Z of a model with real states, computed without draws. All but `surveyed` is pure."""
