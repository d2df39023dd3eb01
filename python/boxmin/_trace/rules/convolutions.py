"""The convolutions and linear filters of NumPy, scipy.signal and scipy.ndimage, all as one correlation."""

import operator
import sys
from collections.abc import Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from .. import graph
from ..errors import TraceError
from ..interception import intercept
from ..traced import Traced, holds_traced, rule, traced
from .linear_maps import by_its_matrix
from .shapes import axes_of, extend, flip

#: A kernel with at most so many taps that are not 0 is written out, as a stencil is.
MAX_STENCIL_TAPS = 13

#: The modes of `np.pad` that stand for those of scipy.ndimage, and for the boundaries of `convolve2d`.
_MODES = {
    **dict.fromkeys(("constant", "grid-constant", "fill", "pad"), "constant"),
    **dict.fromkeys(("reflect", "grid-mirror", "symm", "symmetric"), "symmetric"),
    **dict.fromkeys(("wrap", "grid-wrap", "circular"), "wrap"),
    "nearest": "edge",
    "mirror": "reflect",
}


def _array(values: Any) -> Any:
    return traced(values) if holds_traced(values) else np.asarray(values, float)


def correlate(signal: Any, kernel: Any, windows: dict[int, range], mode: str = "constant", fill: Any = 0) -> Traced:
    """Entry ``i`` is the sum over ``p`` of ``kernel[p] * signal[windows[axis][i] + p]``, along each axis that has a
    window. Along the others the two broadcast. Beyond its ends, the signal goes on as `mode` says."""
    rank = kernel.ndim
    taps = {axis: kernel.shape[axis] for axis in windows}
    widths = [(0, 0)] * rank
    for axis, window in windows.items():
        widths[axis] = max(-window.start, 0), max(window.stop + taps[axis] - 1 - signal.shape[axis], 0)
    padded = extend(traced(signal), widths, _MODES[mode], fill)
    firsts = {axis: max(window.start, 0) for axis, window in windows.items()}

    if isinstance(kernel, np.ndarray) and kernel.size == np.prod(list(taps.values())):
        points = np.argwhere(kernel).tolist()
        if 0 < len(points) <= MAX_STENCIL_TAPS:
            keys = [[slice(None)] * rank for _ in points]
            for key, point in zip(keys, points, strict=True):
                for axis, window in windows.items():
                    key[axis] = slice(firsts[axis] + point[axis], firsts[axis] + point[axis] + len(window))
            terms = (kernel[tuple(point)] * padded[tuple(key)] for key, point in zip(keys, points, strict=True))
            return reduce(operator.add, terms)  # type: ignore[no-any-return]

    outputs = [
        len(windows[axis]) if axis in windows else max(padded.shape[axis], kernel.shape[axis]) for axis in range(rank)
    ]
    shape = (*outputs, *taps.values())
    tap_axes = {axis: position for position, axis in enumerate(taps, rank)}
    of_signal = []
    of_kernel = []
    for axis in range(rank):
        moving = (axis, tap_axes.get(axis)) if padded.shape[axis] > 1 else ()
        of_signal.append((firsts.get(axis, 0), tuple(int(own in moving) for own in range(len(shape)))))
        of_kernel.append(graph.along(tap_axes.get(axis, axis) if kernel.shape[axis] > 1 else None, len(shape)))
    factors = graph.view(traced(kernel).node, shape, of_kernel), graph.view(padded.node, shape, of_signal)
    return Traced(graph.reduce("add", graph.apply("multiply", *factors), range(rank, len(shape))))


def _convolve(first: Any, second: Any, mode: str, axes: Sequence[int], boundary: str = "fill", fill: Any = 0) -> Traced:
    """A part of the full convolution, as scipy.signal cuts it."""
    parts = {}
    for axis in axes:
        own, other = first.shape[axis], second.shape[axis]
        start = {"full": 0, "same": (other - 1) // 2, "valid": min(own, other) - 1}[mode]
        parts[axis] = range(start, start + {"full": own + other - 1, "same": own, "valid": abs(own - other) + 1}[mode])
    return _part_of_convolution(first, second, parts, boundary, fill)


def _part_of_convolution(signal: Any, kernel: Any, parts: dict[int, range], boundary: str, fill: Any) -> Traced:
    if signal.size < kernel.size and _MODES[boundary] == "constant" and not fill:
        signal, kernel = kernel, signal
    margins = {axis: kernel.shape[axis] - 1 for axis in parts}
    windows = {axis: range(part.start - margins[axis], part.stop - margins[axis]) for axis, part in parts.items()}
    return correlate(signal, np.flip(kernel, tuple(parts)), windows, boundary, fill)


@rule(np.convolve)
def convolve_vectors(a: Any, v: Any, mode: str = "full") -> Traced:
    shorter, longer = sorted((_array(v), _array(a)), key=len)
    return _convolve(longer, shorter, mode, [0])


@rule(np.correlate)
def correlate_vectors(a: Any, v: Any, mode: str = "valid") -> Traced:
    a, v = _array(a), _array(v)
    return flip(correlate_vectors(v, a, mode)) if len(a) < len(v) else _convolve(a, v[::-1], mode, [0])


@intercept("scipy.signal", "fftconvolve", "oaconvolve")
def fftconvolve(in1: Any, in2: Any, mode: str = "full", axes: Any = None) -> Traced:
    in1, in2 = _array(in1), _array(in2)
    return _convolve(in1, in2, mode, axes_of(axes, in1.ndim))


intercept("scipy.signal", "convolve")(lambda in1, in2, mode="full", method="auto": fftconvolve(in1, in2, mode))
intercept("scipy.signal", "correlate")(
    lambda in1, in2, mode="full", method="auto": fftconvolve(in1, np.flip(_array(in2)), mode)
)


@intercept("scipy.signal", "convolve2d")
def convolve2d(in1: Any, in2: Any, mode: str = "full", boundary: str = "fill", fillvalue: Any = 0) -> Traced:
    return _convolve(_array(in1), _array(in2), mode, [0, 1], boundary, fillvalue)


@intercept("scipy.signal", "correlate2d")
def correlate2d(in1: Any, in2: Any, mode: str = "full", boundary: str = "fill", fillvalue: Any = 0) -> Traced:
    in1, in2 = _array(in1), np.flip(_array(in2))
    if mode != "same":
        return convolve2d(in1, in2, mode, boundary, fillvalue)
    # This one function puts the middle of an even kernel on the other side.
    parts = {axis: range(in2.shape[axis] // 2, in2.shape[axis] // 2 + in1.shape[axis]) for axis in (0, 1)}
    return _part_of_convolution(in1, in2, parts, boundary, fillvalue)


@intercept("scipy.signal", "lfilter")
def lfilter(b: Any, a: Any, x: Any, axis: int = -1) -> Any:
    if np.size(a) > 1:
        if holds_traced([a, b]):
            raise TraceError("a filter with feedback is supported only with coefficients that depend on no variable")
        return by_its_matrix(lambda units: sys.modules["scipy.signal"].lfilter(b, a, units, 0), x, axis)
    x = _array(x)
    axis = range(x.ndim)[axis]
    kernel = (_array(b) / _array(a)).reshape([-1 if own == axis else 1 for own in range(x.ndim)])
    return _part_of_convolution(x, kernel, {axis: range(x.shape[axis])}, "fill", 0)


def _filter(
    is_flipped: bool,
    input: Any,
    weights: Any,
    output: Any = None,
    mode: str = "reflect",
    cval: Any = 0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Traced:
    if output is not None and not isinstance(output, type | np.dtype):
        raise TraceError("a filter of scipy.ndimage is supported only if it returns its output")
    image, weights = _array(input), _array(weights)
    axes = axes_of(axes, image.ndim)
    windows = {}
    for axis, taps, shift in zip(axes, weights.shape, np.broadcast_to(origin, len(axes)).tolist(), strict=True):
        middle = (taps - 1) // 2 - shift if is_flipped else taps // 2 + shift
        windows[axis] = range(-middle, image.shape[axis] - middle)
    kernel = np.flip(weights) if is_flipped else weights
    kernel = np.expand_dims(kernel, tuple(axis for axis in range(image.ndim) if axis not in axes))
    return correlate(image, kernel, windows, mode, cval)


def _filter1d(is_flipped: bool, input: Any, weights: Any, axis: int = -1, *args: Any, **keywords: Any) -> Traced:
    return _filter(is_flipped, input, weights, *args, **keywords, axes=axis)


intercept("scipy.ndimage", "correlate")(partial(_filter, False))
intercept("scipy.ndimage", "convolve")(partial(_filter, True))
intercept("scipy.ndimage", "correlate1d")(partial(_filter1d, False))
intercept("scipy.ndimage", "convolve1d")(partial(_filter1d, True))


def _per_axis(axes: Sequence[int], *settings: Any) -> Any:
    """Each axis with its own value of each setting."""
    return zip(axes, *(own if np.ndim(own) else [own] * len(axes) for own in settings), strict=True)


@intercept("scipy.ndimage", "gaussian_filter")
def gaussian_filter(
    input: Any,
    sigma: Any,
    order: Any = 0,
    output: Any = None,
    mode: Any = "reflect",
    cval: Any = 0,
    truncate: float = 4,
    *,
    radius: Any = None,
    axes: Any = None,
) -> Any:
    if holds_traced(sigma):
        raise TraceError("the width of a Gaussian filter must be fixed; build the kernel with np.exp, and convolve")
    for axis, width, derivative, boundary, reach in _per_axis(axes_of(axes, input.ndim), sigma, order, mode, radius):
        if width > 0:
            reach = int(truncate * width + 0.5) if reach is None else reach
            impulse = 1.0 * (np.arange(-reach, reach + 1) == 0)
            response = sys.modules["scipy.ndimage"].gaussian_filter1d(
                impulse, width, 0, derivative, mode="constant", radius=reach
            )
            input = _filter1d(True, input, response, axis, output, boundary, cval)
    return input


@intercept("scipy.ndimage", "uniform_filter")
def uniform_filter(
    input: Any,
    size: Any = 3,
    output: Any = None,
    mode: Any = "reflect",
    cval: Any = 0,
    origin: Any = 0,
    *,
    axes: Any = None,
) -> Any:
    for axis, taps, boundary, shift in _per_axis(axes_of(axes, input.ndim), size, mode, origin):
        input = _filter1d(False, input, np.full(taps, 1 / taps), axis, output, boundary, cval, shift)
    return input


for _name, _rule in ("gaussian_filter1d", gaussian_filter), ("uniform_filter1d", uniform_filter):
    intercept("scipy.ndimage", _name)(
        lambda input, *args, _rule=_rule, **keywords: _rule(
            input, *args[:1], *args[2:], axes=args[1] if args[1:] else keywords.pop("axis", -1), **keywords
        )
    )


@intercept("scipy.ndimage", "laplace")
def laplace(input: Any, output: Any = None, mode: Any = "reflect", cval: Any = 0, *, axes: Any = None) -> Any:
    settings = _per_axis(axes_of(axes, input.ndim), mode)
    return reduce(
        operator.add, (_filter1d(False, input, [1, -2, 1], axis, output, own, cval) for axis, own in settings)
    )


def _edges(
    smoothing: list[int], input: Any, axis: int = -1, output: Any = None, mode: Any = "reflect", cval: Any = 0
) -> Any:
    axis = range(input.ndim)[axis]
    for own, boundary in sorted(_per_axis(range(input.ndim), mode), key=lambda setting: setting[0] != axis):
        input = _filter1d(False, input, [-1, 0, 1] if own == axis else smoothing, own, output, boundary, cval)
    return input


intercept("scipy.ndimage", "sobel")(partial(_edges, [1, 2, 1]))
intercept("scipy.ndimage", "prewitt")(partial(_edges, [1, 1, 1]))
