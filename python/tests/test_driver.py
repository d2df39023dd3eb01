"""What a graphics driver does to the process that loads it."""

import os
import subprocess
import sys

import pytest

SOLVE = """
import multiprocessing, warnings, boxmin
warnings.simplefilter("ignore")
def solve(device):
    model = "var x {1..50} >= 0; minimize f: sum {i in 1..50} (x[i] - i)^2;"
    try:
        print(boxmin.solve(model, device=device).status, flush=True)
    except RuntimeError as error:
        print(error, flush=True)
solve("gpu")
"""
FORK = """
for device in ("gpu", "auto"):
    child = multiprocessing.get_context("fork").Process(target=solve, args=(device,), daemon=True)
    child.start()
    child.join(60)
"""

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it concerns Mesa and fork")


def run(script):
    environment = {name: value for name, value in os.environ.items() if name != "XDG_RUNTIME_DIR"}
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, env=environment)


def test_a_solve_with_no_desktop_prints_nothing():
    finished = run(SOLVE)
    assert (finished.stdout, finished.stderr) == ("converged\n", "")


def test_a_forked_child_is_refused_the_gpu_and_keeps_the_cpu():
    parent, on_gpu, on_auto = run(SOLVE + FORK).stdout.splitlines()
    assert (parent, on_auto) == ("converged", "converged")
    assert "after a fork" in on_gpu and "spawn" in on_gpu
