"""`least_squares` against SciPy's."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import boxmin

T = np.linspace(0, 4, 30)
Y = 2.5 * np.exp(-1.3 * T) + 0.5 + 0.05 * np.sin(37 * T) + (np.arange(30) % 11 == 5)


def residuals(p, t, y=Y):
    return p[0] * np.exp(-p[1] * t) + p[2] - y


def opaque(p, t, y=Y):
    return residuals(np.frombuffer(p.tobytes()), t, y)


def slopes(p, t, y=Y):
    return np.column_stack([np.exp(-p[1] * t), -p[0] * t * np.exp(-p[1] * t), np.ones_like(t)])


@pytest.mark.parametrize("function", [residuals, opaque])
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"jac": slopes, "kwargs": {"y": Y + 1}},
        {"bounds": ([0, 1.5, 0], [2, 9, 9]), "method": "dogbox"},
        {"loss": "soft_l1", "f_scale": 0.1},
        {"loss": "huber", "f_scale": 0.1, "jac": slopes},
    ],
)
def test_each_field_is_scipys(function, keywords):
    keywords = {"args": (T,), "ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14, **keywords}
    ours, theirs = (module.least_squares(function, [1, 2, 0.1], **keywords) for module in (boxmin, scipy.optimize))
    assert ours.success and ours.status > 0 and set(ours) == set(theirs)
    for name in "x", "cost", "fun", "jac", "grad", "optimality":
        assert_allclose(ours[name], theirs[name], atol=1e-5, err_msg=name)
    assert_array_equal(ours.active_mask, theirs.active_mask)


def test_a_root_and_an_underdetermined_problem_are_solved():
    assert_allclose(boxmin.least_squares(lambda x: np.exp(x) - 1, 2.0).x, 0, atol=1e-12)
    result = boxmin.least_squares(lambda x: x[0] ** 2 + x[1] - 3, [1, 1])
    assert result.success and result.cost < 1e-20


def tridiagonal(x):
    result = (3 - x) * x + 1
    result[1:] -= x[:-1]
    result[:-1] -= 2 * x[1:]
    return result


@pytest.mark.parametrize("function", [tridiagonal, lambda x: tridiagonal(np.frombuffer(x.tobytes()))])
def test_a_large_sparse_problem_has_a_sparse_jacobian(function):
    size = 3000
    sparsity = scipy.sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(size, size))
    result = boxmin.least_squares(function, -np.ones(size), jac_sparsity=sparsity)
    assert result.success and result.cost < 1e-15
    assert_allclose(result.jac.diagonal(), 3 - 2 * result.x, rtol=1e-6)
    assert_allclose(result.jac.diagonal(1), -2, rtol=1e-6)


def test_a_callback_sees_each_step_and_can_stop():
    costs = []

    def note(intermediate_result):
        costs.append(intermediate_result.cost)
        if len(costs) == 2:
            raise StopIteration

    result = boxmin.least_squares(residuals, [1, 2, 0.1], args=(T,), callback=note)
    assert (result.status, result.success) == (-2, False)
    assert costs[0] > costs[1] == result.cost


def test_a_limit_is_no_success():
    result = boxmin.least_squares(residuals, [1, 2, 0.1], args=(T,), max_nfev=1)
    assert (result.status, result.success) == (0, False)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"x0": [[1, 2]]}, "at most 1 dimension"),
        ({"bounds": (3, 4)}, "outside of provided bounds"),
        ({"fun": lambda x: np.outer(x, x)}, "at most 1-d"),
        ({"fun": lambda x: np.log(-x)}, "not finite in the initial point"),
        ({"jac": "4-point"}, "`jac` must be"),
        ({"loss": "poisson"}, "needs the counts"),
        ({"jac_sparsity": np.ones((3, 3))}, "wrong shape"),
    ],
)
def test_bad_input_is_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        boxmin.least_squares(**{"fun": lambda x: x - 1, "x0": [1, 2], **keywords})
