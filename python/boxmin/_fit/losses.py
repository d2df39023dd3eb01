"""What a fit minimises. The formulas take NumPy's arrays and traced ones alike.

Each takes the function's `values`, the data `y`, and `scale`, which is ``1 / sigma``, 0 at a point that is left out,
or None where it would be 1 at every point.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._objective import EPSILON

#: Below this, ``rho(z) / z`` is 1 to the last digit or nearly, and its formula would divide by 0.
SMALL = 1e-12

#: Added to a Poisson mean, so that 0 is a mean that an empty bin may have, and anything below is not. It fits in f32.
LEAST_MEAN = 1e-30


def _scaled(residuals: Any, scale: Any) -> Any:
    return residuals if scale is None else residuals * scale


@dataclass(frozen=True)
class Squares:
    """The sum of the squared residuals."""

    def residuals(self, values: Any, y: Any, scale: Any) -> Any:
        """Their squares add up to the objective."""
        return _scaled(values - y, scale)

    def terms(self, values: Any, y: Any, scale: Any) -> Any:
        """The same, in the form that the solver recognises."""
        return (values - y) ** 2 if scale is None else scale**2 * (values - y) ** 2

    def information(self, values: Any, y: Any, scale: Any) -> Any:
        """The `scale` with which a sum of squares has the covariance of this fit."""
        return scale


@dataclass(frozen=True)
class Rho:
    """A robust loss, as a function of ``z = (residual / f_scale)^2``."""

    #: ``rho(z) / z``.
    ratio: Callable[[Any], Any]
    slope: Callable[[Any], Any]
    #: ``rho'(z) + 2 z rho''(z)``, which is half the second derivative by the residual.
    curvature: Callable[[Any], Any]


def _over_z(rho: Callable[[Any], Any]) -> Callable[[Any], Any]:
    return lambda z: np.where(z < SMALL, 1.0, rho(z) / z)


RHOS = {
    "soft_l1": Rho(lambda z: 2 / (1 + np.sqrt(1 + z)), lambda z: (1 + z) ** -0.5, lambda z: (1 + z) ** -1.5),
    "huber": Rho(
        lambda z: np.where(z <= 1, 1.0, (2 * np.sqrt(z) - 1) / z),
        lambda z: np.maximum(z, 1) ** -0.5,
        lambda z: np.where(z <= 1, 1.0, 0.0),
    ),
    "cauchy": Rho(_over_z(np.log1p), lambda z: 1 / (1 + z), lambda z: (1 - z) / (1 + z) ** 2),
    "arctan": Rho(_over_z(np.arctan), lambda z: 1 / (1 + z**2), lambda z: (1 - 3 * z**2) / (1 + z**2) ** 2),
}


@dataclass(frozen=True)
class Robust:
    """The sum of ``f_scale^2 rho(z)``. It is written as a sum of squares too, so that the same method solves it."""

    #: A name in `RHOS`, or a function that returns rho and its first two derivatives.
    loss: str | Callable[[Any], Any]
    f_scale: float

    @property
    def rho(self) -> Rho:
        if isinstance(self.loss, str):
            return RHOS[self.loss]
        return Rho(
            lambda z: np.where(z > 0, self._own(z)[0] / z, 1.0),
            lambda z: self._own(z)[1],
            lambda z: (self._own(z)[1:] * [np.ones_like(z), 2 * z]).sum(axis=0),
        )

    def _own(self, z: Any) -> Any:
        assert callable(self.loss)
        rows = np.asarray(self.loss(z), float)
        if rows.shape != (3, *z.shape):
            raise ValueError("The return value of `loss` callable has wrong shape.")
        return rows

    def residuals(self, values: Any, y: Any, scale: Any) -> Any:
        plain = _scaled(values - y, scale)
        return plain * np.sqrt(self.rho.ratio((plain / self.f_scale) ** 2))

    def terms(self, values: Any, y: Any, scale: Any) -> Any:
        return self.residuals(values, y, scale) ** 2

    def information(self, values: Any, y: Any, scale: Any) -> Any:
        # As in SciPy, a point where the loss curves down has next to no weight.
        curvature = self.rho.curvature((_scaled(values - y, scale) / self.f_scale) ** 2)
        return _scaled(np.sqrt(np.maximum(curvature, EPSILON)), scale)


@dataclass(frozen=True)
class Poisson:
    """The deviance: twice the negative log-likelihood of counts, less its least possible value."""

    def residuals(self, values: Any, y: Any, scale: Any) -> Any:
        excess = (values - y) / y
        logarithm = np.where(excess > -0.5, np.log1p(excess), np.log((values + LEAST_MEAN) / y))
        half = np.where(y == 0, values, y * (excess - logarithm))
        residuals = np.copysign(np.sqrt(2 * np.where(y < 0, np.nan, half)), values - y)
        return residuals if scale is None else np.where(scale == 0, 0.0, residuals)

    def terms(self, values: Any, y: Any, scale: Any) -> Any:
        """They add up to half the deviance, whose curvature is the information."""
        mean = values + LEAST_MEAN
        return _scaled(mean - y * np.log(mean) - np.where(y == 0, 0.0, y - y * np.log(y)), scale)

    def information(self, values: Any, y: Any, scale: Any) -> Any:
        return _scaled(np.where(values > 0, values**-0.5, 0.0), scale)


Loss = Squares | Robust | Poisson


def read_loss(loss: Any, f_scale: Any) -> Loss:
    if loss == "linear":
        return Squares()
    if loss == "poisson":
        return Poisson()
    if not callable(loss) and loss not in list(RHOS):
        raise ValueError(f"`loss` must be one of {['linear', *RHOS, 'poisson']} or a callable, but is {loss!r}")
    if np.size(f_scale) != 1 or not 0 < abs(f_scale) < math.inf:
        raise ValueError(f"f_scale must be a positive number, but is {f_scale!r}")
    return Robust(loss, np.asarray(f_scale, float).item())
