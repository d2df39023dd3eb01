"""Functions that are linear along one axis of an argument, such as a solve with a fixed matrix.

What such a function makes of the identity is its matrix, which then multiplies the stand-in.
"""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..errors import TraceError
from ..interception import intercept
from ..traced import holds_traced, rule, traced

#: The matrix takes the square of the length.
MAX_LENGTH = 4096


def by_its_matrix(on_columns: Callable[[Any], Any], array: Any, axis: int) -> Any:
    array = traced(array)
    if array.shape[axis] > MAX_LENGTH:
        raise TraceError(f"this linear map is supported only up to a length of {MAX_LENGTH}")
    return np.moveaxis(np.tensordot(on_columns(np.eye(array.shape[axis])), array, (1, axis)), 0, axis)


def _solve(module: str, name: str, a: Any, b: Any, *args: Any, **keywords: Any) -> Any:
    if holds_traced(a):
        raise TraceError(f"{module}.{name} is supported only with a matrix that depends on no variable")
    return by_its_matrix(lambda units: getattr(sys.modules[module], name)(a, units, *args, **keywords), b, 0)


def _transform(name: str, x: Any, type: int = 2, n: Any = None, axis: int = -1, *args: Any, **keywords: Any) -> Any:
    function = getattr(sys.modules["scipy.fft"], name)
    return by_its_matrix(lambda units: function(units, type, n, 0, *args, **keywords), x, axis)


rule(np.linalg.solve)(partial(_solve, "numpy.linalg", "solve"))
for _name in "solve", "cho_solve", "lu_solve", "solve_triangular":
    intercept("scipy.linalg", _name)(partial(_solve, "scipy.linalg", _name))
for _name in "dct", "idct", "dst", "idst":
    intercept("scipy.fft._realtransforms_backend", _name)(partial(_transform, _name))
