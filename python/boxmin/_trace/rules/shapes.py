"""Functions that move entries, repeat them or put arrays together."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .. import blocks, graph, indexing
from ..errors import TraceError
from ..graph import Node
from ..interception import intercept
from ..traced import Traced, apply, holds_traced, lift, rule, traced

#: For each mode of `np.pad`, the index that stands for one beyond an axis of some length.
_EXTENSIONS: dict[str, Callable[[Any, int], Any]] = {
    "edge": lambda index, length: np.clip(index, 0, length - 1),
    "wrap": lambda index, length: index % length,
    "symmetric": lambda index, length: np.minimum(index % (2 * length), (-1 - index) % (2 * length)),
    "reflect": lambda index, length: np.minimum(index % max(2 * length - 2, 1), -index % max(2 * length - 2, 1)),
}


def axes_of(axis: Any, rank: int) -> list[int]:
    """The axes that an ``axis=`` argument names, counted from the first."""
    return list(range(rank)) if axis is None else [range(rank)[own] for own in np.atleast_1d(axis).tolist()]


def _move(how: Callable[..., Node], function: Callable[..., Any], array: Any, *args: Any, **keywords: Any) -> Traced:
    if holds_traced([*args, *keywords.values()]):
        raise TraceError(f"only the first argument of numpy.{function.__name__} may depend on a variable")
    return Traced(how(lift(array), lambda entries: function(entries, *args, **keywords)))


def _describe(function: Callable[..., Any], array: Any, *args: Any, **keywords: Any) -> Any:
    return function(np.broadcast_to(0.0, array.shape), *args, **keywords)


def _each(function: Callable[..., Any], *arrays: Any) -> Any:
    results = tuple(_move(indexing.viewed, function, array) for array in arrays)
    return results[0] if len(results) == 1 else results


for _handler, _names in (
    (partial(_move, indexing.viewed), "transpose moveaxis swapaxes rollaxis broadcast_to diagonal flipud fliplr rot90"),
    (partial(_move, indexing.viewed), "squeeze expand_dims"),
    (partial(_move, indexing.rearranged), "take_along_axis delete compress resize"),
    (_each, "atleast_1d atleast_2d atleast_3d"),
    (_describe, "shape ndim size iscomplexobj isrealobj triu_indices_from tril_indices_from diag_indices_from"),
):
    for _function in (getattr(np, name) for name in _names.split()):
        rule(_function)(partial(_handler, _function))

rule(np.lib.stride_tricks.sliding_window_view)(
    partial(_move, indexing.viewed, np.lib.stride_tricks.sliding_window_view)
)
rule(np.copy, np.real)(lambda array, *_, **__: Traced(lift(array)))
rule(np.ravel)(lambda a, order="C": traced(a).reshape(-1, order=order))


@rule(np.reshape)
def reshape(a: Any, shape: Any = None, order: str = "C", *, newshape: Any = None, copy: Any = None) -> Traced:
    return traced(a).reshape(newshape if shape is None else shape, order=order)


@rule(np.flip)
def flip(m: Any, axis: Any = None) -> Traced:
    m = traced(m)
    return m[tuple(slice(None, None, -1 if own in axes_of(axis, m.ndim) else 1) for own in range(m.ndim))]  # type: ignore[no-any-return]


@rule(np.broadcast_arrays)
def broadcast_arrays(*arrays: Any) -> tuple[Traced, ...]:
    nodes = [lift(array) for array in arrays]
    shape = np.broadcast_shapes(*(node.shape for node in nodes))
    return tuple(Traced(graph.broadcast(node, shape)) for node in nodes)


@rule(np.meshgrid)
def meshgrid(*vectors: Any, indexing: str = "xy", sparse: bool = False, copy: bool = True) -> tuple[Traced, ...]:
    axes = list(range(len(vectors)))
    if indexing == "xy":
        axes[:2] = axes[1::-1]
    shapes = [[-1 if own == axis else 1 for own in range(len(axes))] for axis in axes]
    lines = tuple(traced(vector).reshape(shape) for vector, shape in zip(vectors, shapes, strict=True))
    return lines if sparse else broadcast_arrays(*lines)


@rule(np.take)
def take(a: Any, indices: Any, axis: int | None = None, **keywords: Any) -> Traced:
    if keywords:
        return _move(indexing.rearranged, np.take, a, indices, axis, **keywords)
    a = traced(a).flatten() if axis is None else traced(a)
    return a[(slice(None),) * range(a.ndim)[axis or 0] + (indices,)]  # type: ignore[no-any-return]


@rule(np.repeat)
def repeat(a: Any, repeats: Any, axis: int | None = None) -> Any:
    if np.ndim(repeats) or holds_traced(repeats):
        return _move(indexing.rearranged, np.repeat, a, repeats, axis)
    a = traced(a).flatten() if axis is None else traced(a)
    after = range(a.ndim)[axis or 0] + 1
    repeated = np.broadcast_to(np.expand_dims(a, after), (*a.shape[:after], repeats, *a.shape[after:]))
    return repeated.reshape((*a.shape[: after - 1], a.shape[after - 1] * repeats, *a.shape[after:]))


@rule(np.tile)
def tile(A: Any, reps: Any) -> Any:
    array = traced(A)
    counts = np.atleast_1d(reps).tolist()
    pairs = list(itertools.zip_longest(counts[::-1], array.shape[::-1], fillvalue=1))[::-1]
    spaced = array.reshape([length for _, extent in pairs for length in (1, extent)])
    repeated = np.broadcast_to(spaced, [length for pair in pairs for length in pair])
    return repeated.reshape([count * extent for count, extent in pairs])


@rule(np.concatenate)
def concatenate(arrays: Any, axis: int | None = 0, *, dtype: Any = None) -> Traced:
    parts = [traced(array).flatten().node if axis is None else lift(array) for array in arrays]
    return Traced(blocks.concatenate(parts, range(len(parts[0].shape))[axis or 0]))


@rule(np.stack)
def stack(arrays: Any, axis: int = 0, *, dtype: Any = None) -> Traced:
    return concatenate([np.expand_dims(traced(array), axis) for array in arrays], axis)


@rule(np.hstack)
def hstack(arrays: Any) -> Traced:
    parts = [np.atleast_1d(traced(array)) for array in arrays]
    return concatenate(parts, min(parts[0].ndim - 1, 1))


@rule(np.column_stack)
def column_stack(arrays: Any) -> Traced:
    return concatenate([part if part.ndim > 1 else part.reshape(-1, 1) for part in map(traced, arrays)], 1)


rule(np.vstack)(lambda arrays: concatenate([np.atleast_2d(traced(array)) for array in arrays], 0))
rule(np.dstack)(lambda arrays: concatenate([np.atleast_3d(traced(array)) for array in arrays], 2))
rule(np.append)(lambda arr, values, axis=None: concatenate([arr, values], axis))


@rule(np.block)
def block(arrays: Any) -> Traced:
    def depth(part: Any) -> int:
        return 1 + depth(part[0]) if isinstance(part, list) else 0

    def assemble(part: Any) -> Traced:
        if not isinstance(part, list):
            return traced(part)
        parts = [assemble(own) for own in part]
        rank = max(depth(arrays), *(own.ndim for own in parts))
        return concatenate([own.reshape((1,) * (rank - own.ndim) + own.shape) for own in parts], -depth(part))

    return assemble(arrays)


@intercept("numpy", "r_.__class__.__getitem__", "c_.__class__.__getitem__")
def concatenated_by_key(concatenator: Any, key: Any) -> Traced:
    items = key if isinstance(key, tuple) else (key,)
    if any(isinstance(item, str) for item in items):
        raise TraceError("numpy.r_ and numpy.c_ are supported only with no string of options")
    parts = [np.atleast_1d(traced(np.r_[item] if isinstance(item, slice) else item)) for item in items]
    return column_stack(parts) if concatenator is np.c_ else concatenate(parts)


@rule(np.insert)
def insert(arr: Any, obj: Any, values: Any, axis: int | None = None) -> Traced:
    old = lift(arr)
    new = lift(values)
    table = np.insert(indexing.positions(old.shape), obj, indexing.positions(new.shape, old.size), axis)
    return Traced(graph.gather(concatenate([Traced(old), Traced(new)], None).node, table))


@rule(np.split, np.array_split)
def split(ary: Any, indices_or_sections: Any, axis: int = 0) -> list[Traced]:
    array = traced(ary)
    before = (slice(None),) * range(array.ndim)[axis]
    if np.ndim(indices_or_sections) == 0:
        length, longer = divmod(array.shape[axis], indices_or_sections)
        indices_or_sections = [length * part + min(part, longer) for part in range(1, indices_or_sections)]
    return [array[(*before, slice(*ends))] for ends in itertools.pairwise([0, *indices_or_sections, None])]


rule(np.hsplit)(lambda ary, sections: split(ary, sections, min(ary.ndim - 1, 1)))
rule(np.vsplit)(split)


@rule(np.roll)
def roll(a: Any, shift: Any, axis: Any = None) -> Traced:
    if axis is None:
        return roll(traced(a).flatten(), np.sum(shift), 0).reshape(a.shape)
    node = lift(a)
    for steps, own in np.broadcast(shift, axis):
        own = range(len(node.shape))[own]
        length = node.shape[own]
        edge = -int(steps) % max(length, 1)
        node = blocks.concatenate([blocks.cut(node, own, edge, length), blocks.cut(node, own, 0, edge)], own)
    return Traced(node)


def extend(array: Traced, widths: Sequence[Sequence[int]], mode: str, fill: Any = 0) -> Traced:
    """The array with margins of these widths before and after each axis. `fill` broadcasts against `widths`."""
    if mode != "constant" and mode not in _EXTENSIONS:
        raise TraceError(f"padding in the mode {mode!r} is not supported")
    fills = np.broadcast_to(fill, (array.ndim, 2))
    node = array.node
    for axis, (before, after) in enumerate(widths):
        length = node.shape[axis]
        margins = []
        for side, indices in enumerate((np.arange(-before, 0), np.arange(length, length + after))):
            if mode == "constant" or not indices.size:
                shape = (*node.shape[:axis], len(indices), *node.shape[axis + 1 :])
                margins.append(graph.broadcast(lift(fills[axis, side]), shape))
            else:
                margins.append(indexing.take(node, _EXTENSIONS[mode](indices, length), axis))
        node = blocks.concatenate([margins[0], node, margins[1]], axis)
    return Traced(node)


@rule(np.pad)
def pad(array: Any, pad_width: Any, mode: str = "constant", *, constant_values: Any = 0) -> Traced:
    array = traced(array)
    fill = traced(constant_values) if holds_traced(constant_values) else constant_values
    return extend(array, np.broadcast_to(pad_width, (array.ndim, 2)).tolist(), mode, fill)


def _indices(shape: Sequence[int]) -> tuple[Traced, Traced]:
    """The row and the column of each entry of a matrix, which the compiler sees as such."""
    rows, columns = (Traced(Node("index", (extent,))) for extent in shape[-2:])
    return rows[:, None], columns


@rule(np.tril)
def tril(m: Any, k: int = 0) -> Traced:
    rows, columns = _indices(m.shape * (3 - min(m.ndim, 2)))
    return apply("where", columns <= rows + k, m, 0)


@rule(np.triu)
def triu(m: Any, k: int = 0) -> Traced:
    rows, columns = _indices(m.shape * (3 - min(m.ndim, 2)))
    return apply("where", rows + k <= columns, m, 0)


@rule(np.diag)
def diag(v: Any, k: int = 0) -> Any:
    if v.ndim == 2:
        return np.diagonal(v, k)
    rows, columns = _indices([len(v) + abs(k)] * 2)
    return apply("where", rows + k == columns, extend(traced(v), [(max(k, 0), max(-k, 0))], "constant"), 0)


@rule(np.fill_diagonal)
def fill_diagonal(a: Any, val: Any) -> None:
    if a.ndim != 2:
        raise TraceError("numpy.fill_diagonal is supported only for a matrix")
    rows, columns = _indices(a.shape)
    a[...] = apply("where", rows == columns, val, a)
