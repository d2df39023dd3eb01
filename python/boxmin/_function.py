"""Traces an objective that is a NumPy function, and compares the program with the function itself."""

import inspect
import math
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import _trace
from ._arrays import Floats, broadcast
from ._constraints import Constraint
from ._trace import OTHER_VALUES, TRACE_TOLERANCE, Bounded, Tape, TraceError, lift
from ._variables import Variables

#: Rounding may explain a difference, if the values at points that are moved by these shares differ a hundredth as much.
NOISE_SHIFTS = 1e-13, 1e-12, 1e-11

WAY_OUT = (
    "Write that with the operations that can be traced (see docs/tracing.md), or give boxmin.minimize the function "
    "with its gradient."
)


@dataclass(frozen=True)
class Trace:
    problem: Tape
    #: The objective and then each constraint, as arrays to be evaluated.
    outputs: list[Tape]
    #: The data that was traced by name, whether or not the function then used it.
    named: Collection[str]

    def detached(self, made: Iterable[tuple[Floats, Floats]]) -> "Trace":
        problem, *outputs = Tape.detached([self.problem, *self.outputs], made)
        return Trace(problem, outputs, self.named)


@dataclass(frozen=True)
class Function:
    """The problem of minimising ``objective(variables, **data)``."""

    objective: Callable[..., Any]
    variables: Variables
    constraints: Sequence[Constraint]

    def takes(self, names: Collection[str]) -> bool:
        """Whether this is all the data that the objective needs."""
        try:
            inspect.signature(self.objective).bind(None, **dict.fromkeys(names))
        except TypeError:
            return False
        except ValueError:
            pass  # A function that is written in C may have no signature.
        return True

    def trace(self, data: Mapping[str, Any], required: Collection[str] = (), wanted: Collection[str] = ()) -> Trace:
        """The `required` data stays named in the trace, so that it can be replaced. So does as much of the `wanted`
        as can. The rest is plain data to the function, which may then use it as an index or in any other way."""
        expected = self._call(self.variables.trial_point(), data)
        if expected[0].size != 1:
            raise ValueError(f"f must return one number, but returns an array of shape {expected[0].shape}")

        def attempt(names: Collection[str]) -> Trace:
            trace = self._record(data, names)
            self._compare(trace, self.variables.trial_point(), data, "near the start", expected)
            return trace

        try:
            return attempt([*required, *wanted])
        except TraceError:
            if not wanted:
                raise
        named = list(required)
        trace = attempt(named)
        for name in wanted if len(wanted) > 1 else ():
            try:
                trace = attempt([*named, name])
            except TraceError:
                continue
            named.append(name)
        return trace

    def is_still(self, trace: Trace, data: Mapping[str, Any]) -> bool:
        """Whether an earlier trace holds, though the function may read something that has changed since."""
        expected = self._call(self.variables.trial_point(), data)
        try:
            self._compare(trace, self.variables.trial_point(), data, "near the start", expected)
        except TraceError:
            return False
        return True

    def verify(self, trace: Trace, x: Floats, objective: float, data: Mapping[str, Any]) -> None:
        """Raises unless the function itself gives what the program gave at its solution."""
        if np.isfinite(x).all() and math.isfinite(objective):
            self._compare(trace, x, data, "at the solution", self._call(x.copy(), data), objective)

    def _call(self, x: Floats, data: Mapping[str, Any]) -> list[Floats]:
        """The objective and the constraints. They may write into `x`, and their own errors pass through."""
        with np.errstate(all="ignore"):
            rows = [own.call(own.function, self.variables.unpack(x.copy()), data) for own in self.constraints]
            outputs = [self.objective(self.variables.unpack(x), **data), *rows]
        for output in outputs:
            if isinstance(output, tuple) and output is outputs[0]:
                raise ValueError("f must return one number; its gradient is worked out, and must not be returned")
            if np.asarray(output).dtype.kind == "b":
                raise ValueError(
                    "f or a constraint returns a comparison; for `a <= b`, return b - a with the least value 0"
                )
            if np.asarray(output).dtype.kind not in "iuf":
                raise ValueError(f"f and the constraints must return real numbers, not {type(output).__name__}")
        return [np.array(output, float) for output in outputs]

    def _record(self, data: Mapping[str, Any], named: Collection[str]) -> Trace:
        def arguments() -> tuple[Any, dict[str, Any]]:
            parts = {}
            offset = 0
            for name, shape in self.variables.layout:
                parts[name] = _trace.variables(shape, offset)
                offset += math.prod(shape)
            stand_ins = {
                name: _trace.data(name, np.shape(data[name]), np.asarray(data[name]).dtype == bool) for name in named
            }
            return self.variables.argument(parts), {**data, **stand_ins}

        def record(function: Callable[..., Any], call: Callable[..., Any]) -> Any:
            return _trace.record_paths(function, lambda version: call(version, *arguments())).node

        try:
            objective = record(self.objective, lambda version, variables, given: version(variables, **given))
            rows = [record(own.function, own.call) for own in self.constraints]
        except TraceError as error:
            raise TraceError(f"{error}\n{WAY_OUT}") from error.__cause__
        if not objective.varies and not rows:
            raise TraceError("f cannot be traced: its result does not depend on its first argument")
        if objective.size != 1:
            raise TraceError(f"f cannot be traced: {OTHER_VALUES}")
        variables = self.variables
        starts = {
            name: Bounded(lift(start), *map(lift, variables.sides[name])) for name, start in variables.start.items()
        }
        constraints = [
            Bounded(row, *(lift(_side(side, row.shape)) for side in (own.lower, own.upper)))
            for row, own in zip(rows, self.constraints, strict=True)
            if row.size
        ]
        return Trace(
            Tape.of_problem(objective, starts, constraints),
            [Tape.of_array(node) for node in (objective, *rows)],
            list(named),
        )

    def _compare(
        self,
        trace: Trace,
        x: Floats,
        data: Mapping[str, Any],
        where: str,
        expected: list[Floats],
        objective: float | None = None,
    ) -> None:
        for number, (tape, own) in enumerate(zip(trace.outputs, expected, strict=True)):
            is_known = objective is not None and number == 0
            found = np.full(own.shape, objective) if is_known else tape.evaluate(x, data)
            if found.size != own.size or not self._agree(found.reshape(own.shape), own, number, x, data):
                what = f"constraints[{number - 1}]" if number else "f"
                values = (
                    f" (it is {own.item():.9g}, and its trace {found.item():.9g})"
                    if found.size == own.size == 1
                    else ""
                )
                raise TraceError(f"{what} cannot be traced: {where}{values}, {OTHER_VALUES}\n{WAY_OUT}")

    def _agree(self, found: Floats, expected: Floats, number: int, x: Floats, data: Mapping[str, Any]) -> bool:
        tolerance = TRACE_TOLERANCE * np.abs(expected[np.isfinite(expected)]).max(initial=0)
        if np.allclose(found, expected, 0, tolerance, equal_nan=True):
            return True
        if not np.array_equal(self._call(x.copy(), data)[number], expected, equal_nan=True):
            return False
        # Where terms cancel, as at an exact fit, the function's own rounding is far above any share of its value.
        signs = np.random.default_rng(0).uniform(-1, 1, x.size)
        scale = np.maximum(np.abs(x), np.abs(x).mean())
        moved = [self._call(x + shift * scale * signs, data)[number] for shift in NOISE_SHIFTS]
        # The point itself is left out, since the function may jump just there.
        noise = np.nanmax([tolerance / 100, *np.ptp(moved, axis=0).flat])
        return bool(np.allclose(found, expected, 0, 100 * noise, equal_nan=True))


def _side(side: Floats, shape: tuple[int, ...]) -> Any:
    return (
        side.reshape(shape)
        if side.size == math.prod(shape)
        else broadcast(side.squeeze(), shape, "a side of a constraint")
    )
