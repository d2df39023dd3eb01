"""A status of converged is true, and is reached, on uncentred data, in mixed units, at saddles and at kinks."""

import families
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import boxmin

POLYNOMIAL = """param m; param t {1..m}; param y {1..m}; var c {0..3};
var z {i in 1..m} = sum {j in 0..3} c[j] * t[i]^j;"""
SQUARES = POLYNOMIAL + "minimize f: sum {i in 1..m} (z[i] - y[i])^2;"
POISSON = POLYNOMIAL + "minimize f: sum {i in 1..m} (exp(z[i]) - y[i] * z[i]);"
AXES = {"years": np.arange(1990.0, 2026), "a decade": np.arange(2015.0, 2025), "kelvins": np.linspace(290, 320, 60)}
WAYS = ["alone", "in a batch", "on the gpu", "in a batch on the gpu"]


def solve(way, model, data, **options):
    """The status, objective, point and standard errors of one solve. In a batch, `y` varies."""
    options["device"] = "gpu" if "gpu" in way else "cpu"
    if "batch" not in way:
        found = boxmin.solve(model, data, **options)
        return found.status, found.objective, found.x, found.standard_errors
    shared = {name: value for name, value in data.items() if name != "y"}
    found = boxmin.solve(model, shared, batch={"y": np.asarray(data["y"])[None]}, **options)
    return (
        found.status[0],
        found.objective[0],
        found.x[0],
        {name: row[0] for name, row in found.standard_errors.items()},
    )


def assert_minimum(found, least):
    assert found[0] == "converged"
    assert found[1] == pytest.approx(least, rel=1e-6)


@pytest.mark.parametrize("name", families.FAMILIES)
def test_no_problem_of_a_family_is_falsely_converged_or_left_unsolved(name):
    ways = [False, True] if name in families.BATCHED else [False]
    verdicts = [families.judge(families.make(name, seed), batch).verdict for seed in range(4) for batch in ways]
    assert set(verdicts) == {"right"}


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("row", ["", "s.t. slack: z[m] <= 500;"])
@pytest.mark.parametrize("model", [SQUARES, POISSON], ids=["squares", "Poisson"])
@pytest.mark.parametrize("axis", AXES)
def test_a_cubic_on_an_uncentred_axis_has_the_minimum_and_errors_of_the_centred_one(axis, model, row, way):
    t = AXES[axis]
    centred = np.linspace(-1, 1, len(t))
    y = np.random.default_rng(0).poisson(np.exp(4 + 0.5 * centred - 0.8 * centred**2 + 0.6 * centred**3))
    expected = boxmin.solve(model, {"t": centred, "y": y})
    found = solve(way, model + row, {"t": t, "y": y})
    assert_minimum(found, expected.objective)
    # The top coefficient differs only by the axis's scale.
    assert found[3]["c"][3] * (np.ptp(t) / 2) ** 3 == pytest.approx(expected.standard_errors["c"][3], rel=1e-3)


@pytest.mark.parametrize("row", ["", "s.t. slack: z[m] >= 0;"])
def test_a_steep_start_excuses_nothing(row):
    t = AXES["years"]
    y = 10 + np.sin(t / 9) + 0.1 * np.sin(7 * t)
    least = np.polynomial.Polynomial.fit(t, y, 3, full=True)[1][0][0]
    assert_minimum(solve("alone", SQUARES + row, {"t": t, "y": y}, start=np.full(4, 100.0)), least)


def test_a_line_in_unix_time_has_its_standard_error():
    t = 1.7e9 + np.arange(600.0)
    y = 0.01 * (t - t[0]) + np.sin(7 * t)
    _, covariance = boxmin.curve_fit(lambda t, level, slope: level + slope * t, t, y, p0=[0, 0])
    assert covariance[1, 1] == pytest.approx(np.polyfit(t - t.mean(), y, 1, cov=True)[1][0, 0], rel=1e-4)


def test_an_equality_determines_what_the_data_do_not():
    model = """param y {1..2, 1..4}; var mean; var effect {1..2}; s.t. centred: effect[1] + effect[2] = 0;
    minimize f: sum {g in 1..2, i in 1..4} (mean + effect[g] - y[g,i])^2;"""
    y = np.array([[1.0, 2, 4, 5], [6, 8, 9, 13]])
    errors = boxmin.solve(model, {"y": y}).standard_errors
    variance = ((y - y.mean(axis=1, keepdims=True)) ** 2).sum() / 6
    assert_allclose([errors["mean"], *errors["effect"]], np.sqrt(variance / 8))


def test_a_regression_on_money_and_a_rate_with_a_slack_constraint():
    random = np.random.default_rng(5)
    columns = np.c_[np.ones(40), random.uniform(1, 3, (40, 3))]
    y = columns @ [1, 2, 3, 4] + 0.1 * random.normal(size=40)
    data = families.unbounded(columns * [1, 1e8, 1e-2, 1], y)
    found = solve("alone", families.SQUARES + "s.t. slack: x[1] + x[4] <= 100;", data)
    assert_minimum(found, np.linalg.lstsq(columns, y)[1][0])


@pytest.mark.parametrize(("seed", "spread", "method"), [(0, 0, "auto"), (23, 6, "newton"), (23, 6, "auto")])
def test_a_bounded_least_squares_of_condition_1e6(seed, spread, method):
    random = np.random.default_rng(seed)
    matrix = families.conditioned(random, 100, 50, 12)
    units = 10 ** random.uniform(-spread, spread, 50)
    y = matrix @ random.normal(size=50) + 0.1 * random.normal(size=100)
    lower = np.where(random.random(50) < 0.5, 0, -np.inf)
    least = 2 * optimize.lsq_linear(matrix, y, (lower, np.inf), method="bvls", tol=1e-15, max_iter=2000).cost
    data = families.unbounded(matrix / units, y) | {"lo": lower}
    assert_minimum(solve("alone", families.SQUARES, data, method=method), least)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("rate", [-0.05, 0.035])
def test_an_amplitude_may_grow_or_shrink_by_thirty_digits(rate, way):
    t = AXES["years"]
    y = 100 * np.exp(rate * (t - t[0])) * (1 + 0.02 * np.sin(7 * t))
    model = """param m; param t {1..m}; param y {1..m}; var a := 1; var b;
    minimize f: sum {i in 1..m} (a * exp(b * t[i]) - y[i])^2;"""
    assert_minimum(solve(way, model, {"t": t, "y": y}), boxmin.solve(model, {"t": t - t[0], "y": y}).objective)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(
    ("model", "least"),
    [
        ("var a >= 0, <= y; var b >= 0, <= 2; minimize f: -a * b;", -6),
        ("var x {1..3} >= 0, <= y; minimize f: -x[1] * x[2] * x[3];", -27),
        ("var a; minimize f: (a^2 - y)^2 + 1;", 1),
        ("var a; minimize f: (1e-12 * a^2 - y)^2 + 1;", 1),
        ("var a; minimize f: y * cos(a);", -3),
        ("var a >= -1, <= 0; minimize f: y * a^3;", -3),
        ("var a := 1; var b; s.t. circle: a^2 + b^2 = 1; minimize f: y * a;", -3),
        ("var a := 1; var b >= 0; s.t. disc: a^2 + b^2 <= 4; minimize f: (a - 1)^2 - y * a * b^2 * (b - 1)^2;", None),
    ],
)
def test_a_start_on_a_saddle_is_left(model, least, way):
    found = solve(way, "param y;" + model, {"y": 3.0})
    assert found[0] == "converged"
    assert found[1] < -0.1 if least is None else found[1] == pytest.approx(least)


@pytest.mark.parametrize("bound", ["", ">= 0"])
@pytest.mark.parametrize("size", [3, 40, 500])
def test_a_factorisation_leaves_the_saddle_at_zero(size, bound):
    y = np.outer(1 + np.arange(size) % 3, 2 + np.arange(size) % 5) + np.eye(size)
    model = f"""param n; param y {{1..n, 1..n}}; var w {{1..n}} {bound}; var h {{1..n}} {bound};
    minimize f: sum {{i in 1..n, j in 1..n}} (w[i] * h[j] - y[i,j])^2;"""
    assert_minimum(solve("alone", model, {"y": y}), (np.linalg.svd(y)[1][1:] ** 2).sum())


def with_floor(time, signal, lifetime, floor):
    return np.hypot(signal * np.exp(-time / lifetime), floor)


def test_a_noise_floor_in_quadrature_has_the_value_and_error_that_scipy_finds():
    time = np.arange(10.0, 130, 10)
    y = with_floor(time, 1000, 20, 25) + np.random.default_rng(0).normal(size=12)
    keywords = {"p0": [1000, 100, 20], "bounds": (0, np.inf)}
    expected = optimize.curve_fit(with_floor, time, y, xtol=1e-13, ftol=1e-13, **keywords)
    found = boxmin.curve_fit(with_floor, time, y, **keywords)
    assert_allclose(found[0], expected[0], rtol=1e-5)
    assert_allclose(found[1], expected[1], rtol=1e-2)


@pytest.mark.parametrize("device", ["cpu", "gpu"])
def test_no_noise_floor_of_a_batch_sticks_at_zero(device):
    def diffusion(b, signal, diffusivity, floor):
        return with_floor(b, signal, 1 / diffusivity, floor)

    b = np.linspace(0, 3000, 12)
    clean = diffusion(b, 800, np.linspace(1e-3, 3e-3, 50)[:, None], 30)
    noise = np.random.default_rng(0).normal(0, 3, clean.shape)
    keywords = {"p0": [1000, 1e-3, 10], "bounds": (0, np.inf), "full_output": True, "device": device}
    info = boxmin.curve_fit(diffusion, b, clean + noise, **keywords)[2]
    assert (info["status"] == "converged").all()
    assert (info["chi_square"] <= (noise**2).sum(axis=1)).all()


def test_a_broken_line_converges_with_its_corner_on_a_data_point():
    def line(x, corner, level, left, right):
        return level + np.where(x < corner, left, right) * (x - corner)

    x = np.arange(9.0)
    curves = [1.0, 1.6, 2.0, 2.4, 2.5, 5.1, 7.0, 8.9, 11.1] + 0.02 * np.random.default_rng(0).normal(size=(100, 9))
    found, _, info, _, _ = boxmin.curve_fit(line, x, curves, p0=[3.5, 2, 1, 1.5], full_output=True)
    assert (info["status"] == "converged").all()
    assert_allclose(found[:, 0], 4)
    columns = np.c_[np.ones(9), np.minimum(x - 4, 0), np.maximum(x - 4, 0)]
    assert_allclose(info["chi_square"], np.linalg.lstsq(columns, curves.T)[1], rtol=1e-7)


def test_a_kink_that_cannot_be_rewritten_does_not_pass_for_curvature():
    model = "var x {1..4} := 0.25; minimize f: sum {i in 1..4} i * x[i]^2 + 100 * sin(abs(sum {i in 1..4} x[i] - 1));"
    assert_minimum(solve("alone", model, {}), 12 / 25)


def test_a_solve_from_a_feasible_point_does_not_end_at_a_worse_one():
    # The barrier pushes the start out of its narrow well, towards a wide one that is not as deep.
    model = """var x >= 0, <= 10, := 0.001; var y := 1; s.t. slack: x + y <= 50;
    minimize f: 0.01 * (x - 6)^2 + (y - 1)^2 - 2 * exp(-(x / 0.002)^2);"""
    assert_minimum(solve("alone", model, {}), -1.64)


@pytest.mark.parametrize("row", ["", "s.t. slack: level[1] <= level[2] + 100;", "s.t. tied: level[1] = level[2];"])
@pytest.mark.parametrize("groups", [100, 1000])
def test_a_panel_with_a_level_for_each_group_and_a_cubic_trend_in_years(groups, row):
    model = """param n; param t {1..12}; param y {1..n, 1..12}; var level {1..n}; var c {1..3};
    minimize f: sum {g in 1..n, i in 1..12} (level[g] + sum {j in 1..3} c[j] * t[i]^j - y[g,i])^2;"""
    centred = np.linspace(-1, 1, 12)
    random = np.random.default_rng(0)
    y = random.normal(size=(groups, 1)) + centred - centred**2 + centred**3 + 0.1 * random.normal(size=(groups, 12))
    least = boxmin.solve(model + row, {"t": centred, "y": y}).objective
    assert_minimum(solve("alone", model + row, {"t": np.arange(2005.0, 2017), "y": y}), least)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(
    "loss",
    [
        "sum {i in 1..m} abs(z[i] - y[i])",
        "max {i in 1..m} abs(z[i] - y[i])",
        "sum {i in 1..m} e[i]; s.t. sides {i in 1..m, side in 0..1}: e[i] >= (2 * side - 1) * (z[i] - y[i])",
    ],
)
def test_a_linear_program_in_years(loss, seed):
    centred = np.linspace(-1, 1, 36)
    y = 5 + centred - centred**3 + 0.1 * np.random.default_rng(seed).normal(size=36)
    model = POLYNOMIAL + f"var e {{1..m}}; minimize f: {loss};"
    least = boxmin.solve(model, {"t": centred, "y": y}).objective
    assert solve("alone", model, {"t": AXES["years"], "y": y})[:2] == ("converged", pytest.approx(least, rel=1e-5))


def test_a_long_column_above_its_critical_load_buckles():
    model = """param n; var angle {0..n}; fix angle[0] := 0;
    minimize energy: sum {i in 1..n} (n * (angle[i] - angle[i-1])^2 / 2 + 3 * (cos(angle[i]) - 1) / n);"""
    energies = [boxmin.solve(model, {"n": n}).objective for n in (100, 20000)]
    assert energies[0] < -0.05
    assert energies[1] == pytest.approx(energies[0], rel=0.1)


@pytest.mark.parametrize("size", [60, 250])
def test_a_phase_field_leaves_its_unstable_uniform_state(size):
    model = """param n; var u {0..n, 0..n}; fix {i in 0..n} u[i,0] := 0; minimize energy:
    sum {i in 1..n, j in 1..n} ((u[i,j] - u[i-1,j])^2 + (u[i,j] - u[i,j-1])^2 + 10 * (u[i,j]^2 - 1)^2 / n^2);"""
    assert solve("alone", model, {"n": size})[:2] == ("converged", pytest.approx(4.2, abs=0.1))


@pytest.mark.parametrize("size", [20, 700])
def test_a_start_on_another_eigenvector_is_left(size):
    model = """param n; param v {1..n}; var x {i in 1..n} := if i = 1 then 1 else 0;
    minimize f: -sum {i in 1..n} v[i] * x[i]^2; s.t. unit: sum {i in 1..n} x[i]^2 = 1;"""
    assert_minimum(solve("alone", model, {"v": np.linspace(1, 3, size)}), -3)


@pytest.mark.parametrize("size", [100, 2000])
@pytest.mark.parametrize("offset", [1e5, 1e8])
def test_an_isotonic_regression_far_from_zero(offset, size):
    model = """param n; param y {1..n}; var x {1..n}; s.t. rising {i in 2..n}: x[i] >= x[i-1];
    minimize f: sum {i in 1..n} (x[i] - y[i])^2;"""
    y = offset + np.linspace(0, 5, size) + np.random.default_rng(12).normal(size=size)
    assert_minimum(
        solve("alone", model, {"y": y}), ((optimize.isotonic_regression(y - offset).x - y + offset) ** 2).sum()
    )


def test_a_large_factorisation_breaks_the_symmetry_of_equal_starts():
    random = np.random.default_rng(0)
    model = """param y {1..300, 1..400}; var w {1..300, 1..3} := 1; var h {1..3, 1..400} := 1;
    minimize f: 1 + sum {i in 1..300, j in 1..400} (sum {k in 1..3} w[i,k] * h[k,j] - y[i,j])^2;"""
    assert_minimum(solve("alone", model, {"y": random.random((300, 3)) @ random.random((3, 400))}), 1)


def test_a_fit_that_stalls_at_a_jump_keeps_its_best_point():
    def onset(x, height, delay, lifetime):
        return np.where(x > delay, height * np.exp(-(x - delay) / lifetime), 0)

    x = np.linspace(0.1, 6, 30)
    y = onset(x, 1, 2, 1) + np.random.default_rng(0).normal(0, 0.05, 30)
    details = boxmin.curve_fit(onset, x, [y], [0.5, 2.1, 2], full_output=True)[2]
    assert details["chi_square"][0] < 0.3
