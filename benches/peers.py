"""Other bounded solvers, each timed until `max |P(x - g) - x|` is at most a tolerance.

Each returns its seconds, or `None` if it stops or runs out of time before that.
"""

import importlib.util
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from problems import Array, Problem
from scipy.optimize import Bounds, OptimizeResult, minimize

Peer = Callable[[Problem, float, float], float | None]


def run_scipy(problem: Problem, tolerance: float, iterations: int, after_each: Callable[[], None]) -> OptimizeResult:
    def callback(intermediate_result: OptimizeResult) -> None:
        after_each()

    options = {"gtol": tolerance, "ftol": 0, "maxiter": iterations, "maxfun": 10**9}
    bounds = Bounds(problem.lower, problem.upper)
    return minimize(
        problem.evaluate, problem.start, jac=True, method="L-BFGS-B", bounds=bounds, options=options, callback=callback
    )


def scipy_iteration(problem: Problem, first: int, last: int) -> float:
    """The mean seconds of the iterations after `first`, up to `last`."""
    times: list[float] = []
    run_scipy(problem, 0, last, lambda: times.append(time.perf_counter()))
    return (times[-1] - times[first - 1]) / (len(times) - first)


def scipy_lbfgsb(problem: Problem, tolerance: float, limit: float) -> float | None:
    began = time.perf_counter()

    def watch() -> None:
        if time.perf_counter() - began > limit:
            raise StopIteration

    result = run_scipy(problem, tolerance, 10**9, watch)
    seconds = time.perf_counter() - began
    return seconds if problem.optimality(result.x, result.jac) <= tolerance else None


def nlopt_peer(algorithm: str) -> Peer:
    def solve(problem: Problem, tolerance: float, limit: float) -> float | None:
        import nlopt

        solver = nlopt.opt(getattr(nlopt, algorithm), len(problem.start))
        began, watching = time.perf_counter(), 0.0
        reached: list[float] = []

        # NLopt has no test on the gradient, so the objective applies it, off the clock.
        def objective(x: Array, gradient: Array) -> float:
            nonlocal watching
            value, gradient[:] = problem.evaluate(x)
            now = time.perf_counter()
            if problem.optimality(x, gradient) <= tolerance:
                reached.append(now - began - watching)
                solver.force_stop()
            watching += time.perf_counter() - now
            return value

        solver.set_min_objective(objective)
        solver.set_lower_bounds(problem.lower)
        solver.set_upper_bounds(problem.upper)
        solver.set_vector_storage(10)
        solver.set_maxtime(limit)
        try:
            solver.optimize(problem.start)
        except Exception:  # Every ending but convergence is raised, under types that differ between versions.
            return reached[0] if reached else None
        return reached[0] if reached else None

    return solve


def tao_blmvm(problem: Problem, tolerance: float, limit: float) -> float | None:
    """PETSc's bounded L-BFGS, with its defaults."""
    from petsc4py import PETSc

    def vector(values: Array) -> Any:
        return PETSc.Vec().createWithArray(values.copy(), comm=PETSc.COMM_SELF)

    began = time.perf_counter()
    watching = 0.0
    reached: list[float] = []

    # TAO's own test is on the 2-norm, so the objective applies ours, off the clock.
    def objective(_: Any, x: Any, gradient: Any) -> float:
        nonlocal watching
        value, gradient.array[:] = problem.evaluate(x.array_r)
        now = time.perf_counter()
        if problem.optimality(x.array_r, gradient.array_r) <= tolerance:
            reached.append(now - began - watching)
        watching += time.perf_counter() - now
        return value

    def stop(tao: Any) -> None:
        if reached or time.perf_counter() - began - watching > limit:
            tao.setConvergedReason(PETSc.TAO.ConvergedReason.CONVERGED_USER)

    tao = PETSc.TAO().create(PETSc.COMM_SELF)
    tao.setType("blmvm")
    tao.setObjectiveGradient(objective, vector(problem.start))
    tao.setVariableBounds((vector(problem.lower), vector(problem.upper)))
    tao.setTolerances(gatol=0, grtol=0, gttol=0)
    tao.setMaximumIterations(10**9)
    tao.setMaximumFunctionEvaluations(10**9)
    tao.setConvergenceTest(stop)
    tao.solve(vector(problem.start))
    tao.destroy()
    return reached[0] if reached else None


def jaxopt_lbfgsb(problem: Problem, tolerance: float, limit: float) -> float | None:
    """Compiling is not counted."""
    import jax
    import jaxopt

    jax.config.update("jax_enable_x64", True)
    solver = jaxopt.LBFGSB(problem.traced, history_size=10)
    x, bounds = jax.numpy.array(problem.start), (jax.numpy.array(problem.lower), jax.numpy.array(problem.upper))
    state = solver.init_state(x, bounds)
    update = jax.jit(solver.update)
    jax.block_until_ready(update(*update(x, state, bounds), bounds))
    began = time.perf_counter()
    while time.perf_counter() - began < limit and np.isfinite(state.value):
        x, state = update(x, state, bounds)
        if state.error <= tolerance:
            return time.perf_counter() - began
    return None


def installed(traces: bool = True) -> dict[str, Peer]:
    """`traces` says whether the problems have an objective for JAX."""
    peers: dict[str, Peer] = {"SciPy": scipy_lbfgsb}
    if importlib.util.find_spec("petsc4py"):
        peers["TAO"] = tao_blmvm
    if importlib.util.find_spec("nlopt"):
        peers |= {"NLopt L-BFGS": nlopt_peer("LD_LBFGS"), "NLopt Newton": nlopt_peer("LD_TNEWTON_PRECOND_RESTART")}
    if traces and importlib.util.find_spec("jaxopt"):
        peers["JAXopt"] = jaxopt_lbfgsb
    return peers
