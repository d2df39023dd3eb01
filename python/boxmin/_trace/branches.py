"""Traces through `if` and `while`, by running the function once for each way that its tests can turn out."""

from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any

import numpy as np

from .errors import TraceError
from .graph import Node
from .interception import is_intercepting
from .traced import Traced, apply, rule, traced

#: The program computes every path and then selects, so with more than these it would be slower than the function.
MAX_PATHS = 32
#: Two tests are taken for the same if they are alike to this depth, and read the same arrays there.
COMPARED_DEPTH = 8


class _Path:
    """One run. It takes the `planned` turns, and is then true at every new test."""

    def __init__(self, planned: list[bool]) -> None:
        self.planned = planned
        self.tests: list[Traced] = []
        self.turns: dict[Hashable, bool] = {}

    def decide(self, test: Traced) -> bool:
        key = _identity(test.node, COMPARED_DEPTH)
        if key not in self.turns:
            number = len(self.tests)
            if number == MAX_PATHS:
                raise _too_many()
            self.tests.append(test)
            self.turns[key] = self.planned[number] if number < len(self.planned) else True
        return self.turns[key]


_path: ContextVar[_Path | None] = ContextVar("path", default=None)


def _identity(node: Node, depth: int) -> Hashable:
    if not depth or node.kind not in ("apply", "number", "view", "reshape"):
        return node
    operands = tuple(_identity(operand, depth - 1) for operand in node.operands)
    return node.kind, node.shape, tuple(node.detail) if node.kind == "view" else node.detail, operands


def _too_many() -> TraceError:
    return TraceError(
        f"its truth tests (`if`, `while`, `and`, `or`) on variables make more than {MAX_PATHS} paths; use np.where"
    )


def _usual(node: Node) -> bool | None:
    """How a test turns out for nearly all values of the variables, if it is one of equality.

    The other path is not traced. It would have no slope by the variable that it pins, and so would hold it for ever.
    """
    if not node.is_boolean or not node.varies:
        return True if node.varies else None
    if node.kind in ("view", "reshape", "reduce", "join", "gather") or node.detail in ("logical_and", "logical_or"):
        outcomes = {_usual(operand) for operand in node.operands}
        return outcomes.pop() if len(outcomes) == 1 else None
    if node.detail not in ("equal", "not_equal") or node.operands[0] is node.operands[1]:
        return None
    first, second = node.operands
    differs = _usual(first) if first.is_boolean and second.kind == "number" and not second.detail else None
    if not (first.is_boolean or second.is_boolean):
        differs = True
    return None if differs is None else differs == (node.detail == "not_equal")


@rule(bool)
def _decide(test: Traced) -> bool:
    usual = _usual(test.node)
    path = _path.get()
    # A function may remember the stand-ins of an earlier trace, and compare its arguments with them.
    if usual is not None and (path is not None or not is_intercepting()):
        return usual
    if path is None:
        raise TraceError(
            "a truth test (`if`, `while`, `and`, `or`, `min`, `max`) depends on a variable; "
            "use np.where, np.minimum or np.maximum"
        )
    return path.decide(test)


def explore(run: Callable[[], Any]) -> Traced:
    """What `run` returns, selected among its paths. A path on which it raises an error of its own gives NaN."""
    errors: list[Exception] = []
    count = 0

    def follow(planned: list[bool]) -> Traced:
        nonlocal count
        count += 1
        path = _Path(planned)
        token = _path.set(path)
        try:
            result = traced(run())
        except (ValueError, ArithmeticError, AssertionError, RuntimeError) as error:
            if not path.tests or isinstance(error.__cause__ or error.__context__, TraceError):
                raise
            errors.append(error)
            result = traced(np.nan)
        finally:
            _path.reset(token)
        for number in reversed(range(len(planned), len(path.tests))):
            if count == MAX_PATHS:
                raise _too_many()
            other = follow(planned + [True] * (number - len(planned)) + [False])
            result = apply("where", path.tests[number], result, other)
        return result

    result = follow([])
    if len(errors) == count:
        raise errors[0]
    return result
