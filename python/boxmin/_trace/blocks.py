"""Arrays that are put together from rectangular blocks, by concatenation, padding or assignment to a slice."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import Shape
from .graph import Node, along, number, typed, view

#: A block's place is an array of two rows: its first coordinates, and those just beyond its last.
Places = NDArray[np.intp]


def _blocks(node: Node) -> tuple[list[Node], Places]:
    if node.kind == "join":
        return list(node.operands), node.detail
    return [node], np.array([[(0,) * len(node.shape), node.shape]], np.intp)


def _join(shape: Shape, blocks: list[Node], places: Sequence[Places]) -> Node:
    return blocks[0] if len(blocks) == 1 else Node("join", shape, blocks, np.concatenate(places))


def _slice(node: Node, first: Any, last: Any) -> Node:
    coordinates = [along(axis, len(first), int(offset)) for axis, offset in enumerate(first)]
    return view(node, tuple((last - first).tolist()), coordinates)


def _touching(places: Places, first: Any, last: Any) -> list[int]:
    return np.flatnonzero(((places[:, 0] < last) & (places[:, 1] > first)).all(axis=1)).tolist()


def concatenate(parts: Sequence[Node], axis: int) -> Node:
    shape = list(parts[0].shape)
    shape[axis] = sum(part.shape[axis] for part in parts)
    corner = np.zeros(len(shape), np.intp)
    blocks = []
    places = []
    for part in parts:
        if part.size:
            own_blocks, own_places = _blocks(part)
            blocks += own_blocks
            places.append(own_places + corner)
        corner[axis] += part.shape[axis]
    return _join(tuple(shape), blocks, places) if blocks else number(0, tuple(shape))


def cut(node: Node, axis: int, start: int, stop: int) -> Node:
    """A slice along one axis, which reads the node's own blocks and so needs no copy of the whole."""
    first = np.zeros(len(node.shape), np.intp)
    last = np.array(node.shape, np.intp)
    first[axis], last[axis] = start, stop
    shape = tuple((last - first).tolist())
    blocks, places = _blocks(node)
    touched = _touching(places, first, last)
    if 0 in shape:
        return number(0, shape)
    clipped = np.clip(places[touched], first, last)
    parts = [_slice(blocks[block], *(own - places[block, 0])) for block, own in zip(touched, clipped, strict=True)]
    return typed(_join(shape, parts, [clipped - first]), node.is_boolean)


def overwrite(node: Node, corner: Sequence[int], value: Node) -> Node:
    """`node`, with `value` in the block that begins at `corner`."""
    if value.size == 0:
        return node
    first = np.array(corner, np.intp)
    last = first + np.array(value.shape, np.intp)
    blocks, places = _blocks(node)
    touched = _touching(places, first, last)
    new_blocks, new_places = _blocks(value)
    all_places = [np.delete(places, touched, axis=0), new_places + first]
    for block in reversed(touched):
        old = blocks.pop(block)
        rest = places[block].copy()
        # What lies before and after the value is split off, one axis at a time.
        for axis in range(len(corner)):
            for side, edge, is_beyond in (
                (0, first[axis], rest[0, axis] < first[axis]),
                (1, last[axis], rest[1, axis] > last[axis]),
            ):
                if is_beyond:
                    piece = rest.copy()
                    piece[1 - side, axis] = rest[side, axis] = edge
                    new_blocks.append(_slice(old, *(piece - places[block, 0])))
                    all_places.append(piece[None])
    return typed(_join(node.shape, blocks + new_blocks, all_places), node.is_boolean)
