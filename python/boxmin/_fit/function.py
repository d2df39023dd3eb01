"""The user's function, and what all curves share: how its result becomes the values at their points."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._arrays import Floats, Shape


def call(f: Callable[..., Any], xdata: Any, parameters: Any) -> Any:
    """`f` may write to its arguments."""
    return f(xdata.copy() if type(xdata) is np.ndarray else xdata, *parameters.flat)


def real(result: Any, what: str = "f") -> Floats:
    if type(result) is np.ndarray and result.dtype == np.float64:
        return result
    array = np.asarray(result)
    if array.dtype.kind not in "biufO" or result is None:
        raise TypeError(f"{what} must return real numbers, not {'None' if result is None else array.dtype}")
    return array.astype(np.float64, copy=False)


@dataclass(frozen=True, eq=False)
class Function:
    f: Callable[..., Any]
    #: The derivatives by the parameters, which only direct calls need.
    jac: Callable[..., Any] | None
    #: Unless each curve has its own.
    xdata: Any
    #: That of one curve, to which the result broadcasts.
    shape: Shape
    #: The positions in the flattened curve that are fitted, unless all are.
    kept: Any = None
    #: The inverse of the Cholesky factor of the points' covariance, which makes them independent.
    whitening: Floats | None = None
    #: Whether the parameters are one argument, and not one each.
    takes_vector: bool = False

    @property
    def points_shape(self) -> Shape:
        return (math.prod(self.shape) if self.kept is None else len(self.kept),)

    def call(self, f: Callable[..., Any], xdata: Any, parameters: Any) -> Any:
        return f(xdata, parameters.copy()) if self.takes_vector else call(f, xdata, parameters)

    def select(self, result: Any) -> Any:
        """What `f` returns, traced or plain, as the values at the points."""
        values = result if result.shape == self.shape else np.broadcast_to(result, self.shape)
        values = values if values.ndim == 1 else values.reshape(-1)
        values = values if self.kept is None else values[self.kept]
        return values if self.whitening is None else self.whitening @ values

    def values(self, xdata: Any, parameters: Floats) -> Floats:
        return self.select(real(self.call(self.f, xdata, parameters)))  # type: ignore[no-any-return]

    def slopes(self, xdata: Any, parameters: Floats) -> Floats:
        """A row for each parameter, from `jac`."""
        assert self.jac is not None
        matrix = real(self.call(self.jac, xdata, parameters), "jac")
        wanted = math.prod(self.shape), parameters.size
        if matrix.size != wanted[0] * wanted[1] or (matrix.ndim == 2 and matrix.shape != wanted):
            raise ValueError(f"The return value of `jac` has wrong shape: expected {wanted}, actual {matrix.shape}.")
        matrix = matrix.reshape(wanted)[slice(None) if self.kept is None else self.kept]
        return (matrix if self.whitening is None else self.whitening @ matrix).T

    def position(self, point: int) -> int:
        """Where a point lies in the flattened curve, which has the omitted points too."""
        return point if self.kept is None else int(self.kept[point])
