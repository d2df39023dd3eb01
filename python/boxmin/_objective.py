"""A function, and perhaps its gradient, as SciPy takes them in; values and gradients in float64 out."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._arrays import Floats, broadcast, floats

EPSILON = float(np.finfo(np.float64).eps)
RELATIVE_STEPS = {"2-point": EPSILON ** (1 / 2), "3-point": EPSILON ** (1 / 3), "cs": EPSILON ** (1 / 2)}

#: With more variables, keeping the last point costs more than the rare repeat of it.
WORTH_REMEMBERING = 10_000

Map = Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]


def scalar(value: Any) -> Any:
    """The one number that the objective returned."""
    if isinstance(value, float):
        return value
    try:
        number = np.asarray(value).item()
        return number if isinstance(number, complex) else float(number)
    except (TypeError, ValueError) as error:
        raise ValueError("The user-provided objective function must return a scalar value.") from error


@dataclass(frozen=True)
class Function:
    """The objective with its arguments. Unlike a closure, it can be sent to a pool of processes."""

    fun: Callable[..., Any]
    args: tuple[Any, ...]

    def __call__(self, x: Any) -> Any:
        return scalar(self.fun(x, *self.args))


class Differences:
    """Finite differences whose probes stay in the box. A fixed variable is not probed, and its slope is NaN."""

    def __init__(self, scheme: str | None, absolute: Any, relative: Any, box: tuple[Floats, Floats], workers: Map):
        self.free = np.flatnonzero(box[0] < box[1])
        self.lower, self.upper = box[0][self.free], box[1][self.free]
        self.scheme, self.is_relative, self.workers = scheme or "2-point", scheme is not None, workers
        step, what = (relative, "finite_diff_rel_step") if scheme else (absolute, "eps")
        self.step = None if step is None else broadcast(floats(step, what), box[0].shape, what)[self.free]
        self.probe_count = len(self.free) * (2 if scheme == "3-point" else 1)

    def gradient(self, function: Function, x: Floats, value: float) -> Floats:
        """The slopes at `x`, where the function has `value`."""
        here = x[self.free]
        step = self._steps(here)
        gradient = np.full(x.shape, np.nan)
        if self.scheme == "cs":
            gradient[self.free] = self._probe(function, x.astype(complex), here + 1j * step).imag / step
        elif self.scheme == "2-point":
            there = self._inside(here + self._fitted(here, step))
            gradient[self.free] = _slope(self._probe(function, x, there), value, there - here)
        else:
            step = np.abs(step)
            is_central = (here - step >= self.lower) & (here + step <= self.upper)
            reach = self._fitted(here, 2 * step)
            near = self._inside(here + np.where(is_central, -step, reach / 2))
            far = self._inside(here + np.where(is_central, step, reach))
            first, second = (_slope(self._probe(function, x, to), value, to - here) for to in (near, far))
            # The slope here of the parabola through the three points, on whichever sides they lie.
            gradient[self.free] = first - _slope(second, first, far - near) * (near - here)
        return gradient

    def _steps(self, here: Floats) -> Any:
        default = RELATIVE_STEPS[self.scheme] * np.where(here < 0, np.minimum(here, -1), np.maximum(here, 1))
        if self.step is None:
            return default
        step = self.step * here if self.is_relative else self.step
        return np.where(here + step == here, default, step)

    def _fitted(self, here: Floats, step: Floats) -> Floats:
        """A step that leaves the box is reversed. If that leaves it too, it goes to the further bound."""
        below, above = self.lower - here, self.upper - here
        other = np.where((below <= -step) & (-step <= above), -step, np.where(above >= -below, above, below))
        return np.where((below <= step) & (step <= above), step, other)

    def _inside(self, there: Floats) -> Floats:
        return np.minimum(np.maximum(there, self.lower), self.upper)

    def _probe(self, function: Function, x: Any, targets: Any) -> Any:
        def moved(index: int, target: Any) -> Any:
            point = x.copy()
            point[index] = target
            return point

        return np.array(list(self.workers(function, map(moved, self.free.tolist(), targets.tolist()))), x.dtype)


def _slope(end: Floats, start: float | Floats, run: Floats) -> Floats:
    """Probes coincide only in a box that is one rounding wide, where the slope is taken as 0."""
    with np.errstate(invalid="ignore", over="ignore"):
        return (end - start) / np.where(run == 0, np.inf, run)


class Objective:
    """Evaluates and counts. `jac` is the gradient's function, True if `fun` returns both, or how to difference."""

    def __init__(self, function: Function, jac: Callable[..., Any] | bool | Differences) -> None:
        self.function, self.jac = function, jac
        self.value_count = self.gradient_count = 0
        self._last: tuple[bytes, tuple[float, Floats]] | None = None

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        """The value and the gradient. The user's function may overwrite `x`."""
        if x.size > WORTH_REMEMBERING:
            return self._evaluate(x)
        point = x.tobytes()
        if self._last is None or self._last[0] != point:
            self._last = point, self._evaluate(x)
        return self._last[1]

    def _evaluate(self, x: Floats) -> tuple[float, Floats]:
        function, jac = self.function, self.jac
        self.value_count += 1
        self.gradient_count += 1
        if isinstance(jac, Differences):
            value = float(function(x.copy()).real)
            self.value_count += jac.probe_count
            return value, jac.gradient(function, x, value)
        if callable(jac):
            value, gradient = function(x.copy()), jac(x, *function.args)
        else:
            both = function.fun(x, *function.args)
            try:
                value, gradient = both[0], both[1]
            except (TypeError, IndexError):
                raise ValueError("the function must return its value and its gradient, as a pair") from None
        return float(scalar(value)), floats(gradient, "the gradient").reshape(-1)
