"""An estimate and its error, as a paper would print them."""

import math

_ROUNDING = 1e-9  # an error below this share of its value is only rounding, and is not shown


def with_error(value: float, error: float | None, sign: str = "+/-") -> str:
    """Format a value and its error, both rounded at the error's second significant digit."""
    if error is None or not math.isfinite(error):
        return f"{value:.4g}"
    if error <= _ROUNDING * max(abs(value), 1e-3):
        return f"{round(value, 12) + 0.0:.6g}"
    places = 1 - int(f"{error:.1e}".partition("e")[2])
    shown = (f"{round(own, places) + 0.0:.{max(places, 0)}f}" for own in (value, error))
    return f" {sign} ".join(shown)
