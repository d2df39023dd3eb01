"""The stand-in for L-BFGS-B, above all as `method=`, for which SciPy prepares less than for its own."""

import pickle

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, OptimizeResult, OptimizeWarning, rosen, rosen_der

import boxmin

START = np.array([-1.2, 1.0, 0.5])
TIGHT = {"ftol": 0, "gtol": 1e-9}


def as_method(fun, x0, **keywords):
    return scipy.optimize.minimize(fun, x0, method=boxmin.lbfgsb, **keywords)


@pytest.fixture(params=[as_method, boxmin.minimize])
def minimize(request):
    return request.param


@pytest.mark.parametrize(
    "bounds",
    [
        None,
        Bounds(-2, 0.5),
        Bounds([-2, -np.inf, 0.3], [0.5, np.inf, 1e20], keep_feasible=True),
        [(None, 0.5), (-np.inf, None), (0.3, None)],
        [(-2, 0.5)],
        np.array([[-2, 0.5]] * 3),
        np.array([[None, 0.5]] * 3),
        [(np.array([-2.0]), np.array([0.5])), (0, 1), (None, None)],
        [(0.2, 0.2), (None, None), (0, 1)],
    ],
)
def test_each_form_of_bounds_gives_scipys_result(minimize, bounds):
    ours = minimize(rosen, START, jac=rosen_der, bounds=bounds, options=TIGHT)
    theirs = scipy.optimize.minimize(rosen, START, jac=rosen_der, bounds=bounds, method="L-BFGS-B", options=TIGHT)
    assert isinstance(ours, OptimizeResult)
    assert set(ours) == set(theirs)
    assert ours.success is True
    assert_allclose(ours.x, theirs.x, atol=1e-6)
    assert ours.fun == rosen(ours.x)
    assert_array_equal(ours.jac, rosen_der(ours.x))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bounds": [(1, 0)] * 3}, "upper bound is less than"),
        ({"bounds": [(0, 1)] * 2}, "not compatible with the length"),
        ({"bounds": [(0, np.nan)] * 3}, "NaN"),
        ({"bounds": (0, 1)}, "pair for each variable"),
        ({"options": {"maxls": 0}}, "maxls must be positive"),
        ({"options": {"eps": [1e-8, 1e-8]}}, "eps has the shape"),
        ({"jac": lambda x: x[:2]}, "gradient has 2 entries"),
        ({"jac": lambda x: None}, "gradient must be an array"),
        ({"jac": True}, "value and its gradient"),
    ],
)
def test_bad_input_is_named(minimize, keywords, message):
    with pytest.raises(ValueError, match=message):
        minimize(rosen, START, **keywords)


def test_a_vector_is_not_an_objective(minimize):
    with pytest.raises(ValueError, match="must return a scalar"):
        minimize(lambda x: x, START)


def test_unused_arguments_warn_as_in_scipy():
    for keywords, category, text in [
        ({"hess": np.eye}, RuntimeWarning, "Hessian information"),
        ({"hessp": np.dot}, RuntimeWarning, "Hessian-vector"),
        ({"constraints": {"type": "eq", "fun": sum}}, RuntimeWarning, "cannot handle constraints"),
        ({"options": {"disp": True}}, DeprecationWarning, "deprecated"),
        ({"options": {"speed": 11}}, OptimizeWarning, "Unknown solver options: speed"),
    ]:
        with pytest.warns(category, match=text) as caught:
            as_method(rosen, START, jac=rosen_der, **keywords)
        assert caught[0].filename == __file__


def test_minimize_never_drops_what_scipy_would_obey():
    with pytest.raises(ValueError, match="only bounds"):
        boxmin.minimize(rosen, START, constraints={"type": "eq", "fun": sum})
    with pytest.raises(ValueError, match="only the method L-BFGS-B"):
        boxmin.minimize(rosen, START, method="SLSQP")


def test_a_joint_function_runs_once_for_each_point_and_may_overwrite_it(minimize):
    points = []

    def both(x, scale):
        points.append(x.copy())
        x[:] = np.nan
        return np.array([scale * rosen(points[-1])]), list(scale * rosen_der(points[-1]))

    result = minimize(both, [0, 0, 0], args=2.0, jac=True, tol=1e-12)
    assert result.nfev == result.njev == len(points)
    assert np.diff(points, axis=0).any(axis=1).all()
    assert_allclose(result.x, 1, atol=1e-5)


def test_float32_is_accepted(minimize):
    def both(x):
        x = x.astype(np.float32) - 3
        return x @ x, 2 * x

    result = minimize(both, np.ones(4, np.float32), jac=True)
    assert result.success
    assert result.x.dtype == result.jac.dtype == np.float64
    assert_allclose(result.x, 3, atol=1e-5)


@pytest.mark.parametrize(("jac", "error"), [(None, 1e-5), ("2-point", 1e-5), ("3-point", 1e-6), ("cs", 1e-13)])
@pytest.mark.parametrize("relative_step", [None, 1e-7])
def test_differences_stay_in_the_box(jac, error, relative_step):
    lower, upper = np.array([0, 1, 0.5, -1, 2]), np.array([1, 2, 0.5 + 4e-9, 1, 2])
    target, points = np.array([3, -3, 3, 0.25, 0]), []

    def fun(x):
        points.append(x.real.copy())
        return np.sum((x - target) ** 2)

    options = {"finite_diff_rel_step": relative_step}
    result = boxmin.minimize(fun, np.zeros(5), jac=jac, bounds=Bounds(lower, upper), options=options)
    assert ((lower <= points) & (points <= upper)).all()
    assert result.nfev == len(points) == result.njev * (9 if jac == "3-point" else 5)
    assert_allclose(result.x, np.clip(target, lower, upper), atol=1e-4)
    wide = [0, 1, 3]
    assert_allclose(result.jac[wide], 2 * (result.x - target)[wide], atol=error)
    assert_allclose(result.jac[2], -5, rtol=1e-5)
    assert np.isnan(result.jac[4])
    assert result.hess_inv is None


def test_eps_is_the_absolute_step(minimize):
    result = minimize(lambda x: x @ x, [0.0, 0.0], options={"eps": [1e-3, 1e-2], "gtol": 1})
    assert_allclose(result.jac, [1e-3, 1e-2])


def test_workers_take_the_differences(minimize):
    batches = []
    result = minimize(rosen, START, options={"workers": lambda f, points: batches.append(f) or map(f, points)})
    assert len(batches) == result.njev
    assert pickle.loads(pickle.dumps(batches[0]))(START) == rosen(START)
    assert_array_equal(result.x, minimize(rosen, START).x)


def test_with_all_variables_fixed_there_is_one_evaluation(minimize):
    result = minimize(lambda x: (rosen(x), rosen_der(x)), START, jac=True, bounds=[(2, 2)] * 3)
    assert (result.success, result.nfev, result.fun) == (True, 1, rosen([2, 2, 2]))
    assert not minimize(lambda x: np.nan, START, bounds=[(2, 2)] * 3).success


def test_both_forms_of_callback_see_each_iterate(minimize):
    points, results = [], []
    result = minimize(rosen, START, jac=rosen_der, callback=points.append)
    minimize(rosen, START, jac=rosen_der, callback=lambda intermediate_result: results.append(intermediate_result))
    assert len(points) == result.nit
    assert_array_equal(points[-1], result.x)
    assert_array_equal([each.x for each in results], points)
    assert [each.fun for each in results] == [rosen(x) for x in points]


def test_stop_iteration_ends_where_maxiter_would(minimize):
    countdown = iter(range(4))
    halted = minimize(rosen, START, jac=rosen_der, callback=lambda x: next(countdown))
    limited = minimize(rosen, START, jac=rosen_der, options={"maxiter": 5.0})
    assert (halted.status, halted.success, limited.status) == (99, False, 1)
    assert (halted.nit, halted.fun) == (limited.nit, limited.fun)


@pytest.mark.parametrize(
    "options", [{"maxiter": 0}, {"maxfun": 3}, {"maxls": 1}, {"ftol": -1}, {"maxcor": 0}, {"gtol": 1e3}, {"ftol": 0.9}]
)
def test_endings_have_scipys_status_and_message(minimize, options):
    ours = minimize(rosen, START[:2], jac=rosen_der, options=options)
    theirs = scipy.optimize.minimize(rosen, START[:2], jac=rosen_der, method="L-BFGS-B", options=options)
    assert (ours.status, ours.message, ours.success) == (theirs.status, theirs.message, theirs.success)
    assert ours.fun == rosen(ours.x)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_success_is_never_reported_at_a_value_that_is_not_finite(minimize, bad):
    assert minimize(lambda x: bad, START, jac=np.zeros_like).status == 2
    assert minimize(rosen, START, jac=lambda x: np.full(3, bad)).status == 2

    def fun(x):
        return (x[0] - 0.5) ** 2 if x[0] < 0.6 else bad

    result = minimize(fun, [0.0], jac=lambda x: 2 * (x - 0.5))
    assert result.success
    assert result.fun == fun(result.x) < 1e-10


@pytest.mark.parametrize("error", [KeyError("mine"), KeyboardInterrupt(), StopIteration()])
@pytest.mark.parametrize("size", [3, 5000])
@pytest.mark.parametrize("good_calls", [0, 4])
def test_exceptions_pass_through(minimize, error, size, good_calls):
    calls = []

    def fun(x):
        calls.append(x)
        if len(calls) > good_calls:
            raise error
        return rosen(x)

    with pytest.raises(type(error)) as caught:
        minimize(fun, np.zeros(size), jac=rosen_der)
    assert caught.value is error
    assert len(calls) == good_calls + 1


def test_a_wrong_gradient_is_no_success(minimize):
    result = minimize(rosen, START, jac=lambda x: -rosen_der(x))
    assert (result.status, result.fun) == (2, rosen(START))
    assert_array_equal(result.x, START)


def test_the_objectives_units_do_not_change_the_iterates(minimize):
    def fifth(scale):
        options = {"maxiter": 5, "ftol": 0, "gtol": 0}
        return minimize(lambda x: (scale * rosen(x), scale * rosen_der(x)), START, jac=True, options=options).x

    assert_allclose([fifth(3e-20), fifth(7e40)], [fifth(1)] * 2, rtol=1e-12)


def test_stop_iteration_from_a_probe_passes_through(minimize):
    values = iter([1.0, 2.0])
    with pytest.raises(StopIteration):
        minimize(lambda x: next(values), START)


def test_hess_inv_holds_the_last_steps(minimize):
    curvatures, points = np.linspace(1, 500, 150), []
    options = {"maxcor": 4, "maxiter": 9}
    result = minimize(
        lambda x: curvatures @ x**2 / 2, np.ones(150), jac=curvatures.__mul__, callback=points.append, options=options
    )
    inverse, steps = result.hess_inv, np.diff(points, axis=0)[-4:]
    assert isinstance(inverse, scipy.optimize.LbfgsInvHessProduct)
    assert_allclose(inverse.sk, steps, rtol=1e-6)
    assert_allclose(inverse.yk, curvatures * steps, rtol=1e-6)
    assert_allclose(inverse @ inverse.yk[-1], inverse.sk[-1], atol=1e-12)
    assert_array_equal(pickle.loads(pickle.dumps(result)).hess_inv.todense(), inverse.todense())
    assert_array_equal(minimize(rosen, [1, 1], jac=rosen_der).hess_inv.todense(), np.eye(2))


def test_fmin_l_bfgs_b_returns_scipys_triple():
    bounds = [(None, 0.5)] * 3
    theirs = scipy.optimize.fmin_l_bfgs_b(rosen, START, rosen_der, bounds=bounds, factr=10)
    for func, keywords in [
        (rosen, {"fprime": rosen_der}),
        (rosen, {"approx_grad": True}),
        (lambda x: (rosen(x), rosen_der(x)), {}),
    ]:
        x, value, details = boxmin.fmin_l_bfgs_b(func, START, bounds=bounds, factr=10, **keywords)
        assert_allclose(x, theirs[0], atol=1e-5)
        assert (value, details.keys(), details["warnflag"]) == (rosen(x), theirs[2].keys(), 0)
    details = boxmin.fmin_l_bfgs_b(rosen, START, rosen_der, callback=lambda x: next(iter(())))[2]
    assert (details["warnflag"], details["task"], details["nit"]) == (2, "STOP: CALLBACK REQUESTED HALT", 1)


def test_it_serves_as_the_local_method_of_a_global_one():
    local = {"method": boxmin.lbfgsb, "bounds": [(-5, 5)]}
    result = scipy.optimize.basinhopping(lambda x: x[0] ** 2 - 3 * np.cos(6 * x[0]), [3], 50, 1, 1, local, rng=1)
    assert_allclose(result.fun, -3)
