"""`minimize` with ``jac="trace"``: `solve` behind SciPy's arguments and result."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ._arrays import floats
from ._model import Model
from ._progress import Iteration
from ._scipy_arguments import read_box, read_callback
from ._solve import solve

#: SciPy's options, by the names that `solve` has for them.
RENAMED = {"gtol": "tol", "maxiter": "max_iter", "maxcor": "history", "disp": "progress"}
#: These tune differences, a line search and a test of progress, none of which such a solve has.
UNNEEDED = "ftol", "eps", "maxls", "finite_diff_rel_step", "workers", "iprint"
#: SciPy's code for each status. Any other is 2.
CODES = {"converged": 0, "iteration_limit": 1, "time_limit": 1, "interrupted": 99}


def minimize_traced(
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    bounds: Any,
    constraints: Any,
    callback: Callable[..., Any] | None,
    given: Mapping[str, Any],
) -> Any:
    from ._scipy import OptimizeResult, OptimizeWarning

    start = np.atleast_1d(floats(x0, "x0"))
    if start.ndim != 1:
        raise ValueError("'x0' must only have one dimension; boxmin.solve takes a start of any shape.")
    options = {
        RENAMED.get(name, name): value for name, value in given.items() if name not in UNNEEDED and value is not None
    }
    if options.pop("maxfun", None) is not None:
        warnings.warn(
            "A traced solve has no limit on evaluations; use maxiter or time_limit.", OptimizeWarning, stacklevel=3
        )
    if (observe := read_callback(callback)) is not None:

        def show(iteration: Iteration) -> None:
            observe(iteration.x, iteration.objective)

        options["callback"] = show
    extra = args if isinstance(args, tuple) else (args,)
    model = Model(lambda x: fun(x, *extra), start=start, bounds=read_box(bounds, start.size), constraints=constraints)
    solution = solve(model, **options)
    return OptimizeResult(
        message=f"{solution.status}: {solution.message}",
        success=solution.converged,
        status=CODES.get(solution.status, 2),
        fun=solution.objective,
        x=solution.x,
        nit=solution.iterations,
        jac=model._compiled().gradient(solution.x)[1],
        nfev=solution.evaluations,
        njev=solution.evaluations,
        hess_inv=None,
    )
