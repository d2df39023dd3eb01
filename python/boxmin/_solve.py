"""`solve`, for a model or a batch of its instances."""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike

from . import _core
from ._arrays import Array, Shape, broadcast, floats, floats_or_lazy, is_lazy, require_names
from ._batch import Job
from ._model import Given, Model, Source, read_data, require_function
from ._progress import Iteration, Line, Observer
from ._solution import HISTORY, BatchSolution, Layout, Solution, by_name, tally
from ._traces import Traces, read_arguments

Start: TypeAlias = Solution | BatchSolution | Mapping[str, Any] | ArrayLike | None

#: So many instances of a batch are compared with the function at their solutions.
VERIFIED_INSTANCES = 8


@overload
def solve(
    model: Model | Source | Callable[..., Any],
    data: Mapping[str, Any] | None = None,
    batch: None = None,
    *,
    start: Start = None,
    bounds: Any = None,
    constraints: Any = None,
    progress: bool = False,
    callback: Callable[[Iteration], object] | None = None,
    **options: Any,
) -> Solution: ...
@overload
def solve(
    model: Model | Source | Callable[..., Any],
    data: Mapping[str, Any] | None = None,
    batch: Mapping[str, Any] = ...,
    *,
    start: Start = None,
    bounds: Any = None,
    constraints: Any = None,
    progress: bool = False,
    covariance: bool = False,
    **options: Any,
) -> BatchSolution: ...
def solve(
    model: Model | Source | Callable[..., Any],
    data: Mapping[str, Any] | None = None,
    batch: Mapping[str, Any] | None = None,
    *,
    start: Start = None,
    bounds: Any = None,
    constraints: Any = None,
    progress: bool = False,
    callback: Callable[[Iteration], object] | None = None,
    covariance: bool = False,
    **options: Any,
) -> Solution | BatchSolution:
    """Minimises a NumPy function or solves a model, once or for each instance of a batch.

    Args:
        model: A function ``f(variables, **data)`` that returns one number, text in the model language, the path of a
            file, or a `Model`, which stays compiled between solves.
        data: Values for parameters, by name: numbers, arrays and SciPy's sparse arrays. Shapes set size parameters.
        batch: The same with one more leading axis, which counts instances. With a Dask array, so are the results.
        start: For a function, an array of any shape or a dictionary of arrays, which is what `f` then gets. One array
            has the name "x". For a model, an earlier solution, values by the name of the variable, or an array like
            `Solution.x`. What is left out, or is NaN, keeps the model's own start.
        bounds: For a function, ``(lower, upper)``, which broadcast against `start`, or such pairs by name.
        constraints: For a function, SciPy's `LinearConstraint` or `NonlinearConstraint`, or a list of them.
        progress: Whether to show a line of progress.
        callback: It gets each `Iteration`, and stops the solve by returning True or raising `StopIteration`.
        covariance: Whether a batch returns the covariance matrix of each instance.
        **options: Those of the command: ``method``, ``device``, ``precision``, ``verify``, ``tol``, ``max_iter``,
            ``time_limit``, ``threads``, ``starts``, ``history``, ``secant`` and ``identification``.

    Returns:
        A `Solution`, or a `BatchSolution`. A solve that does not converge is no error, so look at its ``status``.

    Raises:
        ValueError: The model, the data or an option is wrong.
        TypeError: The function cannot be traced. The message names the operation and the line.
        RuntimeError: The device is missing, or failed.

    >>> solution = solve(lambda x, y: np.sum((x - y) ** 2), {"y": [1.5, -2.0]}, start=np.zeros(2), bounds=(0, 1))
    >>> print(solution.status, solution["x"])
    converged [1. 0.]
    >>> text = "param n; param y {1..n}; var x {1..n} >= 0; minimize f: sum {i in 1..n} (x[i] - y[i])^2;"
    >>> solution = solve(text, data={"y": [1.5, -2.0]})
    >>> print(solution.status, solution["x"].round(6))
    converged [1.5 0. ]
    """
    require_names(data)
    if batch is None and covariance:
        raise ValueError("only a batch has covariances; it may have just one instance")
    if batch is not None and callback is not None:
        raise ValueError("a batch has no iterations in common for a callback to see; it takes progress=True")
    arrays = None if batch is None else _read_batch(batch, data or {})
    is_kept = isinstance(model, Model)
    run = _Run(is_kept, batch, Line() if progress else None, callback, covariance, options)
    if callable(model):
        return _solve_function(Traces(model, data, start, bounds, constraints), {}, arrays, None, run)
    if isinstance(model, Model) and (own := model._traces) is not None:
        if bounds is None and constraints is None:
            return _solve_function(own, read_arguments(data), arrays, start, run)
        raise ValueError("a Model keeps the bounds and constraints that it was made with; give them to Model")
    require_function(bounds=bounds, constraints=constraints)
    model = model if isinstance(model, Model) else Model(model)
    if arrays is None:
        return _solve_one(model, read_data(data), start, run)
    return _solve_batch(model, read_data(data), arrays, start, run)


@dataclass(frozen=True)
class _Run:
    """How to solve."""

    #: Whether the model may be solved again.
    is_kept: bool
    #: As it was given.
    batch: Mapping[str, Any] | None
    line: Line | None
    callback: Callable[[Iteration], object] | None
    covariance: bool
    options: dict[str, Any]


def _solve_function(
    traces: Traces[Model], new_data: dict[str, Any], arrays: dict[str, Array] | None, start: Any, run: _Run
) -> Solution | BatchSolution:
    # The function sees masks and whole numbers as such.
    samples = {
        name: own if type(own) is np.ndarray and own.dtype.kind in "biu" else (arrays or {})[name]
        for name, own in read_arguments(run.batch).items()
    }

    def data_of(instance: int) -> dict[str, Any]:
        """An empty batch is traced on an instance of ones."""
        rows = {name: own[instance] if len(own) else np.ones(own.shape[1:], own.dtype) for name, own in samples.items()}
        return traces.data | new_data | {name: np.array(row) for name, row in rows.items()}

    data = data_of(0)
    traced = traces.find(data, list(arrays or ()), start, Model)
    variables = traced.function.variables
    if variables.is_array and not isinstance(start, Mapping | Solution | BatchSolution | None):
        is_flat = np.shape(start)[-1:] == (variables.start["x"].size,) != variables.start["x"].shape[-1:]
        start = start if is_flat else {"x": start}
    used = traced.trace.problem.data_names()
    # The model's own arrays are copies already.
    own = {name: floats(data[name], name) for name in used - new_data.keys() - set(arrays or ())}
    given = {name: Given(array.shape, array.reshape(-1), None) for name, array in own.items()}
    given |= read_data({name: new_data[name] for name in used & new_data.keys()})
    if arrays is None:
        solution = _solve_one(traced.model, given, start, run)
        traced.function.verify(traced.trace, solution.x, solution.objective, data)
        return solution
    for name in arrays.keys() - used:
        raise ValueError(f"`{name}` is in batch, but the function does not depend on it")
    solutions = _solve_batch(traced.model, given, arrays, start, run)
    if not is_lazy(solutions.x) and (solved := np.flatnonzero(np.isfinite(solutions.objective))).size:
        for instance in np.unique(solved[np.linspace(0, solved.size - 1, VERIFIED_INSTANCES).astype(int)]):
            traced.function.verify(
                traced.trace, solutions.x[instance], solutions.objective[instance], data_of(instance)
            )
    return solutions


def _solve_one(model: Model, data: dict[str, Given], start: Start, run: _Run) -> Solution:
    # Data that is compiled in can be simplified, so it is an input only if the model may be solved again.
    problem, inputs = (
        model._problem(data) if run.is_kept else (_core.Problem(model._parsed.with_data({**data}), []), {})
    )
    layout = problem.layout
    x = None if start is None else floats(_start(start, layout, ()), "start")
    found = problem.solve({**inputs}, x, run.options, Observer(run.line, run.callback, layout).request())
    found["history"] = np.rec.fromarrays(found["history"].reshape(-1, len(HISTORY.names or ())).T, HISTORY).view(
        np.ndarray
    )
    summary = json.loads(found.pop("summary"))
    found |= {name: summary[name] for name in _SUMMARISED}
    found |= {"variables": by_name(found["x"], layout), "multipliers": by_name(found["multipliers"], layout)}
    if found["standard_errors"] is not None:
        found["standard_errors"] = by_name(found["standard_errors"], layout)
    solution = Solution(**found, seconds=sum(summary["seconds"].values()))
    if run.line is not None:
        counts = f"after {solution.iterations} iterations and {solution.seconds:.1f} s"
        run.line.finish(f"{solution.status} {counts}: objective {solution.objective:.9g}")
    return solution


_SUMMARISED = "status", "message", "iterations", "evaluations", "method", "device", "precision"


def _read_batch(batch: Mapping[str, Any], data: Mapping[str, Any]) -> dict[str, Array]:
    arrays = {name: floats_or_lazy(value, f"the batch of `{name}`") for name, value in batch.items()}
    if not arrays:
        raise ValueError("batch must name at least one parameter")
    first = next(iter(arrays))
    leading = arrays[first].shape[:1]
    for name, array in arrays.items():
        if name in data:
            raise ValueError(f"`{name}` is in both data and batch")
        if array.ndim == 0:
            raise ValueError(f"the batch of `{name}` is a single number, with no axis of instances")
        if array.shape[:1] != leading:
            raise ValueError(f"`{name}` has {array.shape[0]} instances, but `{first}` has {leading[0]}")
    return arrays


def _solve_batch(
    model: Model, data: dict[str, Given], arrays: dict[str, Array], start: Start, run: _Run
) -> BatchSolution:
    leading = next(iter(arrays.values())).shape[:1]
    varying = [(name, array.shape[1:]) for name, array in arrays.items()]
    job = Job(model, data, varying, "scaled" if run.covariance else None, run.options)
    layout = job.layout()
    x = None if start is None else _start(start, layout, leading)
    found = job.solve(leading, list(arrays.values()), x, None if run.line is None else run.line.counting(leading[0]))
    if run.line is not None and not is_lazy(found["status"]):
        run.line.finish(tally(found["status"]))
    return BatchSolution(
        **{name: found[name] for name in ("status", "objective", "x", "iterations", "singular", "on_bound", "checked")},
        variables=by_name(found["x"], layout),
        standard_errors=by_name(found["standard_errors"], layout),
        covariance=found["covariance"] if run.covariance else None,
    )


def _start(start: Start, layout: Layout, leading: Shape) -> Array:
    """Every variable end to end, for each instance. NaN stands for the model's own value."""
    shapes = {name: tuple(shape) for name, shape in layout}
    if isinstance(start, Solution | BatchSolution):
        start = start.variables
    if not isinstance(start, Mapping):
        return broadcast(floats_or_lazy(start, "start"), (*leading, sum(map(math.prod, shapes.values()))), "start")
    for name in start.keys() - shapes.keys():
        raise ValueError(f"start names `{name}`, which is not a variable of the model")
    parts = []
    for name, shape in shapes.items():
        what = f"the start of `{name}`"
        part = broadcast(floats_or_lazy(start.get(name, np.nan), what), leading + shape, what)
        parts.append(part.reshape((*leading, math.prod(shape))))
    return np.concatenate(parts, axis=-1)
