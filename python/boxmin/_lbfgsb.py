"""The stand-ins for SciPy's L-BFGS-B, which run boxmin's `lbfgs`."""

import math
import multiprocessing
import warnings
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from . import _core
from ._arrays import Floats, floats
from ._objective import EPSILON, RELATIVE_STEPS, Differences, Function, Map, Objective, scalar
from ._scipy_arguments import read_box, read_callback
from ._traced_minimize import minimize_traced


class Termination(NamedTuple):
    """One of SciPy's statuses with its message. Callers compare both."""

    status: int
    message: str

    def fields(self) -> dict[str, Any]:
        """Its part of an `OptimizeResult`."""
        return {"message": self.message, "success": self.status == 0, "status": self.status}


SMALL_GRADIENT = Termination(0, "CONVERGENCE: NORM OF PROJECTED GRADIENT <= PGTOL")
SMALL_REDUCTION = Termination(0, "CONVERGENCE: RELATIVE REDUCTION OF F <= FACTR*EPSMCH")
ITERATION_LIMIT = Termination(1, "STOP: TOTAL NO. OF ITERATIONS REACHED LIMIT")
EVALUATION_LIMIT = Termination(1, "STOP: TOTAL NO. OF F,G EVALUATIONS EXCEEDS LIMIT")
NO_STEP = Termination(2, "ABNORMAL: ")
NOT_FINITE = Termination(2, "ABNORMAL: THE FUNCTION OR ITS GRADIENT IS NOT FINITE AT THE START")
NEGATIVE_FTOL = Termination(2, "ERROR: FACTR < 0")
NO_HISTORY = Termination(2, "ERROR: M <= 0")
HALTED = Termination(99, "`callback` raised `StopIteration`.")
FMIN_HALTED = Termination(2, "STOP: CALLBACK REQUESTED HALT")
ALL_FIXED = Termination(0, "All independent variables were fixed by bounds.")

#: The work of an iteration grows with the square of the history.
MAX_HISTORY = 1000
#: A greater `maxls`, such as infinity, is as good as no limit.
MAX_TRIALS = 2**31

# SciPy's defaults.
DEFAULT_FTOL = 1e7 * EPSILON
DEFAULT_GTOL = 1e-5


def lbfgsb(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    jac: Callable[..., Any] | str | bool | None = None,
    bounds: Any = None,
    *,
    hess: Any = None,
    hessp: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxcor: int = 10,
    ftol: float | None = None,
    gtol: float | None = None,
    eps: ArrayLike | None = 1e-8,
    maxfun: float = 15000,
    maxiter: float = 15000,
    maxls: int = 20,
    finite_diff_rel_step: ArrayLike | None = None,
    workers: Map | int | None = None,
    **unknown: Any,
) -> Any:
    """The method to pass as ``scipy.optimize.minimize(..., method=boxmin.lbfgsb)``.

    Arguments, options and the `OptimizeResult` are those of ``method="L-BFGS-B"``. It succeeds when
    ``max |P(x - g) - x| <= gtol``, where ``P`` projects onto the box, or when an iteration ends with
    ``(f_old - f) / max(|f_old|, |f|, 1) <= ftol``. Both default to `tol`, or else to 1e-5 and 2.2e-9.

    The result's ``fun`` is always the value at its ``x``, and is finite if it reports success. The function is called
    only inside the box, and may return NaN where it is undefined.
    """
    from ._scipy import OptimizeResult, inverse_hessian

    _warn_of_unused(hess, hessp, constraints, unknown)
    start = np.atleast_1d(floats(x0, "x0"))
    if start.ndim != 1:
        raise ValueError("'x0' must only have one dimension.")
    if not maxls > 0:
        raise ValueError("maxls must be positive.")
    box = read_box(bounds, start.size)
    start = np.minimum(np.maximum(start, box.lower), box.upper)
    fun, jac = _unwrapped(fun, jac)
    function = Function(fun, args if isinstance(args, tuple) else (args,))

    fixed_count = np.count_nonzero(box.lower == box.upper)
    if fixed_count == start.size:
        found = fun(start.copy(), *function.args)
        value = scalar(found[0] if jac is True else found)
        termination = ALL_FIXED if math.isfinite(value) else NOT_FINITE
        return OptimizeResult(termination.fields(), fun=value, x=start, nit=0, nfev=1, njev=0, nhev=0)

    with ExitStack() as resources:
        if jac is True or callable(jac):
            objective = Objective(function, jac)
        else:
            mapper = _mapper(workers, resources)
            objective = Objective(function, Differences(jac or None, eps, finite_diff_rel_step, box, mapper))
        ftol = ftol if ftol is not None else tol if tol is not None else DEFAULT_FTOL
        gtol = gtol if gtol is not None else tol if tol is not None else DEFAULT_GTOL
        stopping = _StoppingTests(objective, read_callback(callback), ftol, gtol, maxiter, maxfun)
        stopping.termination = NO_HISTORY if maxcor <= 0 else NEGATIVE_FTOL if ftol < 0 else None
        history = int(min(max(maxcor, 1), MAX_HISTORY))
        trials = math.ceil(min(maxls, MAX_TRIALS))
        x, value, gradient, pairs = _core.descend(
            objective, stopping.proceed, start, box, history, trials, callback is not None
        )

    termination = stopping.termination or (NOT_FINITE if stopping.value is None else NO_STEP)
    lacks_derivatives = fixed_count and isinstance(objective.jac, Differences)
    return OptimizeResult(
        termination.fields(),
        fun=value,
        x=x,
        nit=stopping.iterations,
        jac=gradient,
        nfev=objective.value_count,
        njev=objective.gradient_count,
        hess_inv=None if lacks_derivatives else inverse_hessian(pairs, x.size),
    )


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    method: Any = None,
    jac: Callable[..., Any] | str | bool | None = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: float | None = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> Any:
    """`scipy.optimize.minimize` for the one method L-BFGS-B. See `lbfgsb`.

    With ``jac="trace"``, `fun` is traced and solved as by `solve`, on either device and with its stopping rule unless
    `tol` or ``gtol`` is given. It then takes `constraints`, and the `options` of `solve` too.

    >>> result = minimize(lambda x: (x[0] - 3) ** 2 + x[1] ** 2, [0, 1], bounds=[(0, 2), (None, None)])
    >>> print(result.success, result.x[0])
    True 2.0
    """
    if method not in (None, lbfgsb) and str(method).upper() != "L-BFGS-B":
        raise ValueError(f"boxmin.minimize has only the method L-BFGS-B, not {method!r}")
    options = {"tol": tol, **(options or {})}
    if isinstance(jac, str) and jac == "trace":
        return minimize_traced(fun, x0, args, bounds, constraints, callback, options)
    if method is None and constraints:
        # SciPy would choose a method that obeys them, so a warning is not enough.
        raise ValueError("boxmin.minimize takes only bounds; for constraints, give it jac='trace'")
    return lbfgsb(
        fun, x0, args, jac, bounds, hess=hess, hessp=hessp, constraints=constraints, callback=callback, **options
    )


def fmin_l_bfgs_b(
    func: Callable[..., Any],
    x0: ArrayLike,
    fprime: Callable[..., Any] | None = None,
    args: Any = (),
    approx_grad: bool = False,
    bounds: Any = None,
    m: int = 10,
    factr: float = 1e7,
    pgtol: float = 1e-5,
    epsilon: ArrayLike = 1e-8,
    iprint: int | None = None,
    maxfun: float = 15000,
    maxiter: float = 15000,
    disp: int | None = None,
    callback: Callable[..., Any] | None = None,
    maxls: int = 20,
) -> tuple[Floats, float, dict[str, Any]]:
    """`scipy.optimize.fmin_l_bfgs_b`. See `lbfgsb`, whose `ftol` is `factr` times machine epsilon.

    Returns the point, the value there, and a dictionary of ``grad``, ``task``, ``funcalls``, ``nit`` and ``warnflag``.
    """
    start = floats(x0, "x0").ravel()
    if bounds is not None and not hasattr(bounds, "lb") and len(bounds) != start.size:
        raise ValueError("length of x0 != length of bounds")
    jac = None if approx_grad else True if fprime is None else fprime
    options: dict[str, Any] = {name: value for name, value in (("iprint", iprint), ("disp", disp)) if value is not None}
    options.update(maxcor=m, ftol=factr * EPSILON, gtol=pgtol, eps=epsilon, maxfun=maxfun, maxiter=maxiter, maxls=maxls)
    result = lbfgsb(func, start, tuple(args), jac, bounds, callback=callback, **options)
    flag, task = FMIN_HALTED if result.status == HALTED.status else Termination(result.status, result.message)
    gradient = result.get("jac", np.full(start.size, np.nan))
    details = {"grad": gradient, "task": task, "funcalls": result.nfev, "nit": result.nit, "warnflag": flag}
    return result.x, result.fun, details


@dataclass
class _StoppingTests:
    """SciPy's stopping tests, in its order."""

    objective: Objective
    observe: Callable[[Floats, float], object] | None
    ftol: float
    gtol: float
    maxiter: float
    maxfun: float
    iterations: int = 0
    value: float | None = None
    termination: Termination | None = None

    def proceed(self, value: float, optimality: float, x: Floats) -> bool:
        """Sees the start and then each iterate, and says whether to go on."""
        previous = self.value
        self.value = value
        if previous is not None:
            self.iterations += 1
            self.termination = self._interruption(x, value)
        if self.termination is None:
            if optimality <= self.gtol:
                self.termination = SMALL_GRADIENT
            elif previous is not None and previous - value <= self.ftol * max(abs(previous), abs(value), 1):
                self.termination = SMALL_REDUCTION
        return self.termination is None

    def _interruption(self, x: Floats, value: float) -> Termination | None:
        if self.observe is not None:
            try:
                self.observe(x, value)
            except StopIteration:
                return HALTED
        if self.iterations >= self.maxiter:
            return ITERATION_LIMIT
        return EVALUATION_LIMIT if self.objective.value_count > self.maxfun else None


def _unwrapped(fun: Any, jac: Any) -> tuple[Any, Any]:
    """For ``jac=True``, SciPy splits the function in two with a cache, which copies and compares every point."""
    if type(fun).__name__ == "MemoizeJac" and hasattr(fun, "fun") and jac == getattr(fun, "derivative", False):
        return fun.fun, True
    if isinstance(jac, str) and jac not in RELATIVE_STEPS:
        raise ValueError(f"jac must be a function, True, or one of {', '.join(RELATIVE_STEPS)}, but is {jac!r}")
    return fun, jac if callable(jac) or isinstance(jac, str) else bool(jac)


def _mapper(workers: Map | int | None, resources: ExitStack) -> Map:
    if callable(workers):
        return workers
    if workers is None or workers == 1:
        return map
    return resources.enter_context(multiprocessing.Pool(None if workers == -1 else workers)).map


def _warn_of_unused(hess: Any, hessp: Any, constraints: Any, unknown: dict[str, Any]) -> None:
    from ._scipy import OptimizeWarning

    def warn(message: str, category: type[Warning]) -> None:
        warnings.warn(message, category, stacklevel=5)

    if hess is not None:
        warn("Method L-BFGS-B does not use Hessian information (hess).", RuntimeWarning)
    if hessp is not None:
        warn("Method L-BFGS-B does not use Hessian-vector product information (hessp).", RuntimeWarning)
    if constraints:
        warn("Method L-BFGS-B cannot handle constraints.", RuntimeWarning)
    if "disp" in unknown or "iprint" in unknown:
        warn("The `disp` and `iprint` options of the L-BFGS-B solver are deprecated.", DeprecationWarning)
    if names := [name for name in unknown if name not in ("disp", "iprint")]:
        warn(f"Unknown solver options: {', '.join(names)}", OptimizeWarning)
