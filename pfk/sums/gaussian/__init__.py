"""Linear Gaussian chains in square-root form, and the posterior mode."""
