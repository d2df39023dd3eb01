"""Translates an ordinary NumPy function to the model language, by tracing it.

The function is called once on `traced` stand-ins for its parameters. What it does to them, by operators or by the
NumPy `functions` that have a rule, is recorded as a `graph` of whole arrays, which `text` writes out. Whatever does
not depend on a parameter is computed by NumPy as usual, and becomes data.
"""

import sys
import traceback
from collections.abc import Callable
from types import FrameType
from typing import Any

import numpy as np

from .._arrays import Floats
from . import functions  # noqa: F401 (it registers the rules)
from .graph import Parameters
from .text import Text
from .traced import Traced, TraceError, lift

__all__ = ["Text", "Traced", "trace"]

#: How far a trace may differ from a plain call, as a share of the largest value. It allows for data in float32.
TRACE_TOLERANCE = 1e-6


def trace(function: Callable[..., Any], point: Floats) -> Traced:
    """The result of ``function(*parameters)``. The trace is checked against a plain call at `point`."""

    def run() -> Traced:
        return Traced(lift(function(*Traced(Parameters(point)))))

    with np.errstate(all="ignore"):
        # The function's own mistakes pass through from here, so a later failure is one of tracing.
        expected = np.array(function(*point))
        if expected.dtype.kind not in "biuf":
            raise TypeError(f"f must return real numbers, not {expected.dtype}")
        try:
            result = run()
        except Exception as error:
            raise TypeError(_explain(error, run)) from error
        finite = expected[np.isfinite(expected)].astype(float)
        tolerance = TRACE_TOLERANCE * np.abs(finite).max(initial=0.0)
        is_same = result.shape == expected.shape and np.allclose(
            result.node.value, expected, 0, tolerance, equal_nan=True
        )
    if not is_same:
        raise TypeError(
            "f cannot be traced: it gives other values when traced than when called. It may be random, keep state, "
            "or write into an array that it reads under another name (out=, +=, a view)."
        )
    return result


def _explain(error: Exception, run: Callable[[], object]) -> str:
    """Names the operation that failed, and the line of the user's code that asked for it."""
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, TraceError):
        cause = cause.__cause__ or cause.__context__
    reason = str(cause or error)
    if cause is not None and (builtin := _failing_builtin(run)):
        reason = f"in {builtin}, {reason}"
    frames = [
        (frame.f_code, line)
        for frame, line in traceback.walk_tb(error.__traceback__)
        if frame.f_globals.get("__name__", "").split(".")[0] not in ("boxmin", "numpy", "scipy")
    ]
    places = [(code.co_filename, line, code.co_name, None) for code, line in frames[-1:]]
    return f"f cannot be traced: {reason}\n{''.join(traceback.format_list(places))}".rstrip()


def _failing_builtin(run: Callable[[], object]) -> str | None:
    """A function in C, such as `math.exp`, leaves no frame in a traceback. Only a profiler sees it fail."""
    failures = []

    def note(_: FrameType, event: str, callee: Any) -> None:
        if event == "c_exception" and getattr(callee, "__module__", None) and callee is not getattr:
            failures.append(f"{callee.__module__}.{callee.__name__}".removeprefix("builtins."))

    if sys.getprofile() is not None:
        return None
    sys.setprofile(note)
    try:
        run()
    except Exception:
        return failures[-1] if failures else None
    finally:
        sys.setprofile(None)
    return None
