"""What concerns the whole process: the GIL, Ctrl-C, imports, warnings, the command and the examples."""

import json
import os
import re
import runpy
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest

import boxmin

ROOT = Path(__file__).parents[2]
#: From many starts, this takes hours.
ENDLESS = """param n; param c default 1; var x {1..n};
    minimize f: (x[1] - c)^2 + sum {i in 2..n} ((1 - x[i-1])^2 + 1e4 * (x[i] - x[i-1]^2)^2);"""
#: A solve that ignores Ctrl-C ends after so long, so that its test fails and does not hang.
PATIENCE_SECONDS = 60
#: What each example prints only if all its solves converged.
SUCCESS = {
    "denoise.py": r"(weight +\d+: converged, .*\n){4}converged: ",
    "drop_in.py": r"CONVERGENCE: ",
    "fit_image.py": r"4096 of 4096 converged\n",
    **dict.fromkeys(("deconvolve.py", "separate_spectra.py", "tent.py"), "converged: "),
}


def python(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    return subprocess.run(command, capture_output=True, text=True, env={**os.environ, **environment})


@pytest.fixture
def ctrl_c_raises():
    """A shell starts a background job with SIGINT ignored, and Python then installs no handler."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.usefixtures("ctrl_c_raises")
@pytest.mark.parametrize(("size", "instances"), [(8000, None), (100_000, None), (8000, 20), (30, 5000)])
def test_another_thread_runs_during_a_solve_and_its_ctrl_c_ends_it(size, instances):
    model = boxmin.Model(ENDLESS, {"n": size})
    batch = instances and {"c": np.ones(instances)}
    timer = threading.Timer(0.3, signal.raise_signal, [signal.SIGINT])
    began = time.monotonic()
    with pytest.raises(KeyboardInterrupt):
        timer.start()
        boxmin.solve(model, batch=batch, max_iter=10**15, tol=0, starts=100_000, time_limit=PATIENCE_SECONDS)
    # Python raises a pending KeyboardInterrupt even after a solve that ignored it.
    assert time.monotonic() - began < PATIENCE_SECONDS


def test_numpy_alone_is_enough():
    run = python(
        "-c",
        """import sys
sys.modules.update(scipy=None, dask=None)
import boxmin
print(boxmin.minimize(lambda x: (x[0] - 3) ** 2, [0], bounds=[(0, 2)]).x)
print(boxmin.curve_fit(lambda x, a: a * x, [1, 2, 3], [2, 4, 6])[0].round(6))""",
    )
    assert run.stdout.split() == ["[2.]", "[2.]"], run.stderr


def test_what_the_library_logs_is_a_warning():
    with pytest.warns(RuntimeWarning, match="the precision f32 is for a GPU"):
        boxmin.solve("var x; minimize f: (x - 1)^2;", device="cpu", precision="f32")


def test_the_command_runs_from_the_package(models):
    run = python("-m", "boxmin", "solve", models / "torsion.mod", "--set", "N=10", "--json")
    assert (run.returncode, json.loads(run.stdout)["status"]) == (0, "converged")
    assert python("-m", "boxmin", "solve", "missing.mod").returncode == 2


@pytest.mark.parametrize("path", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_examples_converge(path, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path), run_name="__main__")
    printed = capsys.readouterr().out
    assert re.match(SUCCESS[path.name], printed), printed
    assert (tmp_path / f"{path.stem}.png").exists() == ("savefig" in path.read_text())


@pytest.mark.parametrize("page", ["README.md", "docs/python.md", "docs/fitting.md", "docs/functions.md"])
def test_the_manuals_code_runs(page, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    names = {}
    for block in blocks:
        exec(block, names)
    assert "boxmin" in names
