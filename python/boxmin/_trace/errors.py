"""What cannot be traced, and where the user's code asked for it."""

import sys
import traceback
from collections.abc import Callable
from types import CodeType, FrameType
from typing import Any, TypeAlias

#: Code and a line of it.
Origin: TypeAlias = tuple[CodeType, int]

LIBRARIES = frozenset(("boxmin", "numpy", "scipy"))


class TraceError(TypeError):
    """An operation that cannot be recorded."""


class ComplexOperand(TraceError):
    """A rule for real numbers has met a complex one."""


def is_users(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__", "").partition(".")[0] not in LIBRARIES


def origin() -> Origin | None:
    """The innermost line that is running outside the libraries."""
    frame: FrameType | None = sys._getframe(2)
    while frame is not None and not is_users(frame):
        frame = frame.f_back
    return None if frame is None else (frame.f_code, frame.f_lineno)


def explain(error: Exception, run: Callable[[], object]) -> str:
    """Names the operation that failed in `run`, and the line of the user's code that asked for it."""
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, TraceError):
        cause = cause.__cause__ or cause.__context__
    reason = str(cause or error) or f"it raises {type(error).__name__} on a stand-in for an array"
    frames = list(traceback.walk_tb(error.__traceback__))
    last = max((number for number, (frame, _) in enumerate(frames) if is_users(frame)), default=None)
    if last is None:
        return reason
    # Decorators and NumPy's operators do not have the names of their functions.
    inner = (
        frame for frame, _ in frames[last + 1 :] if frame.f_code.co_name not in ("wrapper", "__ua_function__", "func")
    )
    called = next(inner, None)
    module = "boxmin" if called is None else called.f_globals["__name__"]
    if called is not None and not module.startswith("boxmin"):
        reason = f"in {module.partition('._')[0]}.{called.f_code.co_name}, {reason}"
    elif cause is not None and (builtin := _failing_builtin(run)):
        reason = f"in {builtin}, {reason}"
    frame, line = frames[last]
    place = traceback.format_list([(frame.f_code.co_filename, line, frame.f_code.co_name, None)])
    return f"{reason}\n{''.join(place)}".rstrip()


def _failing_builtin(run: Callable[[], object]) -> str | None:
    """A function in C, such as `math.exp`, leaves no frame in a traceback. Only a profiler sees it fail."""
    failures = []

    def note(frame: FrameType, event: str, callee: Any) -> None:
        if event == "c_exception" and is_users(frame) and getattr(callee, "__module__", None):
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
