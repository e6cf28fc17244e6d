"""The recursions that sum over all paths: finite, Gaussian and by quadrature."""
