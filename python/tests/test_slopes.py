"""A model that is finite has a usable slope, and one that has none says where."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import boxmin

DOSES = np.r_[0, np.geomspace(1e-3, 30, 10)]

#: A function, its points, the true parameters, the noise and the start.
FITS = {
    "a Hill curve with a control": (
        lambda x, bottom, top, ec50, slope: bottom + (top - bottom) / (1 + (ec50 / x) ** slope),
        *(DOSES, [5, 100, 0.3, 1.2], 2, [0, 90, 1, 1]),
    ),
    "the same in logarithms": (
        lambda x, bottom, top, log_ec50, slope: (
            bottom + (top - bottom) / (1 + 10 ** ((log_ec50 - np.log10(x)) * slope))
        ),
        *(DOSES, [5, 100, -0.5, 1.2], 2, [0, 90, 0, 1]),
    ),
    "a steep step": (
        lambda x, height, middle, rate: height / (1 + np.exp(-rate * (x - middle))),
        *(np.linspace(0, 1000, 500), [3, 800, 1.2], 0.02, [2.5, 795, 0.1]),
    ),
    "a softplus knee": (
        lambda x, slope, knee, sharpness: slope * np.log(1 + np.exp(sharpness * (x - knee))) / sharpness,
        *(np.linspace(0, 300, 200), [2, 100, 0.5], 0.5, [1, 90, 1]),
    ),
    "a clipped root": (
        lambda x, scale, critical: scale * np.sqrt(np.maximum(critical - x, 0)),
        *(np.linspace(0, 10, 40), [2, 7.1], 0.02, [1.8, 7.3]),
    ),
    "a narrow pulse": (
        lambda x, height, middle, width: height / np.cosh((x - middle) / width) ** 2,
        *(np.linspace(0, 1000, 2000), [2, 100, 1], 0.02, [1.5, 100.5, 1.2]),
    ),
    "a Gompertz curve": (
        lambda x, height, middle, rate: height * np.exp(-np.exp(-rate * (x - middle))),
        *(np.linspace(0, 1000, 1000), [2, 900, 0.9], 0.02, [1.5, 899, 1]),
    ),
}


@pytest.mark.parametrize("device", ["cpu", "gpu"])
@pytest.mark.parametrize("name", FITS)
def test_a_finite_model_is_fitted_as_scipy_fits_it(name, device):
    model, x, truth, noise, start = FITS[name]
    with np.errstate(all="ignore"):
        y = model(x, *truth) + np.random.default_rng(0).normal(0, noise, x.shape)
        expected, expected_covariance = optimize.curve_fit(model, x, y, p0=start, xtol=1e-13, ftol=1e-13)
    errors = np.sqrt(np.diag(expected_covariance))
    for curves in (y, np.stack([y, y])):
        found, covariance = boxmin.curve_fit(model, x, curves, p0=start, device=device)
        assert (np.abs(found - expected) < 0.02 * errors).all()
        assert_allclose(np.sqrt(np.diagonal(covariance, 0, -2, -1)) / errors, 1, rtol=0.02)


def test_roots_of_variables_that_start_at_zero_are_not_taken_for_flat():
    text = "var x >= 0; var y >= 0; maximize profit: 4 * x^0.25 * y^0.25 - x - y;"
    solution = boxmin.solve(text)
    assert solution.converged
    assert_allclose(solution.x, 1, rtol=1e-5)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "sum {i in 1..9} ((i - 3)^b * a - 1)^2",
            r"slope in b is NaN.*`\(i - 3\)\^b` has no finite slope \(with i = 1\)",
        ),
        ("sum {i in 1..9} abs(a - log(i - b))", r"`log\(i - b\)` is NaN \(with i = 1\)"),
    ],
)
def test_a_model_with_no_value_or_slope_names_the_operation_and_the_index(text, words):
    with pytest.raises(ValueError, match=words):
        boxmin.solve(f"var a := 1; var b := 2; minimize f: {text};")


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (lambda x, a, b: a * np.log(6.5 - b * x), r"nan at data point 4.*\n`log` is NaN.*, as its argument is -1.5"),
        (lambda x, a, b: a * (5.5 - x) ** b, r"derivatives.*\n`power` has no finite slope at the entry \[6\]"),
        (lambda x, a, b: a * x + np.sqrt(-b), r"`sqrt` is NaN, as its argument is -2"),
        (lambda x, a, b: a + b / np.exp(-999 * (x == 7)), r"inf at data point 7.*\n`divide` is Infinity"),
        (lambda x, a, b: a + b * np.log(9 - x), r"at data point 9.*\na value that depends on no variable is -Infinity"),
        (lambda x, a, b: a * np.exp(25 * b * x), r"at data point 8.*\n`square` is Infinity"),
    ],
)
def test_a_curve_with_no_value_or_slope_names_the_operation_and_the_data_point(model, words):
    y = np.r_[1, np.nan, np.ones(8)]
    with pytest.raises(ValueError, match=words):
        boxmin.curve_fit(model, np.arange(10.0), y, p0=[1, 2], nan_policy="omit")


ORDER_QUANTITY = "param demand; var size >= 0; minimize cost: demand / size + 1.5 * size;"


@pytest.mark.parametrize("device", ["cpu", "gpu"])
def test_a_variable_with_no_start_begins_inside_a_box_on_whose_bound_the_objective_is_infinite(device):
    solution = boxmin.solve(ORDER_QUANTITY, {"demand": 60000}, device=device)
    assert solution.converged
    assert_allclose(solution.objective, 600, atol=1e-6)
    batch = boxmin.solve(ORDER_QUANTITY, batch={"demand": [60000, 6, np.inf]}, device=device)
    assert batch.status.tolist() == ["converged", "converged", "invalid"]
    assert_allclose(batch.objective, [600, 6, np.nan], atol=1e-6)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("var x <= 0; minimize f: -4 / x - x;", [-2]),
        ("var x >= 0; var y >= 0; maximize f: log(x) + log(y) + log(1 - x - y);", [1 / 3, 1 / 3]),
        ("var x >= 0; var y >= 0; minimize f: x + y; s.t. c: y >= 4 / x;", [2, 2]),
        ("var x >= 0; minimize f: 1 / x + abs(x - 3);", [3]),
    ],
)
def test_the_start_inside_the_box_suits_any_bound_domain_or_constraint(text, expected):
    solution = boxmin.solve(text)
    assert solution.converged
    assert_allclose(solution.x, expected, rtol=1e-5)


def test_a_start_that_is_given_is_not_moved_off_its_bound():
    text = "var x >= 0; var y >= 0; minimize f: 1 / x + 1 / y + x + y;"
    assert boxmin.solve(text, start={"x": 5}).converged
    for model, start in ((text, {"x": 0}), (text.replace("x >= 0", "x >= 0, := 0"), None)):
        with pytest.raises(ValueError, match="`1 / x` is Infinity"):
            boxmin.solve(model, start=start)
