"""Evaluates an objective and its gradient, given in any of SciPy's forms, with finite differences if need be."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._arrays import Box, Floats, broadcast, floats

EPSILON = float(np.finfo(np.float64).eps)
RELATIVE_STEPS = {"2-point": EPSILON ** (1 / 2), "3-point": EPSILON ** (1 / 3), "cs": EPSILON ** (1 / 2)}

#: With more variables, keeping the last point costs more than the rare repeat of it.
MAX_CACHED_VARIABLES = 10_000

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
    """Finite differences whose probes stay in the box. A fixed variable is not probed, and its derivative is NaN."""

    def __init__(self, scheme: str | None, absolute: Any, relative: Any, box: Box, workers: Map):
        self.free = np.flatnonzero(box.lower < box.upper)
        self.lower = box.lower[self.free]
        self.upper = box.upper[self.free]
        self.scheme = scheme or "2-point"
        self.is_relative = scheme is not None
        self.workers = workers
        step = relative if scheme else absolute
        what = "finite_diff_rel_step" if scheme else "eps"
        self.step = None if step is None else broadcast(floats(step, what), box.lower.shape, what)[self.free]
        self.probe_count = len(self.free) * (2 if scheme == "3-point" else 1)

    def gradient(self, function: Function, x: Floats, value: float) -> Floats:
        """The gradient at `x`, where the function has `value`."""
        current = x[self.free]
        step = self._steps(current)
        gradient = np.full(x.shape, np.nan)
        if self.scheme == "cs":
            gradient[self.free] = self._probe(function, x.astype(complex), current + 1j * step).imag / step
        elif self.scheme == "2-point":
            trial = self._project(current + self._within_box(current, step))
            gradient[self.free] = _slope(self._probe(function, x, trial), value, trial - current)
        else:
            step = np.abs(step)
            is_central = (current - step >= self.lower) & (current + step <= self.upper)
            span = self._within_box(current, 2 * step)
            near = self._project(current + np.where(is_central, -step, span / 2))
            far = self._project(current + np.where(is_central, step, span))
            first, second = (_slope(self._probe(function, x, to), value, to - current) for to in (near, far))
            # The slope at x of the parabola through the three points, on whichever sides they lie.
            gradient[self.free] = first - _slope(second, first, far - near) * (near - current)
        return gradient

    def _steps(self, current: Floats) -> Any:
        default = RELATIVE_STEPS[self.scheme] * np.where(current < 0, np.minimum(current, -1), np.maximum(current, 1))
        if self.step is None:
            return default
        step = self.step * current if self.is_relative else self.step
        return np.where(current + step == current, default, step)

    def _within_box(self, current: Floats, step: Floats) -> Floats:
        """A step that leaves the box is reversed. If that leaves it too, it goes to the further bound."""
        below = self.lower - current
        above = self.upper - current
        other = np.where((below <= -step) & (-step <= above), -step, np.where(above >= -below, above, below))
        return np.where((below <= step) & (step <= above), step, other)

    def _project(self, trial: Floats) -> Floats:
        return np.minimum(np.maximum(trial, self.lower), self.upper)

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
        self.function = function
        self.jac = jac
        self.value_count = self.gradient_count = 0
        self._last_point = b""
        self._last_result: tuple[float, Floats] | None = None

    def __call__(self, x: Floats) -> tuple[float, Floats]:
        """The value and the gradient. The user's function may overwrite `x`."""
        if x.size > MAX_CACHED_VARIABLES:
            return self._evaluate(x)
        point = x.tobytes()
        if self._last_result is None or self._last_point != point:
            self._last_result = self._evaluate(x)
            self._last_point = point
        return self._last_result

    def _evaluate(self, x: Floats) -> tuple[float, Floats]:
        function = self.function
        jac = self.jac
        self.value_count += 1
        self.gradient_count += 1
        if isinstance(jac, Differences):
            value = float(function(x.copy()).real)
            self.value_count += jac.probe_count
            return value, jac.gradient(function, x, value)
        if callable(jac):
            value = function(x.copy())
            gradient = jac(x, *function.args)
        else:
            both = function.fun(x, *function.args)
            try:
                value = both[0]
                gradient = both[1]
            except (TypeError, IndexError):
                raise ValueError("the function must return its value and its gradient, as a pair") from None
        return float(scalar(value)), floats(gradient, "the gradient").reshape(-1)
