"""Tells the axes of `xdata` and `ydata` that count curves from those of one curve's points."""

import mmap
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, Floats, Shape, broadcast, floats, is_lazy
from .function import call, real


class Layout(NamedTuple):
    #: What all curves share, or an array that starts with the leading axes.
    xdata: Any
    #: The leading axes, and then those of a curve.
    ydata: Array
    leading: Shape
    has_own_xdata: bool


def is_mapped(array: Any) -> bool:
    """Whether it is a view of a file."""
    while isinstance(array, np.ndarray):
        array = array.base
    return isinstance(array, mmap.mmap)


def read_array(value: Any, what: str) -> Array:
    """Floats, with NaN where they are masked. What is not in memory stays as it is, to be read in chunks."""
    if is_lazy(value) or (is_mapped(value) and value.ndim > 1 and not isinstance(value, np.ma.MaskedArray)):
        return value
    return floats(value, what)


def read_xdata(xdata: Any) -> Any:
    """As in SciPy, a list, a tuple or an array of numbers becomes floats, and anything else is left alone."""
    if not isinstance(xdata, list | tuple | np.ndarray) and not is_lazy(xdata):
        return xdata
    try:
        return read_array(xdata, "xdata")
    except ValueError:
        return xdata


def points_last(array: Array, axes: Shape) -> Array:
    return np.moveaxis(array, axes, range(-len(axes), 0)) if axes else array


def read_axes(axis: Any, ndim: int) -> Shape:
    axes = () if axis is None else tuple(np.atleast_1d(axis).tolist())
    if not all(isinstance(each, int) and -ndim <= each < ndim for each in axes):
        raise ValueError(f"axis={axis!r} does not name axes of ydata, which has {ndim}")
    return tuple(each % ndim for each in axes)


def lay_out(f: Callable[..., Any], xdata: Any, y: Array, axes: Shape, starts: Shape, point: Floats, own: Any) -> Layout:
    """`starts` has the leading axes of `p0`. `own` says if each curve has its `xdata`, or is None to find that out."""
    given_shape = y.shape
    y = points_last(y, axes)
    if own or (own is None and (starts or axes)):
        count = len(starts) if not axes and starts == y.shape[: len(starts)] != y.shape else 0
        leading = y.shape[: count or -(len(axes) or 1)]
        rows = _rows(xdata, given_shape, axes, leading)
        if own and rows is None:
            raise ValueError(f"for each curve to have its own xdata, that must start with the axes {leading} of ydata")
        if own or (rows is not None and not _is_shared(f, xdata, point, y.shape[len(leading) :])):
            first = np.asarray(rows[(0,) * len(leading)], float) if 0 not in leading and not is_lazy(rows) else None
            if first is not None:
                _check_shape(real(call(f, first, point)).shape, y.shape[len(leading) :], len(y.shape[len(leading) :]))
            return Layout(rows, y, leading, True)
    xdata = read_xdata(xdata)
    xdata = floats(xdata, "xdata") if is_lazy(xdata) or (is_mapped(xdata) and xdata.dtype != float) else xdata
    xdata, returned = _first_call(f, xdata, point)
    if y.size == 1 and y.ndim <= len(returned):
        y = np.broadcast_to(y, returned)  # So that f may return residuals, with 0 as the data.
    ndim = len(axes) or max(len(returned), 1)
    _check_shape(returned, y.shape, ndim)
    return Layout(xdata, y, y.shape[:-ndim], False)


def could_be_many(f: Callable[..., Any], layout: Layout, point: Floats) -> bool:
    """Whether one curve with several axes might as well be rows that each have their own `xdata`."""
    xdata, y, leading, _ = layout
    if leading or y.ndim < 2 or y.size in y.shape or getattr(xdata, "shape", None) != y.shape:
        return False
    return _is_shared(f, np.asarray(xdata)[(0,) * (y.ndim - 1)], point, y.shape[-1:])


def _rows(xdata: Any, given_shape: Shape, axes: Shape, leading: Shape) -> Array:
    """`xdata` with the leading axes first, or None if it lacks them. A tuple has an array for each predictor."""
    if isinstance(xdata, tuple) and all(getattr(part, "shape", None) == given_shape for part in xdata):
        return np.stack([points_last(read_array(part, "xdata"), axes) for part in xdata], len(leading))
    try:
        rows = read_array(xdata, "xdata")
    except ValueError:
        return None
    rows = points_last(rows, axes) if rows.shape == given_shape else rows
    if rows.ndim <= len(leading) or any(own not in (1, n) for own, n in zip(rows.shape, leading, strict=False)):
        return None
    return broadcast(rows, leading + rows.shape[len(leading) :], "xdata")


def _is_shared(f: Callable[..., Any], xdata: Any, point: Floats, shape: Shape) -> bool:
    """Whether all of `xdata` gives one curve of this shape."""
    xdata = read_xdata(xdata)
    try:
        return not is_lazy(xdata) and not is_mapped(xdata) and np.shape(call(f, xdata, point)) == shape
    except Exception:
        return False


def _first_call(f: Callable[..., Any], xdata: Any, point: Floats) -> tuple[Any, Shape]:
    """The `xdata` that `f` takes, and the shape of its result. A series that it cannot take is tried as an array."""
    try:
        return xdata, real(call(f, xdata, point)).shape
    except Exception as error:
        if isinstance(xdata, np.ndarray) or not hasattr(xdata, "__array__"):
            raise
        try:
            return _first_call(f, floats(xdata, "xdata"), point)
        except Exception:
            raise error from None


def _check_shape(returned: Shape, given: Shape, ndim: int) -> None:
    pairs = zip(reversed(returned), reversed(given), strict=False)
    if len(returned) > min(ndim, len(given)) or any(own not in (1, length) for own, length in pairs):
        raise ValueError(f"f returns the shape {returned}, but ydata has the shape {given}, which must end with that")
