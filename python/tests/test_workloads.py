"""The NumPy function of each of the benchmark's workloads, at a small size, against its hand-written gradient."""

import importlib
from pathlib import Path

import numpy as np
import pytest

import boxmin

#: Each has enough points for its kernel.
SIZES = {"logistic": 0.02, "unmix": 0.005, "svm": 0.002, "nmf": 0.005, "layout": 0.004, "counts": 0.005}
SIZES |= {"tomography": 0.01, "mesh": 0.015, "surface": 0.01, "entropy": 0.002}


@pytest.mark.parametrize("device", ["cpu", "gpu"])
@pytest.mark.parametrize("name", SIZES)
def test_a_workloads_function_is_solved(name, device, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benches")
    workload = importlib.import_module("generators").GENERATORS[name](SIZES[name])
    tolerance = workload.reduction * workload.optimality(np.clip(workload.start, workload.lower, workload.upper))
    bounds = workload.lower, workload.upper
    solution = boxmin.solve(workload.objective, start=workload.start, bounds=bounds, tol=tolerance, device=device)
    assert (solution.status, solution.device) == ("converged", device)
    assert workload.optimality(solution.x) <= 1.01 * tolerance
