"""Traced functions against NumPy itself, and the errors for those that cannot be traced."""

import math
from functools import partial

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import boxmin
from boxmin import _core
from boxmin._trace import Bounded, Tape, lift, record_paths, variables
from boxmin._trace.rules.complex import COMPLEX_RULES
from boxmin._trace.traced import RULES

UFUNCS = [name for name in RULES if isinstance(name, str) and (hasattr(np, name) or hasattr(scipy.special, name))]
UFUNCS = [name for name in UFUNCS if name not in ("matmul", "vecdot")]
X = np.linspace(0.05, 0.95, 24)
KERNEL = np.array([0.1, 0.4, 0.3, 0.2])
MATRIX = np.cos(np.outer(X, np.arange(12)))
#: No function has a kink or a jump within `STEP` of this point.
POINT = np.array([0.6, 0.45])
#: Central differences with this step are good to about eight digits.
STEP = 1e-6


def assert_same_as_numpy(function):
    """Compares the value and the gradient of a random combination of the entries."""
    result = record_paths(function, lambda f: f(variables((), 0), variables((), 1)))
    weights = np.random.default_rng(0).uniform(1, 2, result.size)

    def combination(point):
        with np.errstate(all="ignore"):
            return weights @ np.ravel(function(*point))

    box = Bounded(lift(POINT), lift(-np.inf), lift(np.inf))
    tape = Tape.of_problem(np.sum(weights * result.ravel()).node, {"p": box})
    found, slopes = _core.Problem(_core.Model.from_tape(*tape), []).gradient(POINT)
    value = combination(POINT)
    gradient = [(combination(POINT + step) - combination(POINT - step)) / (2 * STEP) for step in STEP * np.eye(2)]
    assert_allclose(found, value, rtol=1e-12, atol=1e-12, equal_nan=False)
    assert_allclose(slopes, gradient, rtol=1e-6, atol=1e-8 * abs(value), equal_nan=False)


@pytest.mark.parametrize("name", UFUNCS)
def test_each_ufunc_has_numpys_value_and_gradient(name):
    ufunc = getattr(scipy.special if name == "i0" or not hasattr(np, name) else np, name)
    signed = name in ("cbrt", "sign", "heaviside", "expit", "remainder", "fmod", "floor_divide", "trunc", "fabs")

    def function(a, b):
        operands = 7 * (a - X) if signed else a * X + (name == "arccosh"), b * X[::-1]
        if name.startswith(("logical", "bitwise", "invert")):
            operands = a < X, b > X[::-1]
        if name in ("jv", "iv", "ive"):
            operands = 1, operands[0]
        result = ufunc(*(*operands, a)[: ufunc.nin])
        return result.real + result.imag + a

    assert_same_as_numpy(function)


def accumulate(a, b):
    y = np.zeros_like(X)
    for k in range(1500):
        y += a * X / (k + b)
    return y


def assign(a, b):
    y = a * X
    same = y
    y[X > 0.5] = b
    y[:3] *= b
    y += 1
    return same


def recur(a, b):
    y = [a]
    for x in X[1:]:
        y.append(b * y[-1] + x)
    return y


def share(a, b):
    y = a * X
    for _ in range(60):
        y = np.sin(y) * b + np.cos(y)
    return y


def complex_function(name, a, b):
    ufunc = getattr(np, name, None) or getattr(scipy.special, name)
    z = 7 * (a - X) * np.exp(9j * b * X)
    result = ufunc(*(z, b + 1j * a * X)[: ufunc.nin])
    return result.real + 2 * result.imag


FUNCTIONS = {
    "constant": lambda a, b: a * b,
    "negative literals": lambda a, b: (-2.0) ** 3 * a - -X * (-1) - (-b) ** 2,
    "where, undefined on one side": lambda a, b: np.where(X > 0.5, a * np.log(X - 0.5), np.sqrt(b + 0.2 - X)),
    "where, by a parameter": lambda a, b: np.where((a < X) | ~(b < X), a * X, b),
    "masks as numbers": lambda a, b: ((a < X) + (b < X)) * X,
    "select": lambda a, b: np.select([b > X, a > X], [a * X, X], b),
    "clip": lambda a, b: np.clip(X, b, a) + (a * X).clip(max=0.3) + np.minimum(a, np.inf),
    "sinc": lambda a, b: np.sinc(a * (X - X[3])),
    "polyval": lambda a, b: np.polyval([a, 2, b], X) + np.polyval([a, 1, b], X - b),
    "polynomial": lambda a, b: np.polynomial.polynomial.polyval(X, (a, b, 3)),
    "sum of a list": lambda a, b: np.sum([k * np.exp(-X / k) for k in (a, b)], axis=0),
    "built-in sum": lambda a, b: sum(k * np.exp(-X / k) for k in (a, b)),
    "array of parameters": lambda a, b: np.exp(-np.outer(X, np.array([a, b]))) @ np.array([b, 2.0]),
    "normalised": lambda a, b: (g := np.exp(-((X - a) ** 2) / b)) / g.sum() + g / g.max() - g.min() + g.mean(),
    "product": lambda a, b: (1 + a * MATRIX).prod(axis=1),
    "nested sums": lambda a, b: np.sum(np.exp(a * MATRIX - np.sum(b * MATRIX, axis=0, keepdims=True) / 9), axis=-1),
    "matrix": lambda a, b: MATRIX @ np.exp(-a * np.arange(12)) + np.dot(b * X, np.outer(X, X)),
    "matrices": lambda a, b: (a * MATRIX).T @ (b + MATRIX),
    "convolve": lambda a, b: np.concatenate(
        [np.convolve(KERNEL, np.exp(-a * X), m) for m in ("full", "same", "valid")]
    ),
    "long convolve": lambda a, b: np.convolve(np.exp(-a * X), np.exp(-b * X))[: len(X)],
    "cumsum and diff": lambda a, b: np.cumsum(np.exp(a * X))[2:] + np.diff(np.sin(b * X), 2),
    "image": lambda a, b: np.exp(-a * X[:, None] - b * X[None, :5]).T.ravel(),
    "stack": lambda a, b: np.vstack([a * X, np.roll(b * X, 3), X])[::-1].reshape(-1, 4),
    "like": lambda a, b: np.full_like(a * X, b) + np.ones_like(b * X),
    "loop over points": lambda a, b: np.array([a * x if x < 0.5 else np.exp(b * x) for x in X]),
    "asarray": lambda a, b: np.tanh(np.asarray(a * X) + b),
    "accumulate": accumulate,
    "assign": assign,
    "recur": recur,
    "share": share,
    **{name: partial(complex_function, name) for name in COMPLEX_RULES if isinstance(name, str)},
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_each_construct_has_numpys_value_and_gradient(name):
    assert_same_as_numpy(FUNCTIONS[name])


def write_through_an_alias(x, a):
    y = 0 * X
    np.exp(a * x, out=y)
    return y


def write_into_a_plain_array(x, a):
    y = 0 * X
    y[x > 0.5] = a
    return y


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x, a: x * math.remainder(a, 9), r"in math\.remainder, .*plain number(?s:.*)math\.remainder\(a"),
        (lambda x, a: [a if own < a else own for own in np.r_[x, x]][::2], r"truth tests \(`if`"),
        (lambda x, a: scipy.special.k0(a * x), "the ufunc k0"),
        (lambda x, a: scipy.special.jv(2, a * x), "the orders 0 and 1"),
        (lambda x, a: np.fft.fft(x * a, 999).real[:24], "only as a filter"),
        (lambda x, a: (a * x).argmax() * x, r"\.argmax"),
        (lambda x, a: np.arcsin(1j * a * x).imag, "arcsin is not supported for complex"),
        (lambda x, a: x * x[int(a)], "integer or an index"),
        (lambda x, a: x * len(x[x < a]), "the number of picked entries"),
        (write_into_a_plain_array, "assignment into an array"),
        (write_through_an_alias, "other values when traced"),
    ],
)
def test_what_cannot_be_traced_is_named(function, message):
    with pytest.warns(scipy.optimize.OptimizeWarning, match=f"slow path. f cannot be traced.*{message}"):
        boxmin.curve_fit(function, X, [X], full_output=True)


def test_the_functions_own_mistakes_pass_through():
    with pytest.raises(IndexError):
        boxmin.curve_fit(lambda x, a: a * x[99], X, X)
