"""Reads SciPy's three ways of writing a constraint."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ._arrays import Floats, floats
from ._trace import Traced
from ._trace.rules.sparse import rows_times


class Constraint(NamedTuple):
    """``lower <= function(variables, *args) <= upper``."""

    function: Callable[..., Any]
    args: tuple[Any, ...]
    lower: Floats
    upper: Floats

    def call(self, version: Callable[..., Any], variables: Any, data: Mapping[str, Any]) -> Any:
        """Calls the function, or a version of it, with the data that it has arguments for."""
        try:
            names = list(inspect.signature(self.function).parameters)[1 + len(self.args) :]
        except ValueError:
            names = []  # A function that is written in C may have no signature.
        return version(variables, *self.args, **{name: data[name] for name in names if name in data})


def read_constraints(given: Any) -> list[Constraint]:
    """From one `LinearConstraint`, `NonlinearConstraint` or dictionary, or from several."""
    is_one = isinstance(given, Mapping) or not np.iterable(given)
    return [_read(constraint) for constraint in (() if given is None else [given] if is_one else given)]


def _read(given: Any) -> Constraint:
    if isinstance(given, Mapping) and given.get("type") in ("eq", "ineq") and "fun" in given:
        upper = np.array(0.0 if given["type"] == "eq" else np.inf)
        return Constraint(given["fun"], tuple(given.get("args", ())), np.array(0.0), upper)
    if not (hasattr(given, "lb") and (hasattr(given, "A") or hasattr(given, "fun"))):
        raise ValueError(
            "a constraint must be a LinearConstraint, a NonlinearConstraint, or a dictionary with a 'fun' and the "
            f"'type' 'eq' or 'ineq', but one is {given!r}"
        )
    lower, upper = (floats(side, "a side of a constraint").copy() for side in (given.lb, given.ub))
    return Constraint(_Linear.of(given.A) if hasattr(given, "A") else given.fun, (), lower, upper)


@dataclass(frozen=True)
class _Linear:
    """A matrix in compressed rows, so that the zeros of a dense one cost the solver nothing."""

    starts: Any
    columns: Any
    values: Floats
    width: int

    @classmethod
    def of(cls, matrix: Any) -> "_Linear":
        if hasattr(matrix, "tocsr"):
            rows = matrix.tocsr(copy=True)
            return cls(rows.indptr, rows.indices, floats(rows.data, "a constraint's matrix"), rows.shape[1])
        dense = np.atleast_2d(floats(matrix, "a constraint's matrix"))
        starts = np.append(0, np.cumsum(np.count_nonzero(dense, axis=1)))
        return cls(starts, np.nonzero(dense)[1], dense[dense != 0], dense.shape[1])

    def __call__(self, variables: Any) -> Any:
        x = np.concatenate(list(variables.values()), axis=None) if isinstance(variables, dict) else np.ravel(variables)
        if x.size != self.width:
            raise ValueError(f"a LinearConstraint has {self.width} columns, but there are {x.size} variables")
        if isinstance(x, Traced):
            return rows_times(self.starts, self.columns, self.values, x)
        rows = np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))
        return np.bincount(rows, self.values * x[self.columns], len(self.starts) - 1)
