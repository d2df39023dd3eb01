"""The data of a fit as independent points, whatever its uncertainties and missing values."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, Floats, Shape, broadcast, floats, is_lazy
from .function import Function
from .layout import Layout, is_mapped, lay_out, points_last, read_array, read_axes


class Curves(NamedTuple):
    function: Function
    layout: Layout
    #: What differs by curve, with the leading axes: ``y``, and perhaps ``sigma`` and ``xdata``.
    varying: dict[str, Array]
    #: ``1 / sigma`` at each point, if all curves share it.
    scale: Floats | None
    #: Whether points are still to be left out, curve by curve.
    omits_nan: bool


def read_curves(
    f: Callable[..., Any], jac: Any, data: dict[str, Any], starts: Shape, point: Floats, policy: dict[str, Any]
) -> Curves:
    """`data` has the arguments ``xdata``, ``ydata`` and ``sigma``, and `policy` those that say how to read them."""
    nan_policy = policy["nan_policy"]
    if nan_policy == "propagate":
        raise ValueError("`nan_policy='propagate'` is not supported by this function.")
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError("nan_policy must be one of {None, 'raise', 'omit'}")
    is_masked = any(map(_is_masked, data.values()))
    if is_masked and nan_policy != "omit":
        data = {name: _only_masks_as_nan(value) for name, value in data.items()}
    omits = is_masked or nan_policy == "omit"
    xdata, y = data["xdata"], read_array(data["ydata"], "ydata")
    sigma = None if data["sigma"] is None else read_array(data["sigma"], "sigma")
    if 0 in y.shape[-1:]:
        raise ValueError("`ydata` must not be empty!")
    axes = read_axes(policy["axis"], y.ndim)

    def laid_out(xdata: Any, y: Array, sigma: Array) -> tuple[Layout, Array]:
        layout = lay_out(f, xdata, y, axes, starts, point, policy["own"])
        return layout, _sigma_like(sigma, y.shape, axes, layout)

    reduced = None
    if omits and not policy["own"] and (gaps := _gaps(xdata, y.shape, axes, starts)) is not None:
        # As in SciPy, f does not see these points: one NaN would spoil all that follows it in an integral. But f may
        # have other arrays that hold every point.
        with suppress(ValueError, IndexError):
            reduced = laid_out(floats(xdata, "xdata")[..., ~gaps], *_without(gaps, y, sigma, axes))
    layout, sigma = reduced or laid_out(xdata, y, sigma)
    check_finite = policy["check_finite"]
    if check_finite or (check_finite is None and nan_policy is None):
        is_bad = np.isinf if is_masked else lambda values: ~np.isfinite(values)
        _refuse(is_bad, "{} must not contain infs or NaNs", layout, is_thorough=bool(check_finite))
    if nan_policy == "raise":
        _refuse(np.isinf if is_masked else np.isnan, "The input contains nan values, in {}", layout, is_thorough=True)
    return _with_sigma(f, jac if callable(jac) else None, layout, sigma, omits)


def _is_masked(value: Any) -> bool:
    if is_lazy(value):
        return isinstance(value._meta, np.ma.MaskedArray)
    return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))


def _only_masks_as_nan(value: Any) -> Any:
    """A NaN that is not masked is still bad data, so it becomes infinite."""
    if not isinstance(value, np.ndarray) or value.dtype.kind != "f" or is_mapped(value):
        return value
    marked = value.copy()
    marked[np.isnan(np.ma.filled(value, 0))] = np.inf
    return marked


def _gaps(xdata: Any, shape: Shape, axes: Shape, starts: Shape) -> Any:
    """The points of a curve with one axis at which a shared `xdata` is NaN, or None if there are none."""
    if is_lazy(xdata) or is_mapped(xdata) or len(axes) > 1 or not shape:
        return None
    try:
        missing = np.isnan(floats(xdata, "xdata"))
    except ValueError:
        return None
    count = shape[axes[0] if axes else -1]
    may_be_own = missing.ndim > 1 and (starts or missing.shape == shape)
    if may_be_own or missing.shape[-1:] != (count,) or not missing.any():
        return None
    return missing.reshape(-1, count).any(axis=0)


def _without(gaps: Any, y: Array, sigma: Array, axes: Shape) -> tuple[Array, Array]:
    if gaps.all():
        raise ValueError("every point is NaN")
    kept = np.flatnonzero(~gaps)
    axis = axes[0] - y.ndim if axes else -1
    if sigma is not None and sigma.shape == (gaps.size, gaps.size) != y.shape:
        sigma = sigma[np.ix_(kept, kept)]
    elif sigma is not None and sigma.ndim:
        own = axis if sigma.ndim == y.ndim else -1
        sigma = np.take(sigma, kept, own) if sigma.shape[own] == gaps.size else sigma
    return np.take(y, kept, axis), sigma


def _refuse(is_bad: Callable[[Any], Any], message: str, layout: Layout, is_thorough: bool) -> None:
    """Unless it is thorough, the bad data of one curve among many only makes that curve invalid."""
    checks_curves = is_thorough or not layout.leading
    for name, values, is_own in (("xdata", layout.xdata, layout.has_own_xdata), ("ydata", layout.ydata, True)):
        is_numbers = isinstance(values, np.ndarray) and values.dtype.kind == "f"
        if is_numbers and (checks_curves or not is_own) and not _is_finite(values) and is_bad(values).any():
            raise ValueError(f"{message.format(name)}; nan_policy='omit' leaves out points that are NaN")


def _is_finite(values: Floats) -> bool:
    """A quick test that needs no array of its own. It may also fail by overflow."""
    return values.ndim == 1 and math.isfinite(values @ values)


def _sigma_like(sigma: Array, given_shape: Shape, axes: Shape, layout: Layout) -> Array:
    """`sigma`, with its axes moved as those of `ydata` were. One for each point, or a covariance, has none to move."""
    shape = layout.ydata.shape[len(layout.leading) :]
    if sigma is None or not axes or (sigma.shape != given_shape and sigma.shape in (shape, (math.prod(shape),) * 2)):
        return sigma
    broadcast(sigma, given_shape, "`sigma`")
    return points_last(sigma.reshape((1,) * (len(given_shape) - sigma.ndim) + sigma.shape), axes)


def _with_sigma(f: Callable[..., Any], jac: Any, layout: Layout, sigma: Array, omits: bool) -> Curves:
    xdata, y, leading, has_own_xdata = layout
    shape = y.shape[len(leading) :]
    count = math.prod(shape)
    varying = {"y": y, "xdata": xdata} if has_own_xdata else {"y": y}
    covariance = None
    if sigma is not None and sigma.shape == (count, count) and sigma.shape not in (y.shape, shape):
        covariance, sigma = floats(sigma, "sigma"), None
    elif sigma is not None:
        every = broadcast(sigma, y.shape, "`sigma`")
        if sigma.ndim > len(shape) or is_lazy(sigma):
            varying["sigma"], sigma = every, None
        else:
            sigma = np.broadcast_to(floats(sigma, "sigma"), shape).reshape(-1)

    kept = None
    if omits:
        missing = np.zeros(count, bool) if sigma is None else np.isnan(sigma)
        if not has_own_xdata and isinstance(xdata, np.ndarray) and xdata.shape[-len(shape) :] == shape:
            missing |= np.isnan(xdata).reshape(-1, count).any(axis=0)
        if not leading:
            missing |= np.isnan(floats(y, "ydata")).reshape(-1)
        if missing.all():
            raise ValueError("every point is NaN")
        kept = np.flatnonzero(~missing) if missing.any() else None
    select = slice(None) if kept is None else kept

    whitening = scale = None
    if covariance is not None:
        if omits and leading:
            raise ValueError("points cannot be left out of many curves if sigma is a covariance matrix")
        whitening = _whitening(covariance[select][:, select])
    elif sigma is not None:
        if not (np.abs(sigma[select]) > 0).all():
            raise ValueError("`sigma` must not be 0 or NaN")
        scale = 1 / sigma[select]
        if not leading and not scale.any():
            raise ValueError("`sigma` is infinite at every point")
    function = Function(f, jac, None if has_own_xdata else xdata, shape, kept, whitening)
    return Curves(function, layout, varying, scale, omits and bool(leading))


def _whitening(covariance: Floats) -> Any:
    try:
        return np.tril(np.linalg.inv(np.linalg.cholesky(covariance)))
    except np.linalg.LinAlgError:
        raise ValueError("`sigma` must be positive definite.") from None


def points(function: Function, rows: dict[str, Floats], scale: Floats | None, omits_nan: bool) -> dict[str, Floats]:
    """Turns a chunk's ``y``, ``sigma`` and ``xdata`` into ``y``, ``scale`` and ``xdata``, with a row for each curve."""

    def at_points(array: Any) -> Any:
        array = array.reshape(len(array), math.prod(function.shape))
        return array if function.kept is None else array[:, function.kept]

    rows = dict(rows)
    y = at_points(rows["y"])
    if function.whitening is not None:
        y = y @ function.whitening.T
    if "sigma" in rows:
        scale = rows["scale"] = 1 / at_points(rows.pop("sigma"))
    if omits_nan:
        scale = np.ones(1) if scale is None else scale
        missing = np.isnan(y) | np.isnan(scale)
        if "xdata" in rows and rows["xdata"].shape[-len(function.shape) :] == function.shape:
            rows["xdata"], gaps = _filled(rows["xdata"], math.prod(function.shape))
            missing |= at_points(gaps)
        y = np.where(missing, 0.0, y)
        scale = rows["scale"] = np.where(missing, 0.0, scale)
    if scale is not None and not (has_data := scale.any(axis=-1, keepdims=True)).all():
        # NaN makes a curve invalid. With weights of 0 alone, any start would pass for a minimum.
        y = np.where(has_data, y, np.nan)
    return rows | {"y": y}


def _filled(xdata: Floats, count: int) -> tuple[Floats, Any]:
    """Each curve's `xdata` with its nearest earlier point in place of one that is NaN, and where those are."""
    flat = xdata.reshape(len(xdata), math.prod(xdata.shape[1:]) // count, count)
    gaps = np.isnan(flat).any(axis=1)
    sources = np.maximum.accumulate(np.where(gaps, gaps.argmin(axis=1)[:, None], np.arange(count)), axis=1)
    return np.take_along_axis(flat, sources[:, None], axis=2).reshape(xdata.shape), gaps
