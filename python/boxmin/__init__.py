"""Minimises ``f(x)`` over ``l <= x <= u``, for one problem with millions of variables or a million small ones.

- `lbfgsb`, `minimize` and `fmin_l_bfgs_b` stand in for SciPy's L-BFGS-B.
- `curve_fit` fits a NumPy function to one curve, or to an image of them, and `least_squares` takes residuals.
- `nnls` and `lsq_linear` fit one matrix to any number of right-hand sides, within bounds.
- `solve` minimises a NumPy function, or solves a `Model` that is written as algebra, once or for a batch of data.
"""

from ._core import VERSION as _VERSION
from ._fit import curve_fit, least_squares
from ._lbfgsb import fmin_l_bfgs_b, lbfgsb, minimize
from ._linear import lsq_linear, nnls
from ._model import Model
from ._progress import Iteration
from ._solution import BatchSolution, Solution
from ._solve import solve

__version__ = _VERSION
__all__ = [
    "BatchSolution",
    "Iteration",
    "Model",
    "Solution",
    "curve_fit",
    "fmin_l_bfgs_b",
    "lbfgsb",
    "least_squares",
    "lsq_linear",
    "minimize",
    "nnls",
    "solve",
]
