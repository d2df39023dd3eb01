"""`solve`, for a model or a batch of its instances."""

import json
import math
from collections.abc import Mapping
from typing import Any, TypeAlias, overload

import numpy as np
from numpy.typing import ArrayLike

from . import _core
from ._arrays import Array, Shape, broadcast, floats, floats_or_lazy
from ._batch import Job
from ._model import Given, Model, Source, read_data
from ._solution import BatchSolution, Layout, Solution, by_name

Start: TypeAlias = Solution | BatchSolution | Mapping[str, Any] | ArrayLike | None


@overload
def solve(
    model: Model | Source,
    data: Mapping[str, Any] | None = None,
    batch: None = None,
    *,
    start: Start = None,
    **options: Any,
) -> Solution: ...
@overload
def solve(
    model: Model | Source,
    data: Mapping[str, Any] | None = None,
    batch: Mapping[str, Any] = ...,
    *,
    start: Start = None,
    covariance: bool = False,
    **options: Any,
) -> BatchSolution: ...
def solve(
    model: Model | Source,
    data: Mapping[str, Any] | None = None,
    batch: Mapping[str, Any] | None = None,
    *,
    start: Start = None,
    covariance: bool = False,
    **options: Any,
) -> Solution | BatchSolution:
    """Solves a model, once or for each instance of a batch.

    Args:
        model: Text in the model language, the path of a file, or a `Model`, which stays compiled between solves.
        data: Values for parameters, by name: numbers, arrays and SciPy's sparse arrays. Shapes set size parameters.
        batch: The same with one more leading axis, which counts instances. With a Dask array, so are the results.
        start: An earlier solution, values by the name of the variable, or an array like `Solution.x`. What is left
            out, or is NaN, keeps the model's own start.
        covariance: Whether a batch returns the covariance matrix of each instance.
        **options: Those of the command: ``method``, ``device``, ``precision``, ``tol``, ``max_iter``, ``time_limit``,
            ``threads``, ``starts``, ``history``, ``secant`` and ``identification``.

    Returns:
        A `Solution`, or a `BatchSolution`. A solve that does not converge is no error, so look at its ``status``.

    Raises:
        ValueError: The model, the data or an option is wrong.
        RuntimeError: The device is missing, or failed.

    >>> text = "param n; param y {1..n}; var x {1..n} >= 0; minimize f: sum {i in 1..n} (x[i] - y[i])^2;"
    >>> solution = solve(text, data={"y": [1.5, -2.0]})
    >>> print(solution.status, solution["x"].round(6))
    converged [1.5 0. ]
    """
    given = read_data(data)
    is_kept = isinstance(model, Model)
    model = model if isinstance(model, Model) else Model(model)
    if batch is not None:
        return _solve_batch(model, given, batch, start, covariance, options)
    if covariance:
        raise ValueError("only a batch has covariances; it may have just one instance")
    # Data that is compiled in can be simplified, so it is an input only if the model may be solved again.
    problem, inputs = model._problem(given) if is_kept else (_core.Problem(model._parsed.with_data({**given}), []), {})
    layout = problem.layout
    found = problem.solve({**inputs}, None if start is None else floats(_start(start, layout, ()), "start"), options)
    summary = json.loads(found.pop("summary"))
    found |= {name: summary[name] for name in _SUMMARISED}
    found |= {"variables": by_name(found["x"], layout), "multipliers": by_name(found["multipliers"], layout)}
    if found["standard_errors"] is not None:
        found["standard_errors"] = by_name(found["standard_errors"], layout)
    return Solution(**found, seconds=sum(summary["seconds"].values()))


_SUMMARISED = "status", "message", "iterations", "evaluations", "method", "device", "precision"


def _solve_batch(
    model: Model, data: dict[str, Given], batch: Mapping[str, Any], start: Start, covariance: bool, options: Any
) -> BatchSolution:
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
    varying = [(name, array.shape[1:]) for name, array in arrays.items()]
    job = Job(model, data, varying, "scaled" if covariance else None, options)
    layout = job.layout()
    found = job.solve(leading, list(arrays.values()), None if start is None else _start(start, layout, leading))
    return BatchSolution(
        **{name: found[name] for name in ("status", "objective", "x", "iterations", "singular", "on_bound")},
        variables=by_name(found["x"], layout),
        standard_errors=by_name(found["standard_errors"], layout),
        covariance=found["covariance"] if covariance else None,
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
