"""Reads and assigns entries by NumPy's rules. Slices are views, and only arrays of indices need a table."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import Shape
from .blocks import concatenate, cut, overwrite
from .graph import Node, along, broadcast, gather, reshape, typed, view

#: Indices that fall into at most so many evenly spaced runs are taken as slices.
MAX_RUNS = 4


def positions(shape: Shape, first: int = 0) -> NDArray[np.uint32]:
    """An array that holds its own positions. What a function does to this, it does to any array."""
    return np.arange(first, first + int(np.prod(shape)), dtype=np.uint32).reshape(shape)


def is_basic(key: Any) -> bool:
    """Whether NumPy answers it with a view."""
    return all(
        part is None or part is ... or (isinstance(part, slice | int | np.integer) and not isinstance(part, bool))
        for part in (key if isinstance(key, tuple) else (key,))
    )


def _expand(key: Any, shape: Shape) -> list[range | int | None]:
    """A basic key with a part for each axis, and None for each new one."""
    parts = list(key) if isinstance(key, tuple) else [key]
    missing = len(shape) - sum(part is not None and part is not ... for part in parts)
    if missing < 0:
        raise IndexError(f"too many indices for an array of shape {shape}")
    at = parts.index(...) if ... in parts else len(parts)
    parts[at : at + 1] = [slice(None)] * missing
    extents = iter(shape)
    return [None if part is None else range(next(extents))[part] for part in parts]


def read(node: Node, key: Any) -> Node:
    """``node[key]``."""
    if not is_basic(key):
        is_vector = isinstance(key, np.ndarray) and key.ndim == 1 and key.dtype.kind in "iu"
        return take(node, key, 0) if is_vector else gather(node, np.asarray(positions(node.shape)[key]))
    parts = _expand(key, node.shape)
    shape = tuple(1 if part is None else len(part) for part in parts if not isinstance(part, int))
    coordinates = []
    axis = 0
    for part in parts:
        if isinstance(part, int):
            coordinates.append(along(None, len(shape), part))
            continue
        if part is not None:
            coordinates.append(along(axis, len(shape), part.start, part.step))
        axis += 1
    return view(node, shape, coordinates)


def take(node: Node, indices: NDArray[Any], axis: int) -> Node:
    """The entries at a vector of indices along one axis."""
    if not 0 < len(indices) < node.shape[axis] * MAX_RUNS:
        return gather(node, positions(node.shape).take(indices, axis))
    steps = np.diff(indices.astype(np.intp) % node.shape[axis])
    if np.count_nonzero(steps[1:] != steps[:-1]) >= 2 * MAX_RUNS:
        return gather(node, positions(node.shape).take(indices, axis))
    runs = []
    begin = 0
    while begin < len(indices):
        first = operator.index(indices[begin]) % node.shape[axis]
        step = int(steps[begin]) if begin < len(steps) else 0
        others = np.flatnonzero(steps[begin:] != step)
        count = int(others[0]) + 1 if others.size else len(indices) - begin
        least, greatest = sorted((first, first + step * (count - 1)))
        part = cut(node, axis, least, greatest + 1)
        coordinates = [along(own, len(node.shape)) for own in range(len(node.shape))]
        coordinates[axis] = along(axis, len(node.shape), first - least, step)
        runs.append(view(part, (*node.shape[:axis], count, *node.shape[axis + 1 :]), coordinates))
        begin += count
    return concatenate(runs, axis)


def write(node: Node, key: Any, value: Node) -> Node:
    """`node` after ``node[key] = value``."""
    parts = _expand(key, node.shape) if is_basic(key) else None
    if parts is not None and all(not isinstance(part, range) or part.step == 1 for part in parts):
        shape = read(node, key).shape if value.size > 1 else None
        ranges = [range(part, part + 1) if isinstance(part, int) else part for part in parts if part is not None]
        block = tuple(len(own) for own in ranges)
        if shape is None:
            value = broadcast(reshape(value, (1,) * len(block)), block)
        else:
            value = reshape(broadcast(reshape(value, value.shape[-len(shape) :]), shape), block)
        return overwrite(node, [own.start for own in ranges], value)
    table = positions(node.shape)
    table[key] = positions(value.shape, node.size)
    both = concatenate([reshape(own, (own.size,)) for own in (node, value)], 0)
    return typed(gather(both, table), node.is_boolean)


def viewed(node: Node, function: Callable[[Any], Any]) -> Node:
    """``function(node)``, for a function that returns a view.

    It is called on an array whose strides are 1 along one axis and 0 along the others, for each axis in turn. The
    strides of what it returns then tell how that coordinate moves.
    """
    if node.size == 0:
        return reshape(node, function(np.empty(node.shape, bool)).shape)
    coordinates = []
    probe = np.empty(max(node.shape, default=1), np.uint8)
    result = function(np.ndarray(node.shape, np.uint8, probe, strides=(0,) * len(node.shape)))
    for axis in range(len(node.shape)):
        own = function(np.ndarray(node.shape, np.uint8, probe, strides=along(axis, len(node.shape))[1]))
        strides = tuple(stride if extent > 1 else 0 for stride, extent in zip(own.strides, own.shape, strict=True))
        coordinates.append((own.ctypes.data - probe.ctypes.data, strides))
    return view(node, result.shape, coordinates)


def rearranged(node: Node, function: Callable[[Any], Any]) -> Node:
    """``function(node)``, for any function that only copies entries."""
    return gather(node, np.asarray(function(positions(node.shape))))
