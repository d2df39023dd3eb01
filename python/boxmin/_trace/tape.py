"""A graph as a list of steps, which the extension reads and which can be pickled."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._arrays import Floats, Shape, floats
from .graph import MAX_COPIED, Node, broadcast

#: So many of their entries tell most arrays apart.
SAMPLE = 64


class Bounded(NamedTuple):
    """An array with its lower and upper sides, which broadcast against it."""

    values: Node
    lower: Node
    upper: Node


class Step(NamedTuple):
    """A node, with the numbers of earlier steps for its operands."""

    kind: str
    shape: Shape
    operands: list[int]
    detail: Any
    origin: str | None


class Tape(NamedTuple):
    steps: list[Step]
    #: The numbers of the steps that make a problem: the objective, the starts by name, and the constraints.
    roots: tuple[Any, ...] | None = None

    @classmethod
    def of_array(cls, node: Node) -> "Tape":
        return cls(_record([node])[0])

    @classmethod
    def of_problem(cls, objective: Node, starts: Mapping[str, Bounded], constraints: Sequence[Bounded] = ()) -> "Tape":
        """The variables lie end to end in the order of `starts`."""
        arrays = [[broadcast(node, own.values.shape) for node in own] for own in (*starts.values(), *constraints)]
        steps, numbers = _record([objective, *(node for nodes in arrays for node in nodes)])
        numbered = [tuple(numbers[node] for node in nodes) for nodes in arrays]
        return cls(steps, (numbers[objective], list(zip(starts, numbered, strict=False)), numbered[len(starts) :]))

    def data_names(self) -> set[str]:
        return {step.detail for step in self.steps if step.kind == "data"}

    @staticmethod
    def detached(tapes: Sequence["Tape"], made: Iterable[tuple[Floats, Floats]] = ()) -> list["Tape"]:
        """The same with one copy, between them, of each array that they borrow. Some copies may be `made`."""
        copies: dict[tuple[int, int], Any] = {
            (array.ctypes.data, array.nbytes): copy.reshape(-1) for array, copy in made if copy.flags.c_contiguous
        }

        def detach(step: Step) -> Step:
            is_borrowed = step.kind == "constant" and step.detail.size > MAX_COPIED
            if not is_borrowed and not (isinstance(step.detail, np.ndarray) and not step.detail.flags.aligned):
                return step
            key = step.detail.ctypes.data, step.detail.nbytes
            if key not in copies:
                copies[key] = step.detail.copy()
            return step._replace(detail=copies[key])

        return [tape._replace(steps=[detach(step) for step in tape.steps]) for tape in tapes]

    def evaluate(self, x: Floats, data: Mapping[str, Any] | None = None) -> Floats:
        """The last array, as the compiled program computes it from these variables and this data."""
        arrays = {name: floats(data[name], f"the data for `{name}`") for name in self.data_names()} if data else {}
        given: dict[str, Any] = {name: (array.shape, array.reshape(-1), None) for name, array in arrays.items()}
        return _core.Model.from_tape(*self).with_data(given).evaluate(x).reshape(self.steps[-1].shape)


def _record(roots: Sequence[Node]) -> tuple[list[Step], dict[Node, int]]:
    """Operands come first. Nothing recurses, since a loop in the function makes a graph as deep as it is long."""
    steps: list[Step] = []
    numbers: dict[Node, int] = {}
    # What the function has computed twice, as in `(A @ x - b) @ (A @ x - b)`, is one step.
    alike: defaultdict[Hashable, list[int]] = defaultdict(list)
    pending = [(root, False) for root in reversed(roots)]
    while pending:
        node, has_operands = pending.pop()
        if node in numbers:
            continue
        if not has_operands and node.operands:
            pending.append((node, True))
            pending += [(operand, False) for operand in reversed(node.operands)]
            continue
        operands = [numbers[operand] for operand in node.operands]
        detail = node.detail[:, 0].tolist() if node.kind == "join" else node.detail
        candidates = alike[node.kind, node.shape, tuple(operands), _outline(detail)]
        same = (number for number in candidates if _is_same(steps[number].detail, detail))
        numbers[node] = next(same, len(steps))
        if numbers[node] == len(steps):
            candidates.append(len(steps))
            origin = node.origin and f"{node.origin[0].co_filename}, line {node.origin[1]}"
            steps.append(Step(node.kind, node.shape, operands, detail, origin))
    return steps, numbers


def _outline(detail: Any) -> Hashable:
    """All of a detail but an array, of which it is a sample."""
    return detail[:: 1 + detail.size // SAMPLE].tobytes() if isinstance(detail, np.ndarray) else repr(detail)


def _is_same(first: Any, second: Any) -> bool:
    """For two details with the same outline."""
    if not isinstance(first, np.ndarray):
        return True
    return first.size == second.size and (
        first.ctypes.data == second.ctypes.data or np.array_equal(first, second, equal_nan=True)
    )
