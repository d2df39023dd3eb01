"""Linear interpolation, and the rules of integration."""

from typing import Any

import numpy as np

from ..errors import TraceError
from ..interception import intercept, replace_in_numpy
from ..traced import RULES, holds_traced, rule, traced

#: Where the points or the knots move, each point meets each knot. Beyond so many pairs, plain calls are faster.
MAX_PAIRS = 1 << 15


@rule(np.interp)
def interp(x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    x, xp, fp = (traced(own) if holds_traced(own) else np.asarray(own, float) for own in (x, xp, fp))
    if not holds_traced([x, xp]):
        place = np.interp(x, xp, np.arange(len(xp)))
        before = np.minimum(place.astype(int), len(xp) - 2)
        values = fp[before] * (before + 1 - place) + fp[before + 1] * (place - before)
    elif x.size * xp.size > MAX_PAIRS:
        raise TraceError(f"numpy.interp of {x.size} moving points among {xp.size} knots is not supported")
    else:
        # Each segment adds the part of its rise that lies before the point.
        values = fp[0] + np.sum(np.diff(fp) / np.diff(xp) * (np.clip(x[..., None], xp[:-1], xp[1:]) - xp[:-1]), -1)
    values = values if left is None else np.where(x < xp[0], left, values)
    return values if right is None else np.where(x > xp[-1], right, values)


# NumPy does not look for a stand-in inside a list, such as that of the parameters.
replace_in_numpy("interp", lambda own, *args, **more: (interp if holds_traced(args) else own)(*args, **more))


def _along_last(array: Any, axis: int) -> Any:
    return RULES[np.moveaxis](array, axis, -1)


def _areas(y: Any, x: Any, dx: Any, axis: int) -> Any:
    """Those of the trapezoids, along the last axis."""
    y = _along_last(y, axis)
    widths = dx if x is None else np.diff(x if np.ndim(x) == 1 else np.moveaxis(x, axis, -1))
    return (y[..., 1:] + y[..., :-1]) * (widths / 2)


@rule(*(getattr(np, name) for name in ("trapezoid", "trapz") if name in vars(np)))
@intercept("scipy.integrate", "trapezoid")
def trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    return np.sum(_areas(y, x, dx, axis), -1)


@intercept("scipy.integrate", "cumulative_trapezoid")
def cumulative_trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1, initial: Any = None) -> Any:
    sums = np.cumsum(_areas(y, x, dx, axis), -1)
    if initial is not None:
        sums = np.concatenate([np.zeros((*sums.shape[:-1], 1)), sums], -1)
    return np.moveaxis(sums, -1, axis)


@intercept("scipy.integrate", "simpson")
def simpson(y: Any, x: Any = None, *, dx: Any = 1.0, axis: int = -1) -> Any:
    from scipy import integrate

    y = _along_last(y, axis)
    if holds_traced(x) or np.ndim(x) > 1 or y.shape[-1] ** 2 > MAX_PAIRS << 6:
        raise TraceError("scipy.integrate.simpson is supported only on a short vector of fixed points")
    return y @ integrate.simpson(np.eye(y.shape[-1]), x=x) * (dx if x is None else 1)
