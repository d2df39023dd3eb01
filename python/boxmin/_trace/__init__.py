"""Translates an ordinary NumPy function to a program, by tracing it.

The function is called once on `traced` stand-ins. Operators, NumPy's own dispatch and `interception` hand what it does
to them to the `rules`, which record a `graph` of whole arrays. That goes to the array builder as a `tape`. Whatever
does not depend on a stand-in is computed by NumPy as usual, and becomes a constant.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .._arrays import Shape
from . import rules  # noqa: F401 (it registers them)
from .branches import explore
from .errors import TraceError, explain
from .graph import Node, typed
from .interception import intercepting
from .names import with_traced_names
from .tape import Bounded, Tape
from .traced import Traced, lift

__all__ = [
    "OTHER_VALUES",
    "TRACE_TOLERANCE",
    "Bounded",
    "Tape",
    "TraceError",
    "Traced",
    "data",
    "lift",
    "record",
    "record_paths",
    "variables",
]

T = TypeVar("T")

#: How far a trace may differ from a plain call, as a share of the largest value. It allows for data in float32.
TRACE_TOLERANCE = 1e-6

OTHER_VALUES = (
    "it gives other values when traced than when called. It may be random, keep state, catch an error, test a type or "
    "an equality, or write into an array that it reads under another name (out=, +=, a view)."
)


def variables(shape: Shape, offset: int = 0) -> Traced:
    """The stand-in for an array of variables, which begins at this position among them all."""
    return Traced(Node("variables", shape, detail=offset))


def data(name: str, shape: Shape, is_boolean: bool = False) -> Traced:
    """The stand-in for an array that gets its values when the problem is solved."""
    return Traced(typed(Node("data", shape, detail=name), is_boolean))


def record(function: Callable[[], T]) -> T:
    """Calls a function that works on stand-ins. It has worked on plain arrays, so any error is one of tracing."""
    with intercepting(), np.errstate(all="ignore"):
        try:
            return function()
        except Exception as error:
            raise TraceError(f"f cannot be traced: {explain(error, function)}") from error


def record_paths(function: Callable[..., Any], call: Callable[[Callable[..., Any]], Any]) -> Traced:
    """Records ``call(function)``, for a function that may branch on its stand-ins or give them to `math` or `float`."""
    return record(lambda: explore(partial(call, with_traced_names(function))))
