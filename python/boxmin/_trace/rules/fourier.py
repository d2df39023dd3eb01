"""Discrete Fourier transforms along one axis, as products with their matrices."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..errors import TraceError
from ..interception import intercept
from ..traced import rule
from .complex import COMPLEX_RULES, as_complex
from .spectra import Spectrum, forward, inverse

#: The matrix takes the square of the length. Beyond this it is far slower than NumPy, and only a filter is traced.
MAX_LENGTH = 128


def _transform(function: Callable[..., Any], a: Any, n: Any = None, axis: int = -1, norm: Any = None, **_: Any) -> Any:
    if isinstance(a, Spectrum):
        return inverse(function, a, n, axis, norm)
    if function in (np.fft.fft, np.fft.rfft) and max(np.shape(a)[axis], n or 0) > MAX_LENGTH:
        return forward(function, a, n, axis, norm)
    z = as_complex(a).map(lambda part: np.moveaxis(part, axis, -1))
    if max(z.shape[-1], n or 0) > MAX_LENGTH:
        raise TraceError(f"a Fourier transform of more than {MAX_LENGTH} points is not supported")
    matrix = partial(function, n=n, norm=norm)
    units = np.eye(z.shape[-1])
    if function is np.fft.irfft:
        return np.moveaxis(z.real @ matrix(units) + z.imag @ matrix(1j * units), -1, axis)
    return np.moveaxis(z @ matrix(units), -1, axis)


def _shift(sign: int, x: Any, axes: Any = None) -> Any:
    for axis in range(x.ndim) if axes is None else np.atleast_1d(axes).tolist():
        x = np.roll(x, sign * (x.shape[axis] // 2), axis)
    return x


for _name in "fft", "ifft", "rfft", "irfft":
    _function = getattr(np.fft, _name)
    COMPLEX_RULES[_function] = rule(_function)(partial(_transform, _function))
    intercept("scipy.fft._basic_backend", _name)(COMPLEX_RULES[_function])
    if "r" not in _name:
        intercept("scipy.fftpack", _name)(COMPLEX_RULES[_function])
for _function, _sign in (np.fft.fftshift, 1), (np.fft.ifftshift, -1):
    COMPLEX_RULES[_function] = rule(_function)(partial(_shift, _sign))
