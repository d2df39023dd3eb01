"""Converts whatever a user passes as numbers to arrays of float64."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Shape: TypeAlias = tuple[int, ...]
#: A NumPy array, or a Dask array if the data was one.
Array: TypeAlias = Any


class Box(NamedTuple):
    """The bounds of the variables."""

    lower: Floats
    upper: Floats


def floats(value: Any, what: str) -> Floats:
    """A contiguous array of the same shape, which is `value` itself if that will do. Masked entries become NaN."""
    try:
        array = np.asarray(value)
        if value is None or array.dtype.kind not in "biufO":
            raise TypeError(f"it holds {'None' if value is None else array.dtype}")
        array = array.astype(np.float64, order="C", copy=False)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{what} must be an array of real numbers: {error}") from None
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), np.nan, array)
    return array if array.flags.aligned else array.copy()


def is_lazy(value: Any) -> bool:
    """Whether it is a Dask array. Dask is not imported to find out."""
    return hasattr(value, "__dask_graph__") and hasattr(value, "numblocks")


def floats_or_lazy(value: Any, what: str) -> Array:
    """A Dask array stays as it is."""
    return value if is_lazy(value) else floats(value, what)


def broadcast(array: Array, shape: Shape, what: str) -> Array:
    """`np.broadcast_to`, with an error in the user's terms."""
    try:
        return np.broadcast_to(array, shape)
    except ValueError:
        raise ValueError(f"{what} has the shape {array.shape}, which does not broadcast to {shape}") from None


def require_names(data: Any) -> None:
    if data is not None and not hasattr(data, "items"):
        raise ValueError(
            f"data must be a dictionary of values by name, not {type(data).__name__}; a start goes in start="
        )
