"""What a user sees of a solve while it runs: a line of progress, and the argument of a callback."""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from ._arrays import Floats
from ._solution import Layout, by_name

#: What the extension is to call, and how many seconds apart. None asks for each iteration with its point.
Request: TypeAlias = tuple[Callable[..., bool], float | None]

#: The line is redrawn this often in a terminal or a notebook. A file gets a new line, and less often.
REDRAW_SECONDS = 0.1
FILE_SECONDS = 5.0


@dataclass(frozen=True, repr=False, eq=False)
class Iteration:
    """The state of a solve after one iteration. ``iteration["name"]`` is a variable, in its own shape."""

    iterations: int
    evaluations: int
    #: This and the next two are as for a `Solution`, but in the arithmetic of the device.
    objective: float
    optimality: float
    infeasibility: float
    seconds: float
    x: Floats
    variables: dict[str, Floats]

    def __getitem__(self, name: str) -> Floats:
        return self.variables[name]

    def __repr__(self) -> str:
        return f"<boxmin.Iteration {self.iterations}: objective {self.objective:.9g}, optimality {self.optimality:.1e}>"


class Line:
    """One line on standard error, which is redrawn in place where that can be done."""

    def __init__(self) -> None:
        # A notebook shows standard error as a warning, and takes a carriage return on standard output.
        is_notebook = type(sys.stdout).__module__.startswith("ipykernel")
        self._stream = sys.stdout if is_notebook else sys.stderr
        self._redraws = is_notebook or self._stream.isatty()
        self._width = 0
        self._began = time.monotonic()
        self._due = 0.0
        self.interval = REDRAW_SECONDS if self._redraws else FILE_SECONDS

    def show(self, text: str, seconds: float) -> None:
        if seconds >= self._due:
            self._due = seconds + self.interval
            self._write(f"{text}, {seconds:.1f} s", "" if self._redraws else "\n")

    def counting(self, count: int, first: int = 0) -> Request:
        """Shows how many of a batch's instances are done, of which so many were before."""

        def show(numbers: list[float], _: None) -> bool:
            self.show(f"{first + numbers[0]:,.0f} of {count:,} instances", time.monotonic() - self._began)
            return True

        return show, self.interval

    def finish(self, text: str) -> None:
        self._write(text, "\n")

    def _write(self, text: str, end: str) -> None:
        print(f"\r{text:{self._width}}" if self._redraws else text, end=end, file=self._stream, flush=True)
        self._width = len(text)


class Observer:
    """Gets the iterations of a solve from the extension, and says whether to go on."""

    def __init__(self, line: Line | None, callback: Callable[[Iteration], object] | None, layout: Layout) -> None:
        self._line = line
        self._callback = callback
        self._layout = layout

    def request(self) -> Request | None:
        if self._callback is not None:
            return self._observe, None
        return None if self._line is None else (self._observe, self._line.interval)

    def _observe(self, record: list[float], x: Any) -> bool:
        iterations, evaluations, objective, optimality, infeasibility, seconds = record
        if self._line is not None:
            text = f"iteration {iterations:.0f}: objective {objective:.9g}, optimality {optimality:.1e}"
            self._line.show(text + f", infeasibility {infeasibility:.1e}" * bool(infeasibility), seconds)
        if self._callback is None:
            return True
        measures = objective, optimality, infeasibility, seconds
        try:
            answer = self._callback(
                Iteration(int(iterations), int(evaluations), *measures, x, by_name(x, self._layout))
            )
        except StopIteration:
            return False
        # Whatever else a callback happens to return, such as what it has plotted, is no request to stop.
        return not (isinstance(answer, bool | np.bool_) and answer)
