"""SciPy's own installed tests of L-BFGS-B, with boxmin in place of its solver.

This file is also the plugin that makes the exchange, in the process that runs them.
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import scipy.optimize

import boxmin

FILES = ["test_optimize.py", "test_lbfgsb_hessinv.py", "test_lbfgsb_setulb.py"]
#: The first asserts SciPy's exact iterates, and the second calls its C routine.
TIED_TO_SCIPY = {"test_l_bfgs_b", "test_setulb_floatround"}
#: Other tests use L-BFGS-B as a parameter, or somewhere in their source.
SPELLINGS = "l-bfgs", "l_bfgs", "lbfgs"

calls = []
outcomes = {}


def stand_in(*args, callback=None, **options):
    calls.append(None)
    # SciPy has already wrapped the callback, for its own solvers.
    wrapped = callback and (lambda intermediate_result: halt_if_asked(callback, intermediate_result))
    options = {name: value for name, value in options.items() if value is not scipy.optimize._lbfgsb_py._NoValue}
    result = boxmin.lbfgsb(*args, callback=wrapped, **options)
    if result.status == 99:
        result.update(status=2, message="STOP: CALLBACK REQUESTED HALT")
    return result


def halt_if_asked(callback, result):
    if scipy._lib._util._call_callback_maybe_halt(callback, result):
        raise StopIteration


def pytest_configure(config):
    scipy.optimize._minimize._minimize_lbfgsb = scipy.optimize._lbfgsb_py._minimize_lbfgsb = stand_in
    scipy.optimize.fmin_l_bfgs_b = boxmin.fmin_l_bfgs_b


def pytest_collection_modifyitems(items):
    import inspect

    def uses_it(item):
        text = item.nodeid + (
            "" if hasattr(item, "callspec") and "method" in item.callspec.params else inspect.getsource(item.function)
        )
        return any(spelling in text.lower() for spelling in SPELLINGS)

    items[:] = [item for item in items if uses_it(item) and item.originalname not in TIED_TO_SCIPY]


def pytest_runtest_logreport(report):
    if report.when == "call":
        outcomes[report.nodeid] = report.outcome


def pytest_terminal_summary(terminalreporter):
    terminalreporter.write_line(json.dumps({"calls": len(calls), "passed": list(outcomes.values()).count("passed")}))


def test_scipys_own_tests_pass(tmp_path):
    folder = Path(scipy.optimize.__file__).parent / "tests"
    paths = [str(Path(__file__).parent), *filter(None, [os.environ.get("PYTHONPATH")])]
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        Path(__file__).stem,
        "-p",
        "no:cacheprovider",
        "-c",
        os.devnull,
    ]
    run = subprocess.run(
        [*command, "--rootdir", str(folder), *(str(folder / name) for name in FILES)],
        cwd=tmp_path,
        env={**os.environ, "PYTHONPATH": os.pathsep.join(paths)},
        capture_output=True,
        text=True,
    )
    assert run.returncode == pytest.ExitCode.OK, run.stdout[-8000:] + run.stderr
    counts = next(json.loads(line) for line in run.stdout.splitlines() if line.startswith('{"calls"'))
    assert counts["passed"] >= 50
    assert counts["calls"] >= counts["passed"]
