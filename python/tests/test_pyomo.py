"""Pyomo calls the command by AMPL's protocol, and gets what it would from Ipopt."""

import json
import re
import shutil
import struct
import subprocess
import sys
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pyomo.common.errors import ApplicationError


def solve(model, solver="asl:boxmin", **options):
    for name in "dual", "ipopt_zL_out", "ipopt_zU_out":
        model.add_component(name, pyo.Suffix(direction=pyo.Suffix.IMPORT))
    return pyo.SolverFactory(solver).solve(model, options=options).solver.termination_condition


def command(*arguments):
    return subprocess.run([sys.executable, "-m", "boxmin", *map(str, arguments)], capture_output=True, text=True)


def torsion(size):
    h = 1 / (size + 1)

    def within_distance(_, i, j):
        distance = h * min(i, size + 1 - i, j, size + 1 - j)
        return -distance, distance

    model = pyo.ConcreteModel()
    v = model.v = pyo.Var(range(size + 2), range(size + 2), bounds=within_distance)
    model.energy = pyo.Objective(
        expr=sum(
            0.5 * ((v[i + 1, j] - v[i, j]) ** 2 + (v[i, j + 1] - v[i, j]) ** 2) - 5 * h**2 * v[i, j]
            for i in range(size + 1)
            for j in range(size + 1)
        )
    )
    return model


def hock_schittkowski_71(sense):
    """With a defined variable, a range, and constraints on one variable that hold, and that do not."""
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(range(6), bounds=(1, 5), initialize=dict(enumerate([1, 5, 5, 1, 2, 2])))
    model.pair = pyo.Expression(expr=x[0] * x[3])
    cost = model.pair * (x[0] + x[1] + x[2]) + x[2] + pyo.exp(-x[4]) + (x[5] - 7) ** 2
    model.cost = pyo.Objective(expr=sense * cost, sense=sense)
    model.product = pyo.Constraint(expr=pyo.inequality(25, model.pair * x[1] * x[2], 30))
    model.sphere = pyo.Constraint(expr=sum(x[i] ** 2 for i in range(4)) == 40)
    model.cap = pyo.Constraint(expr=1 - 2 * x[4] >= -5)
    model.loose = pyo.Constraint(expr=x[4] <= 4)
    return model


def multipliers(model):
    duals = [model.dual[row] for row in model.component_data_objects(pyo.Constraint)]
    return duals + [suffix[x] for suffix in (model.ipopt_zL_out, model.ipopt_zU_out) for x in model.x.values()]


def test_a_box_model_has_the_minimum_of_its_text(models):
    model = torsion(30)
    assert solve(model) == "optimal"
    written = json.loads(command("solve", models / "torsion.mod", "--set", "N=30", "--json").stdout)
    assert pyo.value(model.energy) == pytest.approx(written["objective"], rel=1e-9)


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_are_the_rates_of_the_objective(sense):
    model = hock_schittkowski_71(sense)
    assert solve(model) == "optimal"
    assert [x.value for x in model.x.values()] == pytest.approx([1, 4.7429996, 3.8211500, 1.3794083, 3, 5], abs=1e-6)
    rows = [0.5522937, -0.1614686, pyo.exp(-3) / 2, 0]
    bounds = [1.0878712] + 10 * [0] + [-4]
    assert multipliers(model) == pytest.approx([sense * rate for rate in rows + bounds], abs=1e-6)


@pytest.mark.skipif(not shutil.which("ipopt"), reason="Ipopt is not installed")
@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_duals_are_ipopts(sense):
    ours, theirs = hock_schittkowski_71(sense), hock_schittkowski_71(sense)
    assert solve(ours) == solve(theirs, "ipopt") == "optimal"
    assert multipliers(ours) == pytest.approx(multipliers(theirs), abs=1e-6)


@pytest.mark.parametrize(
    ("change", "options", "expected"),
    [
        (lambda model: model.add_component("far", pyo.Constraint(expr=model.x[4] + model.x[5] >= 9)), {}, "infeasible"),
        (lambda model: model.x[4].setlb(3.5), {}, "infeasible"),
        (lambda model: model.x[5].setlb(6), {}, "infeasible"),
        (lambda model: model.cost.deactivate(), {"max_cpu_time": 60, "print_level": 0}, "optimal"),
        (lambda model: None, {"max_iter": 1}, "maxIterations"),
    ],
)
def test_the_ending_is_reported(change, options, expected):
    model = hock_schittkowski_71(pyo.minimize)
    change(model)
    assert solve(model, **options) == expected


def test_an_integer_variable_and_an_unknown_option_are_refused(caplog):
    model = hock_schittkowski_71(pyo.minimize)
    with pytest.raises(ApplicationError):
        solve(model.clone(), max_itre=5)
    model.x[0].domain = pyo.Integers
    with pytest.raises(ApplicationError):
        solve(model)
    assert "did you mean `max_iter`" in caplog.text and "1 integer or binary variables" in caplog.text


def test_every_function_has_pyomos_value(tmp_path):
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(initialize=0.3)
    names = "log log10 sin cos tan sinh cosh tanh asin acos atan exp sqrt asinh atanh ceil floor"
    terms = [getattr(pyo, name)(x) for name in names.split()] + [pyo.acosh(1 + x), abs(-x), 2**x, x**x, 1 / x]
    terms += [pyo.Expr_if(test, x, -3 * x) for test in (x <= 1, x < 0, x == 2, pyo.inequality(0, x, 1))]
    model.f = pyo.Objective(expr=sum(term / weight for weight, term in enumerate(terms, 1)))
    model.write(str(tmp_path / "m.nl"))
    found = json.loads(command("check", tmp_path / "m.nl", "--json").stdout)["objective"]
    assert found == pytest.approx(pyo.value(model.f), rel=1e-13)


def as_binary(text):
    """The same file in the binary form, which only AMPL itself writes."""
    lines = [line.split("#")[0].split() for line in text.splitlines()]
    lines[0][0] = lines[0][0].replace("g", "b")
    lines[5][2] = "1"
    binary = "".join(" ".join(line) + "\n" for line in lines[:10]).encode()
    segment = None
    for first, *rest in lines[10:]:
        if first[0].isalpha():
            segment = segment if first[0] in "nov" else first[0]
            letter, words, kinds = first[0], [first[1:], *rest] if first[1:] else [], "d" if first[0] == "n" else "iii"
        else:
            letter, words, kinds = (first, rest, "dd") if segment in "rb" else ("", [first, *rest], "id")
        numbers = (struct.pack("<" + k, float(w) if k == "d" else int(w)) for k, w in zip(kinds, words, strict=False))
        binary += letter.encode() + b"".join(numbers)
    return binary


def test_a_file_is_solved_in_either_form_with_its_names(tmp_path):
    hock_schittkowski_71(pyo.minimize).write(str(tmp_path / "m.nl"), io_options={"symbolic_solver_labels": True})
    assert "x[5] = 5.0" in command("solve", tmp_path / "m.nl").stdout
    (tmp_path / "v1.2.nl").write_bytes(as_binary((tmp_path / "m.nl").read_text()))
    assert [command(tmp_path / stub, "-AMPL").returncode for stub in ("m", "v1.2")] == [0, 0]
    assert (tmp_path / "v1.2.sol").read_text() == (tmp_path / "m.sol").read_text()


def test_the_manuals_code_runs(capsys):
    page = Path(__file__).parents[2] / "docs" / "modelling-tools.md"
    exec(re.search(r"```python\n(.*?)```", page.read_text(), re.DOTALL)[1], {})
    assert capsys.readouterr().out == "optimal 25.000 50.000 25.000\n"
