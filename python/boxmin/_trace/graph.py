"""The graph of a trace. Each node is an operation of the array builder in src/model/arrays, and holds no values."""

import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .._arrays import Shape
from .errors import Origin, origin

#: A coordinate in a view's source: an offset, and a stride for each axis of the view.
Coordinate: TypeAlias = tuple[int, tuple[int, ...]]

#: A longer array is read where it lies. A shorter one is copied, in case the function goes on to change it.
MAX_COPIED = 1 << 15

_TESTS = frozenset(("less", "less_equal", "equal", "not_equal", "logical_and", "logical_or"))


class Node:
    """An array of some `shape`. Its `kind` says how it follows from its `operands` and its `detail`.

    ========= ==================================================================
    variables the position of its first entry among all the variables
    number    the value of every entry
    constant  its entries, flat
    data      the name under which its entries are given later
    index     nothing: each entry is its own position
    apply     the name of an operation that works entry by entry
    view      a `Coordinate` for each axis of the operand
    reshape   nothing
    gather    for each entry, its position in the operand
    join      for each operand, the first and the last-plus-one of its coordinates
    reduce    the operation that combines the operand's entries along its last axes
    segments  where the operand's entries begin that each entry sums
    ========= ==================================================================
    """

    __slots__ = "detail", "is_boolean", "kind", "operands", "origin", "shape", "size", "varies"

    def __init__(self, kind: str, shape: Shape, operands: Sequence["Node"] = (), detail: Any = None) -> None:
        self.size = math.prod(shape)
        # The builder has no empty arrays, and nothing reads one.
        self.kind = kind if self.size else "number"
        self.operands: Sequence[Node] = operands if self.size else ()
        self.detail: Any = detail if self.size else 0.0
        self.shape = shape
        #: Whether it depends on the variables.
        self.varies: bool = self.kind == "variables" or any([operand.varies for operand in self.operands])
        #: Whether NumPy would hold it as truth values. They are 1 and 0 here.
        self.is_boolean: bool = (
            bool(operands) and kind not in ("apply", "reduce") and all(o.is_boolean for o in operands)
        )
        self.origin: Origin | None = None


def typed(node: Node, is_boolean: bool) -> Node:
    """The same entries, as truth values or as numbers."""
    if node.is_boolean == is_boolean:
        return node
    twin = Node("reshape", node.shape, [node])
    twin.is_boolean = is_boolean
    return twin


def number(value: float, shape: Shape = ()) -> Node:
    return Node("number", shape, detail=float(value))


def constant(array: NDArray[Any], may_change: bool = False) -> Node:
    """A transposed or broadcast array stays a view of its own memory."""
    if array.size > MAX_COPIED and not may_change:
        if any(stride == 0 and extent > 1 for stride, extent in zip(array.strides, array.shape, strict=True)):
            distinct = tuple(slice(None if stride else 1) for stride in array.strides)
            return broadcast(constant(array[distinct]), array.shape)
        if array.flags.f_contiguous and not array.flags.c_contiguous:
            return transpose(constant(array.T), range(array.ndim)[::-1])
    if array.size == 0 or (array.flat[0] == array.flat[-1] and array.min() == array.max()):
        node = number(array.flat[0] if array.size else 0, array.shape)
    else:
        is_copied = may_change or array.size <= MAX_COPIED or not array.flags.aligned
        node = Node("constant", array.shape, detail=array.astype(np.float64, order="C", copy=is_copied).reshape(-1))
    node.is_boolean = array.dtype.kind == "b"
    return node


def apply(name: str, *operands: Node) -> Node:
    """An operation of the builder, by its name, on operands that broadcast against each other."""
    shapes = {operand.shape for operand in operands} - {()}
    shape = np.broadcast_shapes(*shapes) if len(shapes) > 1 else shapes.pop() if shapes else ()
    node = Node("apply", shape, [own if own.size == 1 else broadcast(own, shape) for own in operands], name)
    chooses = name in ("where", "minimum", "maximum")
    node.is_boolean = name in _TESTS or (chooses and all(side.is_boolean for side in operands[-2:]))
    node.origin = origin()
    return node


def view(node: Node, shape: Shape, coordinates: Sequence[Coordinate]) -> Node:
    """Any slice, transpose, broadcast, diagonal or sliding window."""
    if node.kind == "number" or 0 in shape:
        return typed(number(node.detail if node.kind == "number" else 0, shape), node.is_boolean)
    if node.kind == "view":
        composed = [_compose(outer, coordinates, len(shape)) for outer in node.detail]
        return view(node.operands[0], shape, composed)
    if node.kind == "join" and (inside := _within_a_block(node, shape, coordinates)):
        return typed(inside, node.is_boolean)
    if shape == node.shape and list(coordinates) == [along(axis, len(shape)) for axis in range(len(shape))]:
        return node
    return Node("view", shape, [node], list(coordinates))


def along(axis: int | None, rank: int, offset: int = 0, stride: int = 1) -> Coordinate:
    """The coordinate that moves with one axis of a view, or with none."""
    return offset, tuple([stride if own == axis else 0 for own in range(rank)])


def _compose(outer: Coordinate, inner: Sequence[Coordinate], rank: int) -> Coordinate:
    pairs = list(zip(outer[1], inner, strict=True))
    offset = outer[0] + sum(factor * own for factor, (own, _) in pairs)
    return offset, tuple(sum(factor * strides[axis] for factor, (_, strides) in pairs) for axis in range(rank))


def _within_a_block(node: Node, shape: Shape, coordinates: Sequence[Coordinate]) -> Node | None:
    """What a loop reads back of its own assignments then costs no copy of the whole array."""
    spans = [[stride * (extent - 1) for stride, extent in zip(own, shape, strict=True)] for _, own in coordinates]
    least, greatest = (
        [offset + sum(pick(span, 0) for span in own) for (offset, _), own in zip(coordinates, spans, strict=True)]
        for pick in (min, max)
    )
    for block in np.flatnonzero(((node.detail[:, 0] <= least) & (node.detail[:, 1] > greatest)).all(axis=1)).tolist():
        corner = node.detail[block, 0].tolist()
        moved = [(offset - first, strides) for (offset, strides), first in zip(coordinates, corner, strict=True)]
        return view(node.operands[block], shape, moved)
    return None


def broadcast(node: Node, shape: Shape) -> Node:
    if node.shape == shape:
        return node
    axes = enumerate(node.shape, len(shape) - len(node.shape))
    return view(node, shape, [along(axis if extent > 1 else None, len(shape)) for axis, extent in axes])


def transpose(node: Node, order: Sequence[int]) -> Node:
    coordinates = [along(order.index(axis), len(order)) for axis in range(len(order))]
    return view(node, tuple(node.shape[axis] for axis in order), coordinates)


def reshape(node: Node, shape: Shape) -> Node:
    if node.shape == shape:
        return node
    if node.kind == "number":
        return typed(number(node.detail, shape), node.is_boolean)
    return Node("reshape", shape, [node])


def gather(node: Node, positions: NDArray[Any]) -> Node:
    return Node("gather", positions.shape, [node], positions.astype(np.uint32, order="C", copy=False).reshape(-1))


def reduce(name: str, node: Node, axes: Sequence[int]) -> Node:
    """The entries along some axes, combined by "add", "multiply", "minimum" or "maximum"."""
    kept = [axis for axis in range(len(node.shape)) if axis not in axes]
    shape = tuple(node.shape[axis] for axis in kept)
    if node.size == 0:
        return number(name == "multiply", shape)
    result = Node("reduce", shape, [transpose(node, [*kept, *sorted(axes)])], name)
    result.is_boolean = node.is_boolean and name in ("minimum", "maximum")
    result.origin = origin()
    return result


def segment_sums(node: Node, starts: NDArray[Any]) -> Node:
    """For each ``r``, the sum of the entries ``starts[r]:starts[r + 1]`` of a vector, or of those rows of a matrix."""
    shape = (len(starts) - 1, *node.shape[1:])
    return typed(Node("segments", shape, [node], starts.astype(np.uint32)), False) if node.size else number(0, shape)
