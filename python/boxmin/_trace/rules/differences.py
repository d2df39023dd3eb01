"""Finite differences, as sums of slices."""

from typing import Any

import numpy as np

from ..traced import Traced, holds_traced, rule, traced
from .shapes import axes_of, concatenate


def _part(array: Any, axis: int, start: int | None, stop: int | None) -> Any:
    return array[(slice(None),) * axis + (slice(start, stop),)]


@rule(np.diff)
def diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    a = traced(a)
    axis = range(a.ndim)[axis]
    edge = (*a.shape[:axis], 1, *a.shape[axis + 1 :])
    parts = [traced(part) for part in (prepend, a, append) if part is not None]
    a = concatenate([part if part.ndim else np.broadcast_to(part, edge) for part in parts], axis)
    for _ in range(n):
        a = _part(a, axis, 1, None) - _part(a, axis, None, -1)
    return a


rule(np.ediff1d)(lambda ary: diff(traced(ary).flatten()))


@rule(np.gradient)
def gradient(f: Any, *spacings: Any, axis: Any = None, edge_order: int = 1) -> Any:
    f = traced(f)
    axes = axes_of(axis, f.ndim)
    spacings = spacings if len(spacings) == len(axes) else (spacings or (1.0,)) * len(axes)
    slopes = tuple(_slope(f, own, spacing, edge_order) for own, spacing in zip(axes, spacings, strict=True))
    return slopes[0] if len(slopes) == 1 else slopes


def _slope(f: Traced, axis: int, spacing: Any, edge_order: int) -> Traced:
    """Central differences, and one-sided ones at the two ends."""
    length = f.shape[axis]
    count = edge_order + 1
    if np.ndim(spacing) == 0:
        inside = (_part(f, axis, 2, None) - _part(f, axis, None, -2)) / (2 * spacing)
        ends = [np.arange(count)] * 2
    else:
        x = spacing if holds_traced(spacing) else np.asarray(spacing, float)
        steps = np.diff(x).reshape(-1, *[1] * (f.ndim - 1 - axis))
        quotients = diff(f, axis=axis) / steps
        before, after = steps[:-1], steps[1:]
        inside = (after * _part(quotients, axis, None, -1) + before * _part(quotients, axis, 1, None)) / (
            before + after
        )
        ends, spacing = [x[:count], x[-count:]], 1
    edges = []
    for first, points, row in zip((0, length - count), ends, (0, -1), strict=True):
        weights = np.gradient(np.eye(count), points, axis=0, edge_order=edge_order)[row]  # type: ignore[call-overload]
        edges.append(sum(weight * _part(f, axis, at, at + 1) for at, weight in enumerate(weights, first)) / spacing)
    return concatenate([edges[0], inside, edges[1]], axis)
