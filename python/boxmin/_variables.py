"""The variables of an objective that is a function: one array or a dictionary of them, with their start and bounds."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._arrays import Floats, Shape, broadcast, floats
from ._solution import Solution, by_name

#: The trace is checked this share away from the start, whose zeros and equal entries could hide a difference.
TRIAL_SHIFT = 1e-3
#: The size that stands for that of a variable which starts at 0.
TRIAL_SIZE = 10.0
#: The trial point is made so many entries at a time, which needs no memory to speak of.
TRIAL_CHUNK = 1 << 14


@dataclass(frozen=True)
class Variables:
    """Each dictionary has an entry for each array, in the order in which they lie end to end."""

    start: dict[str, Floats]
    #: Each side broadcasts against the start.
    sides: dict[str, tuple[Floats, Floats]]
    #: Whether the function takes the one array "x", and not a dictionary.
    is_array: bool

    @classmethod
    def read(cls, start: Any, bounds: Any) -> "Variables":
        if isinstance(start, Solution):
            start = start["x"] if list(start.variables) == ["x"] else start.variables
        if start is None:
            raise ValueError(
                "a function needs start=, an array or a dictionary of arrays, which it is then called with"
            )
        is_array = not isinstance(start, Mapping)
        arrays = {}
        for name, value in ({"x": start} if is_array else start).items():
            if not isinstance(name, str):
                raise ValueError(f"the keys of start must be strings, but one is {name!r}")
            arrays[name] = floats(value, "start" if is_array else f"the start of `{name}`")
            if arrays[name].size == 0:
                raise ValueError(f"the start of `{name}` is empty")
        if not arrays:
            raise ValueError("start must hold at least one array")
        return cls(arrays, _read_bounds(bounds, arrays), is_array)

    @property
    def layout(self) -> list[tuple[str, Shape]]:
        return [(name, array.shape) for name, array in self.start.items()]

    def is_resized_by(self, start: Any) -> bool:
        """Whether a start is that of a problem of another size."""
        parts = start if isinstance(start, Mapping) else {"x": start}
        return parts.keys() == self.start.keys() and any(
            np.ndim(part) == self.start[name].ndim > 0
            and any(new not in (1, old) for new, old in zip(np.shape(part), self.start[name].shape, strict=True))
            for name, part in parts.items()
        )

    def arrays(self) -> list[Floats]:
        return [*self.start.values(), *(side for sides in self.sides.values() for side in sides)]

    def copied(self) -> "Variables":
        sides = {name: (_copied(lower), _copied(upper)) for name, (lower, upper) in self.sides.items()}
        return Variables({name: _copied(array) for name, array in self.start.items()}, sides, self.is_array)

    def argument(self, parts: dict[str, Any]) -> Any:
        """What the function is called with."""
        return parts["x"] if self.is_array else parts

    def unpack(self, x: Floats) -> Any:
        """The same, from every variable end to end."""
        return self.argument(by_name(x, self.layout))

    def trial_point(self) -> Floats:
        """A point in the box near the start, with no pattern. It is the same each time."""
        point = np.empty(sum(array.size for array in self.start.values()))
        shares = TRIAL_SHIFT * np.random.default_rng(0).uniform(0.5, 1, min(point.size, 2 * TRIAL_CHUNK))
        offset = 0
        for name, start in self.start.items():
            arrays = [start, *self.sides[name]]
            flags: Any = ["external_loop", "buffered"]
            with np.errstate(all="ignore"):
                for x, lower, upper in np.nditer(arrays, flags, order="C", buffersize=TRIAL_CHUNK):
                    x = np.clip(x, lower, upper)
                    step = np.where(x == 0, TRIAL_SIZE, np.abs(x)) * shares[offset % TRIAL_CHUNK :][: x.size]
                    point[offset : offset + x.size] = np.maximum(np.where(x + step <= upper, x + step, x - step), lower)
                    offset += x.size
        return point


def _copied(array: Floats) -> Floats:
    """One number stands for an array that has no other."""
    return np.broadcast_to(array.flat[0], array.shape) if array.min() == array.max() else array.copy()


def _read_bounds(bounds: Any, start: dict[str, Floats]) -> dict[str, tuple[Floats, Floats]]:
    """From ``(lower, upper)``, where a side may be a dictionary; from such pairs by name; or from a `Bounds`."""
    if isinstance(bounds, Mapping):
        pairs = {name: _pair(pair, f"the bounds of `{name}`") for name, pair in bounds.items()}
        sides = [{name: pair[side] for name, pair in pairs.items()} for side in (0, 1)]
    else:
        sides = list(_pair(bounds, "bounds"))
        if sum(array.size for array in start.values()) == 2 and _may_be_pairs(bounds, *sides):
            raise ValueError(
                "bounds must be (lower, upper), and not a pair for each variable; if they are, pass two arrays"
            )
    lower, upper = (_read_side(side, absent, start) for side, absent in zip(sides, (-np.inf, np.inf), strict=True))
    return {name: (lower[name], upper[name]) for name in start}


def _may_be_pairs(bounds: Any, first: Any, second: Any) -> bool:
    """For two variables, whether these look like the pairs of SciPy's `minimize`."""
    if not all(isinstance(own, list | tuple) and len(own) == 2 for own in (first, second)):
        return False
    if None in (*first, *second) or (isinstance(bounds, list) and isinstance(first, tuple)):
        return True
    return bool(first[0] < first[1] and second[0] < second[1] and np.any(np.greater_equal(first, second)))


def _pair(bounds: Any, what: str) -> tuple[Any, Any]:
    if hasattr(bounds, "lb"):
        return bounds.lb, bounds.ub
    try:
        lower, upper = (None, None) if bounds is None else bounds
    except (TypeError, ValueError):
        raise ValueError(f"{what} must be (lower, upper), and not a pair for each variable") from None
    return lower, upper


def _read_side(side: Any, absent: float, start: dict[str, Floats]) -> dict[str, Floats]:
    if not isinstance(side, Mapping):
        flat = None if side is None else floats(side, "a bound")
        if flat is not None and flat.shape == (sum(array.size for array in start.values()),):
            side = by_name(flat, [(name, array.shape) for name, array in start.items()])
        else:
            side = dict.fromkeys(start, flat)
    for name in side.keys() - start.keys():
        raise ValueError(f"bounds names `{name}`, which is not in start")
    arrays = {}
    for name, own in start.items():
        what = f"a bound of `{name}`"
        array = floats(absent if side.get(name) is None else side[name], what)
        arrays[name] = array.reshape(()) if math.prod(array.shape) == 1 else array
        broadcast(arrays[name], own.shape, what)
    return arrays
