"""Solves a batch whose instances lie along the leading axes of arrays, at once or as a Dask graph."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import numpy as np

from . import _core
from ._arrays import Array, Shape, floats, is_lazy
from ._model import Given, Model
from ._progress import Request
from ._solution import Layout

STATUSES = np.array(_core.Batch.STATUSES)

#: Takes the leading axes of a block and its arrays, and returns the results by name.
SolveBlock = Callable[[Shape, list[Array]], dict[str, Any]]


@dataclass(frozen=True)
class Job:
    """What all instances share. It is pickled to reach a Dask worker, where the model keeps its compiled form."""

    model: Model
    data: dict[str, Given]
    #: The name of each parameter that differs by instance, and its shape in one.
    varying: list[tuple[str, Shape]]
    covariance: Literal["scaled", "unscaled"] | None
    options: dict[str, Any]

    def layout(self) -> Layout:
        """The variables of one instance."""
        return self.model._batch(self.data, self.varying).layout

    def solve(
        self, leading: Shape, arrays: list[Array], start: Array = None, request: Request | None = None
    ) -> dict[str, Array]:
        """Solves the instances, of which `arrays` has the varying parameters. `start` may be one for all."""
        if not any(map(is_lazy, [*arrays, start])):
            return self._solve_now(leading, arrays, start, request)
        if start is not None:
            arrays = [*arrays, np.broadcast_to(start, (*leading, start.shape[-1]))]
        return map_blocks(self._solve_block, self._record(), leading, arrays)

    def _record(self) -> np.dtype[np.void]:
        """The results of one instance."""
        size = sum(math.prod(shape) for _, shape in self.layout())
        fields: list[Any] = [("status", STATUSES.dtype), ("objective", float), ("iterations", np.int64)]
        fields += [("singular", bool), ("on_bound", bool), ("checked", bool)]
        fields += [("x", float, (size,)), ("standard_errors", float, (size,))]
        return np.dtype(fields + [("covariance", float, (size, size))] * bool(self.covariance), align=True)

    def _solve_now(
        self, leading: Shape, arrays: list[Array], start: Array, request: Request | None = None
    ) -> dict[str, Any]:
        named = zip(arrays, self.varying, strict=True)
        values = [floats(array, f"the batch of `{name}`").reshape(-1) for array, (name, _) in named]
        start = None if start is None else floats(start, "the start").reshape(-1)
        found = self.model._batch(self.data, self.varying).solve(values, start, self.covariance, self.options, request)
        found["status"] = STATUSES[found["status"]]
        found["iterations"] = found["iterations"].view(np.int64)
        record = self._record()
        return found | {name: found[name].reshape(leading + record[name].shape) for name in record.names or ()}

    def _solve_block(self, leading: Shape, blocks: list[Array]) -> dict[str, Any]:
        count = len(self.varying)
        return self._solve_now(leading, blocks[:count], blocks[count] if blocks[count:] and blocks[0].size else None)


def map_blocks(solve: SolveBlock, record: np.dtype[np.void], leading: Shape, arrays: list[Array]) -> dict[str, Array]:
    """The fields of `record` as Dask arrays, which `solve` fills a block of whole instances at a time."""
    import dask.array as da

    if any(map(math.isnan, leading)):
        raise ValueError("the Dask array's chunks have unknown sizes; call its compute_chunk_sizes()")
    # Bad options are refused here, and not later on a worker.
    solve((0,), [np.empty((0, *array.shape[len(leading) :])) for array in arrays])
    outer = range(len(leading))
    labels = itertools.count(len(leading))
    operands = []
    chunks = next(array.chunks[: len(leading)] for array in arrays if is_lazy(array))
    for array in arrays:
        inner = tuple(next(labels) for _ in array.shape[len(leading) :])
        whole_instances = (*chunks, *[-1] * len(inner))
        blocks = array.rechunk(whole_instances) if is_lazy(array) else da.from_array(array, whole_instances)
        operands += [blocks, (*outer, *inner)]
    meta = np.empty((0,) * len(leading), record)
    task = partial(_as_records, solve, record, len(leading))
    records = da.blockwise(task, tuple(outer), *operands, meta=meta, concatenate=True, token="boxmin")
    return {name: records[name] for name in record.names or ()}


def _as_records(solve: SolveBlock, record: np.dtype[np.void], ndim: int, *blocks: Any) -> Any:
    leading = blocks[0].shape[:ndim]
    found = solve(leading, list(blocks))
    records = np.empty(leading, record)
    for name in record.names or ():
        records[name] = found[name]
    return records
