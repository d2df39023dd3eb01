"""Times each workload's NumPy function beside its model, and the trace of a large function, as Markdown tables.

    python benches/functions.py [WORKLOAD ...]

The function's time includes its trace and the calls that check it. The model gets its data from memory.
"""

import sys
import time
import tracemalloc
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from command import print_header, print_row
from generators import GENERATORS, MODELS
from problems import Array
from threadpoolctl import threadpool_limits

import boxmin

REPEATS = 5
# The side of a picture with ten million pixels.
SIDE = 3163


def seconds(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def megabytes(work: Callable[[], Any]) -> float:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def compare(name: str) -> None:
    workload = GENERATORS[name](1)
    tolerance = workload.reduction * workload.optimality(np.clip(workload.start, workload.lower, workload.upper))

    def solve(*args: Any, **keywords: Any) -> None:
        solution = boxmin.solve(*args, **keywords, tol=tolerance, device="cpu")
        assert solution.converged, name

    runs = (
        partial(solve, workload.objective, start=workload.start, bounds=(workload.lower, workload.upper)),
        partial(solve, MODELS / f"{name}.mod", workload.data),
        partial(workload.objective, workload.start),
    )
    function, model, call = np.median([[seconds(run) for run in runs] for _ in range(REPEATS)], axis=0)
    print_row(name, f"{function:.3g}", f"{model:.3g}", f"{function / model:.2f}", f"{call:.2g}")


def trace_a_large_function() -> None:
    noisy = np.random.default_rng(0).random((SIDE, SIDE))

    def energy(x: Array) -> Any:
        edges = np.sqrt(np.diff(x, axis=0)[:, 1:] ** 2 + np.diff(x, axis=1)[1:] ** 2 + 1e-3)
        return np.sum((x - noisy) ** 2) + np.sum(edges)

    print_header("Ten million variables", "Seconds", "Peak MB")
    for name, work in ("One call", partial(energy, noisy)), ("Model", partial(boxmin.Model, energy, start=noisy)):
        print_row(name, f"{seconds(work):.2f}", f"{megabytes(work):.0f}")


if __name__ == "__main__":
    print_header("Workload", "Function s", "Model s", "Ratio", "One call s")
    with threadpool_limits(1):
        for workload_name in sys.argv[1:] or GENERATORS:
            compare(workload_name)
        trace_a_large_function()
