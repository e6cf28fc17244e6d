"""Unknown parameters and the future: `fit`, `posterior` and `forecast`."""
