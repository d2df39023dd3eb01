"""Convex abs, max and min terms are solved exactly, and the result speaks of the user's own model alone."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import boxmin

REGRESSION = """param m; param n; param A {1..m, 1..n}; param y {1..m}; param w {1..m}; var x {1..n};
var fit {i in 1..m} = sum {j in 1..n} A[i,j] * x[j];
var r {i in 1..m} = fit[i] - y[i];
"""
LASSO = """param m; param n; param A {1..m, 1..n}; param y {1..m}; param penalty; var x {1..n};
minimize f: 0.5 * sum {i in 1..m} (sum {j in 1..n} A[i,j] * x[j] - y[i])^2 + penalty * sum {j in 1..n} abs(x[j]);"""

#: An objective, how its rows combine, and the pieces `(slope, offset)` in the fit whose greatest is a row's loss.
LOSSES = {
    "L1": ("minimize f: sum {i in 1..m} abs(r[i]);", np.sum, lambda y, w: [(1, -y), (-1, y)]),
    "weighted L1": ("minimize f: sum {i in 1..m} w[i] * abs(r[i]);", np.sum, lambda y, w: [(w, -w * y), (-w, w * y)]),
    "quantile": (
        "minimize f: sum {i in 1..m} max(0.8 * r[i], -0.2 * r[i]);",
        *(np.sum, lambda y, w: [(0.8, -0.8 * y), (-0.2, 0.2 * y)]),
    ),
    "quantile, by its check function": (
        "minimize f: sum {i in 1..m} r[i] * (0.8 - (if r[i] < 0 then 1 else 0));",
        *(np.sum, lambda y, w: [(0.8, -0.8 * y), (-0.2, 0.2 * y)]),
    ),
    "quantile, maximised": (
        "maximize f: sum {i in 1..m} (0.2 * min(r[i], 0) - 0.8 * max(r[i], 0));",
        *(np.sum, lambda y, w: [(0.8, -0.8 * y), (-0.2, 0.2 * y)]),
    ),
    "hinge": (
        "minimize f: sum {i in 1..m} max(0, 1 - w[i] * y[i] * fit[i]);",
        np.sum,
        lambda y, w: [(-w * y, 1), (0, 0)],
    ),
    "a dead zone": (
        "minimize f: sum {i in 1..m} max(abs(r[i]) - 0.5, 0);",
        *(np.sum, lambda y, w: [(1, -y - 0.5), (-1, y - 0.5), (0, 0)]),
    ),
    "minimax": ("minimize f: max {i in 1..m} abs(r[i]);", np.max, lambda y, w: [(1, -y), (-1, y)]),
    "weighted maximin": (
        "maximize f: min {i in 1..m} (if w[i] > 0 then -w[i] * abs(r[i]));",
        *(np.max, lambda y, w: [(w, -w * y), (-w, w * y)]),
    ),
}


def regression(seed, rows, columns):
    random = np.random.default_rng(seed)
    matrix = np.c_[np.ones(rows), random.normal(size=(rows, columns - 1))]
    y = matrix @ random.normal(size=columns) + 3 * random.normal(size=rows)
    return {"A": matrix, "y": y, "w": random.uniform(0.5, 2, rows) * (random.random(rows) < 0.8)}


def least_loss(name, data):
    """The minimum by SciPy's linear programming, and the loss as a function."""
    _, combine, pieces_of = LOSSES[name]
    matrix = data["A"]
    ones = np.ones(len(matrix))
    pieces = [((slope * ones)[:, None] * matrix, offset * ones) for slope, offset in pieces_of(data["y"], data["w"])]
    bounding = np.diag(ones) if combine is np.sum else ones[:, None]
    found = optimize.linprog(
        np.r_[np.zeros(matrix.shape[1]), np.ones(bounding.shape[1])],
        np.block([[slopes, -bounding] for slopes, _ in pieces]),
        -np.concatenate([offsets for _, offsets in pieces]),
        bounds=(None, None),
    )
    return found.fun, lambda x: combine(np.max([slopes @ x + offsets for slopes, offsets in pieces], axis=0))


@pytest.mark.parametrize(("rows", "columns"), [(4, 2), (60, 10), (301, 3)])
@pytest.mark.parametrize("name", LOSSES)
def test_a_piecewise_linear_fit_reaches_the_minimum_of_its_linear_program(name, rows, columns):
    data = regression(1, rows, columns)
    best, loss = least_loss(name, data)
    solution = boxmin.solve(REGRESSION + LOSSES[name][0], data)
    assert solution.converged, solution.message
    assert_allclose(loss(solution.x), best, rtol=1e-7, atol=1e-9)
    assert_allclose(abs(solution.objective), loss(solution.x), rtol=1e-12, atol=1e-14)
    assert solution.constraint_multipliers.size == solution.infeasibility == 0


@pytest.mark.parametrize("device", ["cpu", "gpu"])
def test_each_instance_of_a_batch_reaches_its_minimum(device):
    data = regression(2, 30, 3)
    curves = data.pop("y") + np.random.default_rng(0).normal(size=(2, 30))
    solution = boxmin.solve(REGRESSION + LOSSES["L1"][0], data, batch={"y": curves}, device=device)
    assert solution.converged.all()
    assert_allclose(solution.objective, [least_loss("L1", data | {"y": y})[0] for y in curves], rtol=1e-7)


@pytest.mark.parametrize("device", ["cpu", "gpu"])
@pytest.mark.parametrize(("rows", "columns"), [(60, 10), (40, 200)])
def test_a_lasso_is_solved_by_a_box_method_with_exact_zeros(rows, columns, device):
    data = regression(3, rows, columns)
    matrix = data["A"]
    y = data["y"]
    model = boxmin.Model(LASSO, {"A": matrix, "y": y})
    start = None
    for penalty in np.array([0.5, 0.2]) * np.abs(y @ matrix).max():
        solution = boxmin.solve(model, {"penalty": penalty}, start=start, device=device)
        assert solution.converged, solution.message
        assert solution.method in ("lbfgs", "newton", "lm")
        pull = (y - matrix @ solution.x) @ matrix
        is_zero = solution.x == 0
        assert 0 < is_zero.sum() < columns
        assert (np.abs(pull[is_zero]) <= penalty).all()
        assert_allclose(pull[~is_zero], penalty * np.sign(solution.x[~is_zero]), rtol=1e-4)
        assert_array_equal(solution.multipliers["x"], 0)
        start = solution


def test_total_variation_is_solved_as_its_dual_is():
    y = np.repeat([1.0, 3, 2, 5], 25) + np.random.default_rng(0).normal(0, 0.3, 100)
    differences = np.diff(np.eye(100), axis=0).T
    dual = optimize.lsq_linear(differences, y, (-2, 2), method="bvls", tol=1e-14).x
    text = """param n; param y {1..n}; var x {1..n};
    minimize f: sum {i in 1..n} ((x[i] - y[i])^2 / 2 + (if i > 1 then 2 * abs(x[i] - x[i-1])));"""
    solution = boxmin.solve(text, {"y": y})
    assert solution.converged
    assert_allclose(solution.x, y - differences @ dual, atol=1e-5)


def test_a_heavy_kink_that_the_start_lies_on_is_no_minimum():
    variances = np.array([0.04, 0.09, 0.16, 0.25])
    text = """param v {1..4}; var x {1..4} >= 0, := 0.25;
    minimize risk: sum {i in 1..4} v[i] * x[i]^2 + 100 * abs(sum {i in 1..4} x[i] - 1);"""
    solution = boxmin.solve(text, {"v": variances})
    assert solution.converged
    assert_allclose(solution.objective, 1 / np.sum(1 / variances), rtol=1e-7)


def test_a_nonlinear_fit_by_absolute_deviations_ignores_its_outliers():
    t = np.linspace(0, 5, 40)
    y = 3 * np.exp(-0.7 * t) + 2.0 * (np.arange(40) % 9 == 4)
    text = """param m; param t {1..m}; param y {1..m}; var a := 1; var k := 1;
    minimize f: sum {i in 1..m} abs(a * exp(-k * t[i]) - y[i]);"""
    solution = boxmin.solve(text, {"t": t, "y": y})
    assert solution.converged
    assert_allclose(solution.x, [3, 0.7], rtol=1e-7)


def test_a_laplace_likelihood_gives_the_least_deviations_and_their_mean():
    data = regression(4, 60, 3)
    best, _ = least_loss("L1", data)
    text = "var scale >= 0; minimize f: sum {i in 1..m} (abs(r[i]) / scale + log(2 * scale));"
    solution = boxmin.solve(REGRESSION + text, data)
    assert solution.converged
    assert_allclose(solution["scale"], best / 60, rtol=1e-6)


def test_a_batch_of_a_smooth_loss_that_is_written_with_kinks_stays_in_its_lanes():
    data = regression(5, 30, 3)
    y = data.pop("y")
    huber = "minimize f: sum {i in 1..m} (min(abs(r[i]), 9)^2 + 18 * max(abs(r[i]) - 9, 0));"
    solution = boxmin.solve(REGRESSION + huber, data, batch={"y": [y]})
    assert solution.converged.all()
    # Only a lane gives standard errors for what is not a sum of squares.
    assert np.isfinite(solution.standard_errors["x"]).all()


def test_the_multipliers_are_those_of_the_users_bounds_and_constraints():
    text = "var x >= -1, <= 2; var y >= -1; var z >= 0; maximize f: -(x - 5)^2 - (y + 3)^2 - abs(x) - abs(y) - abs(z);"
    solution = boxmin.solve(text)
    assert_array_equal(solution.x, [2, -1, 0])
    assert_allclose([solution.multipliers[name] for name in "xyz"], [5, -3, -1])

    text = (
        "var x; var y; minimize f: (x - 3)^2 + (y + 0.5)^2; s.t. ball: abs(x) + abs(y) <= 1; s.t. far: abs(x - y) <= 9;"
    )
    solution = boxmin.solve(text)
    assert solution.converged
    assert_allclose(solution.x, [1, 0], atol=1e-7)
    assert_allclose(solution.constraint_multipliers, [-4, 0], atol=1e-6)


def test_an_infeasible_model_names_only_its_own_constraints():
    text = "var x >= 3; var y <= 0; minimize f: abs(x + y); s.t. near: abs(x - y) <= 1;"
    solution = boxmin.solve(text)
    assert solution.status == "infeasible"
    assert solution.message.endswith("most violated: near by 2.00e0")
    assert_allclose(solution.infeasibility, 2, rtol=1e-5)


def test_new_data_may_make_a_kink_concave():
    model = boxmin.Model("param w; var x >= -1, <= 3, := 0.1; minimize f: (x - 0.25)^2 + w * abs(x);")
    solutions = [boxmin.solve(model, {"w": w}) for w in (1, -1, 0, 1)]
    assert all(solution.converged for solution in solutions)
    assert_allclose([solution.x[0] for solution in solutions], [0, 0.75, 0.25, 0], atol=1e-7)


@pytest.mark.parametrize(("method", "limit"), [("auto", 3), ("augmented-lagrangian", 40)])
def test_a_limit_leaves_the_users_best_point_and_the_objective_there(method, limit):
    data = regression(1, 60, 10)
    solution = boxmin.solve(REGRESSION + LOSSES["L1"][0], data, method=method, max_iter=limit)
    assert solution.status == "iteration_limit"
    assert_allclose(solution.objective, np.abs(data["A"] @ solution.x - data["y"]).sum(), rtol=1e-12)
    assert solution.objective < 0.9 * np.abs(data["y"]).sum()
    assert solution.infeasibility == 0


def test_a_limit_does_not_prefer_the_start_for_keeping_an_equation_to_the_last_bit():
    data = regression(1, 60, 10)
    text = REGRESSION + LOSSES["L1"][0] + "s.t. contrast: sum {j in 1..n} x[j] / j = 0;"
    solution = boxmin.solve(text, data, max_iter=5)
    assert solution.status == "iteration_limit"
    assert solution.infeasibility < 1e-7
    assert solution.objective < 1.05 * boxmin.solve(text, data).objective


def test_a_budget_on_many_absolute_values_needs_few_iterations_and_no_factorisation():
    text = """param n := 20000; var x {1..n};
    minimize f: sum {i in 1..n} (x[i] + 0.5 * x[1 + i mod n] - sin(i * i))^2;
    s.t. budget: sum {i in 1..n} abs(x[i]) <= 100;"""
    solution = boxmin.solve(text, method="augmented-lagrangian", max_iter=150)
    assert solution.converged
    assert_allclose(np.abs(solution.x).sum(), 100, rtol=1e-8)
