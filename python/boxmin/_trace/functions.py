"""The rules for NumPy's functions that are not ufuncs, in terms of ufuncs, rearrangements and reductions."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, TypeVar

import numpy as np

from .graph import MAX_UNROLLED, Constant, Reduce, apply, rearrange
from .traced import WHERE, Traced, TraceError, lift

Rule = TypeVar("Rule", bound=Callable[..., Any])


def rule(*functions: Callable[..., Any]) -> Callable[[Rule], Rule]:
    def register(implementation: Rule) -> Rule:
        Traced.rules.update(dict.fromkeys(functions, implementation))
        return implementation

    return register


def traced(value: Any) -> Traced:
    return Traced(lift(value))


def _move(function: Callable[..., Any], array: Any, *args: Any, **keywords: Any) -> Traced:
    if any(isinstance(value, Traced) for value in (*args, *keywords.values())):
        raise TraceError(f"only the first argument of numpy.{function.__name__} may depend on a parameter")
    return traced(array).moved(lambda entries: function(entries, *args, **keywords))


def _join(function: Callable[..., Any], arrays: Any, *args: Any, **keywords: Any) -> Traced:
    return Traced(rearrange(lambda *parts: function(parts, *args, **keywords), [lift(part) for part in arrays]))


def _like(function: Callable[..., Any], array: Traced, *args: Any, **keywords: Any) -> Traced:
    return Traced(Constant(function(array.node.value, *args, **keywords)))


def _describe(function: Callable[..., Any], array: Traced, *args: Any) -> Any:
    return function(array.node.value, *args)


for _handler, _names in (
    (_move, "reshape ravel transpose squeeze expand_dims moveaxis swapaxes broadcast_to atleast_1d atleast_2d"),
    (_move, "copy real flip roll tile repeat take"),
    (_join, "concatenate stack hstack vstack column_stack"),
    (_like, "zeros_like ones_like"),
    (_describe, "shape ndim size"),
):
    for _function in (getattr(np, name) for name in _names.split()):
        rule(_function)(partial(_handler, _function))

rule(np.empty_like)(partial(_like, np.zeros_like))


def _fold(word: str, ufunc: np.ufunc, array: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    array = traced(array).astype(float)
    shape = np.sum(array.node.value, axis, keepdims=keepdims).shape
    axes = np.arange(array.ndim) if axis is None else np.atleast_1d(axis)
    length = math.prod(array.shape[folded] for folded in axes)
    rows = array.moved(lambda entries: np.moveaxis(entries, axes, range(-len(axes), 0)).reshape(*shape, length))
    value = np.asarray(ufunc.reduce(rows.node.value, axis=-1))
    if length > MAX_UNROLLED:
        return Traced(Reduce(value, word, rows.node))
    return reduce(ufunc, (rows[..., term] for term in range(length))) if length else value


rule(np.sum)(partial(_fold, "sum", np.add))
rule(np.prod)(partial(_fold, "prod", np.multiply))
rule(np.min, np.amin)(partial(_fold, "min", np.minimum))
rule(np.max, np.amax)(partial(_fold, "max", np.maximum))


@rule(np.mean)
def mean(array: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = np.sum(array, axis, keepdims=keepdims)
    return total / (array.size // total.size)


@rule(np.where)
def where(condition: Any, *sides: Any) -> Traced:
    if not sides:
        raise TraceError("numpy.where with one argument is not supported, as its size depends on a parameter")
    return Traced(apply(WHERE, np.where, [lift(value) for value in (condition, *sides)]))


@rule(np.select)
def select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = where(condition, choice, default)
    return default


@rule(np.clip)
def clip(array: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    for ufunc, bound in ((np.maximum, a_min), (np.maximum, min), (np.minimum, a_max), (np.minimum, max)):
        array = array if bound is None else ufunc(array, bound)
    return array


@rule(np.full_like)
def full_like(array: Any, fill_value: Any) -> Any:
    return np.zeros(array.shape) + fill_value


@rule(np.sinc)
def sinc(x: Traced) -> Traced:
    angle = np.pi * x
    return where(x == 0, 1.0, np.sin(angle) / angle)


@rule(np.polyval)
def polyval(p: Any, x: Any) -> Any:
    x = traced(x)
    return reduce(lambda value, coefficient: value * x + coefficient, p, np.zeros(x.shape))


@rule(np.outer)
def outer(a: Any, b: Any) -> Any:
    return traced(a).reshape(-1, 1) * traced(b).reshape(1, -1)


@rule(np.dot, np.matmul)
def dot(a: Any, b: Any) -> Any:
    a = traced(a)
    b = traced(b)
    if a.ndim == 0 or b.ndim == 0:
        return a * b
    if b.ndim > 2:
        raise TraceError("numpy.dot and @ are not supported with more than two axes on the right")
    return np.sum(a * b, -1) if b.ndim == 1 else np.sum(a[..., None, :] * b.T, -1)


@rule(np.diff)
def diff(a: Any, n: int = 1, axis: int = -1) -> Any:
    for _ in range(n):
        a = np.take(a, range(1, a.shape[axis]), axis) - np.take(a, range(a.shape[axis] - 1), axis)
    return a


@rule(np.cumsum)
def cumsum(a: Any, axis: int | None = None) -> Any:
    a = np.moveaxis(np.ravel(a) if axis is None else a, axis or 0, -1)
    return np.moveaxis(np.sum(where(np.tri(a.shape[-1], dtype=bool), a[..., None, :], 0.0), -1), -1, axis or 0)


@rule(np.convolve)
def convolve(a: Any, v: Any, mode: str = "full") -> Any:
    kernel, signal = sorted((traced(a), traced(v)), key=len)
    width = len(kernel)
    margin = np.zeros(len(kernel) - 1)
    first = {"full": 0, "same": (width - 1) // 2, "valid": width - 1}[mode]
    count = {"full": len(signal) + width - 1, "same": len(signal), "valid": len(signal) - width + 1}[mode]
    padded: Any = _join(np.concatenate, [margin, signal, margin])
    return dot(padded[np.arange(first, first + count)[:, None] + np.arange(width)], kernel[::-1])
