"""Reads the bounds and the callback of `scipy.optimize.minimize`, in each of their forms."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from ._arrays import Box, Floats


def read_box(bounds: Any, size: int) -> Box:
    """The two sides, from None, a `Bounds` or pairs."""
    if bounds is None:
        return Box(np.full(size, -np.inf), np.full(size, np.inf))
    if hasattr(bounds, "lb"):
        sides = bounds.lb, bounds.ub
    elif isinstance(bounds, np.ndarray) and bounds.shape[1:] == (2,):
        sides = bounds[:, 0], bounds[:, 1]
    else:
        try:
            pairs = list(bounds)
            sides = [low for low, _ in pairs], [high for _, high in pairs]
        except (TypeError, ValueError):
            raise ValueError("bounds must be a Bounds, or a (low, high) pair for each variable") from None
    lower = _side(sides[0], -np.inf, size)
    upper = _side(sides[1], np.inf, size)
    if not (lower <= upper).all():
        crossed = "An upper bound is less than the corresponding lower bound."
        raise ValueError(crossed if (lower > upper).any() else "A bound is NaN. Use None or an infinity for no bound.")
    return Box(lower, upper)


def _side(given: Any, absent: float, size: int) -> Floats:
    if not isinstance(given, np.ndarray) or given.dtype == object:
        given = [absent if bound is None else bound for bound in (given if np.iterable(given) else [given])]
    try:
        side = np.asarray(given, np.float64)
    except ValueError:
        # Some bounds may be arrays of one number.
        side = np.array([np.asarray(bound).item() for bound in given], np.float64)
    if side.size not in (1, size):
        raise ValueError("The number of bounds is not compatible with the length of `x0`.")
    return side.ravel() if side.size == size else np.full(size, side.item())


def read_callback(callback: Callable[..., Any] | None) -> Callable[[Floats, float], object] | None:
    """Either form of callback, as a function of the point and its value."""
    if callback is None:
        return None
    from ._scipy import OptimizeResult

    try:
        names = set(inspect.signature(callback).parameters)
    except ValueError:
        names = set()  # A built-in such as `list.append` may have no signature.
    except NameError:
        # An annotation names something that only a type checker has imported.
        code = callback.__code__
        names = set(code.co_varnames[inspect.ismethod(callback) : code.co_argcount + code.co_kwonlyargcount])
    if names == {"intermediate_result"}:
        return lambda x, value: callback(intermediate_result=OptimizeResult(x=x, fun=value))
    return lambda x, _: callback(x)
