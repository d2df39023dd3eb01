"""`curve_fit`, which fits a NumPy function to any number of curves, with SciPy's arguments and results."""

import inspect
import re
import warnings
from collections.abc import Callable
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from . import _core
from ._arrays import Array, Box, Shape, broadcast, floats, floats_or_lazy, is_lazy
from ._batch import Job
from ._model import Model
from ._points import Points
from ._solution import tally
from ._solve import solve
from ._trace import Bounded, Tape, Traced, data, trace

#: Keywords that tune SciPy's own methods. Derivatives here are exact, and the stopping rule is tighter.
UNNEEDED = "ftol", "xtol", "gtol", "x_scale", "diff_step", "epsfcn", "factor", "diag", "col_deriv", "tr_solver"

#: The trace is checked this share away from the start, which is seldom enough to leave the domain of the function.
TRIAL_SHIFT = 1e-3
#: It is checked at this value of a parameter that starts at 0.
TRIAL_FOR_ZERO = 1e-2

#: How a solve explains what is not finite.
BLAME = re.compile(r": (?P<cause>[^:]*?)(, in .*, line \d+)?$")


def curve_fit(
    f: Callable[..., Any],
    xdata: Any,
    ydata: ArrayLike,
    p0: ArrayLike | None = None,
    sigma: ArrayLike | None = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: Literal["raise", "omit"] | None = None,
    **options: Any,
) -> tuple[Any, ...]:
    """Fits ``f(xdata, *parameters)`` to one curve or to many, by least squares, as `scipy.optimize.curve_fit` does.

    Args:
        f: An ordinary NumPy function. It is traced into a program, which runs in SIMD lanes or in shaders.
        xdata: The same for every curve.
        ydata: A curve, or an array of them with any leading axes. With a Dask array, so are the results.
        p0: The start, with the parameters along its last axis. By default 1, or a point within the bounds.
        sigma: Standard deviations, which broadcast against `ydata`, or the covariance matrix of a curve's points.
        absolute_sigma: Whether `sigma` is in true units. If not, the covariance is scaled by the reduced chi-square.
        check_finite: Whether data that is not finite is an error. By default it is for one curve, while among many
            such a curve gets the status "invalid".
        bounds: ``(lower, upper)`` or a `Bounds`. Each side broadcasts as `p0` does. Equal sides fix a parameter.
        method: Accepted and not used, as is `jac`: the method is Levenberg-Marquardt, on exact derivatives.
        full_output: Whether to return ``infodict, mesg, ier`` too. For each curve, ``infodict`` has ``status``,
            ``chi_square``, ``iterations``, ``on_bound`` and ``singular``, and ``ier`` is 1 if it converged, else 0.
        nan_policy: "omit" leaves out the points that are NaN, curve by curve.
        **options: Those of `solve`, such as ``device`` and ``starts``. SciPy's ``maxfev`` stands for ``max_iter``.

    Returns:
        ``popt`` and ``pcov``, with the leading axes of `ydata` and then one or two of parameters.

    Raises:
        TypeError: `f` cannot be traced. The message names the operation.
        ValueError: The data, the bounds or the start is wrong.
        RuntimeError: A single curve did not converge. For an array of curves that is a warning.

    >>> x = np.linspace(0, 4, 50)
    >>> curves = np.array([[2.0], [3.0]]) * np.exp(-1.5 * x)
    >>> popt, pcov = curve_fit(lambda x, a, k: a * np.exp(-k * x), x, curves, bounds=(0, 10))
    >>> popt.round(6).tolist(), pcov.shape
    ([[2.0, 1.5], [3.0, 1.5]], (2, 2, 2))
    """
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"`nan_policy={nan_policy!r}` is not supported by this function. Use 'raise' or 'omit'.")
    if isinstance(xdata, list | tuple) or (hasattr(xdata, "__array__") and not hasattr(xdata, "columns")):
        xdata = floats(xdata, "xdata")
    y = floats_or_lazy(ydata, "ydata")
    if 0 in y.shape[-1:]:
        raise ValueError("`ydata` must not be empty!")
    per_parameter = _start_and_box(f, p0, bounds)
    count = per_parameter["p0"].shape[-1]

    def function(*parameters: Any) -> Any:
        return f(xdata.copy() if isinstance(xdata, np.ndarray) else xdata, *parameters)

    traced = trace(function, _trial_point(per_parameter["p0"]))
    if y.size == 1 and y.ndim <= traced.ndim:
        y = np.broadcast_to(y, traced.shape)  # So that f may return residuals, with 0 as the data.
    curve_shape = _curve_shape(traced.shape, y.shape)
    leading = y.shape[: y.ndim - len(curve_shape)]
    if check_finite or (check_finite is None and nan_policy is None):
        _refuse(lambda values: ~np.isfinite(values), "infs or NaNs", xdata, y if check_finite or not leading else None)
    if nan_policy == "raise":
        _refuse(np.isnan, "NaNs", xdata, y)
    points = Points(y, curve_shape, sigma, xdata, omits_nan=nan_policy == "omit")

    arrays = {**per_parameter, "y": points.y, "weight": points.weight}
    job, batch = _job(points.select(traced), arrays, leading, absolute_sigma, _options(method, count, options))
    found = job.solve(leading, batch)
    is_done = not is_lazy(found["status"])
    if count > _core.MAX_LM_VARIABLES and is_done:
        lower, upper = (np.broadcast_to(per_parameter[side], found["x"].shape) for side in ("lower", "upper"))
        for curve in np.argwhere(np.isfinite(found["objective"])):
            at = tuple(curve)
            found["covariance"][at], found["singular"][at] = points.covariance(
                function, at, found["x"][at], Box(lower[at], upper[at]), absolute_sigma
            )
    if is_done and not leading and found["status"] == "invalid":
        cause = _cause_of_invalid(job.model, points)
        raise ValueError(f"Residuals, or their derivatives, are not finite in the initial point{cause}.")
    if is_done:
        _report(found, warns_of_failures=not full_output)
    elif count > _core.MAX_LM_VARIABLES:
        _warn(f"On Dask arrays, the covariance is NaN for more than {_core.MAX_LM_VARIABLES} parameters", stacklevel=3)
    if not full_output:
        return found["x"], found["covariance"]

    details = {name: found[name] for name in ("status", "iterations", "on_bound", "singular")}
    details["chi_square"] = found["objective"]
    flags = (found["status"] == "converged").astype(int)
    if is_done and not leading:
        details = {name: value.item() for name, value in details.items()}
        flags = int(flags)
        details |= {"nfev": found["evaluations"], "fvec": points.residuals(function(*found["x"]), ())}
    return found["x"], found["covariance"], details, tally(found["status"]) if is_done else "not yet computed", flags


def _start_and_box(f: Callable[..., Any], p0: ArrayLike | None, bounds: Any) -> dict[str, Array]:
    """The arrays ``lower``, ``upper`` and ``p0``, with the parameters along the last axis."""
    start = None if p0 is None else np.atleast_1d(floats_or_lazy(p0, "p0"))
    count = _parameter_count(f) if start is None else start.shape[-1]
    if count < 1:
        raise ValueError("Unable to determine number of fit parameters.")
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if len(sides) != 2:
        raise ValueError("bounds must be (lower, upper), and not a pair for each parameter")
    lower, upper = (floats_or_lazy(side, "bounds") for side in sides)
    lower, upper = (broadcast(side, (*side.shape[:-1], count), "a side of bounds") for side in (lower, upper))
    if start is None:
        has_lower = np.isfinite(lower)
        has_upper = np.isfinite(upper)
        low = np.where(has_lower, lower, 0)
        high = np.where(has_upper, upper, 0)
        start = np.where(has_upper, np.where(has_lower, low / 2 + high / 2, high - 1), low + 1)
    if not any(map(is_lazy, (lower, upper, start))):
        if not (lower <= upper).all():
            raise ValueError("Each lower bound must be a number that is at most its upper bound.")
        if ((start < lower) | (start > upper)).any():
            raise ValueError("Initial guess is outside of provided bounds")
    return {"lower": lower, "upper": upper, "p0": start}


def _parameter_count(f: Callable[..., Any]) -> int:
    parameters = inspect.signature(f).parameters.values()
    return sum(parameter.kind <= parameter.POSITIONAL_OR_KEYWORD for parameter in parameters) - 1


def _trial_point(start: Array) -> Array:
    """Where the trace is checked: beside the first start, whose zeros and ones could hide a difference."""
    count = start.shape[-1]
    first = np.ones(count) if is_lazy(start) or start.size == 0 else start[(0,) * (start.ndim - 1)]
    # Each parameter moves by a different share, so that equal starts do not stay equal.
    shares = TRIAL_SHIFT * np.sqrt(np.arange(2, count + 2) / count)
    return np.where(np.isfinite(first) & (first != 0), first, TRIAL_FOR_ZERO) * (1 + shares)


def _curve_shape(returned: Shape, given: Shape) -> Shape:
    """The trailing axes of `ydata` that make up one curve."""
    shape = given[-max(len(returned), 1) :]
    if len(returned) > len(given) or any(own not in (1, length) for own, length in zip(returned, shape, strict=False)):
        raise ValueError(f"f returns the shape {returned}, but ydata has the shape {given}, which must end with that")
    return shape


def _refuse(is_bad: Callable[[Any], Any], what: str, xdata: Any, ydata: Any) -> None:
    for name, values in (("xdata", xdata), ("ydata", ydata)):
        if isinstance(values, np.ndarray) and is_bad(values).any():
            raise ValueError(f"{name} must not contain {what}; nan_policy='omit' leaves out points that are NaN")


def _options(method: str | None, count: int, given: dict[str, Any]) -> dict[str, Any]:
    if method not in (None, "lm", "trf", "dogbox"):
        raise ValueError(f"method must be 'lm', 'trf' or 'dogbox', but is {method!r}")
    options = {name: value for name, value in given.items() if name not in UNNEEDED}
    if options.pop("loss", "linear") != "linear":
        raise ValueError("only loss='linear' is supported; for another, write a model for boxmin.solve")
    for name in ("maxfev", "max_nfev"):
        if limit := options.pop(name, None):
            options["max_iter"] = limit
    return options | {"method": "lm" if count <= _core.MAX_LM_VARIABLES else "auto"}


def _job(
    values: Traced, arrays: dict[str, Array], leading: Shape, absolute_sigma: bool, options: dict[str, Any]
) -> tuple[Job, list[Array]]:
    """The model, with the arrays that all curves share as its data; and the other arrays, for each curve."""
    if not values.node.varies:
        raise ValueError("f does not depend on its parameters")
    named = {name: data(name, array.shape[-1:]) for name, array in arrays.items()}
    chi_square = np.sum(named["weight"] * (values - named["y"]) ** 2)
    source = Tape.of_problem(chi_square.node, {"p": Bounded(*(named[name].node for name in ("p0", "lower", "upper")))})
    names = {"lower": "a side of bounds", "upper": "a side of bounds"}
    batch = {
        name: broadcast(array, (*leading, array.shape[-1]), names.get(name, name))
        for name, array in arrays.items()
        if name == "y" or array.ndim > 1 or is_lazy(array)
    }
    if "p0" not in batch and not np.isfinite(arrays["p0"]).all():
        raise ValueError("p0 must not contain infs or NaNs")
    model = Model(source, {name: array for name, array in arrays.items() if name not in batch})
    varying = [(name, array.shape[-1:]) for name, array in batch.items()]
    return Job(model, {}, varying, "unscaled" if absolute_sigma else "scaled", options), list(batch.values())


def _cause_of_invalid(model: Model, points: Points) -> str:
    """The operation and the data point that a single solve blames, without the names that tracing made up."""
    try:
        solve(model, {"y": points.y}, max_iter=0, device="cpu")
    except ValueError as error:
        if found := BLAME.search(str(error)):
            return ": " + re.sub(r"the entry \[(\d+)\]", r"data point \1", found["cause"])
    return ""


def _report(found: dict[str, Any], warns_of_failures: bool) -> None:
    """Raises for one curve that failed, and warns for some of many."""
    status = found["status"]
    if status.ndim > 0:
        if warns_of_failures and (status != "converged").any():
            _warn(
                f"Of the curves, {tally(status)}. With full_output=True, infodict has the status of each.", stacklevel=4
            )
    elif status != "converged":
        raise RuntimeError(f"Optimal parameters not found: {status} after {found['iterations']} iterations")
    elif not np.isfinite(found["covariance"]).all():
        _warn("Covariance of the parameters could not be estimated", stacklevel=4)


def _warn(message: str, stacklevel: int) -> None:
    from ._scipy import OptimizeWarning

    warnings.warn(message, OptimizeWarning, stacklevel=stacklevel)
