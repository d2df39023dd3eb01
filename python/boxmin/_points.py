"""The data of a fit as independent points with weights, whatever its uncertainties and missing values."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ._arrays import Array, Box, Floats, Shape, broadcast, floats_or_lazy, is_lazy
from ._objective import EPSILON, RELATIVE_STEPS


class Points:
    """`y` and `weight` have the points of a curve along their last axis. `weight` may lack the leading ones."""

    def __init__(self, ydata: Array, curve_shape: Shape, sigma: Any, xdata: Any, omits_nan: bool) -> None:
        self._curve_shape = curve_shape
        self._whiten = None
        leading = ydata.shape[: ydata.ndim - len(curve_shape)]
        count = int(np.prod(curve_shape))
        y = ydata.reshape((*leading, count))
        kept = np.ones(count, bool)
        if omits_nan and isinstance(xdata, np.ndarray) and xdata.shape[-len(curve_shape) :] == curve_shape:
            kept &= ~np.isnan(xdata).reshape(-1, count).any(axis=0)
        if omits_nan and not leading:
            kept &= ~np.isnan(np.asarray(y))
        if not kept.any():
            raise ValueError("every point is NaN")
        self._kept = slice(None) if kept.all() else np.flatnonzero(kept)
        self.y: Array = y[..., self._kept]

        sigma = floats_or_lazy(1.0 if sigma is None else sigma, "sigma")
        if sigma.shape == (count, count) and sigma.shape not in (ydata.shape, curve_shape):
            if omits_nan and leading:
                raise ValueError("nan_policy='omit' cannot be used on many curves if sigma is a covariance matrix")
            self._whiten = _whitening(np.asarray(sigma)[self._kept][:, self._kept])
            self.y = self.y @ self._whiten.T
            self.weight = np.ones(len(self._whiten))
            return

        broadcast(sigma, ydata.shape, "`sigma`")
        sigma_leading = sigma.shape[: -len(curve_shape)]
        sigma = np.broadcast_to(sigma, sigma_leading + curve_shape).reshape((*sigma_leading, count))[..., self._kept]
        if not sigma_leading and not is_lazy(sigma) and not (np.abs(sigma) > 0).all():
            raise ValueError("`sigma` must not be 0 or NaN")
        with np.errstate(divide="ignore", over="ignore"):
            self.weight = (1 / sigma) ** 2
        if omits_nan and leading:
            missing = np.isnan(self.y)
            self.y = np.where(missing, 0.0, self.y)
            self.weight = np.where(missing, 0.0, self.weight)
        has_data = (self.weight != 0).any(axis=-1, keepdims=True)
        if not leading and not has_data:
            raise ValueError("`sigma` is infinite at every point")
        if is_lazy(has_data) or not has_data.all():
            # NaN makes a curve invalid. With weights of 0 alone, any start would pass for a minimum.
            self.y = np.where(has_data, self.y, np.nan)

    def select(self, values: Any) -> Any:
        """What the function returns, traced or plain, made to match `y`."""
        values = np.broadcast_to(values, self._curve_shape).ravel()[self._kept]
        return values if self._whiten is None else self._whiten @ values

    def position(self, point: int) -> int:
        """Where a point of `y` lies in the flattened curve, which has the omitted points too."""
        return int(np.arange(np.prod(self._curve_shape))[self._kept][point])

    def residuals(self, values: Any, curve: Shape) -> Any:
        """The weighted residuals of one curve, without its missing points."""
        weight = np.broadcast_to(self.weight, self.y.shape)[curve]
        return (np.sqrt(weight) * (self.select(values) - self.y[curve]))[weight != 0]

    def covariance(
        self, function: Callable[..., Any], curve: Shape, x: Floats, box: Box, is_absolute: bool
    ) -> tuple[Floats, bool]:
        """One curve's covariance, by differences in the box, and whether it is singular. For fits too large for lm."""

        def residuals(index: Any, value: float) -> Any:
            return self.residuals(function(*x[:index], value, *x[index + 1 :]), curve)

        step = RELATIVE_STEPS["3-point"] * np.maximum(np.abs(x), np.minimum(np.abs(x).mean(), 1) or 1)
        left = np.maximum(x - step, box.lower)
        right = np.minimum(x + step, box.upper)
        free = np.flatnonzero(left < right)
        at_x = residuals(0, x[0])
        matrix = np.zeros((x.size, x.size))
        jacobian = np.array([(residuals(i, right[i]) - residuals(i, left[i])) / (right[i] - left[i]) for i in free])
        if not free.size:
            return matrix, False
        norms = np.linalg.norm(jacobian, axis=1, keepdims=True)
        degrees_of_freedom = at_x.size - free.size
        is_singular = degrees_of_freedom < 0 or not (np.isfinite(norms) & (norms > 0)).all()
        if not is_singular:
            directions, singular_values, _ = np.linalg.svd(jacobian / norms, full_matrices=False)
            is_singular = singular_values[-1] < np.sqrt(EPSILON)
        if is_singular or not (is_absolute or degrees_of_freedom):
            matrix[np.ix_(free, free)] = np.inf
        else:
            root = directions / singular_values / norms
            matrix[np.ix_(free, free)] = root @ root.T * (1 if is_absolute else at_x @ at_x / degrees_of_freedom)
        return matrix, is_singular


def _whitening(covariance: Floats) -> Any:
    """The inverse of the Cholesky factor, which makes correlated points independent."""
    try:
        return np.tril(np.linalg.inv(np.linalg.cholesky(covariance)))
    except np.linalg.LinAlgError:
        raise ValueError("`sigma` must be positive definite.") from None
