"""`solve` and `Model`."""

import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import boxmin

NEAREST = """
param rows; param columns; param target {1..rows, 1..columns}; param top default 1;
var x {1..rows, 1..columns} >= 0, <= top;
var level;
minimize distance: sum {i in 1..rows, j in 1..columns} (x[i,j] - target[i,j])^2 + (level - 7)^2;
"""
TARGET = np.array([[-1, 0.25, 0.5], [0.75, 2, 3]])


@pytest.fixture
def compilations(monkeypatch):
    """A list that grows by one with each compilation."""
    made = []
    for name in ("Problem", "Batch"):
        real = getattr(boxmin._core, name)
        monkeypatch.setattr(boxmin._core, name, lambda *args, real=real: made.append(args) or real(*args))
    return made


def test_variables_come_back_by_name_in_their_own_shapes():
    solution = boxmin.solve(NEAREST, {"target": np.asfortranarray(TARGET, np.float32), "top": 2.5})
    assert solution.converged
    assert_allclose(solution["x"], TARGET.clip(0, 2.5), atol=1e-9)
    assert_allclose(solution.multipliers["x"], [[2, 0, 0], [0, 0, -1]], atol=1e-9)
    assert solution["level"].shape == ()
    assert_array_equal(solution.x, [*solution["x"].flat, solution["level"]])
    assert solution.objective == pytest.approx(1.25)
    assert repr(solution).startswith("converged: ")
    assert "shape (2, 3), from 0 to 2.5" in repr(solution)
    assert_array_equal(pickle.loads(pickle.dumps(solution))["x"], solution["x"])


@pytest.mark.parametrize("form", [scipy.sparse.csr_array, scipy.sparse.csc_matrix, scipy.sparse.dok_array, np.array])
def test_a_sparse_matrix_sets_its_index_set(models, form):
    random, model = np.random.default_rng(0), boxmin.Model(models / "nnls.mod")
    pattern = random.random((30, 12)) < 0.3
    for mask in (pattern, pattern, ~pattern):
        matrix, b = mask * random.random((30, 12)), random.standard_normal(30)
        assert_allclose(
            boxmin.solve(model, {"A": form(matrix), "b": b})["x"], scipy.optimize.nnls(matrix, b)[0], atol=1e-7
        )


def test_a_model_compiles_once_for_new_data(compilations):
    model = boxmin.Model(NEAREST)
    for scale, top in [(1, 1), (0.5, 0.2), (-1, 3)]:
        solution = boxmin.solve(model, {"target": scale * TARGET, "top": top})
        assert_allclose(solution["x"], (scale * TARGET).clip(0, top), atol=1e-9)
    assert len(compilations) == 1
    assert boxmin.solve(model, {"target": TARGET.T, "top": 1})["x"].shape == (3, 2)


def test_a_size_is_compiled_in_while_other_numbers_stay_inputs(compilations):
    model = boxmin.Model("param n; param c; var x {1..n}; minimize f: sum {i in 1..n} (x[i] - c)^2;")
    boxmin.solve(model, {"n": 2, "c": 1})
    compilations.clear()
    assert_allclose(boxmin.solve(model, {"n": 2, "c": 5})["x"], [5, 5])
    assert not compilations
    assert_allclose(boxmin.solve(model, {"n": 3, "c": 4})["x"], [4, 4, 4])


@pytest.mark.parametrize(
    "declarations", ["param c > 0;", "param c; check: c > 0;", "param c; param d := c, > 0; var z := d;"]
)
def test_new_data_is_checked_like_the_first(declarations):
    model = boxmin.Model(f"{declarations} var x; minimize f: (x - c)^2;")
    assert boxmin.solve(model, {"c": 1}).converged
    for bad in (-1, np.nan):
        with pytest.raises(ValueError, match=r"c > 0|> 0|NaN"):
            boxmin.solve(model, {"c": bad})


def test_a_warm_start_saves_iterations(models):
    model = boxmin.Model(models / "torsion.mod", {"N": 30})
    cold = boxmin.solve(model)
    for start in (cold, cold.x, cold.variables):
        assert boxmin.solve(model, start=start).iterations < cold.iterations / 10


def test_a_start_may_name_only_some_variables():
    solution = boxmin.solve(NEAREST, {"target": TARGET}, start={"x": 0.5}, max_iter=0)
    assert solution.status == "iteration_limit"
    assert solution.x.tolist() == [0.5] * 6 + [0]


def test_constraints_have_multipliers():
    solution = boxmin.solve("var x; var y; maximize f: -x^2 - y^2; s.t. line: x + y = 2;")
    assert_allclose([*solution.x, *solution.constraint_multipliers], [1, 1, -2], rtol=1e-6)


def test_the_gpu_gives_the_cpus_result(models):
    on_cpu, on_gpu = (boxmin.solve(str(models / "torsion.mod"), {"N": 8}, device=device) for device in ("cpu", "gpu"))
    assert (on_cpu.device, on_gpu.device, on_gpu.status) == ("cpu", "gpu", "converged")
    assert on_gpu.objective == pytest.approx(on_cpu.objective, rel=1e-9)


def test_a_batch_has_a_leading_axis_on_everything(compilations):
    model, targets, tops = boxmin.Model(NEAREST), np.array([TARGET, -TARGET, TARGET * np.nan]), [2.5, 0.5, 1]
    fits = boxmin.solve(model, batch={"target": targets, "top": tops}, covariance=True)
    assert fits.status.tolist() == ["converged", "converged", "invalid"]
    assert_allclose(fits["x"], targets.clip(0, np.reshape(tops, (3, 1, 1))), atol=1e-9)
    assert (fits["level"].shape, fits.standard_errors["x"].shape, fits.covariance.shape) == ((3,), (3, 2, 3), (3, 7, 7))
    assert "2 of 3 converged; 1 invalid" in repr(fits)
    again = boxmin.solve(model, batch={"target": targets, "top": tops}, start=fits)
    assert (again.iterations[:2] < fits.iterations[:2]).all()
    assert boxmin.solve(model, batch={"target": targets[:0], "top": []})["x"].shape == (0, 2, 3)
    assert len(compilations) == 1


def test_a_pickled_model_needs_no_files_and_compiles_once(tmp_path, compilations):
    (tmp_path / "m.mod").write_text("param a; param b; param c; var x; minimize f: (x - a - b - c)^2;")
    (tmp_path / "m.dat").write_text("param a := 100;")
    pickled = pickle.dumps(boxmin.Model(tmp_path / "m.mod", {"b": 20}, dat=tmp_path / "m.dat"))
    shutil.rmtree(tmp_path)
    with ThreadPoolExecutor(4) as threads:
        found = threads.map(lambda c: boxmin.solve(pickle.loads(pickled), {"c": c})["x"], range(8))
        assert_allclose(list(found), 120 + np.arange(8))
    assert len(compilations) == 1


def test_a_model_keeps_its_own_copy_of_the_data():
    target = TARGET.copy()
    model = boxmin.Model(NEAREST, {"target": target})
    target[:] = 0
    assert_allclose(boxmin.solve(pickle.loads(pickle.dumps(model)))["x"], TARGET.clip(0, 1), atol=1e-9)


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"model": "var x; minimize f: y;"}, ValueError, "`y`"),
        ({"model": "missing.mod"}, FileNotFoundError, "missing.mod"),
        ({"data": {"targets": TARGET}}, ValueError, "no parameter `targets`.*`target`"),
        ({"data": {"target": "words"}}, ValueError, "`target` must be an array of real numbers"),
        ({"data": {"target": np.ma.masked_less(TARGET, 0)}}, ValueError, r"target\[1,1\]` is NaN"),
        ({"data": {"target": TARGET, "top": -1}}, ValueError, "above its upper bound"),
        ({"start": np.zeros(3)}, ValueError, "start has the shape"),
        ({"start": {"z": 1}}, ValueError, "`z`, which is not a variable"),
        ({"batch": {"top": 1}}, ValueError, "no axis of instances"),
        ({"batch": {"target": [TARGET]}}, ValueError, "in both data and batch"),
        ({"data": {}, "batch": {"target": [TARGET], "top": [1, 2]}}, ValueError, "2 instances, but `target` has 1"),
        ({"method": "simplex"}, ValueError, "choose from auto"),
        ({"max_iter": -1}, ValueError, "max_iter must be a whole number"),
        ({"threads": 0}, ValueError, "at least 1"),
        ({"maxiter": 5}, TypeError, "no option `maxiter`.*`max_iter`"),
    ],
)
def test_bad_input_is_named(keywords, error, message):
    with pytest.raises(error, match=message):
        boxmin.solve(**{"model": NEAREST, "data": {"target": TARGET}, **keywords})


@pytest.mark.parametrize("device", ["cpu", "gpu"])
@pytest.mark.parametrize(
    ("row", "flows", "status"),
    [
        ("flow[1] + flow[2] = flow[3]", [0.1, 0.2, 0.3], "converged"),
        ("flow[1] + flow[2] = flow[3]", [1e12 + 0.1, 2e11 + 0.2, 1.2e12 + 0.3002], "converged"),
        ("flow[1] * flow[2] - flow[3] <= 0", [0.1, 3, 0.3], "converged"),
        ("3 * flow[1] <= 0.3", [0.1, 0, 0], "converged"),
        ("flow[1] + flow[2] = flow[3]", [0.1, 0.2, 0.30001], "infeasible"),
    ],
)
def test_a_constraint_that_holds_to_rounding_among_fixed_variables_is_feasible(row, flows, status, device):
    text = f"""param given {{1..3}}; param target; var flow {{i in 1..3}} := given[i]; var x;
    minimize f: (x - target)^2; s.t. balance: {row}; fix flow;"""
    single = boxmin.solve(text, {"given": flows, "target": 1}, device=device)
    batch = boxmin.solve(text, {"given": flows}, batch={"target": [1]}, device=device)
    assert [single.status, *batch.status] == [status] * 2
    if status == "converged":
        assert [single["x"], *batch["x"]] == pytest.approx([1, 1])
