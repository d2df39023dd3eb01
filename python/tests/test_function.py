"""`solve` and `Model` on a NumPy function: its arguments, its results, and what it refuses."""

import io
import math
import pickle
import sys
import threading
import tracemalloc

import numpy as np
import pytest
import scipy.optimize
import scipy.signal
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import boxmin

Y = np.random.default_rng(0).normal(size=(6, 7))


def distance(x, y):
    return np.sum((x - y) ** 2)


def rosenbrock(x):
    return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


@pytest.mark.parametrize(
    ("bounds", "lower", "upper"),
    [
        (None, -np.inf, np.inf),
        ((0, None), 0, np.inf),
        ((Y[0] - 1, Y[:, :1] + 9), Y[0] - 1, Y[:, :1] + 9),
        (Bounds(np.zeros(42), np.arange(42)), 0, np.arange(42).reshape(6, 7)),
        ({"x": (-0.1, 0.2)}, -0.1, 0.2),
    ],
)
def test_bounds_broadcast_and_the_result_has_the_shape_of_the_start(bounds, lower, upper):
    solution = boxmin.solve(distance, {"y": Y}, start=np.zeros((6, 7), int), bounds=bounds)
    assert solution.converged
    assert_allclose(solution["x"], np.clip(Y, lower, upper), atol=1e-7)


@pytest.mark.parametrize("bounds", [({"a": 0}, {"level": -3}), {"a": (0, None), "level": (None, -3)}])
def test_a_dictionary_of_arrays_goes_in_and_comes_out(bounds):
    start = {"a": Y, "level": 0.0, "unused": [1, 2]}
    solution = boxmin.solve(lambda v: distance(v["a"], Y) + v["level"] ** 2, start=start, bounds=bounds)
    assert_allclose(solution["a"], np.maximum(Y, 0), atol=1e-7)
    assert (solution["level"], solution["unused"].tolist(), solution.multipliers["level"]) == (-3, [1, 2], -6)


def test_new_data_of_the_same_shape_needs_no_new_trace():
    traces = []

    def misfit(x, y, weight, order):
        traces.extend([order] * (not isinstance(x, np.ndarray)))
        return np.sum((x[order] - y) ** 2) + weight * x @ x

    y = Y[0].copy()
    order = np.arange(7)
    model = boxmin.Model(misfit, {"y": y, "weight": 1.0, "order": order}, start=np.zeros(7))
    y[:] = 0
    order[:] = 0
    count = len(traces)
    assert_allclose(boxmin.solve(model)["x"], Y[0] / 2)
    for row in Y:
        y[:] = row
        assert_allclose(boxmin.solve(model, {"y": y, "weight": 3})["x"], row / 4)
    assert len(traces) == count
    assert_allclose(boxmin.solve(model, {"order": np.arange(7)[::-1]})["x"], Y[0, ::-1] / 2)


def test_a_model_follows_a_new_sparse_matrix_and_keeps_its_own_large_arrays():
    target = np.arange(50_000.0)
    model = boxmin.Model(lambda x, A: np.sum((A @ x - target[:3]) ** 2), start=np.zeros(3))
    matrix = scipy.sparse.eye_array(3, format="csr")
    for _ in range(2):
        matrix.data *= 2
        assert_allclose(boxmin.solve(model, {"A": matrix})["x"] * matrix.data, target[:3], atol=1e-7)
    closed = boxmin.Model(lambda x: distance(x, target), start=target + 1)
    target += 1
    assert_allclose(boxmin.solve(closed).x, target)


def test_a_model_follows_a_value_outside_that_has_changed_and_a_start_of_another_size():
    weight = 10.0
    model = boxmin.Model(
        lambda x, y: distance(x, y) / 2 + weight * np.sum(x), {"y": Y[0]}, start=Y[0], bounds=(0, None)
    )
    assert not boxmin.solve(model).x.any()
    weight = 0.1
    assert_allclose(boxmin.solve(model).x, np.maximum(Y[0] - 0.1, 0), atol=1e-7)
    assert_allclose(boxmin.solve(model, {"y": Y[:, 0]}, start=np.ones(6)).x, np.maximum(Y[:, 0] - 0.1, 0), atol=1e-7)


def test_a_batch_of_masks_holds_masks():
    def misfit(x, first, second):
        return np.sum((first + second) * (x - Y[0]) ** 2) + np.sum((x - 9)[~first & ~second] ** 2)

    masks = {"first": Y > 0, "second": Y > -1}
    fits = boxmin.solve(misfit, batch=masks, start=np.zeros(7))
    assert_allclose(fits["x"], np.where(Y > -1, Y[0], 9), atol=1e-7)


def test_a_jump_just_at_the_solution_is_not_taken_for_rounding():
    def objective(p):
        return (p[1] - 1) ** 2 if p[0] == 0 else (p[1] - 4) ** 2 + 5

    with pytest.raises(TypeError, match="an equality"):
        boxmin.solve(objective, start=np.zeros(2), bounds=([0, -9], [0, 9]))


def test_a_model_is_pickled_with_all_that_it_was_given():
    budget = LinearConstraint(np.ones(7), 1, 1)
    model = boxmin.Model(distance, {"y": Y[0]}, start=np.zeros(7), bounds=(0, 0.6), constraints=budget)
    assert_array_equal(boxmin.solve(pickle.loads(pickle.dumps(model))).x, boxmin.solve(model).x)


def test_a_model_takes_its_start_later_in_any_form():
    model = boxmin.Model(distance, {"y": Y}, bounds=(0, 1))
    first = boxmin.solve(model, start=np.zeros((6, 7)))
    model = boxmin.Model(distance, {"y": Y}, start=np.zeros((6, 7)), bounds=(0, 1))
    for start in first, first["x"], first.x, first.variables:
        assert boxmin.solve(model, start=start).iterations == 0


@pytest.mark.parametrize("device", ["cpu", "gpu"])
def test_a_batch_varies_the_data_that_is_named(device):
    t = np.linspace(0, 3, 30)
    truth = np.column_stack([np.linspace(1, 2, 50), np.linspace(0.5, 3, 50)])
    curves = truth[:, :1] * np.exp(-truth[:, 1:] * t)
    curves[7, 3] = np.nan
    truth[7] = np.nan

    def misfit(p, t, y):
        return np.sum((p[0] * np.exp(-p[1] * t) - y) ** 2)

    fits = boxmin.solve(misfit, {"t": t}, {"y": curves}, start=np.ones(2), bounds=(0, 9), device=device)
    assert_allclose(fits["x"], truth, rtol=1e-6)
    assert fits.converged.sum() == 49


@pytest.mark.parametrize("matrix", [np.array, scipy.sparse.coo_array])
def test_constraints_are_scipys(matrix):
    constraints = [
        LinearConstraint(matrix([[1.0, 2, 0], [0, 1, -1]]), [-np.inf, 0], [1, 0.1]),
        NonlinearConstraint(lambda x: [x[0] ** 2 + x[1], x @ x], -np.inf, [1, 9]),
        {"type": "ineq", "fun": lambda x, least: x[2] - least, "args": (-4,)},
    ]
    expected = scipy.optimize.minimize(rosenbrock, np.zeros(3), constraints=constraints, method="SLSQP", tol=1e-14)
    solution = boxmin.solve(rosenbrock, start=np.zeros(3), constraints=constraints)
    assert solution.converged
    assert_allclose(solution.x, expected.x, atol=1e-6)
    assert solution.constraint_multipliers.shape == (5,)


def test_a_constraint_gets_the_data_that_it_names_and_an_impossible_one_is_named():
    ball = NonlinearConstraint(lambda x, y: np.sum((x + y) ** 2), 0, 1)
    solution = boxmin.solve(distance, {"y": np.array([3.0, 4])}, start=np.zeros(2), constraints=ball)
    assert_allclose(solution.x, [-2.4, -3.2], rtol=1e-6)
    solution = boxmin.solve(
        distance, {"y": 1}, start=np.zeros(2), bounds=(0, 1), constraints=LinearConstraint([1, 1], 5)
    )
    assert solution.status == "infeasible"
    assert "constraints[0]" in solution.message


def test_minimize_traces_only_if_it_is_asked_to():
    arguments = {"x0": np.zeros(30), "bounds": [(None, 0.8)] * 30}
    expected = scipy.optimize.minimize(scipy.optimize.rosen, jac=scipy.optimize.rosen_der, tol=1e-15, **arguments)
    seen = []
    result = boxmin.minimize(
        lambda x, a: a * scipy.optimize.rosen(x), args=1, jac="trace", callback=seen.append, **arguments
    )
    assert (result.success, result.status, len(seen)) == (True, 0, result.nit)
    assert_allclose(result.x, expected.x, atol=1e-6)
    assert_allclose(result.jac, scipy.optimize.rosen_der(result.x), atol=1e-9)
    assert boxmin.minimize(rosenbrock, jac="trace", options={"maxiter": 2}, **arguments).status == 1
    assert boxmin.minimize(lambda x: np.sort(x**2).sum(), **arguments).success


def test_pythons_own_functions_and_branches_are_traced_with_no_step_for_each_entry():
    def objective(x):
        if min(x) < -5:
            return math.inf
        return float(math.sqrt(1 + sum((x - 1) ** 2)) + max(x[0], 2) ** 2)

    model = boxmin.Model(objective, start=np.zeros(50_000))
    assert len(model._traces._kept[0].trace.problem.steps) < 50
    assert_allclose(boxmin.solve(model).x, 1, atol=1e-4)


def test_convex_kinks_are_solved_exactly():
    solution = boxmin.solve(lambda x: distance(x, Y) / 2 + 0.5 * np.abs(x).sum(), start=np.ones((6, 7)))
    assert solution.converged
    assert_allclose(solution["x"], np.sign(Y) * np.maximum(np.abs(Y) - 0.5, 0), atol=1e-7)


def test_what_is_written_twice_is_computed_once():
    x = boxmin.solve(
        lambda x: np.sum((Y.T @ x - 1) * (Y.T @ x > 1)) + np.sum((1 - Y.T @ x) * (Y.T @ x < 1)), start=np.zeros(6)
    )
    expected = boxmin.solve(lambda x: np.abs(Y.T @ x - 1).sum(), start=np.zeros(6))
    assert (x.status, x.objective) == ("converged", pytest.approx(expected.objective))


def test_an_entropy_is_not_taken_for_flat_at_zero():
    solution = boxmin.solve(lambda x: np.sum(scipy.special.xlogy(x, x) + Y * x), start=np.zeros((6, 7)), bounds=(0, 99))
    assert_allclose(solution["x"], np.exp(-1 - Y), rtol=1e-5)


@pytest.mark.parametrize("device", ["cpu", "gpu"])
def test_a_picture_is_restored_as_scipy_restores_it(device):
    random = np.random.default_rng(0)
    psf = random.random((5, 5)) / 12
    counts = random.poisson(20, (20, 20))

    def energy(x):
        mean = 1 + scipy.signal.fftconvolve(x, psf, mode="valid")
        return np.sum(mean - counts * np.log(mean)) + 0.01 * np.sum(np.diff(x, axis=0) ** 2) + 1e-3 * np.sum(x**2)

    solution = boxmin.solve(energy, start=np.ones((24, 24)), bounds=(0, np.inf), device=device)
    polished = scipy.optimize.minimize(
        lambda x: energy(x.reshape(24, 24)), solution.x, bounds=Bounds(0), options={"maxiter": 2}
    )
    assert solution.converged
    assert solution.objective == pytest.approx(polished.fun, rel=1e-9)


def hidden_branch(x):
    try:
        extra = 9 * max(int(x.sum() + 0.1) - 2, 0)
    except TypeError:
        extra = 0
    return distance(x, 1) + extra


def other_when_traced(x):
    return distance(x, 1) if isinstance(x, np.ndarray) else distance(x, 2)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (
            lambda x: np.sort(x)[0],
            r"numpy\.sort is not supported\n.*test_function.py\", line \d+(?s:.*)boxmin.minimize",
        ),
        (lambda x: scipy.signal.medfilt(x).sum(), r"in scipy\.signal\.medfilt, "),
        (lambda x: np.linalg.solve(np.eye(5) + np.diag(x), np.ones(5))[0], r"numpy\.linalg\.solve is supported only"),
        (lambda x: distance(x, 1) + np.random.random(), "near the start.*random"),
        (other_when_traced, "near the start.*test a type"),
        (hidden_branch, r"at the solution \(it is 27, and its trace"),
        (lambda x: 1.0, "does not depend"),
    ],
)
def test_what_cannot_be_traced_is_an_error_with_its_line_and_a_way_out(function, words):
    with pytest.raises(TypeError, match=f"cannot be traced.*{words}"):
        boxmin.solve(function, start=np.zeros(5))


def test_terms_that_cancel_are_no_sign_of_a_wrong_trace():
    matrix = np.random.default_rng(0).random((40, 9))
    b = matrix @ np.arange(9.0)
    gram = matrix.T @ matrix
    solution = boxmin.solve(lambda x: x @ gram @ x - 2 * b @ matrix @ x + b @ b, start=np.zeros(9))
    assert_allclose(solution.x, np.arange(9), atol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({}, "needs start="),
        ({"start": []}, "is empty"),
        ({"start": Y, "bounds": [(0, 1)] * 6}, "not a pair for each"),
        ({"start": Y, "bounds": (np.zeros(6), 1)}, r"a bound of `x` has the shape \(6,\)"),
        ({"start": [1, 1], "bounds": [(0, 5), (0, 5)]}, "not a pair for each"),
        ({"start": [1, 1], "bounds": [[0, 5], [0, 3]]}, "not a pair for each"),
        ({"data": Y}, "a start goes in start="),
        ({"start": Y, "constraints": {"type": "eq", "fun": lambda x: x.sum() == 1}}, "returns a comparison"),
        ({"start": Y, "bounds": {"z": (0, 1)}}, "names `z`"),
        ({"start": Y, "bounds": (1, 0)}, r"x\[0,0\] has the lower bound 1.0, above"),
        ({"start": Y, "constraints": LinearConstraint([1, 1])}, "2 columns, but there are 42"),
        ({"start": Y, "constraints": [print]}, "must be a LinearConstraint"),
        ({"start": np.where(Y > 1, np.nan, Y)}, "has the start value NaN"),
        ({"start": Y - 1}, r"`sqrt` is NaN at the entry \[0, 0\], as its argument is -.*test_function.py, line"),
    ],
)
def test_bad_input_names_its_cause(arguments, words):
    with pytest.raises(ValueError, match=words):
        boxmin.solve(lambda x: np.sum(np.sqrt(x) - x), **arguments)


def test_a_result_that_is_not_one_number_is_refused():
    with pytest.raises(ValueError, match=r"shape \(6, 7\)"):
        boxmin.solve(np.square, start=Y)
    with pytest.raises(ValueError, match="must not be returned"):
        boxmin.solve(lambda x: (x @ x, 2 * x), start=Y[0])
    with pytest.raises(ValueError, match="goes with a function"):
        boxmin.solve("var x; minimize f: x^2;", bounds=(0, 1))


def test_other_threads_and_later_calls_see_numpy_and_scipy_unchanged():
    def look():
        array = np.zeros(3)
        things = np.zeros, np.asarray, np.ndarray.dot, scipy.signal.fftconvolve, type(array), type(array.dot)
        return things, scipy.signal.fftconvolve([1, 2], [1, 1], mode="same").tolist()

    before = look()
    code = scipy.signal.fftconvolve.__code__
    seen = []

    def objective(x):
        thread = threading.Thread(target=lambda: seen.append(look()))
        thread.start()
        thread.join()
        return distance(scipy.signal.fftconvolve(x, np.ones(2)), 1)

    boxmin.solve(objective, start=np.zeros(4))
    with pytest.raises(TypeError):
        boxmin.solve(lambda x: np.sort(x)[0], start=np.zeros(4))
    assert seen == [before] * 3
    assert (look(), scipy.signal.fftconvolve.__code__, type(np)) == (before, code, type(sys))


def test_tracing_keeps_no_array_for_a_slice_or_a_product():
    data = np.random.default_rng(0).random((1000, 1000))

    def objective(x):
        return np.sum(np.diff(np.pad(x, 1), axis=0) ** 2) + np.sum((np.roll(x, 1, 1)[::-1].T - data) ** 2)

    def peak(work):
        tracemalloc.start()
        work()
        try:
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    start = np.ones_like(data)
    assert peak(lambda: boxmin.Model(objective, start=start)) < 2 * peak(lambda: objective(start))


def test_a_callback_sees_each_iteration_on_the_callers_thread_as_the_history_has_it():
    seen = []
    solution = boxmin.solve(
        rosenbrock, start=np.zeros(9), callback=lambda step: seen.append((step, threading.current_thread()))
    )
    history = solution.history
    assert (
        history["iteration"].tolist()
        == [step.iterations for step, _ in seen]
        == list(range(1, solution.iterations + 1))
    )
    assert_allclose(history["objective"], [rosenbrock(step["x"]) for step, _ in seen], atol=1e-12)
    assert {thread for _, thread in seen} == {threading.current_thread()}


def test_a_callback_can_stop_a_solve_and_its_errors_pass_through():
    def stop(step):
        raise StopIteration

    for callback, count in (lambda step: step.objective < 7, None), (stop, 1):
        solution = boxmin.solve(rosenbrock, start=np.zeros(9), callback=callback)
        assert solution.status == "interrupted"
        assert solution.iterations == (count or 1 + np.argmax(solution.history["objective"] < 7))
    with pytest.raises(ZeroDivisionError):
        boxmin.solve(rosenbrock, start=np.zeros(9), callback=lambda step: 1 / 0)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_progress_is_one_line_in_a_terminal_and_nothing_unless_asked(monkeypatch, capsys):
    boxmin.solve(rosenbrock, start=np.zeros(9))
    assert capsys.readouterr() == ("", "")
    monkeypatch.setattr(sys, "stderr", Terminal())
    boxmin.solve(rosenbrock, start=np.zeros(9), progress=True)
    boxmin.solve(distance, batch={"y": Y}, start=np.zeros(7), progress=True)
    single, batch, _ = sys.stderr.getvalue().split("\n")
    assert single.startswith("\riteration 1: objective ")
    assert single.split("\r")[-1].startswith("converged after ")
    assert batch.startswith("\r0 of 6 instances")
    assert batch.split("\r")[-1].strip() == "6 of 6 converged"
