"""Reads the start, the bounds and the options of a fit."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._arrays import Array, broadcast, floats_or_lazy, is_lazy

NO_BOUNDS = -np.inf, np.inf

#: Keywords that tune SciPy's own methods.
UNNEEDED = {"xtol", "gtol", "x_scale", "diff_step", "epsfcn", "factor", "diag", "col_deriv", "verbose", "workers"}
UNNEEDED |= {"tr_solver", "tr_options", "jac_sparsity"}

#: Differences have half the digits of a function, so by default a fit on them goes no further than SciPy's.
TOLERANCE = 1e-8


class Options(NamedTuple):
    #: Those of `solve`.
    solver: dict[str, Any]
    #: Where a fit by direct calls stops.
    tolerance: float


def read_options(method: str | None, count: int, given: dict[str, Any]) -> Options:
    if method not in (None, "lm", "trf", "dogbox"):
        raise ValueError(f"method must be 'lm', 'trf' or 'dogbox', but is {method!r}")
    if "args" in given:
        raise ValueError("'args' is not a supported keyword argument.")
    options = {name: value for name, value in given.items() if name not in UNNEEDED}
    for name in ("maxfev", "max_nfev"):
        if limit := options.pop(name, None):
            options["max_iter"] = limit
    tolerance = min(options.pop("ftol", None) or TOLERANCE, TOLERANCE)
    options["method"] = "lm" if count <= _core.MAX_LM_VARIABLES else "auto"
    return Options(options, tolerance)


def parameter_count(f: Callable[..., Any]) -> int:
    parameters = inspect.signature(f).parameters.values()
    return sum(parameter.kind <= parameter.POSITIONAL_OR_KEYWORD for parameter in parameters) - 1


def start_and_box(f: Callable[..., Any], p0: ArrayLike | None, bounds: Any) -> dict[str, Array]:
    """The arrays ``p0``, ``lower`` and ``upper``, with the parameters along the last axis."""
    start = None if p0 is None else np.atleast_1d(floats_or_lazy(p0, "p0"))
    count = parameter_count(f) if start is None else start.shape[-1]
    if count < 1:
        raise ValueError("Unable to determine number of fit parameters.")
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if len(sides) != 2:
        raise ValueError("bounds must be (lower, upper), and not a pair for each parameter")
    lower, upper = _side(sides[0], count), _side(sides[1], count)
    if start is None:
        has_lower = np.isfinite(lower)
        has_upper = np.isfinite(upper)
        low = np.where(has_lower, lower, 0)
        high = np.where(has_upper, upper, 0)
        start = np.where(has_upper, np.where(has_lower, low / 2 + high / 2, high - 1), low + 1)
    is_open = sides is NO_BOUNDS
    if not is_open and not any(map(is_lazy, (lower, upper, start))) and not ((lower <= start) & (start <= upper)).all():
        if not (lower <= upper).all():
            raise ValueError("Each lower bound must be a number that is at most its upper bound.")
        if ((start < lower) | (start > upper)).any():
            raise ValueError("Initial guess is outside of provided bounds")
    if start.ndim == 1 and not is_lazy(start) and not all(map(math.isfinite, start.tolist())):
        raise ValueError("p0 must not contain infs or NaNs")
    return {"p0": start, "lower": lower, "upper": upper}


def _side(given: Any, count: int) -> Array:
    if isinstance(given, float | int):
        side = np.empty(count)
        side.fill(given)
        return side
    side = floats_or_lazy(given, "bounds")
    return side if side.shape[-1:] == (count,) else broadcast(side, (*side.shape[:-1], count), "a side of bounds")


def first_start(start: Array) -> Array:
    """A point at which to try the function: the first curve's start, if that is known and finite."""
    if is_lazy(start) or start.size == 0:
        return np.ones(start.shape[-1])
    return start if start.ndim == 1 else np.nan_to_num(start[(0,) * (start.ndim - 1)], nan=1, posinf=1, neginf=1)
