"""`least_squares`, with SciPy's arguments and results."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._arrays import Floats
from .._batch import STATUSES
from .chunks import fit_all
from .curves import Curves
from .direct import Curve
from .function import Function, real
from .jacobian import dense, sparse_differences
from .layout import Layout
from .losses import Loss, Poisson, Robust, read_loss
from .parameters import NO_BOUNDS, read_options, start_and_box
from .setup import only_curve, refuse_invalid, set_up

#: Direct calls make a dense Jacobian. With more variables than this, a sparse problem that needs them goes to SciPy.
MAX_DENSE_VARIABLES = 500

#: SciPy's code for each status, and the message.
ENDINGS = {
    "converged": (2, "No step is left that would reduce the cost."),
    "iteration_limit": (0, "The maximum number of function evaluations is exceeded."),
    "time_limit": (0, "The time limit is exceeded."),
    "interrupted": (-2, "Stopped because `callback` function raised `StopIteration` or returned `True`"),
}
STALLED = (-1, "No step reduces the cost, but the point is not known to be a minimum.")


def _of_vector(function: Callable[..., Any], args: Any, kwargs: dict[str, Any], _: None, x: Any) -> Any:
    return function(x, *args, **kwargs)


@np.errstate(all="ignore")
def least_squares(
    fun: Callable[..., Any],
    x0: ArrayLike,
    jac: Any = "2-point",
    bounds: Any = NO_BOUNDS,
    method: str = "trf",
    ftol: float | None = 1e-8,
    xtol: float | None = 1e-8,
    gtol: float | None = 1e-8,
    x_scale: Any = None,
    loss: str | Callable[[Any], Any] = "linear",
    f_scale: float = 1.0,
    diff_step: Any = None,
    tr_solver: str | None = None,
    tr_options: dict[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: dict[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
    **options: Any,
) -> Any:
    """Minimises half the sum of the squares of ``fun(x, *args, **kwargs)``, as `scipy.optimize.least_squares` does.

    `fun` is traced as by `curve_fit`, and called as it is if that fails or there is a `callback`. Only then are `jac`
    and `ftol` needed for the steps. `max_nfev` limits the iterations. The other arguments that tune SciPy's methods
    are accepted and not used, and `options` are those of `solve`.

    Returns:
        An `OptimizeResult` with SciPy's fields. Its ``jac`` is made of differences at the solution, unless `jac` is a
        function. ``status`` is 2 for a success, 0 at a limit, -1 for a stall, and -2 if the callback stopped it.

    >>> result = least_squares(lambda x: [10 * (x[1] - x[0] ** 2), 1 - x[0]], [2, 2], bounds=([-np.inf, 1.5], np.inf))
    >>> result.x.round(4).tolist(), result.active_mask.tolist()
    ([1.2244, 1.5], [0, -1])
    """
    given = dict(locals())
    if not callable(jac) and jac not in ("2-point", "3-point", "cs"):
        raise ValueError("`jac` must be '2-point', '3-point', 'cs' or callable.")
    if max_nfev is not None and max_nfev <= 0:
        raise ValueError("`max_nfev` must be None or positive integer.")
    if np.iscomplexobj(x0) or np.ndim(x0) > 1:
        raise ValueError("`x0` must be real." if np.iscomplexobj(x0) else "`x0` must have at most 1 dimension.")
    parameters = start_and_box(fun, x0, bounds)
    start = parameters["p0"]
    if max(side.ndim for side in parameters.values()) > 1:
        raise ValueError("Inconsistent shapes between bounds and `x0`.")
    settings = read_options(method, start.size, {"ftol": ftol, "max_nfev": max_nfev, **options})
    objective = read_loss(loss, f_scale)
    if isinstance(objective, Poisson):
        raise ValueError("loss='poisson' needs the counts, which curve_fit takes")
    residuals = partial(_of_vector, fun, args, kwargs or {})
    slopes = partial(_of_vector, jac, args, kwargs or {}) if callable(jac) else None
    first = np.atleast_1d(real(residuals(None, start.copy()), "fun"))
    if first.ndim > 1 or not first.size:
        raise ValueError(f"`fun` must return at most 1-d array_like. f0.shape: {first.shape}")
    if jac_sparsity is not None and np.shape(jac_sparsity) != (first.size, start.size):
        raise ValueError("`jac_sparsity` has wrong shape.")

    function = Function(
        residuals, (lambda _, x: dense(slopes(_, x))) if slopes else None, None, first.shape, takes_vector=True
    )
    y = np.zeros(first.shape)
    curves = Curves(function, Layout(None, y, (), False), {"y": y}, None, False)
    fitter, varying, obstacle = set_up(curves, objective, parameters, settings, None, traces=not callback)
    if obstacle and start.size > MAX_DENSE_VARIABLES and _is_sparse(jac_sparsity, slopes, start):
        import scipy.optimize

        return scipy.optimize.least_squares(**{name: value for name, value in given.items() if name != "options"})
    curve = only_curve(fitter, varying)
    if callback:
        found = curve.fit(objective, settings, _proceed(callback, curve, objective))
        found["status"] = STATUSES[found["status"]]
    else:
        found = fit_all(fitter, (), varying)
    if found["status"] == "invalid":
        refuse_invalid(fitter, varying)
    result = _result(curve, objective, found, slopes, jac_sparsity)
    if verbose:
        print(result.message)
        print(f"Function evaluations {result.nfev}, final cost {result.cost:.4e}, ", end="")
        print(f"first-order optimality {result.optimality:.2e}.")
    return result


def _is_sparse(sparsity: Any, slopes: Callable[..., Any] | None, start: Floats) -> bool:
    matrix = slopes(None, start.copy()) if slopes else sparsity
    return hasattr(matrix, "tocsr") or hasattr(matrix, "matvec")


def _proceed(callback: Callable[..., Any], curve: Curve, loss: Loss) -> Callable[..., bool]:
    from .._scipy import OptimizeResult

    wants_result = False
    with suppress(ValueError):
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}

    def proceed(point: list[float], iterations: int, evaluations: int) -> bool:
        x = np.array(point)
        try:
            if not wants_result:
                return not callback(x)
            fun = curve.function.values(None, x)
            cost = np.sum(loss.residuals(fun, 0.0, None) ** 2) / 2
            return not callback(
                intermediate_result=OptimizeResult(x=x, fun=fun, cost=cost, nit=iterations, nfev=evaluations)
            )
        except StopIteration:
            return False

    return proceed


def _result(curve: Curve, loss: Loss, found: dict[str, Any], slopes: Callable[..., Any] | None, sparsity: Any) -> Any:
    from .._scipy import OptimizeResult

    x = found["x"]
    fun = curve.function.values(None, x).copy()
    if slopes:
        matrix = slopes(None, x.copy())
        matrix = matrix if hasattr(matrix, "tocsr") or hasattr(matrix, "matvec") else np.atleast_2d(real(matrix, "jac"))
    elif sparsity is not None:
        matrix = sparse_differences(curve, x, sparsity)
    else:
        matrix = curve.jacobian(x).T
    gradient = matrix.T @ (fun * loss.rho.slope((fun / loss.f_scale) ** 2) if isinstance(loss, Robust) else fun)
    if isinstance(loss, Robust):
        matrix = _rows_times(loss.information(fun, 0.0, None), matrix)
    lower, upper = curve.box
    is_held = ((x == lower) & (gradient > 0)) | ((x == upper) & (gradient < 0))
    status, message = ENDINGS.get(str(found["status"]), STALLED)
    return OptimizeResult(
        x=x,
        cost=float(np.sum(loss.residuals(fun, 0.0, None) ** 2) / 2),
        fun=fun,
        jac=matrix,
        grad=gradient,
        optimality=float(np.abs(np.where(is_held, 0.0, gradient)).max()),
        active_mask=np.where(x == lower, -1, (x == upper).astype(int)),
        nfev=int(found["evaluations"]),
        njev=int(found["iterations"]) + 1,
        status=status,
        message=message,
        success=status > 0,
    )


def _rows_times(weights: Floats, matrix: Any) -> Any:
    if isinstance(matrix, np.ndarray):
        return weights[:, None] * matrix
    from scipy.sparse import diags_array
    from scipy.sparse.linalg import aslinearoperator

    return (aslinearoperator(diags_array(weights)) if hasattr(matrix, "matvec") else diags_array(weights)) @ matrix
