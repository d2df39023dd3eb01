"""Times `scipy.optimize.minimize` with its own L-BFGS-B and with `method=boxmin.lbfgsb`, and prints a table.

    python benches/dropin.py [--sizes N ...] [--seconds S]

Both get the same NumPy callback, bounds and default options, and run to convergence. A time is from call to return:
the least of the calls that fit in the given seconds, with the two solvers taking turns.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import Bounds, minimize

import boxmin

Objective = Callable[[Any], tuple[float, Any]]


def smoothing(size: int) -> Objective:
    """A quadratic that smooths noise, and costs little beside the solver."""
    noisy = np.random.default_rng(0).normal(0.3, 1.5, size)

    def objective(x: Any) -> tuple[float, Any]:
        gradient, jumps = x - noisy, x[1:] - x[:-1]
        value = (gradient @ gradient + 10 * (jumps @ jumps)) / 2
        jumps *= 10
        gradient[1:] += jumps
        gradient[:-1] -= jumps
        return value, gradient

    return objective


def rosenbrock(size: int) -> Objective:
    """The chained Rosenbrock function, written plainly."""

    def objective(x: Any) -> tuple[float, Any]:
        valley, gap = x[1:] - x[:-1] ** 2, 1 - x[:-1]
        gradient = np.zeros(size)
        gradient[1:] = 200 * valley
        gradient[:-1] -= 400 * x[:-1] * valley + 2 * gap
        return 100 * (valley @ valley) + gap @ gap, gradient

    return objective


def compare(objective: Objective, size: int, seconds: float) -> list[tuple[float, Any]]:
    """The best time and the result of SciPy, and of boxmin."""
    start = np.random.default_rng(1).uniform(0, 0.8, size)
    bounds = Bounds(np.zeros(size), np.full(size, 0.8))
    best, deadline = [(np.inf, None)] * 2, time.perf_counter() + seconds
    while best[0][1] is None or time.perf_counter() < deadline:
        for solver, method in enumerate(["L-BFGS-B", boxmin.lbfgsb]):
            began = time.perf_counter()
            result = minimize(objective, start, jac=True, bounds=bounds, method=method)
            best[solver] = min(time.perf_counter() - began, best[solver][0]), result
    return best


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sizes", type=int, nargs="+", default=[10, 1000, 1_000_000])
    parser.add_argument("--seconds", type=float, default=2.0, help="how long to repeat each comparison")
    arguments = parser.parse_args()
    print("| Problem | Variables | SciPy, ms | boxmin, ms | Speed-up | Evaluations | Objectives |")
    print("| --- | ---: | ---: | ---: | ---: | ---: | ---: |")
    for size in arguments.sizes:
        for problem in (smoothing, rosenbrock):
            (their_time, theirs), (our_time, ours) = compare(problem(size), size, arguments.seconds)
            if not (theirs.success and ours.success):
                raise SystemExit(f"{problem.__name__} at {size}: SciPy {theirs.message}; boxmin {ours.message}")
            print(
                f"| {problem.__name__} | {size:,} | {1e3 * their_time:,.2f} | {1e3 * our_time:,.2f} "
                f"| {their_time / our_time:.1f} | {theirs.nfev}, {ours.nfev} | {theirs.fun:.9g}, {ours.fun:.9g} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
