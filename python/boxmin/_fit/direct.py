"""Fits one curve by calling the function as it is, with differences for its slopes."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._arrays import Box, Floats
from .function import Function
from .losses import Loss, Squares
from .parameters import TOLERANCE, Options

#: A point beside the start is this share away from it, which is seldom enough to leave the domain of the function.
SHIFT = 1e-3
#: It has about this value for a parameter that starts at 0.
BESIDE_ZERO = 1e-2


class Curve(NamedTuple):
    function: Function
    xdata: Any
    y: Floats
    scale: Floats | None
    start: Floats
    box: Box

    def beside_start(self) -> Floats:
        """Zeros and ones in a start could hide a difference. Each parameter moves by its own share."""
        step = np.where(self.start == 0, BESIDE_ZERO, SHIFT * self.start) * np.sqrt(np.arange(self.start.size) + 2.0)
        return self.moved(self.start, step / np.sqrt(self.start.size))

    def moved(self, point: Floats, step: Floats) -> Floats:
        """The step is reversed where it would leave the box, and cut if that would too."""
        ahead = point + step
        return np.clip(np.where((self.box.lower <= ahead) & (ahead <= self.box.upper), ahead, point - step), *self.box)

    def residuals(self, loss: Loss, parameters: Floats) -> Floats:
        return loss.residuals(self.function.values(self.xdata, parameters), self.y, self.scale)  # type: ignore[no-any-return]

    def fit(self, loss: Loss, options: Options, proceed: Callable[..., bool] | None = None) -> dict[str, Any]:
        """The fields of `_core.fit_residuals`."""
        function, xdata, y, scale, start, box = self
        values, residuals = function.values, loss.residuals

        def columns(parameters: Floats) -> Floats:
            return (function.slopes(xdata, parameters) * (1.0 if scale is None else scale)).ravel()

        jacobian = columns if function.jac is not None and isinstance(loss, Squares) else None
        return _core.fit_residuals(
            lambda p: residuals(values(xdata, p), y, scale), jacobian, proceed, start, box, *options[::-1]
        )

    def linearise(self, loss: Loss, parameters: Floats) -> dict[str, Any]:
        """The same fields at a solution, for the Jacobian and the covariance that belong to the loss."""
        scale = loss.information(self.function.values(self.xdata, parameters), self.y, self.scale)
        at_solution = self._replace(scale=scale, start=np.ascontiguousarray(parameters))
        return at_solution.fit(Squares(), Options({"max_iter": 0}, TOLERANCE))

    def jacobian(self, parameters: Floats) -> Floats:
        """That of the weighted residuals, with a row for each parameter."""
        return self.linearise(Squares(), parameters)["jacobian"].reshape(parameters.size, -1)  # type: ignore[no-any-return]
