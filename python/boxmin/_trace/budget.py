"""A limit on the length of a trace. Recording an operation on one number takes a hundred times as long as doing it."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from .errors import TraceError

_left: ContextVar[Iterator[int] | None] = ContextVar("left", default=None)


@contextmanager
def at_most(operations: int) -> Iterator[None]:
    token = _left.set(iter(range(operations, 0, -1)))
    try:
        yield
    finally:
        _left.reset(token)


def spend() -> None:
    left = _left.get()
    if left is not None and not next(left, 0):
        raise TraceError("it has too many operations, as a long loop does")
