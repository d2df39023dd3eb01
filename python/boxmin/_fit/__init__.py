"""`curve_fit` and `least_squares`, which fit a function of parameters to any number of curves.

The arguments are read into `curves`, `parameters` and one of the `losses`. A `fitter` takes the curves in `chunks`.
It fits them by the `compiled` trace of the function where it can, and by `direct` calls where it cannot.
"""

from .curve_fit import curve_fit
from .least_squares import least_squares

__all__ = ["curve_fit", "least_squares"]
