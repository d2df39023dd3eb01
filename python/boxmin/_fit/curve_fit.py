"""`curve_fit`, with SciPy's arguments and results."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Shape, is_lazy
from .._progress import Line
from .._solution import tally
from .chunks import fit_all
from .curves import read_curves
from .direct import Curve
from .fitter import Fields
from .layout import could_be_many
from .losses import Poisson, read_loss
from .parameters import NO_BOUNDS, first_start, read_options, start_and_box
from .setup import only_curve, refuse_invalid, set_up

SLOW_PATH = "is called as it is, one curve at a time and on the CPU, which is the slow path"


@np.errstate(all="ignore")
def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = NO_BOUNDS,
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: Literal["raise", "omit"] | None = None,
    loss: str | Callable[[Any], Any] = "linear",
    f_scale: float = 1.0,
    axis: int | Sequence[int] | None = None,
    xdata_per_curve: bool | None = None,
    progress: bool = False,
    **options: Any,
) -> tuple[Any, ...]:
    """Fits ``f(xdata, *parameters)`` to one curve or to many, as `scipy.optimize.curve_fit` does.

    Args:
        f: Any function that SciPy takes. It is traced into a program, which runs in SIMD lanes or in shaders. One
            that cannot be traced is called as it is, and for many curves a warning says why.
        xdata: What `f` gets, for every curve unless `xdata_per_curve` says otherwise.
        ydata: A curve, or an array of them with any leading axes. Masked points are left out, and a memory-mapped
            array is read a chunk at a time. With a Dask array, the results are Dask arrays.
        p0: The start, with the parameters along its last axis. By default 1, or a point within the bounds.
        sigma: Standard deviations, which broadcast against `ydata`, or the covariance matrix of a curve's points.
        absolute_sigma: Whether `sigma` is in true units. If not, the covariance is scaled by the reduced chi-square.
        check_finite: Whether data that is not finite is an error. By default it is for one curve, while among many
            such a curve gets the status "invalid".
        bounds: ``(lower, upper)`` or a `Bounds`. Each side broadcasts as `p0` does. Equal sides fix a parameter.
        method: Accepted and not used: the method is Levenberg-Marquardt.
        jac: The derivatives of `f`, which are used only if it cannot be traced.
        full_output: Whether to return ``infodict, mesg, ier`` too. For each curve, ``infodict`` has ``status``,
            ``chi_square``, ``iterations``, ``on_bound``, ``singular`` and ``traced``, and ``ier`` is 1 if it
            converged, else 0.
        nan_policy: "omit" leaves out the points that are NaN, curve by curve.
        loss: "linear" for least squares, or "poisson" for the likelihood of counts. "soft_l1", "huber", "cauchy",
            "arctan" and a function are SciPy's robust losses.
        f_scale: The residual at which a robust loss turns from the square.
        axis: The axis or axes of `ydata` along which one curve lies, if not the last.
        xdata_per_curve: Whether `xdata` has the leading axes of `ydata` too. By default it has, if `p0` or `axis`
            shows that there are many curves, and all of `xdata` does not make one.
        progress: Whether to show how many of the curves are done.
        **options: Those of `solve`, such as ``device`` and ``starts``. SciPy's ``maxfev`` stands for ``max_iter``.

    Returns:
        ``popt`` and ``pcov``, with the leading axes of `ydata` and then one or two of parameters.

    Raises:
        TypeError: A single curve with no bounds and no `p0` has fewer points than parameters.
        ValueError: The data, the bounds or the start is wrong.
        RuntimeError: A single curve did not converge. For an array of curves that is a warning.

    >>> x = np.linspace(0, 4, 50)
    >>> curves = np.array([[2.0], [3.0]]) * np.exp(-1.5 * x)
    >>> popt, pcov = curve_fit(lambda x, a, k: a * np.exp(-k * x), x, curves, bounds=(0, 10))
    >>> popt.round(6).tolist(), pcov.shape
    ([[2.0, 1.5], [3.0, 1.5]], (2, 2, 2))
    """
    parameters = start_and_box(f, p0, bounds)
    point = first_start(parameters["p0"])
    settings = read_options(method, point.size, options)
    objective = read_loss(loss, f_scale)
    if isinstance(objective, Poisson) and sigma is not None:
        raise ValueError("loss='poisson' takes no sigma, since the variance of a count is its mean")
    data = {"xdata": xdata, "ydata": ydata, "sigma": sigma}
    policy = {"nan_policy": nan_policy, "check_finite": check_finite, "axis": axis, "own": xdata_per_curve}
    curves = read_curves(f, jac, data, parameters["p0"].shape[:-1], point, policy)
    if xdata_per_curve is None and axis is None and could_be_many(f, curves.layout, point):
        _warn(
            f"xdata has the shape {curves.function.shape} of ydata, so all of it is fitted as one curve. Pass "
            "xdata_per_curve=True to fit each row by itself, or False if one fit is meant.",
            stacklevel=4,
        )
    leading = curves.layout.leading
    if not leading and method in (None, "lm") and p0 is None:
        _require_enough_points(curves.function.points_shape[0], parameters)
    scaling = "unscaled" if absolute_sigma or isinstance(objective, Poisson) else "scaled"
    fitter, varying, obstacle = set_up(curves, objective, parameters, settings, scaling)
    if obstacle and (leading or options.get("device") == "gpu"):
        _warn(f"f {SLOW_PATH}. {obstacle}", stacklevel=4)

    line = Line() if progress else None
    found = fit_all(fitter, leading, varying, line)
    is_done = not is_lazy(found["status"])
    if is_done:
        if line:
            line.finish(tally(found["status"]))
        if not leading and found["status"].item() == "invalid":
            refuse_invalid(fitter, varying)
        _report(found, leading, is_traced=not obstacle, warns_of_failures=not full_output)
    if not full_output:
        return found["x"], found["covariance"]

    details = {name: found[name] for name in ("status", "iterations", "on_bound", "singular", "traced")}
    details["chi_square"] = found["objective"]
    flags = (found["status"] == "converged").astype(int)
    if is_done and not leading:
        details = {name: value.item() for name, value in details.items()}
        details |= {"nfev": found["evaluations"], **_minpack_details(only_curve(fitter, varying), found["x"])}
        flags = int(flags)
    return found["x"], found["covariance"], details, tally(found["status"]) if is_done else "not yet computed", flags


def _require_enough_points(count: int, parameters: dict[str, Any]) -> None:
    size = parameters["p0"].shape[-1]
    if 1 < count < size and np.isinf(parameters["lower"]).all() and np.isinf(parameters["upper"]).all():
        raise TypeError(f"The number of func parameters={size} must not exceed the number of data points={count}")


def _minpack_details(curve: Curve, x: Any) -> dict[str, Any]:
    """The weighted residuals, and the QR factors of their Jacobian, of which ``fjac`` has only the triangle."""
    residuals = curve.function.values(curve.xdata, x) - curve.y
    jacobian = curve.jacobian(x)
    residuals = residuals if curve.scale is None else residuals * curve.scale
    factor = np.asarray(np.linalg.qr(np.vstack([jacobian, residuals]).T, mode="r"))[: x.size]
    fjac = np.zeros(jacobian.shape)
    fjac[:, : len(factor)] = factor[:, :-1].T
    residuals = residuals if curve.scale is None else residuals[curve.scale != 0]
    return {"fvec": residuals, "fjac": fjac, "ipvt": np.arange(x.size), "qtf": factor[:, -1]}


def _report(found: Fields, leading: Shape, is_traced: bool, warns_of_failures: bool) -> None:
    """Raises for one curve that failed, and warns for some of many."""
    status = found["status"]
    if leading:
        if is_traced and (count := np.count_nonzero(~found["traced"])):
            cause = "Its trace has other values at their solutions, or no finite slope at their starts."
            _warn(f"For {count} of the curves, f {SLOW_PATH}. {cause}", stacklevel=5)
        if warns_of_failures and (status != "converged").any():
            _warn(
                f"Of the curves, {tally(status)}. With full_output=True, infodict has the status of each.", stacklevel=5
            )
    elif status.item() != "converged":
        raise RuntimeError(f"Optimal parameters not found: {status} after {found['iterations']} iterations")
    elif not math.isfinite(found["covariance"].sum()):
        _warn("Covariance of the parameters could not be estimated", stacklevel=5)


def _warn(message: str, stacklevel: int) -> None:
    from .._scipy import OptimizeWarning

    warnings.warn(message, OptimizeWarning, stacklevel=stacklevel)
