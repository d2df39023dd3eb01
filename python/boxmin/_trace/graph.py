"""The graph of a trace: five kinds of node, each of which stands for a whole array.

Each node also holds its value at the point of the trace, so NumPy itself works out shapes and finds mistakes.
"""

from collections import defaultdict
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass, field
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from .._arrays import Shape

T = TypeVar("T")
Positions: TypeAlias = NDArray[np.intp]
#: A recursive function, which yields its calls to `unwind` and is sent their results.
Recursion: TypeAlias = Generator[Any, Any, T]

#: So few terms are written out one by one, and more are a loop.
MAX_UNROLLED = 8


@dataclass(eq=False, repr=False)
class Node:
    value: NDArray[Any]
    #: Which entries are 0 whatever the parameters are, as those of ``x / a`` are where ``x`` is. None if none is.
    zeros: NDArray[np.bool_] | None = field(default=None, kw_only=True)


@dataclass(eq=False, repr=False)
class Constant(Node):
    """Numbers that do not depend on the parameters."""

    def __post_init__(self) -> None:
        self.zeros = None if self.value.all() else np.asarray(self.value == 0)


class Parameters(Node):
    """The vector of all parameters."""


@dataclass(eq=False, repr=False)
class Apply(Node):
    """A formula of the model language, entry by entry, on operands of the node's own shape."""

    formula: str
    operands: Sequence[Node]


@dataclass(eq=False, repr=False)
class Gather(Node):
    """Any rearrangement. For each entry, `table` has a position among the entries of all `sources`, end to end."""

    sources: Sequence[Node]
    table: Positions

    def __post_init__(self) -> None:
        if any(source.zeros is not None for source in self.sources):
            masks = [np.zeros(each.value.size, bool) if each.zeros is None else each.zeros for each in self.sources]
            joined = masks[0] if len(masks) == 1 else np.concatenate(masks, axis=None)
            self.zeros = np.asarray(joined.flat[self.table])


@dataclass(eq=False, repr=False)
class Reduce(Node):
    """The `sum`, `prod`, `min` or `max` over the last axis of `source`."""

    word: str
    source: Node


def unwind(call: Recursion[T]) -> T:
    """Runs a recursion on the heap, since a loop in the traced function makes a graph as deep as it is long."""
    calls = [call]
    result = None
    while True:
        try:
            calls.append(calls[-1].send(result))
            result = None
        except StopIteration as done:
            calls.pop()
            if not calls:
                return done.value  # type: ignore[no-any-return]
            result = done.value


def offsets(sources: Sequence[Node]) -> Positions:
    """Where each source begins, when they lie end to end."""
    return np.cumsum([0, *(source.value.size for source in sources[:-1])])


def rearrange(move: Callable[..., Any], sources: Sequence[Node]) -> Gather:
    """``move(*sources)``, for a function that only copies entries. Running it on their positions gives the table."""
    positions = [
        np.arange(first, first + source.value.size).reshape(source.value.shape)
        for first, source in zip(offsets(sources), sources, strict=True)
    ]
    return Gather(np.asarray(move(*(source.value for source in sources))), sources, np.asarray(move(*positions)))


def broadcast(node: Node, shape: Shape) -> Node:
    return node if node.value.shape == shape else rearrange(lambda array: np.broadcast_to(array, shape), [node])


def apply(formula: str, function: Callable[..., Any], operands: Sequence[Node]) -> Apply:
    value = np.asarray(function(*(operand.value for operand in operands)))
    return Apply(value, formula, [broadcast(operand, value.shape) for operand in operands])


def vector(scalars: Sequence[Node]) -> Node:
    """Nodes of one entry each, as one node. Many with the same formula become that formula on vectors.

    This undoes a Python loop over the points, or NumPy's own over an array of objects.
    """
    return unwind(_vector(tuple(scalars), {}))


def _vector(scalars: tuple[Node, ...], known: dict[tuple[Node, ...], Node]) -> Recursion[Node]:
    if scalars in known:
        return known[scalars]
    origins = [_origin(scalar) for scalar in scalars]
    kinds: defaultdict[object, list[Node]] = defaultdict(list)
    for node in dict.fromkeys(node for node, _ in origins):
        kind: object = node if node.value.size > 1 else node.formula if isinstance(node, Apply) else type(node)
        kinds[kind].append(node)
    sources: list[Node] = []
    for kind, nodes in kinds.items():
        if kind is Constant:
            sources.append(Constant(np.array([node.value.item() for node in nodes])))
        elif isinstance(kind, str) and len(nodes) > MAX_UNROLLED:
            operands = []
            for column in zip(*(node.operands for node in nodes if isinstance(node, Apply)), strict=True):
                operands.append((yield _vector(column, known)))
            sources.append(Apply(np.array([node.value.item() for node in nodes]), kind, operands))
        else:
            sources += nodes
    members = [node for nodes in kinds.values() for node in nodes]
    first = dict(zip(members, offsets(members), strict=True))
    table = np.array([first[node] + position for node, position in origins], np.intp)
    known[scalars] = Gather(np.array([scalar.value.item() for scalar in scalars]), sources, table)
    return known[scalars]


def _origin(node: Node) -> tuple[Node, int]:
    """The node that computes this one entry, and the position there."""
    position = 0
    while isinstance(node, Gather):
        position = int(node.table.flat[position])
        sources = iter(node.sources)
        while position >= (node := next(sources)).value.size:
            position -= node.value.size
    return node, position
