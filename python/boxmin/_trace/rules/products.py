"""Dense products. Each is a sum of a product of views, to which the compiler gives a kernel."""

import string
from collections import Counter
from collections.abc import Hashable, Sequence
from functools import reduce
from typing import Any, TypeAlias

import numpy as np

from .. import graph
from ..errors import TraceError
from ..graph import Node
from ..interception import intercept, replace_method
from ..traced import RULES, Traced, apply, holds_traced, lift, rule, traced

#: An array with a label for each axis.
Labelled: TypeAlias = tuple[Node, Sequence[Hashable]]


def contract(operands: Sequence[Labelled], kept: Sequence[Hashable]) -> Traced:
    """The product of the operands, summed over every label that is not `kept`."""
    extents = dict.fromkeys(kept, 1)
    for node, labels in operands:
        for label, extent in zip(labels, node.shape, strict=True):
            extents[label] = extent if extent != 1 else extents.get(label, 1)
    order = list(extents)
    factors = []
    for node, labels in operands:
        axes = (order.index(label) if extent > 1 else None for label, extent in zip(labels, node.shape, strict=True))
        factors.append(graph.view(node, tuple(extents.values()), [graph.along(axis, len(order)) for axis in axes]))
    product = reduce(lambda first, second: graph.apply("multiply", first, second), factors)
    return Traced(graph.reduce("add", product, range(len(kept), len(order))) if order[len(kept) :] else product)


@rule(np.matmul, "matmul")
def matmul(a: Any, b: Any) -> Traced:
    left, right = lift(a), lift(b)
    stacked = [range(2 - len(node.shape), 0) for node in (left, right)]
    rows, columns = ["row"] * (len(left.shape) > 1), ["column"] * (len(right.shape) > 1)
    operands = [(left, [*stacked[0], *rows, "inner"]), (right, [*stacked[1], "inner", *columns])]
    return contract(operands, [*max(stacked, key=len), *rows, *columns])


@rule(np.tensordot)
def tensordot(a: Any, b: Any, axes: Any = 2) -> Traced:
    left, right = lift(a), lift(b)
    pairs = (range(-axes, 0), range(axes)) if isinstance(axes, int | np.integer) else map(np.atleast_1d, axes)
    left_labels = list(range(len(left.shape)))
    right_labels = list(range(len(left.shape), len(left.shape) + len(right.shape)))
    for first, second in zip(*pairs, strict=True):
        right_labels[second] = left_labels[first]
    counts = Counter(left_labels + right_labels)
    return contract([(left, left_labels), (right, right_labels)], [label for label in counts if counts[label] == 1])


@rule(np.dot)
def dot(a: Any, b: Any) -> Any:
    if hasattr(a, "tocsr") or hasattr(b, "tocsr"):
        return RULES["sparse"]("matmul", a, b)
    a, b = traced(a), traced(b)
    return a * b if 0 in (a.ndim, b.ndim) else tensordot(a, b, (-1, -min(b.ndim, 2)))


def _dot_method(method: Any, b: Any, *args: Any, **keywords: Any) -> Any:
    """Unlike ``np.dot``, it would take a stand-in apart entry by entry."""
    return np.dot(method.__self__, b) if holds_traced(b) else method(b, *args, **keywords)


replace_method("dot", _dot_method, is_for_scipy=True)


@rule(np.inner)
def inner(a: Any, b: Any) -> Any:
    a, b = traced(a), traced(b)
    return a * b if 0 in (a.ndim, b.ndim) else tensordot(a, b, (-1, -1))


rule(np.vdot)(lambda a, b: np.sum(apply("multiply", traced(a).flatten(), traced(b).flatten())))
rule(np.outer)(lambda a, b: traced(a).reshape(-1, 1) * traced(b).reshape(1, -1))
rule("vecdot")(lambda a, b: np.sum(a * b, -1))
rule(np.linalg.multi_dot)(lambda arrays: reduce(lambda right, left: matmul(left, right), arrays[::-1]))
rule(np.linalg.matrix_power)(lambda a, n: reduce(matmul, [a] * n) if n > 0 else _refuse_inverse())


def _refuse_inverse() -> None:
    raise TraceError("numpy.linalg.matrix_power is supported only for a positive power")


@rule(np.kron)
def kron(a: Any, b: Any) -> Traced:
    left, right = lift(a), lift(b)
    rank = max(len(left.shape), len(right.shape))
    operands = [
        (node, [(axis, side) for axis in range(-len(node.shape), 0)]) for side, node in enumerate((left, right))
    ]
    product = contract(operands, [(axis, side) for axis in range(-rank, 0) for side in (0, 1)])
    return product.reshape(np.prod(np.reshape(product.shape, (rank, 2)), axis=1, dtype=int))


@rule(np.cross)
def cross(a: Any, b: Any) -> Any:
    a, b = traced(a), traced(b)
    if (a.shape[-1], b.shape[-1]) != (3, 3):
        raise TraceError("numpy.cross is supported only for vectors of three entries")
    return np.stack([a[..., i] * b[..., j] - a[..., j] * b[..., i] for i, j in ((1, 2), (2, 0), (0, 1))], -1)


def _labels(subscripts: str, rank: int) -> list[str]:
    """An ellipsis stands for letters that no subscript can have, counted from its last axis."""
    before, dots, after = subscripts.partition("...")
    count = rank - len(before) - len(after) if dots else 0
    return [*before, *(f"...{axis}" for axis in range(-count, 0)), *after]


@rule(np.einsum)
def einsum(subscripts: Any, *arrays: Any, optimize: Any = None, dtype: Any = None) -> Traced:
    if not isinstance(subscripts, str):
        raise TraceError("numpy.einsum is supported only with its subscripts in a string")
    given, arrow, wanted = subscripts.replace(" ", "").partition("->")
    nodes = [lift(array) for array in arrays]
    labels = [_labels(own, len(node.shape)) for own, node in zip(given.split(","), nodes, strict=True)]
    counts = Counter(label for own in labels for label in own)
    dotted = sum(label.startswith("...") for label in counts)
    if not arrow:
        wanted = "..." + "".join(sorted(label for label in counts if counts[label] == 1 and len(label) == 1))
    kept = _labels(wanted, len(wanted.replace("...", "")) + dotted)

    # Products are taken two at a time, in the order that costs least.
    letters = dict(zip(counts, string.ascii_letters, strict=False))
    spelt = ["".join(letters[label] for label in own) for own in (*labels, kept)]
    shapes = [np.broadcast_to(0.0, node.shape) for node in nodes]
    path, _ = np.einsum_path(f"{','.join(spelt[:-1])}->{spelt[-1]}", *shapes, optimize=("greedy", 1 << 28))
    operands: list[Labelled] = list(zip(nodes, labels, strict=True))
    for step in path[1:-1]:
        taken = [operands.pop(number) for number in sorted(step, reverse=True)]
        needed = {*kept, *(label for _, own in operands for label in own)}
        left = list(dict.fromkeys(label for _, own in reversed(taken) for label in own if label in needed))
        operands.append((contract(taken, left).node, left))
    return contract(operands, kept)


@intercept("scipy.spatial.distance", "cdist")
def cdist(XA: Any, XB: Any, metric: str = "euclidean") -> Any:
    differences = traced(XA)[:, None] - traced(XB)[None]
    if metric == "cityblock":
        return np.sum(abs(differences), -1)
    if metric not in ("euclidean", "sqeuclidean"):
        raise TraceError(f"distances in the metric {metric!r} are not supported")
    squares = np.sum(differences**2, -1)
    return np.sqrt(squares) if metric == "euclidean" else squares


@intercept("scipy.spatial.distance", "pdist")
def pdist(X: Any, metric: str = "euclidean") -> Any:
    return cdist(X, X, metric)[np.triu_indices(len(X), 1)]
