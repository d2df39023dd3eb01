"""Hands curves to a fitter: all at once, a chunk at a time from a file, or as a Dask graph."""

import math
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .._arrays import Array, Shape, floats, is_lazy
from .._batch import map_blocks
from .._progress import Line, Request
from .fitter import Fields, Fitter, record
from .layout import is_mapped

#: So many numbers of a file are in memory at a time.
CHUNK_LEN = 1 << 21


def fit_all(fitter: Fitter, leading: Shape, varying: dict[str, Array], line: Line | None = None) -> Fields:
    """The arrays of `varying` start with the leading axes, and so do the results."""
    names, arrays = list(varying), list(varying.values())
    if any(map(is_lazy, arrays)):
        return map_blocks(partial(_fit_task, fitter, names), record(fitter.parameter_count), leading, arrays)
    fitter = _timed(fitter)
    count = math.prod(leading)
    if not leading or not any(map(is_mapped, arrays)):
        return _fit_block(fitter, names, leading, arrays, line.counting(count) if line else None)
    kind = record(fitter.parameter_count)
    found = {name: np.empty(leading + kind[name].shape, kind[name].base) for name in kind.names or ()}
    done = 0
    for part in _parts(leading, max(CHUNK_LEN // math.prod(fitter.function.shape), 1)):
        shape = found["status"][part].shape
        request = line.counting(count, done) if line else None
        block = _fit_block(fitter, names, shape, [array[part] for array in arrays], request)
        done += math.prod(shape)
        for name, array in found.items():
            array[part] = block[name]
    return found


def _timed(fitter: Fitter) -> Fitter:
    return replace(fitter, began=time.monotonic()) if "time_limit" in fitter.options.solver else fitter


def _fit_task(fitter: Fitter, names: list[str], leading: Shape, arrays: list[Array]) -> Fields:
    """On a Dask worker, where a time limit holds for each block."""
    with np.errstate(all="ignore"):
        return _fit_block(_timed(fitter), names, leading, arrays)


def _fit_block(
    fitter: Fitter, names: list[str], leading: Shape, arrays: list[Array], request: Request | None = None
) -> Fields:
    count = math.prod(leading)
    named = zip(names, arrays, strict=True)
    rows = {name: floats(array, name).reshape(count, *array.shape[len(leading) :]) for name, array in named}
    found = fitter.fit(rows, request)
    return {name: own.reshape(leading + own.shape[1:]) if name != "evaluations" else own for name, own in found.items()}


def _parts(leading: Shape, most: int) -> Iterator[tuple[Any, ...]]:
    """Keys for blocks of at most so many curves, in the order in which they are stored."""
    axis = next(axis for axis in range(len(leading)) if math.prod(leading[axis + 1 :]) <= most)
    step = most // max(math.prod(leading[axis + 1 :]), 1)
    for outer in np.ndindex(leading[:axis]):
        yield from ((*outer, slice(first, first + step)) for first in range(0, leading[axis], step))
