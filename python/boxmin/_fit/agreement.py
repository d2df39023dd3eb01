"""Finds the curves at whose solutions the trace is not the function."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Floats
from .._trace import TRACE_TOLERANCE
from .direct import Curve
from .losses import Loss, Poisson

#: So many solutions of each kind are checked, besides those with the least and the greatest value of each parameter.
SAMPLE = 16
#: A share of each parameter that moves the function by more than its rounding, and by no more than its slope says.
NUDGE = 1e-8


def doubted(curve: Callable[[int], Curve], loss: Loss, y: Floats, found: dict[str, Any]) -> list[int]:
    """A call of the function takes longer than a traced fit, so all are checked only if one of a sample fails."""
    rows = range(len(y))
    if len(y) > SAMPLE and all(_agrees(curve(row), loss, found, row) for row in _sample(y, found)):
        return []
    return [row for row in rows if not _agrees(curve(row), loss, found, row)]


def _sample(y: Floats, found: dict[str, Any]) -> set[int]:
    """A hidden branch lies beyond some value of a parameter, so the extremes are the likeliest to meet it."""
    is_solved = np.isfinite(found["objective"])
    solved, unsolved = np.flatnonzero(is_solved), np.flatnonzero(~is_solved)
    kinds = solved, unsolved[np.isfinite(y[unsolved]).all(axis=1)], np.flatnonzero(found["singular"])
    sample = [row for rows in kinds for row in rows[:: len(rows) // SAMPLE + 1]]
    if len(solved):
        x = found["x"][solved] if len(unsolved) else found["x"]
        sample += [*solved[x.argmin(axis=0)], *solved[x.argmax(axis=0)]]
    return set(sample)


def _agrees(curve: Curve, loss: Loss, found: dict[str, Any], row: int) -> bool:
    def norm(parameters: Floats) -> float:
        residuals = curve.residuals(loss, parameters)
        return math.sqrt(residuals @ residuals)

    objective = found["objective"][row]
    if math.isnan(objective):
        # The function may have a value where the trace has none, or has no finite slope.
        is_inside = ((curve.box.lower <= curve.start) & (curve.start <= curve.box.upper)).all()
        return bool(found["status"][row] != "invalid" or not is_inside or not math.isfinite(norm(curve.start)))
    x = found["x"][row]
    own = norm(x)
    if found["singular"][row]:
        # A parameter that starts on a kink with no slope, as ``abs(a)`` has at 0, never moves.
        steps = np.diag(_nudge(curve, x))[x == curve.start]
        if any(
            norm(curve.moved(x, step)) < own * (1 - NUDGE**1.5) - NUDGE**1.5 * np.abs(curve.y).max() for step in steps
        ):
            return False
    difference = abs(own - math.sqrt(max(objective, 0.0)))
    if difference <= TRACE_TOLERANCE * own:
        return True
    data = np.sqrt(curve.y) if isinstance(loss, Poisson) else curve.y
    if difference <= TRACE_TOLERANCE * np.linalg.norm(data if curve.scale is None else data * curve.scale):
        return True
    # The residuals of an exact fit to no data are all rounding.
    return difference <= abs(norm(curve.moved(x, _nudge(curve, x) * np.sqrt(np.arange(1, x.size + 1)))) - own)


def _nudge(curve: Curve, x: Floats) -> Floats:
    sizes = np.abs(x) + np.abs(curve.start)
    return NUDGE * np.where(sizes > 0, sizes, 1)
