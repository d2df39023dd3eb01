"""Functions that make arrays. What a traced function makes can later take traced values."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..interception import replace_in_numpy, replace_method
from ..traced import Fillable, Traced, holds_traced, rule, traced


def _fillable(array: Any) -> Any:
    return array.view(Fillable) if type(array) is np.ndarray and array.dtype.kind == "f" and array.ndim else array


def _make(function: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
    return _fillable(function(*args, **keywords))


def _convert(function: Callable[..., Any], values: Any, dtype: Any = None, *args: Any, **keywords: Any) -> Any:
    if not holds_traced(values) or (type(values) is np.ndarray and not any(map(holds_traced, values.flat))):
        array = function(values, dtype, *args, **keywords)
        return _fillable(array) if isinstance(values, list | tuple) or function is np.array else array
    array = traced(values)
    if function is np.array:
        array = array.reshape((1,) * (keywords.get("ndmin", 0) - array.ndim) + array.shape, copy=True)
    return array if dtype is None or np.dtype(dtype) in (array.dtype, object) else array.astype(dtype)


def _full(function: Callable[..., Any], shape: Any, fill_value: Any, *args: Any, **keywords: Any) -> Any:
    if holds_traced(fill_value):
        return np.broadcast_to(traced(fill_value), shape)
    return _make(function, shape, fill_value, *args, **keywords)


def _like(function: Callable[..., Any], array: Any, *args: Any, **keywords: Any) -> Any:
    if isinstance(array, Traced) or holds_traced(array):
        array = np.broadcast_to(np.zeros((), traced(array).dtype), traced(array).shape)
    return _make(function, array, *args, **keywords)


def _full_like(function: Callable[..., Any], array: Any, fill_value: Any, *args: Any, **keywords: Any) -> Any:
    if holds_traced(fill_value):
        return _full(function, keywords.get("shape", np.shape(array)), fill_value)
    return _like(function, array, fill_value, *args, **keywords)


def _zeros_like(array: Any, dtype: Any = None, *_: Any, shape: Any = None, **keywords: Any) -> Any:
    """Unlike NumPy's, it touches no memory."""
    return _fillable(np.zeros(array.shape if shape is None else shape, array.dtype if dtype is None else dtype))


for _name in "zeros", "ones", "eye", "identity", "zeros_like", "ones_like", "linspace", "arange", "copy":
    replace_in_numpy(_name, _make)
# With these, those of SciPy's functions that are plain NumPy can be traced through.
for _name in "array", "asarray", "asanyarray", "ascontiguousarray":
    replace_in_numpy(_name, _convert, is_for_scipy=True)
# Entries that are never written are 0, and not what the memory held.
replace_in_numpy("empty", lambda _, *args, **keywords: _make(np.zeros, *args, **keywords))
replace_in_numpy("empty_like", lambda _, *args, **keywords: _make(np.zeros_like, *args, **keywords))
replace_in_numpy("full", _full)
replace_in_numpy("full_like", _full_like)


@rule(np.linspace)
def linspace(start: Any, stop: Any, num: int = 50, endpoint: bool = True) -> Any:
    return start + np.multiply.outer(np.linspace(0, 1, num, endpoint), stop - start)


replace_method("copy", _make)
rule(np.result_type)(lambda *args: np.result_type(*(own.dtype if holds_traced(own) else own for own in args)))
rule(np.zeros_like, np.empty_like)(_zeros_like)
rule(np.ones_like)(partial(_like, np.ones_like))
rule(np.full_like)(partial(_full_like, np.full_like))
