"""A program that uses every flag and JSON field of the command of release 23790c0. It is never edited.

Its arguments are the words that start the command.
"""

import csv
import json
import math
import os
import subprocess
import sys
import tempfile
from pathlib import Path

FILES = {
    # With y = (-1, 0.25, 3), the solution is (0, 0.25, 1) and the minimum 5.
    "clip.mod": """param n; param y {1..n}; param top default 1; var x {1..n} >= 0, <= top;
        minimize f: sum {i in 1..n} (x[i] - y[i])^2;""",
    "clip.dat": "param n := 3; param y := 1 -1 2 0.25 3 3;",
    "y.txt": "-1\n0.25\n3\n",
    "table.csv": "time,y\n1,-1\n2,0.25\n3,3\n",
    # With y = (1, 2, 4), the slope is 17/14 and the minimum 5/14.
    "line.mod": "param y {1..3}; var slope >= 0; minimize f: sum {i in 1..3} (slope * i - y[i])^2;",
    "line.txt": "1 2 4\n",
    "lines.txt": "1 2 4\n-1 -2 -3\n",
    "area.mod": "var x >= 0, := 1; var y >= 0, := 1; maximize a: x * y; s.t. fence: 2 * x + y <= 4;",
    "grid.mod": "var v {1..2, 1..2} >= 0, <= 1; minimize f: sum {i in 1..2, j in 1..2} (v[i,j] - 2 * (i - j))^2;",
    "wells.mod": "var x >= -2, <= 2, := 1; minimize f: (x^2 - 1)^2 + x / 4;",
    "ray.mod": "var x >= 0; maximize f: x;",
    "apart.mod": "var x; var y; minimize f: x^2; s.t. high: x + y >= 2; s.t. low: x + y <= 1;",
    "linear.mps": "NAME T\nROWS\n N COST\n G SUM\nCOLUMNS\n X COST 1 SUM 1\n Y COST 2 SUM 1\nRHS\n R SUM 3\nENDATA\n",
}
VARIANCE = 5 / 14 / 2 / 14
CLIP = "solve clip.mod --data y=y.txt"
#: The fields that a single solve and a batch share, with their types.
COMMON = {
    "status": str,
    "message": str,
    "infeasibility": float,
    "variables": int,
    "constraints": int,
    "iterations": int,
    "evaluations": int,
    "method": str,
    "methods": list,
    "device": str,
    "precision": str,
    "seconds": {"setup": float, "solve": float},
}
USAGE = {"adapter": str, "iterations": int, "dispatches": int, "readbacks": int, "bytes_read_back": int}


def run(line, exit_status=0, **environment):
    words = [*sys.argv[1:], *line.split()]
    done = subprocess.run(words, capture_output=True, text=True, cwd=folder, env={**os.environ, **environment})
    assert done.returncode == exit_status, done
    return done


def report(line, exit_status=0, **environment):
    return json.loads(run(line + " --json", exit_status, **environment).stdout)


def matches(found, expected):
    """Whether a value has a type, is near a number, or has at least some fields that match."""
    if isinstance(expected, dict):
        return all(name in found and matches(found[name], value) for name, value in expected.items())
    if isinstance(expected, list):
        return len(found) == len(expected) and all(map(matches, found, expected))
    if isinstance(expected, type):
        return type(found) is expected
    if isinstance(expected, float):
        return abs(float(found) - expected) <= 1e-5
    return type(found) is type(expected) and found == expected


def expect(found, *patterns):
    for pattern in patterns:
        assert matches(found, pattern), (found, pattern)


def stored(name):
    text = (folder / name).read_text()
    return json.loads(text) if name.endswith(".json") else list(csv.DictReader(text.splitlines()))


def solves():
    single = {"status": "converged", "objective": 5.0, "optimality": 0.0, "variables": 3, "constraints": 0}
    for data in "clip.dat", "--data y=y.txt", "--data y=table.csv:y":
        expect(report(f"solve clip.mod {data}"), COMMON, single, {"device": "cpu", "precision": "f64", "gpu": None})
    expect(report(f"{CLIP} --set top=2"), {"objective": 2.0})
    expect(report("solve linear.mps"), {"objective": 3.0, "constraints": 1})
    assert report("solve wells.mod --starts 16")["objective"] < 0

    settings = (
        "--device cpu --precision f64 --tol 1e-7 --threads 1 --history 5 --secant plain --identification gradient"
    )
    for method in "lbfgs", "pas-lbfgs", "qnas", "newton", "face", "lm":
        expect(report(f"{CLIP} --method {method} {settings}"), single, {"method": method, "methods": [method]})
    defaults = "--method auto --device auto --precision auto --secant modified --identification multiplier"
    expect(report(f"{CLIP} {defaults}"), single)
    for method in "wsm", "penalty":
        expect(report(f"solve area.mod --method {method}"), {"method": method, "objective": 2.0, "infeasibility": 0.0})
    expect(report("solve line.mod --data y=line.txt --method lm"), {"standard_errors": [math.sqrt(VARIANCE)]})

    on_gpu = report(f"{CLIP} --method lbfgs --device gpu --precision f32 --tol 1e-5", BOXMIN_TIME_KERNELS="1")
    expect(on_gpu, COMMON, single, {"device": "gpu", "precision": "f32", "gpu": USAGE})
    if report("devices")["adapters"][0]["has_timestamps"]:
        assert {type(seconds) for seconds in on_gpu["gpu"]["kernel_seconds"].values()} == {float}


def exit_statuses():
    expect(report(f"{CLIP} --max-iter 0", 1), COMMON, {"status": "iteration_limit", "iterations": 0})
    expect(report(f"{CLIP} --time-limit 0", 1), {"status": "time_limit"})
    expect(report("solve ray.mod", 1), {"status": "unbounded"})
    expect(report("solve apart.mod", 1), {"status": "infeasible"})
    for line in "solve absent.mod", "solve clip.mod", f"{CLIP} --tol -1", f"{CLIP} --no-such-flag":
        refused = run(line + " --json", 2)
        assert refused.stderr and not refused.stdout, refused
    run(f"{CLIP} --device gpu", 2, WGPU_ADAPTER_NAME="no such adapter")
    assert run("--version").stdout.startswith("boxmin ")
    assert "solve" in run("--help").stdout


def files():
    for name in "x.npy", "x.csv", "x.json":
        run(f"{CLIP} --out {name}")
        expect(report(f"check clip.mod clip.dat --start {name}"), {"objective": 5.0})
    layout = [{"name": "x", "offset": 0, "shape": [3]}]
    point = {"format": int, "layout": layout, "x": [0.0, 0.25, 1.0], "multipliers": [2.0, 0.0, -4.0]}
    expect(stored("x.json"), COMMON, point)
    expect(stored("x.csv")[2], {"name": "x[3]", "value": 1.0, "lower": 0.0, "upper": 1.0, "multiplier": -4.0})
    run("solve area.mod --out area.json")
    expect(stored("area.json"), {"constraint_names": ["fence"], "constraint_multipliers": [1.0]})
    run("solve grid.mod --out grid.png")
    expect(report("solve grid.mod --start grid.png --max-iter 0"), {"objective": 5.0})

    logged = report(f"{CLIP} --method lbfgs --log log.csv --plot plot.svg")
    assert len(stored("log.csv")) == logged["iterations"]
    last = {"iteration": str(logged["iterations"]), "method": "lbfgs", "objective": 5.0, "optimality": 0.0}
    expect(stored("log.csv")[-1], last, {"evaluations": str, "seconds": str, "infeasibility": 0.0})
    assert "<svg" in (folder / "plot.svg").read_text()


def batches():
    batch = "solve line.mod --batch y=lines.txt"
    counts = {"instances": 2, "converged": 2, "statuses": {"converged": 2}, "singular": 0, "on_bound": 1}
    for name in "fits.npy", "fits.csv", "fits.json":
        expect(report(f"{batch} --out {name}"), COMMON, counts, {"status": "converged", "method": "lm", "gpu": None})
        expect(report(f"{batch} --start {name} --max-iter 0"), counts)
    expect(report(f"{batch} --device gpu"), counts, {"device": "gpu", "gpu": USAGE})
    expect(report(f"{batch} --max-iter 0", 1), {"status": "iteration_limit", "converged": 1})

    both = {"status": "converged", "objective": 5 / 14}
    error = math.sqrt(VARIANCE)
    entry = {"instance": 0, "iterations": int, "x": [17 / 14], "standard_errors": [error], "covariance": [VARIANCE]}
    expect(stored("fits.json"), COMMON, counts, {"format": int, "layout": [{"name": "slope", "shape": []}]})
    expect(stored("fits.json")["results"][0], both, entry, {"singular": False, "on_bound": False})
    row = {"instance": "0", "iterations": str, "slope": 17 / 14, "slope_stderr": error}
    expect(stored("fits.csv")[0], both, row, {"singular": "0", "on_bound": "0"})


def inspections():
    at_start = {"variables": 3, "constraints": 0, "objective": 10.0625, "gradient_norm": 6.0}
    expect(report("check clip.mod --data y=y.txt --set top=2"), at_start)
    devices = report("devices")
    expect(devices["cpu"], {"threads": int, "simd": str, "has_f64": True})
    expect(
        devices["adapters"][0],
        dict.fromkeys(["name", "backend"], str),
        dict.fromkeys(["is_software", "has_f64", "has_subgroups", "has_timestamps"], bool),
        dict.fromkeys(["max_buffer_bytes", "max_binding_bytes", "max_bindings"], int),
    )


with tempfile.TemporaryDirectory() as path:
    folder = Path(path)
    for file, content in FILES.items():
        (folder / file).write_text(content)
    solves()
    exit_statuses()
    files()
    batches()
    inspections()
print("passed")
