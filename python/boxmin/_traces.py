"""Keeps the traces of a function, so that new data of the same shapes needs no new one."""

import copy
import inspect
import threading
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from ._arrays import require_names
from ._constraints import read_constraints
from ._function import Function, Trace
from ._trace import Tape
from ._variables import Variables

M = TypeVar("M")

#: A model keeps so many traces, each with all that its solves have compiled.
KEPT_TRACES = 2


@dataclass(frozen=True)
class TracedModel(Generic[M]):
    """A function with its trace, and the model that was made from that."""

    function: Function
    trace: Trace
    model: M
    #: The shape of each datum that the trace has by name, and the value of each other.
    named: dict[str, tuple[int, ...]]
    plain: dict[str, Any]

    def suits(self, variables: Variables, data: Mapping[str, Any], varying: Collection[str]) -> bool:
        own = self.function.variables
        return (
            (own.layout, own.is_array) == (variables.layout, variables.is_array)
            and data.keys() == self.named.keys() | self.plain.keys()
            and self.named.keys() >= set(varying)
            and all(
                (name in varying or _is_numbers(data[name])) and np.shape(data[name]) == shape
                for name, shape in self.named.items()
            )
            and all(_is_same(data[name], value) for name, value in self.plain.items())
        )


class Traces(Generic[M]):
    """A function with its own data, start, bounds and constraints. `make` turns each trace into a model."""

    def __init__(self, objective: Callable[..., Any], data: Any, start: Any, bounds: Any, constraints: Any) -> None:
        self.objective = objective
        self.data = read_arguments(data)
        self.variables = None if start is None else Variables.read(start, bounds)
        self.bounds = bounds
        self.constraints = constraints
        self._constraints = read_constraints(constraints)
        self._is_kept = False
        self._lock = threading.Lock()
        self._kept: list[TracedModel[M]] = []

    def keep(self, make: Callable[[Tape], M]) -> None:
        """Makes it independent of the caller's arrays, and traces the function now if all that it needs is known."""
        self._is_kept = True
        self.data = {name: _copied(value) for name, value in self.data.items()}
        if self.variables is None:
            self.bounds = copy.deepcopy(self.bounds)
            return
        if Function(self.objective, self.variables, self._constraints).takes(self.data):
            self.find(self.data, (), None, make)
        self.variables = self._kept[0].function.variables if self._kept else self.variables.copied()
        self.bounds = self.variables.sides

    def find(
        self, data: Mapping[str, Any], varying: Collection[str], start: Any, make: Callable[[Tape], M]
    ) -> TracedModel[M]:
        """The trace for this data. What is `varying` differs between the instances of a batch, and is that of one."""
        variables = self.variables
        if variables is None or (not varying and variables.is_resized_by(start)):
            variables = Variables.read(start, self.bounds)
        with self._lock:
            found = next((own for own in self._kept if own.suits(variables, data, varying)), None)
            if found is not None and not found.function.is_still(found.trace, data):
                self._kept = [own for own in self._kept if own is not found]
                found = None
            found = found or self._trace(Function(self.objective, variables, self._constraints), data, varying, make)
            self._kept = [found, *(own for own in self._kept if own is not found)][:KEPT_TRACES]
            return found

    def _trace(
        self, function: Function, data: Mapping[str, Any], varying: Collection[str], make: Callable[[Tape], M]
    ) -> TracedModel[M]:
        # Data that is compiled in can be simplified, so it stays named only if the model may be solved again.
        wanted = [
            name for name, value in data.items() if self._is_kept and name not in varying and _may_be_named(value)
        ]
        trace = function.trace(data, varying, wanted)
        plain = {name: value for name, value in data.items() if name not in trace.named}
        if self._is_kept:
            own_variables = function.variables.copied()
            trace = trace.detached(zip(function.variables.arrays(), own_variables.arrays(), strict=True))
            function = replace(function, variables=own_variables)
            plain = {name: own if own is self.data.get(name) else _copied(own) for name, own in plain.items()}
        return TracedModel(
            function, trace, make(trace.problem), {name: np.shape(data[name]) for name in trace.named}, plain
        )


def read_arguments(data: Mapping[str, Any] | None) -> dict[str, Any]:
    """The function gets its data as it is given, except that a list of numbers becomes an array."""
    require_names(data)

    def read(value: Any) -> Any:
        try:
            return array if isinstance(value, list) and (array := np.array(value)).dtype.kind in "biuf" else value
        except ValueError:
            return value

    return {name: read(value) for name, value in (data or {}).items()}


def _is_numbers(value: Any) -> bool:
    is_plain = isinstance(value, np.ndarray | np.number | float | int) and not isinstance(
        value, np.ma.MaskedArray | np.matrix
    )
    return is_plain and np.asarray(value).dtype.kind in "fiu" and np.size(value) > 0


def _may_be_named(value: Any) -> bool:
    """A whole number is more often a size or an exponent, which the compiler does better to know."""
    return _is_numbers(value) and not isinstance(value, int | np.integer)


def _copied(value: Any) -> Any:
    return copy.copy(value) if isinstance(value, np.ndarray) else value.copy() if hasattr(value, "tocsr") else value


def _is_same(first: Any, second: Any) -> bool:
    if type(first) is not type(second) or getattr(first, "shape", None) != getattr(second, "shape", None):
        return False
    if hasattr(first, "tocsr"):
        return first is second or not (first != second).nnz
    if isinstance(first, np.ndarray):
        return first is second or (
            first.dtype == second.dtype and np.array_equal(first, second, first.dtype.kind == "f")
        )
    if isinstance(first, tuple):
        return len(first) == len(second) and all(np.isscalar(a) and a == b for a, b in zip(first, second, strict=True))
    # Anything else that can change in place, such as a list or a table, may have done so.
    return (first is None or np.isscalar(first) or inspect.isroutine(first)) and bool(first == second)
