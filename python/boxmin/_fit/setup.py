"""Makes the fitter for the arguments of a call. A single fit that repeats an earlier one is not even traced again."""

import math
from collections.abc import Hashable
from contextlib import suppress
from typing import Any, NamedTuple, NoReturn

import numpy as np

from .._arrays import Array, Box, Floats, broadcast, floats, is_lazy
from .._model import LruCache
from .._trace import TraceError
from .._trace.graph import MAX_COPIED
from .compiled import Compiled
from .curves import Curves, points
from .direct import Curve
from .fitter import Fitter
from .function import Function
from .losses import Loss, Poisson
from .parameters import Options, first_start


class _Outcome(NamedTuple):
    """What became of a trace, and the values that the function then had at some point."""

    compiled: Compiled | None
    obstacle: str
    point: Floats
    values: bytes | None = None
    #: The function itself, if it could not be traced. To call it is always right, so its values do not matter.
    untraced: Any = None


#: For each function of a single fit, a list that holds the latest outcome.
_recent: LruCache[list[_Outcome]] = LruCache(16)


def set_up(
    curves: Curves, loss: Loss, parameters: dict[str, Array], options: Options, covariance: Any, traces: bool = True
) -> tuple[Fitter, dict[str, Array], str]:
    """The fitter, the arrays that differ by curve, and what kept the function from being traced, if anything did."""
    function, layout, varying, scale, omits_nan = curves
    varying = dict(varying)
    shared = {} if scale is None else {"scale": scale}
    for name, array in parameters.items():
        if array.ndim > 1 or is_lazy(array):
            what = name if name == "p0" else "a side of bounds"
            varying[name] = broadcast(array, (*layout.leading, array.shape[-1]), what)
        else:
            shared[name] = array
    compiled, obstacle = None, ""
    is_single = _is_single(curves, varying)
    if traces:
        compiled, obstacle, *_ = (_recall if is_single and len(varying) == 1 else _trace)(curves, loss, shared, varying)
    size = parameters["p0"].shape[-1]
    return (
        Fitter(function, loss, size, is_single, shared, omits_nan, compiled, options, covariance),
        varying,
        obstacle,
    )


def _is_single(curves: Curves, varying: dict[str, Array]) -> bool:
    """One curve in a Dask array is fitted as a batch is."""
    return not curves.layout.leading and not any(map(is_lazy, varying.values()))


def _trace(curves: Curves, loss: Loss, shared: dict[str, Floats], varying: dict[str, Array]) -> _Outcome:
    function, layout = curves[:2]
    ndim = len(layout.leading)
    shapes = {name: array.shape[ndim:] for name, array in varying.items() if name != "sigma"}
    shapes["y"] = function.points_shape
    if curves.omits_nan or "sigma" in varying:
        shapes["scale"] = function.points_shape
    given = shared | varying
    start = first_start(given["p0"])
    box = Box(*(_first_side(given[side], absent) for side, absent in (("lower", -np.inf), ("upper", np.inf))))
    xdata = function.xdata
    if "xdata" in varying:
        is_known = not is_lazy(varying["xdata"]) and varying["xdata"].size
        xdata = floats(varying["xdata"][(0,) * ndim], "xdata") if is_known else _any_points(shapes["xdata"])
    first = Curve(function, xdata, np.zeros(function.points_shape), None, start, box)
    is_single = _is_single(curves, varying)
    if is_single:
        shapes |= {name: array.shape for name, array in shared.items() if name != "p0"}
    point = first.beside_start()
    try:
        return _Outcome(Compiled(function, loss, first, point, shared, shapes, is_single), "", point)
    except TraceError as error:
        return _Outcome(None, str(error), point, untraced=function.f)


def _first_side(side: Array, absent: float) -> Floats:
    is_known = not is_lazy(side) and side.size
    return side[(0,) * (side.ndim - 1)] if is_known else np.full(side.shape[-1], absent)


def _any_points(shape: tuple[int, ...]) -> Floats:
    return np.linspace(1, 2, math.prod(shape)).reshape(shape)


def _recall(curves: Curves, loss: Loss, shared: dict[str, Floats], varying: dict[str, Array]) -> _Outcome:
    """A trace takes longer than a small fit. It is the same as before if the function's values are, to the last bit.

    A change that does not show at that point is left to the check at the solution.
    """
    function = curves.function
    if function.points_shape[0] > MAX_COPIED:
        return _trace(curves, loss, shared, varying)
    latest = _recent.get((*_identity(function), loss, "scale" in shared, shared["p0"].size), list)
    for outcome in latest[:]:
        bounds = zip(shared["lower"].tolist(), outcome.point.tolist(), shared["upper"].tolist(), strict=True)
        is_known = outcome.values is not None and all(lower <= own <= upper for lower, own, upper in bounds)
        if outcome.untraced is function.f or (is_known and outcome.values == _values(function, outcome.point)):
            return outcome
    outcome = _trace(curves, loss, shared, varying)
    latest[:] = [outcome._replace(values=_values(function, outcome.point))]
    return outcome


def _identity(function: Function) -> tuple[Hashable, ...]:
    """What is cheap to compare. A function that is defined anew for each fit still has the same code."""
    f: Any = function.f.args[0] if function.takes_vector else function.f  # type: ignore[attr-defined]
    arrays = function.xdata, function.kept, function.whitening
    contents = [hash(array.tobytes()) if type(array) is np.ndarray else None for array in arrays]
    return getattr(f, "__code__", f.__class__), function.shape, *contents


def _values(function: Function, point: Floats) -> bytes | None:
    with suppress(Exception):
        values = function.values(function.xdata, point)
        return values.tobytes() if math.isfinite(values @ values) else None
    return None


def only_curve(fitter: Fitter, varying: dict[str, Array]) -> Curve:
    """That of a call with no leading axes."""
    rows = {name: floats(array, name)[None] for name, array in varying.items()}
    return fitter.curve(points(fitter.function, rows, fitter.shared.get("scale"), fitter.omits_nan), 0)


def refuse_invalid(fitter: Fitter, varying: dict[str, Array]) -> NoReturn:
    """Names the data point of a single curve that has no finite residual at the start, and the operation if it can."""
    curve = only_curve(fitter, varying)
    if isinstance(fitter.loss, Poisson) and (curve.y < 0).any():
        raise ValueError("with loss='poisson', ydata must not be negative")
    values = curve.function.values(curve.xdata, curve.start)
    is_finite = np.isfinite(curve.residuals(fitter.loss, curve.start) ** 2)
    point = int(np.argmin(is_finite))
    place = (
        f"f is {values[point]:.6g} at data point {curve.function.position(point)}, whose datum is {curve.y[point]:.6g}"
    )
    operation = fitter.compiled.blame(curve) if fitter.compiled else ""
    what = "The derivatives of the residuals" if is_finite.all() else "Residuals"
    causes = "".join(f"\n{cause}." for cause in ("" if is_finite.all() else place, operation) if cause)
    raise ValueError(f"{what} are not finite in the initial point.{causes}")
