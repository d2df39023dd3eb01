"""A program that uses all of the Python package of release 23790c0. It is never edited."""

import inspect
import pickle
import tempfile
from pathlib import Path

import dask.array as da
import numpy as np
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_raises

import boxmin

#: With Y, the solution is (0, 0.25, 1) and the minimum 5.
CLIP = "param n; param y {1..n}; var x {1..n} >= 0, <= 1; minimize f: sum {i in 1..n} (x[i] - y[i])^2;"
Y = np.array([-1, 0.25, 3])
BOX = [(0, 1)] * 3
#: With y = (1, 2, 4), the slope is 17/14 and the minimum 5/14.
LINE = "param y {1..3}; var slope >= 0; minimize f: sum {i in 1..3} (slope * i - y[i])^2;"
VARIANCE = 5 / 14 / 2 / 14


def near(found, expected):
    assert np.shape(found) == np.shape(expected), (found, expected)
    assert_allclose(found, expected, rtol=0, atol=1e-5)


def names_and_arguments():
    def check(function, positional, keywords=""):
        parameters = inspect.signature(function).parameters
        leading = [name for name, parameter in parameters.items() if parameter.kind == parameter.POSITIONAL_OR_KEYWORD]
        assert leading[: len(positional.split())] == positional.split(), function
        assert set(keywords.split()) <= set(parameters), function

    names = "BatchSolution Model Solution curve_fit fmin_l_bfgs_b lbfgsb minimize solve"
    assert set(names.split()) <= set(boxmin.__all__)
    assert isinstance(boxmin.__version__, str)
    check(boxmin.Model, "source data", "dat")
    check(boxmin.solve, "model data batch", "start covariance")
    check(
        boxmin.curve_fit,
        "f xdata ydata p0 sigma absolute_sigma check_finite bounds method jac",
        "full_output nan_policy",
    )
    check(boxmin.minimize, "fun x0 args method jac hess hessp bounds constraints tol callback options")
    check(
        boxmin.lbfgsb,
        "fun x0 args jac bounds",
        "hess hessp constraints callback tol maxcor ftol gtol eps maxfun maxiter maxls finite_diff_rel_step workers",
    )
    check(
        boxmin.fmin_l_bfgs_b,
        "func x0 fprime args approx_grad bounds m factr pgtol epsilon iprint maxfun maxiter disp callback maxls",
    )


def a_solution():
    solution = boxmin.solve(CLIP, data={"y": Y})
    assert isinstance(solution, boxmin.Solution)
    assert (solution.status, solution.converged) == ("converged", True)
    assert (solution.device, solution.precision) == ("cpu", "f64")
    for x in solution.x, solution["x"], solution.variables["x"]:
        assert x.dtype == np.float64
        near(x, [0, 0.25, 1])
    near(solution.multipliers["x"], [2, 0, -4])
    near(solution.constraint_multipliers, [])
    near([solution.objective, solution.optimality, solution.infeasibility], [5, 0, 0])
    assert isinstance(solution.message, str) and isinstance(solution.method, str)
    assert isinstance(solution.iterations, int) and isinstance(solution.evaluations, int)
    assert isinstance(solution.seconds, float)
    assert "converged" in repr(solution)
    near(pickle.loads(pickle.dumps(solution)).x, solution.x)


def options_and_statuses():
    settings = dict(tol=1e-7, threads=1, history=5, secant="plain", identification="gradient", time_limit=600)
    for method in "lbfgs", "pas-lbfgs", "qnas", "newton", "face", "lm":
        solution = boxmin.solve(CLIP, {"y": Y}, method=method, device="cpu", precision="f64", **settings)
        assert (solution.status, solution.method) == ("converged", method)
    area = "var x >= 0, := 1; var y >= 0, := 1; maximize a: x * y; s.t. fence: 2 * x + y <= 4;"
    for method in "wsm", "penalty":
        solution = boxmin.solve(area, method=method)
        assert (solution.status, solution.method) == ("converged", method)
        near([solution["x"], solution["y"], *solution.constraint_multipliers], [1, 2, 1])
    solution = boxmin.solve(CLIP, {"y": Y}, method="lbfgs", device="gpu", precision="f32", tol=1e-5)
    assert (solution.status, solution.device, solution.precision) == ("converged", "gpu", "f32")
    wells = "var x >= -2, <= 2, := 1; minimize f: (x^2 - 1)^2 + x / 4;"
    assert boxmin.solve(wells, starts=16)["x"] < 0

    assert boxmin.solve(CLIP, {"y": Y}, max_iter=0).status == "iteration_limit"
    assert boxmin.solve(CLIP, {"y": Y}, time_limit=0).status == "time_limit"
    assert boxmin.solve("var x >= 0; maximize f: x;").status == "unbounded"
    apart = boxmin.solve("var x; var y; minimize f: x^2; s.t. high: x + y >= 2; s.t. low: x + y <= 1;")
    assert (apart.status, apart.converged) == ("infeasible", False)
    assert_raises(ValueError, boxmin.solve, "var x; minimize f: x +;")
    assert_raises(ValueError, boxmin.solve, CLIP, {"y": Y, "absent": 1})
    assert_raises(ValueError, boxmin.solve, CLIP, {"y": Y}, method="no such method")


def models_data_and_starts():
    model = boxmin.Model(CLIP, {"y": Y})
    first = boxmin.solve(model)
    near(boxmin.solve(model, {"y": [0.5, 2, -2]}).x, [0.5, 1, 0])
    near(boxmin.solve(pickle.loads(pickle.dumps(model))).x, first.x)
    for start in first, {"x": first.x}, list(first.x):
        near(boxmin.solve(model, start=start, max_iter=0).x, first.x)
    near(boxmin.solve(model, start=[np.nan, 0.5, 0.5], max_iter=0).x, [0, 0.5, 0.5])

    with tempfile.TemporaryDirectory() as folder:
        text, dat = Path(folder, "clip.mod"), Path(folder, "clip.dat")
        text.write_text(CLIP)
        dat.write_text("param n := 3; param y := 1 -1 2 0.25 3 3;")
        near(boxmin.solve(text, {"y": Y}).x, first.x)
        near(boxmin.solve(boxmin.Model(str(text), dat=dat)).x, first.x)
        near(boxmin.solve(boxmin.Model(text, dat=[str(dat)])).x, first.x)

    system = """set S within {1..2, 1..2}; param A {S}; var x {1..2};
        minimize f: sum {i in 1..2} (sum {(i,j) in S} A[i,j] * x[j] - 2)^2;"""
    near(boxmin.solve(system, {"A": scipy.sparse.csr_array([[2.0, 0], [1, 4]])}).x, [1, 0.25])
    grid = "param y {1..2, 1..3}; var v {1..2, 1..3}; minimize f: sum {i in 1..2, j in 1..3} (v[i,j] - y[i,j])^2;"
    near(boxmin.solve(grid, {"y": [Y, -Y]})["v"], [Y, -Y])


def a_batch():
    y = np.array([[1, 2, 4], [-1, -2, -3], [1, np.nan, 3]])
    fits = boxmin.solve(LINE, batch={"y": y}, covariance=True)
    assert isinstance(fits, boxmin.BatchSolution)
    assert list(fits.status) == ["converged", "converged", "invalid"]
    assert list(fits.converged) == [True, True, False]
    for slope in fits.x[:, 0], fits["slope"], fits.variables["slope"]:
        near(slope, [17 / 14, 0, np.nan])
    near(fits.objective, [5 / 14, 14, np.nan])
    near(fits.standard_errors["slope"][0], np.sqrt(VARIANCE))
    near(fits.covariance[0], [[VARIANCE]])
    assert (list(fits.singular[:2]), list(fits.on_bound[:2])) == ([False, False], [False, True])
    assert (fits.iterations.shape, fits.iterations.dtype.kind) == ((3,), "i")
    again = boxmin.solve(LINE, batch={"y": y}, start=fits, max_iter=0)
    assert again.covariance is None
    near(again.x, fits.x)
    near(boxmin.solve(LINE, batch={"y": da.from_array(y, chunks=(2, 3))}).x.compute(), fits.x)


def curve_fit():
    def decay(t, height, rate):
        return height * np.exp(-rate * t)

    t = np.linspace(0, 4, 20)
    y = decay(t, 2, 1.5) + 0.01 * np.cos(7 * t)
    sigma = np.linspace(0.01, 0.02, t.size)
    for keywords in {}, {"sigma": sigma, "absolute_sigma": True}, {"sigma": np.diag(sigma**2)}, {"bounds": (0, 10)}:
        ours = boxmin.curve_fit(decay, t, y, p0=[1, 1], **keywords)
        theirs = scipy.optimize.curve_fit(decay, t, y, p0=[1, 1], **keywords)
        near(ours[0], theirs[0])
        assert_allclose(ours[1], theirs[1], rtol=1e-3)

    best, _, info, message, flag = boxmin.curve_fit(decay, t, y, method="lm", maxfev=500, ftol=1e-8, full_output=True)
    assert (info["status"], info["on_bound"], info["singular"], flag) == ("converged", False, False, 1)
    assert isinstance(message, str) and info["nfev"] >= 1 and info["iterations"] >= 1
    near(info["fvec"], decay(t, *best) - y)
    near(info["chi_square"], info["fvec"] @ info["fvec"])

    image = np.broadcast_to(y, (2, 3, t.size))
    popt, pcov, info, _, flags = boxmin.curve_fit(decay, t, image, bounds=(0, 10), starts=2, full_output=True)
    near(popt, np.broadcast_to(best, (2, 3, 2)))
    assert pcov.shape == (2, 3, 2, 2) and (info["status"] == "converged").all() and (flags == 1).all()
    near(boxmin.curve_fit(decay, t, da.from_array(image, chunks=(1, 3, -1)))[0].compute(), popt)
    near(boxmin.curve_fit(decay, t, y, bounds=scipy.optimize.Bounds([0, 1], [10, 1]))[0][1], 1)

    with_gap = np.where(np.arange(t.size) == 3, np.nan, decay(t, 2, 1.5))
    near(boxmin.curve_fit(decay, t, with_gap, nan_policy="omit")[0], [2, 1.5])
    assert_raises(ValueError, boxmin.curve_fit, decay, t, with_gap)
    assert_raises(RuntimeError, boxmin.curve_fit, decay, t, y, max_iter=0)


def in_place_of_lbfgsb():
    def value(x, y):
        return np.sum((x - y) ** 2)

    def gradient(x, y):
        return 2 * (x - y)

    def both(x, y):
        return value(x, y), gradient(x, y)

    start = np.full(3, 0.5)
    seen = []
    options = dict(maxcor=5, ftol=1e-12, gtol=1e-7, maxfun=100, maxiter=100, maxls=10)
    for result in (
        scipy.optimize.minimize(value, start, (Y,), boxmin.lbfgsb, gradient, bounds=BOX, options=options),
        boxmin.lbfgsb(both, start, (Y,), True, scipy.optimize.Bounds(0, 1), callback=seen.append),
        boxmin.minimize(value, start, (Y,), "L-BFGS-B", bounds=BOX, tol=1e-7),
        boxmin.minimize(value, start, (Y,), jac="3-point", bounds=BOX),
    ):
        assert isinstance(result, scipy.optimize.OptimizeResult)
        assert (result.success, result.status) == (True, 0) and result.message.startswith("CONVERGENCE")
        near(result.x, [0, 0.25, 1])
        near(result.fun, 5)
        near(result.jac, [2, 0, -4])
        assert min(result.nit, result.nfev, result.njev) >= 1
        assert result.hess_inv.todense().shape == (3, 3)
    near(seen[-1], [0, 0.25, 1])

    def halt(intermediate_result):
        assert intermediate_result.fun == scipy.optimize.rosen(intermediate_result.x)
        raise StopIteration

    assert boxmin.minimize(scipy.optimize.rosen, start, callback=halt).status == 99
    assert boxmin.minimize(scipy.optimize.rosen, start, options={"maxiter": 1}).status == 1

    for function, keywords in (both, {}), (value, {"fprime": gradient}), (value, {"approx_grad": True}):
        x, least, details = boxmin.fmin_l_bfgs_b(function, start, args=(Y,), bounds=BOX, m=5, factr=1e5, **keywords)
        near([*x, least, *details["grad"]], [0, 0.25, 1, 5, 2, 0, -4])
        assert details["warnflag"] == 0 and details["task"].startswith("CONVERGENCE")
        assert min(details["funcalls"], details["nit"]) >= 1


names_and_arguments()
a_solution()
options_and_statuses()
models_data_and_starts()
a_batch()
curve_fit()
in_place_of_lbfgsb()
print("passed")
