"""Filters that are written with Fourier transforms of any size: ``irfft2(rfft2(x) * H)`` is a periodic convolution."""

import sys
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ..errors import TraceError
from ..interception import intercept
from ..traced import StandIn, Traced, holds_traced, rule
from .complex import Complex
from .convolutions import correlate
from .shapes import axes_of, extend

#: A tap below this share of the greatest is the rounding error of a transform.
NEGLIGIBLE = 1e-15


def _refuse(*_: Any, **__: Any) -> NoReturn:
    raise TraceError(
        "a Fourier transform that is long, or has several axes, is supported only as a filter, which multiplies it by "
        "a fixed array and transforms it back; for a kernel that depends on the variables, use scipy.signal.fftconvolve"
    )


class Spectrum(StandIn, NDArrayOperatorsMixin):
    """The transform of a real `signal` along some `axes`, times a plain `response` that has its whole shape."""

    def __init__(self, signal: Traced, axes: list[int], response: Any) -> None:
        self.signal, self.axes, self.response = signal, axes, response
        self.shape = response.shape

    __array__ = __getitem__ = _refuse
    real = imag = property(_refuse)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = (), **keywords: Any) -> Any:
        others = [value for value in inputs if value is not self]
        is_scaling = ufunc is np.multiply or (ufunc is np.divide and inputs[0] is self)
        if not is_scaling or method != "__call__" or len(others) != 1 or holds_traced(others):
            _refuse()
        return Spectrum(self.signal, self.axes, ufunc(self.response, *others))

    def __array_function__(self, function: Callable[..., Any], types: Any, args: Any, keywords: Any) -> Any:
        return inverse(function, *args, **keywords) if function.__name__ in _INVERSES else _refuse()


def _axes(function: Callable[..., Any], rank: int, s: Any = None, axes: Any = None, *_: Any, **keywords: Any) -> Any:
    """The axes that a transform's arguments name, and the length that they give each, if any."""
    if function.__name__.endswith("fft"):
        length = keywords.get("n", s)
        return axes_of(keywords.get("axis", -1 if axes is None else axes), rank), length and [length]
    count = 2 if function.__name__.endswith("2") else rank if s is None else len(s)
    return axes_of(range(-count, 0) if axes is None else axes, rank), s


def forward(function: Callable[..., Any], x: Any, *args: Any, **keywords: Any) -> Spectrum:
    if not isinstance(x, Traced | np.ndarray):
        _refuse()
    axes, lengths = _axes(function, x.ndim, *args, **keywords)
    signal: Any = x[...]
    for axis, length in zip(axes, lengths or (), strict=False):
        widths = [(0, max(length - signal.shape[own], 0) * (own == axis)) for own in range(x.ndim)]
        signal = extend(signal, widths, "constant")[(slice(None),) * axis + (slice(length),)]
    # The transform of an impulse has the shape and the scale of any other.
    impulse = np.zeros(signal.shape)
    impulse[tuple(0 if axis in axes else slice(None) for axis in range(x.ndim))] = 1
    return Spectrum(signal, axes, function(impulse, *args, **keywords))


def inverse(function: Callable[..., Any], spectrum: Any, *args: Any, **keywords: Any) -> Any:
    if not isinstance(spectrum, Spectrum):
        _refuse()
    kernel = function(spectrum.response, *args, **keywords)
    if kernel.shape != spectrum.signal.shape or sorted(_axes(function, kernel.ndim, *args, **keywords)[0]) != sorted(
        spectrum.axes
    ):
        _refuse()
    floor = NEGLIGIBLE * np.abs(kernel).max()
    real, imaginary = (_convolve(spectrum, part, floor) for part in (kernel.real, kernel.imag))
    return Complex(real, imaginary) if np.iscomplexobj(kernel) else real


def _convolve(spectrum: Spectrum, kernel: Any, floor: float) -> Any:
    """The kernel is cut down to the arc of each axis that holds its taps."""
    is_tap = np.abs(kernel) > floor
    if not is_tap.any():
        return 0
    windows = {}
    for axis, length in enumerate(kernel.shape):
        if axis not in spectrum.axes:
            first = kernel.take([0], axis)
            kernel = first if (kernel == first).all() else kernel
            continue
        taps = np.flatnonzero(np.moveaxis(is_tap, axis, 0).reshape(length, -1).any(axis=1))
        gaps = np.diff(taps, append=taps[0] + length)
        last = int(taps[gaps.argmax()])
        kernel = kernel.take((last - np.arange(length - gaps.max() + 1)) % length, axis)
        windows[axis] = range(-last, length - last)
    return correlate(spectrum.signal, kernel, windows, "wrap")


def _of_scipy(implementation: Callable[..., Any], name: str, *args: Any, **keywords: Any) -> Any:
    return implementation(getattr(sys.modules["scipy.fft"], name), *args, **keywords)


_FORWARDS = "fft2", "rfft2", "fftn", "rfftn"
_INVERSES = "ifft", "irfft", *(f"i{name}" for name in _FORWARDS)
for _name in _FORWARDS:
    for _own, _rule in (_name, forward), (f"i{_name}", inverse):
        rule(getattr(np.fft, _own))(partial(_rule, getattr(np.fft, _own)))
        intercept("scipy.fft._basic_backend", _own)(partial(_of_scipy, _rule, _own))
