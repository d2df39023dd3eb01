"""Traces a function into the model of a fit, and keeps the models that it has compiled."""

import hashlib
import re
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from .. import _core
from .._arrays import Floats, Shape
from .._batch import STATUSES
from .._model import LruCache, Model
from .._progress import Request
from .._solve import solve
from .._trace import (
    OTHER_VALUES,
    TRACE_TOLERANCE,
    Bounded,
    Tape,
    Traced,
    TraceError,
    data,
    lift,
    record_paths,
    variables,
)
from .._trace.budget import at_most
from .._trace.graph import MAX_COPIED
from .._trace.traced import Fillable
from .direct import Curve
from .function import Function
from .losses import Loss, Poisson, Robust, Squares

#: How a solve names the operation that is not finite.
BLAME = re.compile(r"(?P<cause>(`\w+`|a value that|a sum or).*)$", re.MULTILINE)

#: A longer trace takes seconds. For a single curve, the calls that it saves are in proportion to the parameters.
MAX_OPERATIONS = 50_000
SINGLE_OPERATIONS = 500

_models: LruCache["_Model"] = LruCache(16)


class _Model:
    """A tape, with the names and the shapes of the arrays that each solve is given."""

    def __init__(self, tape: Tape, fixed: dict[str, Floats], inputs: list[tuple[str, Shape]]) -> None:
        self.model = Model(Tape.detached([tape])[0], fixed)
        self.inputs = inputs

    @cached_property
    def batch(self) -> _core.Batch:
        return self.model._batch({}, self.inputs)

    def __getstate__(self) -> dict[str, Any]:
        return {"model": self.model, "inputs": self.inputs}

    def solve(
        self, arrays: dict[str, Floats], covariance: Any, options: dict[str, Any], request: Request | None = None
    ) -> dict[str, Any]:
        values = [arrays[name].ravel() for name, _ in self.inputs]
        start = arrays["p0"]
        found = self.batch.solve(values, start.ravel() if start.ndim == 1 else None, covariance, options, request)
        size = start.shape[-1]
        found["status"] = STATUSES[found["status"]]
        found["iterations"] = found["iterations"].view(np.int64)
        found["x"] = found["x"].reshape(-1, size)
        found["covariance"] = found["covariance"].reshape((-1, size, size) if covariance else (len(found["x"]), 0))
        del found["standard_errors"]
        return found


class Compiled:
    """The model of a fit. Making one raises `TraceError` if the function cannot be traced.

    The trace is compared with the `first` curve's function at `point`.
    `shared` has the arrays that all curves share, and `shapes` the shape that each other array has for one curve.
    For a single curve every array is an input, so that the next call may bring other points, weights and bounds.
    """

    def __init__(
        self,
        function: Function,
        loss: Loss,
        first: Curve,
        point: Floats,
        shared: dict[str, Floats],
        shapes: dict[str, Shape],
        is_single: bool,
    ) -> None:
        if isinstance(loss, Robust) and callable(loss.loss):
            raise TraceError("The loss is a function.")
        self._loss = loss
        self._is_single = is_single
        self._shared = {name: array for name, array in shared.items() if name != "p0" and name not in shapes}
        self._shapes = shapes
        #: The arrays that the function holds, where they are inputs.
        self._constants: dict[str, Floats] = {}
        self._names: dict[Hashable, str] = {}
        size = first.start.size
        with at_most(min(SINGLE_OPERATIONS * (size + 1), MAX_OPERATIONS) if is_single else MAX_OPERATIONS):
            values = _trace(function, variables((size,)), shapes, lambda offset: variables((), offset))
        if not values.node.varies:
            _check(values, first, point)
            raise TraceError("f does not seem to depend on its parameters.")
        self._model = self._pose(loss.terms(values, *self._data()), size, lambda: _check(values, first, point))

        self._linearised = None
        if isinstance(loss, Robust):
            self._shapes = shapes | {"p0": (size,)}
            solution = data("p0", (size,))
            y, scale = self._data()
            weights = loss.information(_trace(function, solution, shapes, solution.__getitem__), y, scale)
            self._linearised = self._pose(Squares().terms(values, y, weights), size, lambda: None)

    def solve(
        self, arrays: dict[str, Floats], covariance: Any, options: dict[str, Any], request: Request | None
    ) -> dict[str, Any]:
        if not isinstance(self._loss, Poisson):
            return self._model.solve(arrays | self._constants, covariance, options, request)
        # The solver scores a likelihood that it recognises, and takes any other by Newton's method.
        found = self._model.solve(arrays | self._constants, covariance, options | {"method": "auto"}, request)
        found["objective"] *= 2
        return found

    def linearise(self, arrays: dict[str, Floats], x: Floats, threads: int | None) -> dict[str, Any]:
        """The unscaled covariances of a robust fit at its solutions."""
        assert self._linearised is not None
        options = {"max_iter": 0, "tol": 0, "device": "cpu", "threads": threads}
        found = self._linearised.solve(arrays | self._constants | {"p0": x}, "unscaled", options)
        return {name: found[name] for name in ("covariance", "singular")}

    def blame(self, curve: Curve) -> str:
        """The operation that is not finite at the start of a single curve."""
        arrays = {"y": curve.y, "scale": curve.scale, "lower": curve.box.lower, "upper": curve.box.upper}
        arrays |= {"xdata": curve.xdata, **self._constants}
        try:
            given = {name: arrays[name] for name, _ in self._model.inputs}
            solve(self._model.model, given, start=curve.start, max_iter=0, device="cpu")
        except ValueError as error:
            if found := BLAME.search(str(error)):
                return found["cause"]
        return ""

    def _array(self, name: str) -> Traced | None:
        shape = self._shared[name].shape if name in self._shared else self._shapes.get(name)
        return None if shape is None else data(name, shape)

    def _data(self) -> tuple[Traced | None, Traced | None]:
        return self._array("y"), self._array("scale")

    def _pose(self, terms: Any, size: int, check: Callable[[], None]) -> _Model:
        """The model that minimises the sum of the terms. `check` is called unless an equal one is known."""
        start = self._array("p0") if "p0" in self._shapes else np.ones(size)
        box = Bounded(lift(start), lift(self._array("lower")), lift(self._array("upper")))
        tape = Tape.of_problem(np.sum(terms).node, {"p": box})
        if self._is_single:
            tape = tape._replace(steps=[self._as_input(step) for step in tape.steps])
        inputs = sorted({(step.detail, step.shape) for step in tape.steps if step.kind == "data"})
        inputs = [(name, shape) for name, shape in inputs if name not in self._shared]

        def make() -> _Model:
            check()
            return _Model(tape, self._shared, inputs)

        arrays = [step.detail for step in tape.steps if isinstance(step.detail, np.ndarray)]
        if any(array.size > MAX_COPIED for array in (*arrays, *self._shared.values())):
            return make()
        steps = tuple((*step[:2], *step.operands, _hashable(step.detail), step.origin) for step in tape.steps)
        return _models.get((steps, *((name, _hashable(array)) for name, array in self._shared.items())), make)

    def _as_input(self, step: Any) -> Any:
        """A matrix, or an array with holes, stays a constant, whose structure the compiler can use."""
        is_vector = step.kind == "constant" and step.detail.size <= self._shapes["y"][0]
        if not is_vector or not np.isfinite(step.detail).all():
            return step
        # Equal arrays are one input, so that what is computed from them is computed once.
        name = self._names.setdefault((step.shape, step.detail.tobytes()), f"constant {len(self._names)}")
        self._constants.setdefault(name, step.detail.reshape(step.shape).copy())
        return step._replace(kind="data", detail=name)


def _hashable(detail: Any) -> Hashable:
    return hashlib.sha256(detail.data).digest() if isinstance(detail, np.ndarray) else repr(detail)


def _trace(function: Function, vector: Traced, shapes: dict[str, Shape], entry: Callable[[int], Traced]) -> Traced:
    """The function's values at the points, for parameters that are this vector, or these entries of it."""

    def run(f: Any) -> Any:
        xdata = data("xdata", shapes["xdata"]) if "xdata" in shapes else function.xdata
        xdata = xdata.copy().view(Fillable) if type(xdata) is np.ndarray else xdata
        return f(xdata, Traced(vector.node)) if function.takes_vector else f(xdata, *map(entry, range(vector.size)))

    result = record_paths(function.f, run)
    try:
        np.broadcast_shapes(result.shape, function.shape)
        return function.select(result)  # type: ignore[no-any-return]
    except ValueError:
        raise TraceError(f"f cannot be traced: {OTHER_VALUES}") from None


def _check(values: Traced, curve: Curve, point: Floats) -> None:
    """A function need not have a value beside its start, and is then checked only at the solution."""
    expected = None
    with suppress(Exception):
        expected = curve.function.values(curve.xdata, point)
    if expected is not None:
        found = Tape.of_array(values.node).evaluate(point, {"xdata": curve.xdata})
        tolerance = TRACE_TOLERANCE * np.abs(expected[np.isfinite(expected)]).max(initial=0.0)
        if not np.allclose(found, expected, 0, tolerance, equal_nan=True):
            raise TraceError(f"f cannot be traced: {OTHER_VALUES}")
