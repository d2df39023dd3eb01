"""Sums, extremes, norms and running sums, along any axes."""

import math
from functools import partial
from typing import Any

import numpy as np

from .. import graph
from ..errors import TraceError
from ..interception import intercept
from ..traced import RULES, Traced, apply, lift, rule, traced
from .shapes import axes_of, extend

#: A running sum takes so many entries at a time, and so costs about so many additions for each.
SCAN_BLOCK = 16

_IDENTITIES = {"add": 0, "multiply": 1, "minimum": np.inf, "maximum": -np.inf}


def fold(name: str, a: Any, axis: Any = None, *, keepdims: bool = False, initial: Any = None, where: Any = True) -> Any:
    node = lift(a if where is True else apply("where", where, a, _IDENTITIES[name]))
    axes = axes_of(axis, len(node.shape))
    result = Traced(graph.reduce(name, node, axes))
    if keepdims:
        result = result.reshape([1 if own in axes else extent for own, extent in enumerate(node.shape)])
    return result if initial is None else apply(name, result, initial)


def _fold_with_dtype(name: str, a: Any, axis: Any = None, dtype: Any = None, **keywords: Any) -> Any:
    return fold(name, a, axis, **keywords)


total = rule(np.sum)(partial(_fold_with_dtype, "add"))
rule(np.prod)(partial(_fold_with_dtype, "multiply"))
rule(np.min, np.amin)(partial(fold, "minimum"))
rule(np.max, np.amax)(partial(fold, "maximum"))
rule(np.all)(lambda a, axis=None, **keywords: fold("minimum", traced(a) != 0, axis, **keywords))
rule(np.any)(lambda a, axis=None, **keywords: fold("maximum", traced(a) != 0, axis, **keywords))
rule(np.count_nonzero)(lambda a, axis=None, **keywords: total(traced(a) != 0, axis, **keywords))
rule(np.ptp)(lambda a, axis=None, **keywords: np.max(a, axis, **keywords) - np.min(a, axis, **keywords))
rule(np.trace)(lambda a, offset=0, axis1=0, axis2=1: total(np.diagonal(a, offset, axis1, axis2), -1))


@rule(np.mean)
def mean(a: Any, axis: Any = None, dtype: Any = None, *, keepdims: bool = False, where: Any = True) -> Any:
    sums = total(a, axis, keepdims=keepdims, where=where)
    if where is True:
        return sums / (a.size // max(sums.size, 1))
    return sums / np.sum(np.broadcast_to(where, a.shape), axis, keepdims=keepdims)


def _is_defined(a: Any) -> Any:
    """Where the data that an array is computed from is not NaN, in a form that has no slope."""
    a = traced(a)
    return a == a


rule(np.nansum)(lambda a, axis=None, **keywords: total(a, axis, where=_is_defined(a), **keywords))
rule(np.nanmean)(lambda a, axis=None, **keywords: mean(a, axis, where=_is_defined(a), **keywords))


@rule(np.average)
def average(a: Any, axis: Any = None, weights: Any = None, *, keepdims: bool = False) -> Any:
    a = traced(a)
    if weights is None:
        return mean(a, axis, keepdims=keepdims)
    weights = traced(weights)
    if weights.shape != a.shape:
        weights = weights.reshape([-1 if own in axes_of(axis, a.ndim) else 1 for own in range(a.ndim)])
    return total(a * weights, axis, keepdims=keepdims) / total(weights, axis, keepdims=keepdims)


@rule(np.var)
def var(a: Any, axis: Any = None, dtype: Any = None, *, ddof: float = 0, keepdims: bool = False) -> Any:
    squares = total((a - mean(a, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)
    return squares / (a.size // squares.size - ddof)


rule(np.std)(lambda *args, **keywords: np.sqrt(var(*args, **keywords)))


@rule(np.linalg.norm)
@intercept("scipy.linalg", "norm")
def norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False, check_finite: bool = False) -> Any:
    x = traced(x)
    axes = axes_of(axis, x.ndim)
    if ord in (None, "fro") or (ord == 2 and len(axes) == 1):
        return np.sqrt(total(x**2, axes, keepdims=keepdims))
    extreme = np.max if ord != "nuc" and ord > 0 else np.min
    if len(axes) == 1:
        if abs(ord) == np.inf:
            return extreme(abs(x), axes, keepdims=keepdims)
        return (
            total(abs(x) ** ord, axes, keepdims=keepdims) ** (1 / ord)
            if ord
            else total(x != 0, axes, keepdims=keepdims)
        )
    if ord not in (1, -1, np.inf, -np.inf):
        raise TraceError(f"the matrix norm of order {ord!r} needs singular values, which are not supported")
    return extreme(total(abs(x), axes[abs(ord) != 1], keepdims=True), axes, keepdims=keepdims)


# A list of stand-ins is no argument that NumPy would ask.
for _name in "sum", "prod", "mean", "min", "max", "amin", "amax":
    intercept("numpy", f"{_name}.__wrapped__")(
        lambda a, *args, _name=_name, **keywords: RULES[getattr(np, _name)](traced(a), *args, **keywords)
    )
intercept("numpy.linalg", "norm.__wrapped__")(norm)

if hasattr(np.linalg, "vector_norm"):
    rule(np.linalg.matrix_norm)(lambda x, *, keepdims=False, ord="fro": norm(x, ord, (-2, -1), keepdims))
    rule(np.linalg.vecdot)(lambda a, b, *, axis=-1: total(a * b, axis))
    rule(np.linalg.vector_norm)(
        lambda x, *, axis=None, keepdims=False, ord=2: norm(x, None if ord == 2 else ord, axis, keepdims)
    )


@rule(np.cumsum)
def cumsum(a: Any, axis: int | None = None, dtype: Any = None) -> Any:
    a = traced(a).flatten() if axis is None else traced(a)
    return np.moveaxis(_scan(np.moveaxis(a, axis or 0, -1)), -1, axis or 0)


@rule(np.cumprod)
def cumprod(a: Any, axis: int | None = None, dtype: Any = None) -> Any:
    """Each round doubles the number of factors that an entry holds."""
    a = traced(a).flatten() if axis is None else traced(a)
    products: Any = np.moveaxis(a, axis or 0, 0)
    for step in (1 << level for level in range((len(products) - 1).bit_length())):
        products = np.concatenate([products[:step], products[step:] * products[:-step]])
    return np.moveaxis(products, 0, axis or 0)


def _scan(a: Any) -> Any:
    """Within each block, a product with a triangle of ones. To that is added the running sum of the blocks before."""
    *others, length = a.shape
    if length <= SCAN_BLOCK:
        return a @ np.tri(length).T
    count = math.ceil(length / SCAN_BLOCK)
    rows = extend(a.reshape(-1, length), [(0, 0), (0, count * SCAN_BLOCK - length)], "constant")
    within = _scan(rows.reshape(-1, SCAN_BLOCK)).reshape(-1, count, SCAN_BLOCK)
    before = extend(_scan(within[:, :-1, -1]), [(0, 0), (1, 0)], "constant")
    return (within + before[:, :, None]).reshape(-1, count * SCAN_BLOCK)[:, :length].reshape((*others, length))


def _shifted(a: Any, axis: Any) -> tuple[Any, Any]:
    """A shift that keeps the exponentials from overflowing. As a whole number it has no slope to be computed."""
    shift = np.floor(fold("maximum", a, axis, keepdims=True))
    return traced(a) - shift, shift


@intercept("scipy.special", "logsumexp")
def logsumexp(a: Any, axis: Any = None, b: Any = None, keepdims: bool = False) -> Any:
    if b is not None:
        a, b = np.broadcast_arrays(traced(a), traced(b))
    rest, shift = _shifted(a, axis)
    sums = total(np.exp(rest) if b is None else b * np.exp(rest), axis, keepdims=keepdims)
    return np.log(sums) + shift.reshape(sums.shape)


@intercept("scipy.special", "softmax")
def softmax(x: Any, axis: Any = None) -> Any:
    weights = np.exp(_shifted(x, axis)[0])
    return weights / total(weights, axis, keepdims=True)


@intercept("scipy.special", "log_softmax")
def log_softmax(x: Any, axis: Any = None) -> Any:
    return traced(x) - logsumexp(x, axis, keepdims=True)


rule("logaddexp.reduce")(lambda a, axis=0, keepdims=False: logsumexp(a, axis, keepdims=keepdims))
intercept("scipy.special", "softplus")(lambda x: RULES["logaddexp"](0, x))
