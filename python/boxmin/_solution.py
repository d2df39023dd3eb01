"""What `solve` returns."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ._arrays import Array, Floats, is_lazy

#: The name and the shape of each variable, in the order of declaration.
Layout: TypeAlias = Sequence[tuple[str, Sequence[int]]]

HISTORY = np.dtype(
    [(name, np.int64) for name in ("iteration", "evaluations")]
    + [(name, float) for name in ("objective", "optimality", "infeasibility", "seconds")]
)

#: A summary lists this many variables, and the entries of those that are no longer than this.
SHOWN_VARIABLES = 10
SHOWN_ENTRIES = 6


def by_name(flat: Array, layout: Layout) -> dict[str, Array]:
    """Views of the last axis, one for each variable, in its own shape."""
    parts = {}
    offset = 0
    for name, shape in layout:
        size = math.prod(shape)
        part = flat[..., offset : offset + size] if shape else flat[..., offset]
        parts[name] = part.reshape((*flat.shape[:-1], *shape)) if len(shape) > 1 else part
        offset += size
    return parts


def tally(status: Array) -> str:
    """How many instances have each status, the commonest first."""
    converged = status == "converged"
    others = zip(*np.unique(status[~converged], return_counts=True), strict=True)
    rest = "".join(f"; {count} {name}" for name, count in sorted(others, key=lambda other: -other[1]))
    return f"{np.count_nonzero(converged)} of {status.size} converged{rest}"


@dataclass(frozen=True, repr=False, eq=False)
class Solution:
    """The result of a solve. ``solution["name"]`` is a variable, in its own shape.

    Its objective, optimality and status come from one evaluation in float64 on the CPU, at the returned point.
    """

    #: "converged", "iteration_limit", "time_limit", "stalled", "unbounded", "infeasible" or "interrupted".
    status: str
    #: The same in words, with the measured value beside its threshold.
    message: str
    #: In the model's own sense.
    objective: float
    #: Every variable end to end, in the order of declaration.
    x: Floats
    variables: dict[str, Floats]
    #: For each variable, the rate at which the objective changes with its active bound, or 0 if it has none.
    multipliers: dict[str, Floats]
    #: The same for each general constraint, in the order of declaration.
    constraint_multipliers: Floats
    #: ``max |P(x - g) - x|``, where ``P`` projects onto the box and ``g`` is the gradient of the Lagrangian.
    optimality: float
    #: The greatest violation of a general constraint.
    infeasibility: float
    iterations: int
    evaluations: int
    method: str
    device: str
    precision: str
    #: The time that the solve took, without compiling.
    seconds: float
    #: As for a batch, if there are at most 40 variables and the objective is not linear.
    standard_errors: dict[str, Floats] | None = None
    #: A row for each iteration, with the fields of `HISTORY`: ``plt.semilogy(solution.history["optimality"])``.
    history: Array = None

    @property
    def converged(self) -> bool:
        """Whether the stopping rule holds at the returned point."""
        return self.status == "converged"

    def __getitem__(self, name: str) -> Floats:
        return self.variables[name]

    def __repr__(self) -> str:
        rows = [("objective", f"{self.objective:.12g}"), ("optimality", f"{self.optimality:.1e}")]
        if self.constraint_multipliers.size:
            rows.append(("infeasibility", f"{self.infeasibility:.1e}"))
        rows.append(("iterations", f"{self.iterations}, with {self.evaluations} evaluations"))
        rows.append(("method", f"{self.method} on the {self.device.upper()}, in {self.seconds:.3g} s"))
        return _table(f"{self.status}: {self.message}", rows, self.variables)


@dataclass(frozen=True, repr=False, eq=False)
class BatchSolution:
    """The results of a batch. Each array has the instances along its first axis, and is a Dask array if the data was.

    ``solution["name"]`` is a variable. An instance with bad data has the status "invalid", and NaN for numbers.
    """

    #: Strings, as for `Solution.status`.
    status: Array
    objective: Array
    x: Array
    variables: dict[str, Array]
    #: The square roots of the diagonal of the covariance, by variable.
    standard_errors: dict[str, Array]
    #: In the order of `x`. None unless `solve` was asked for it.
    covariance: Array
    iterations: Array
    #: Whether the data leave a variable undetermined. Its standard error is then infinite.
    singular: Array
    #: Whether a variable that is not fixed is on a bound. Standard errors take no account of that.
    on_bound: Array
    #: False where a GPU's result was taken on trust, which only ``verify="sample"`` allows.
    checked: Array

    @property
    def converged(self) -> Array:
        """For each instance, whether the stopping rule holds at its point."""
        return self.status == "converged"

    def __getitem__(self, name: str) -> Array:
        return self.variables[name]

    def __repr__(self) -> str:
        title = f"{self.status.size}, not yet computed" if is_lazy(self.status) else tally(self.status)
        return _table(f"instances: {title}", [("objective", _brief(self.objective))], self.variables)


def _brief(array: Any) -> str:
    if is_lazy(array):
        return f"Dask array of shape {array.shape}"
    if array.ndim <= 1 and array.size <= SHOWN_ENTRIES:
        return np.array2string(array, precision=8, max_line_width=200)
    known = array[~np.isnan(array)]
    return f"shape {array.shape}" + (f", from {known.min():.6g} to {known.max():.6g}" if known.size else "")


def _table(title: str, rows: Iterable[tuple[str, str]], variables: dict[str, Any]) -> str:
    names = list(variables)
    rows = [*rows, *((name, _brief(variables[name])) for name in names[:SHOWN_VARIABLES])]
    if len(names) > SHOWN_VARIABLES:
        rows.append(("...", f"and {len(names) - SHOWN_VARIABLES} more variables"))
    width = max(len(name) for name, _ in rows)
    return "\n".join([title, *(f"  {name:<{width}}  {text}" for name, text in rows)])
