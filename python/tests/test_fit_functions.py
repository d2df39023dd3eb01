"""`curve_fit` takes the functions that SciPy takes: traced where it can, and called as they are where it cannot."""

import inspect
import warnings

import numpy as np
import pytest
import scipy.optimize
from fit_functions import TRACED, UNTRACED, X
from lmfit import lineshapes
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats
from scipy.optimize import OptimizeWarning

import boxmin

pytestmark = pytest.mark.filterwarnings("ignore:.* encountered in")


def assert_as_good_as_scipy(function, x, truth, start, is_traced, noise=0.01, **keywords):
    """The parameters are within 2% of a standard error of SciPy's, and the standard errors within 2% of its own."""
    clean = np.array(function(x.copy(), *truth))
    curves = clean + np.random.default_rng(0).normal(0, noise, (3, clean.size))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", OptimizeWarning)
        popt, pcov, details, *_ = boxmin.curve_fit(function, x, curves, start, full_output=True, **keywords)
    assert ["slow path" in str(warning.message) for warning in caught] == [True] * (not is_traced), caught[0].message
    assert (details["status"] == "converged").all() and (details["traced"] == is_traced).all()
    for curve, *found in [
        *zip(curves, popt, pcov, strict=True),
        (curves[0], *boxmin.curve_fit(function, x, curves[0], start)),
    ]:
        wanted, covariance = scipy.optimize.curve_fit(function, x.copy(), curve, start, xtol=1e-13, ftol=1e-13)
        errors = np.sqrt(np.diag(covariance))
        assert_allclose((found[0] - wanted) / errors, 0, atol=0.02)
        assert_allclose(np.sqrt(np.diag(found[1])), errors, rtol=0.02)


@pytest.mark.parametrize("name", TRACED)
def test_a_function_is_traced(name):
    assert_as_good_as_scipy(*TRACED[name], is_traced=True)


@pytest.mark.parametrize("name", ["voigt", "airy disc", "impedance", "if"])
def test_a_traced_function_runs_in_shaders(name):
    assert_as_good_as_scipy(*TRACED[name], is_traced=True, device="gpu")


@pytest.mark.parametrize("name", UNTRACED)
def test_a_function_that_cannot_be_traced_is_called_with_one_warning(name):
    assert_as_good_as_scipy(*UNTRACED[name], is_traced=False)


#: The true value of each of lmfit's parameters. Where two only ever appear together, one keeps its default.
LINE = {"amplitude": 3, "center": 2.93, "sigma": 0.8, "sigma_r": 0.5, "gamma": 0.4, "fraction": 0.4, "beta": 1.5}
LINE |= {"expon": 1.5, "skew": 0.6, "q": 1.5, "kt": 1.2, "decay": 0.7, "exponent": 0.6, "frequency": 1.1, "shift": 0.3}
LINE |= {
    "center1": 1.55,
    "sigma1": 0.8,
    "center2": 4.55,
    "sigma2": 0.6,
    "slope": 2,
    "intercept": 1,
    "a": 1,
    "b": 2,
    "c": 3,
}
LINE |= {"centerx": 2.9, "sigmax": 0.8, "centery": 0.2, "sigmay": 0.7}
OWN_LINE = {
    "bose": {"center": -0.5},
    "thermal_distribution": {"center": None, "amplitude": 2},
    "lognormal": {"center": 0.5},
}


@pytest.mark.parametrize("name", lineshapes.functions)
def test_lmfits_line_shapes_are_traced(name):
    shape = getattr(lineshapes, name)
    values = LINE | OWN_LINE.get(name, {})
    names = [own for own in inspect.signature(shape).parameters if values.get(own) is not None]
    fixed = {"y": np.sin(7 * X)} if name == "gaussian2d" else {}
    truth = np.array([values[own] for own in names], float)

    def function(x, *parameters):
        return shape(x, **dict(zip(names, parameters, strict=True)), **fixed)

    assert_as_good_as_scipy(function, X, truth, truth * 1.05, is_traced=True, noise=1e-3)


SHAPES = {
    "gamma": [2.5],
    "chi2": [4.5],
    "lognorm": [0.6],
    "weibull_min": [1.8],
    "t": [3],
    "skewnorm": [2],
    "beta": [2, 3],
}
SHAPES |= {"exponnorm": [1.5], "rice": [1.2], "crystalball": [1.1, 2.5], "invgauss": [0.8], "gennorm": [2.5]}
SHAPES |= dict.fromkeys(
    ("norm", "expon", "cauchy", "laplace", "logistic", "rayleigh", "maxwell", "moyal", "gumbel_r"), ()
)


@pytest.mark.parametrize("name", SHAPES)
def test_the_usual_densities_are_traced(name):
    def function(x, count, scale, *shapes):
        return count * getattr(stats, name).pdf(x, *shapes, loc=2.52, scale=scale)

    truth = np.array([3, 3.1 if name == "beta" else 0.6, *SHAPES[name]])
    assert_as_good_as_scipy(function, X, truth, truth * 1.05, is_traced=True, noise=1e-3)


@pytest.mark.parametrize("hidden_by", [lambda k: type(k) is np.float64 and k < 1, lambda k: np.isscalar(k) and k < 1])
@pytest.mark.parametrize("count", [3, 200])
def test_a_branch_that_the_trace_misses_is_found_at_the_solution(hidden_by, count):
    def function(x, height, lifetime):
        return height * np.exp(-x / (np.sqrt(lifetime) if hidden_by(lifetime) else lifetime))

    lifetimes = np.full(count, 2.0)
    lifetimes[1] = 0.25
    curves = [function(X, 2, lifetime) for lifetime in lifetimes]
    with pytest.warns(OptimizeWarning, match="For 1 of the curves, f is called as it is"):
        popt, _ = boxmin.curve_fit(function, X, curves, [1.8, 1.3])
    assert_allclose(popt[:, 1], lifetimes)
    assert_allclose(boxmin.curve_fit(function, X, curves[1], [1.8, 1.3])[0], [2, 0.25])


def test_the_warning_names_the_operation_and_its_line():
    with pytest.warns(OptimizeWarning, match=r"slow path.*the ufunc kv(?s:.*)special\.kv\(0, a \* x\)"):
        boxmin.curve_fit(lambda x, a: special.kv(0, a * x), X, [special.k0(2 * X)])


def test_differences_stay_in_the_box_and_suit_each_parameters_size():
    seen = []

    def function(t, height, lifetime, floor, fixed):
        seen.append(np.array([height, lifetime, floor, fixed]).tolist())
        return np.frombuffer((height * np.exp(-t / lifetime) + floor + fixed).tobytes())

    lower, upper = [0, 1e-10, -np.inf, 5], [2e9, 1e-8, np.inf, 5]
    y = 3e9 * np.exp(-X / 2) + 5
    keywords = {"p0": [1e9, 1e-9, 0, 5], "bounds": (lower, upper)}
    popt, _ = boxmin.curve_fit(function, X * 1e-9, y, **keywords)
    probes = np.array([point for point in seen if type(point[0]) is float])
    assert ((lower <= probes) & (probes <= upper)).all()
    traced, _ = boxmin.curve_fit(lambda t, a, k, b, c: a * np.exp(-t / k) + b + c, X * 1e-9, y, **keywords)
    assert_allclose(popt, traced, rtol=1e-4)


def test_a_slope_that_is_not_finite_at_the_start_is_left_to_differences():
    popt, _ = boxmin.curve_fit(lambda x, a, b: a * np.maximum(x - 1, -x) ** b, X + 1, 2 * X**3, [1, 2])
    assert_allclose(popt, [2, 3])
    popt, _ = boxmin.curve_fit(
        lambda x, a, b: a * np.hypot(x * b, b), X, 2 * np.hypot(X, 1), [1, 0], bounds=([1, 0], [1, 9])
    )
    assert_allclose(popt, [1, 2])


def test_direct_calls_use_jac_several_starts_and_the_limits():
    def wave(x, frequency):
        return np.sin(frequency.item().real.hex() and frequency * x)

    slopes = []
    y = np.sin(2 * X)
    found = boxmin.curve_fit(wave, X, y, [1.9], jac=lambda x, k: slopes.append(k) or (x * np.cos(k * x))[:, None])
    assert found[0] == pytest.approx(2) and slopes
    assert boxmin.curve_fit(wave, X, y, [9], bounds=(0, 10))[0] != pytest.approx(2)
    assert boxmin.curve_fit(wave, X, y, [9], bounds=(0, 10), starts=30)[0] == pytest.approx(2)
    for limit, status in ({"maxfev": 1}, "iteration_limit"), ({"time_limit": 0}, "time_limit"):
        with pytest.raises(RuntimeError, match=status):
            boxmin.curve_fit(wave, X, y, [1.7], **limit)


def test_xdata_reaches_the_function_as_it_was_given():
    class Column:
        values = X

        def __array__(self, dtype=None, copy=None):
            return self.values

    y = 3 * np.exp(-X / 1.5)
    for xdata, times in (
        (Column(), lambda x: x.values),
        (Column(), lambda x: x[:]),
        ({"t": X}, lambda x: x["t"]),
        ((X, 2.0), lambda x: x[0]),
    ):
        popt, _ = boxmin.curve_fit(lambda x, a, k, times=times: a * np.exp(-times(x) / k), xdata, y, [2, 1])
        assert_allclose(popt, [3, 1.5])


def test_the_compiled_form_is_kept_until_the_function_changes(monkeypatch):
    compiled = []
    real = boxmin._core.Batch
    monkeypatch.setattr(boxmin._core, "Batch", lambda *args: compiled.append(None) or real(*args))
    power = 2.0

    def function(x, a, b):
        return a * np.cosh(b * x) + x**power

    def fit(x, **keywords):
        popt, _, details, *_ = boxmin.curve_fit(function, x, function(x, 2, 0.3), full_output=True, **keywords)
        assert_allclose(popt, [2, 0.3])
        assert details["traced"]
        return popt

    first = fit(X)
    fit(X, p0=[3, 0.2], bounds=(0, 5))
    fit(X + 1)
    power = 2.0 + 1e-9
    fit(X)
    power = 2.0
    assert_array_equal(fit(X), first)
    assert len(compiled) == 1
    fit(X[:30])
    assert len(compiled) == 2


def reaction(t, start, rate, order):
    if order == 1:
        return start * np.exp(-rate * t)
    return (start ** (1 - order) + (order - 1) * rate * t) ** (1 / (1 - order))


@pytest.mark.parametrize(
    ("function", "truth", "start"),
    [(reaction, [2, 1.5, 1.4], [1, 1, 1]), (lambda x, a, k: a * np.exp(-abs(k) * x), [2, 0.5], [1, 0])],
)
def test_a_start_on_a_special_case_does_not_hold_its_parameter(function, truth, start):
    assert_allclose(boxmin.curve_fit(function, X, function(X, *truth), start)[0], truth)


@pytest.mark.parametrize(
    ("function", "truth", "start"),
    [
        (lambda x, a, onset, time: np.where(x > onset, a * np.exp((onset - x) / time), 0), [1, 2, 1], [0.5, 2.1, 2]),
        (lambda x, a, sigma, gamma: a * special.voigt_profile(x - 3, sigma, gamma), [3, 0, 0.5], [1, 0.3, 0.3]),
    ],
)
@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
def test_direct_calls_end_on_a_jump_or_a_flat_minimum_as_low_as_scipy(function, truth, start):
    def opaque(x, *parameters):
        return function(x, *np.frombuffer(np.array(parameters).tobytes()))

    x = X[::2]
    for y in function(x, *truth) + np.random.default_rng(0).normal(0, 0.03, (12, len(x))):
        theirs, _ = scipy.optimize.curve_fit(function, x, y, start)
        details = boxmin.curve_fit(opaque, x, y, start, full_output=True, maxfev=3000)[2]
        assert details["chi_square"] <= 1.001 * np.sum((function(x, *theirs) - y) ** 2)


def test_a_long_loop_is_not_traced_for_one_curve():
    def growth(x, rate):
        y = 1.0
        for _ in range(2000):
            y = y + rate * y / 2000
        return y * x

    popt, _, details, *_ = boxmin.curve_fit(growth, X, growth(X, 0.5), full_output=True)
    assert popt == pytest.approx(0.5) and not details["traced"]
