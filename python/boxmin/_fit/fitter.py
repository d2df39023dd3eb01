"""Fits a chunk of curves by the trace, holds the results against the function itself, and calls that where needed."""

import math
import time
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np

from .. import _core
from .._arrays import Box, Floats
from .._batch import STATUSES
from .._progress import Request
from .agreement import doubted
from .compiled import Compiled
from .curves import points
from .direct import Curve
from .function import Function
from .losses import Loss, Robust, Squares
from .parameters import Options

Fields = dict[str, Any]

#: A fit has run away if it has taken so many steps, and a parameter has grown by this factor. It gets so many starts.
RUNAWAY_STEPS = 200
RUNAWAY_GROWTH = 1e3
RESTARTS = 8


@cache
def record(count: int) -> np.dtype[np.void]:
    """The results of one curve, for so many parameters."""
    fields: list[Any] = [("status", STATUSES.dtype), ("objective", float), ("iterations", np.int64)]
    fields += [("singular", bool), ("on_bound", bool), ("traced", bool)]
    return np.dtype([*fields, ("x", float, (count,)), ("covariance", float, (count, count))], align=True)


@dataclass(frozen=True, eq=False)
class Fitter:
    """What all curves share. It is pickled to reach a Dask worker."""

    function: Function
    loss: Loss
    parameter_count: int
    is_single: bool
    #: Those of ``p0``, ``lower``, ``upper`` and ``scale`` that are the same for all.
    shared: dict[str, Floats]
    omits_nan: bool
    #: None if the function cannot be traced.
    compiled: Compiled | None
    options: Options
    #: "scaled" by the misfit, "unscaled", or None if it is not wanted.
    covariance: Any
    #: When the time limit began to run, if there is one.
    began: float | None = None

    def fit(self, given: dict[str, Floats], request: Request | None = None) -> Fields:
        """`given` has a row for each curve in each array, and so do the results."""
        rows = points(self.function, given, self.shared.get("scale"), self.omits_nan)
        found = self._by_trace(rows, request) if self.compiled else self._unsolved(len(rows["y"]))
        redone = (
            doubted(partial(self.curve, rows), self.loss, rows["y"], found) if self.compiled else range(len(rows["y"]))
        )
        if self.compiled and self.is_single and not redone and found["status"][0] == "stalled":
            # That would be an error. Direct calls can go on along a kink, and prove a minimum there.
            rows["p0"], redone = found["x"].copy(), [0]
        for row in redone:
            self._by_calls(rows, row, found)
            if request:
                request[0]([row + 1], None)
        if self.covariance:
            self._finish_covariance(rows, found, redone)
        return found

    def curve(self, rows: dict[str, Floats], row: int) -> Curve:
        own = self.shared | {name: array[row] for name, array in rows.items()}
        xdata = own.get("xdata", self.function.xdata)
        return Curve(self.function, xdata, own["y"], own.get("scale"), own["p0"], Box(own["lower"], own["upper"]))

    def _options(self) -> Options:
        """With the time that is left."""
        limit = self.options.solver.get("time_limit")
        if self.began is None or not isinstance(limit, float | int) or limit < 0:
            return self.options
        left = max(self.began + limit - time.monotonic(), 0)
        return self.options._replace(solver=self.options.solver | {"time_limit": left})

    def _unsolved(self, count: int) -> Fields:
        kind = record(self.parameter_count)
        fields = {name: np.empty((count, *kind[name].shape), kind[name].base) for name in kind.names or ()}
        return fields | {"evaluations": 0}

    def _by_trace(self, rows: dict[str, Floats], request: Request | None) -> Fields:
        assert self.compiled
        found = self.compiled.solve(self.shared | rows, self.covariance and "unscaled", self._options().solver, request)
        found["traced"] = ~np.zeros(len(found["x"]), bool)
        if self.options.solver.get("starts") is None:
            self._restart_runaways(rows, found)
        return found

    def _restart_runaways(self, rows: dict[str, Floats], found: Fields) -> None:
        """A fit may follow a valley for ever, as ``a exp(-k x) + c`` does towards a straight line. Other starts may
        find a minimum."""
        assert self.compiled
        (slow,) = (found["iterations"] >= RUNAWAY_STEPS).nonzero()
        if not slow.size:
            return
        starts = np.broadcast_to((self.shared | rows)["p0"], found["x"].shape)[slow]
        growth = np.abs(found["x"][slow]) / np.where(starts == 0, 1, np.abs(starts))
        runaways = slow[(growth >= RUNAWAY_GROWTH).any(axis=1) & (found["status"][slow] == "converged")]
        if runaways.size:
            arrays = self.shared | {name: array[runaways] for name, array in rows.items()}
            options = self._options().solver | {"starts": RESTARTS}
            again = self.compiled.solve(arrays, self.covariance and "unscaled", options, None)
            found["evaluations"] += again.pop("evaluations")
            is_better = (again["status"] == "converged") & (again["objective"] < found["objective"][runaways])
            for name in again.keys() & set(record(0).names or ()):
                found[name][runaways[is_better]] = again[name][is_better]

    def _by_calls(self, rows: dict[str, Floats], row: int, found: Fields) -> None:
        curve = self.curve(rows, row)
        fields = curve.fit(self.loss, self._options())
        status = STATUSES[fields["status"]]
        if status == "invalid":
            fields |= {"x": np.nan, "objective": np.nan, "covariance": np.nan, "singular": False, "on_bound": False}
        for name in "x", "objective", "iterations", "singular", "on_bound":
            found[name][row] = fields[name]
        found["status"][row], found["traced"][row] = status, False
        found["evaluations"] += fields["evaluations"]
        if self.covariance:
            found["covariance"][row].flat = fields["covariance"]

    def _finish_covariance(self, rows: dict[str, Floats], found: Fields, redone: Iterable[int]) -> None:
        """The solver's covariance is not that of a robust loss, and it has none for many parameters."""
        is_small = self.parameter_count <= _core.MAX_LM_VARIABLES
        if self.compiled and is_small and isinstance(self.loss, Robust):
            found |= self.compiled.linearise(self.shared | rows, found["x"], self.options.solver.get("threads"))
            found["covariance"][np.isnan(found["objective"])] = np.nan
        for row in redone if is_small else range(len(rows["y"])):
            if math.isfinite(found["objective"][row]) and (found["traced"][row] or not isinstance(self.loss, Squares)):
                fields = self.curve(rows, row).linearise(self.loss, found["x"][row])
                found["covariance"][row].flat = fields["covariance"]
                found["singular"][row] = fields["singular"]
        if self.covariance == "scaled":
            _scale(found["covariance"], found["objective"], self.shared | rows)


def _scale(covariance: Floats, objective: Floats, arrays: dict[str, Floats]) -> None:
    """Multiplies by the misfit for each degree of freedom. What is fixed or undetermined stays so."""
    point_count = _count(arrays["scale"]) if "scale" in arrays else arrays["y"].shape[-1]
    freedom = point_count - _count(arrays["lower"] < arrays["upper"])
    if len(objective) == 1 and isinstance(freedom, int) and freedom > 0 and objective[0] > 0:
        covariance *= objective[0] / freedom
        return
    factors = objective / freedom
    if ((factors > 0) & (factors < np.inf)).all():
        covariance *= factors[:, None, None]
        return
    is_scaled = np.isfinite(covariance) & (covariance != 0)
    np.multiply(covariance, factors[:, None, None], out=covariance, where=is_scaled)
    covariance[is_scaled & np.reshape(freedom <= 0, (-1, 1, 1))] = np.inf


def _count(array: Any) -> Any:
    """Of the entries that are not 0, in each row."""
    return int(np.count_nonzero(array)) if array.ndim == 1 else np.count_nonzero(array, axis=-1)
