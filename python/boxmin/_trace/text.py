"""Writes a graph as declarations in the model language, with their data.

Each operation becomes one defined variable, so a part that is used twice is written once. Rearrangements leave no
trace: they are carried down to the leaves, where they pick a parameter or reorder a column of data.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._arrays import Floats
from .graph import Apply, Constant, Gather, Node, Positions, Recursion, Reduce, offsets, unwind


class Text:
    """Writes nodes as expressions of the parameters ``p[0]``, ``p[1]``, ... and of loop indices ``i0``, ``i1``, ...

    A node is always written *at* an array of positions in it. Axis ``k`` of that array is the loop ``ik``, and has
    the length 1 if the entry does not depend on that loop.
    """

    def __init__(self) -> None:
        self.declarations: list[str] = []
        self.data: dict[str, Floats] = {}
        self._arrays: dict[object, NDArray[Any]] = {}
        self._columns: dict[int, str] = {}
        self._written: dict[tuple[Node, int], str] = {}

    def entry(self, node: Node) -> str:
        """The expression for entry ``i0`` of a node, in row-major order."""
        return unwind(self._write(node, self._everywhere(node)))

    def _everywhere(self, node: Node) -> Positions:
        return self._canonical(np.arange(node.value.size))

    def _canonical(self, array: NDArray[Any]) -> NDArray[Any]:
        """The same without the loops that it does not depend on. Equal arrays become one object."""
        array = np.asarray(array)
        for axis in range(array.ndim):
            first = array.take([0], axis)
            array = first if (array == first).all() else array
        while array.shape[-1:] == (1,):
            array = array[..., 0]
        return self._arrays.setdefault((array.dtype, array.shape, array.tobytes()), array)

    def _write(self, node: Node, at: Positions) -> Recursion[str]:
        key = node, id(at)
        if key not in self._written:
            self._written[key] = yield self._write_new(node, at)
        return self._written[key]

    def _write_new(self, node: Node, at: Positions) -> Recursion[str]:
        if isinstance(node, Constant):
            return self._numbers(node.value.flat[at], at)
        if isinstance(node, Gather) and len(node.sources) == 1:
            return (yield self._write(node.sources[0], self._canonical(node.table.flat[at])))  # type: ignore[no-any-return]
        if not isinstance(node, Apply | Gather | Reduce):
            return f"p[{self._numbers(at, at)}]"
        if at.size > node.value.size:
            # Entries are read many times each, as in a convolution, so they are computed first and then looked up.
            everywhere = self._everywhere(node)
            name = self._define((yield self._write(node, everywhere)), everywhere).removesuffix("[i0]")
            return f"{name}[{self._numbers(at, at)}]"
        if isinstance(node, Gather):
            return (yield from self._choose(node, at))
        if isinstance(node, Reduce):
            length = node.source.value.shape[-1]
            term = yield self._write(node.source, self._canonical(at[..., None] * length + np.arange(length)))
            return self._define(f"{node.word} {{i{at.ndim} in 0..{length - 1}}} {term}", at)
        operands = []
        for operand in node.operands:
            operands.append((yield self._write(operand, at)))
        return self._define(node.formula.format(*operands), at)

    def _choose(self, node: Gather, at: Positions) -> Recursion[str]:
        """A branch for each source that is read."""
        positions = np.asarray(node.table.flat[at])
        firsts = offsets(node.sources)
        owners = np.asarray(np.searchsorted(firsts, positions, side="right") - 1)
        branches = []
        for owner in np.unique(owners):
            # Where the branch is not taken, any of its own entries will do.
            own = np.where(owners == owner, positions, positions[owners == owner][0]) - firsts[owner]
            branches.append((owner, (yield self._write(node.sources[owner], self._canonical(own)))))
        tests = "".join(f"if {self._numbers(owners, at)} = {owner} then {value} else " for owner, value in branches[1:])
        return self._define(tests + branches[0][1], at)

    def _define(self, formula: str, at: Positions) -> str:
        name = f"v{len(self.declarations)}"
        loops, subscripts = _loops(at)
        self.declarations.append(f"var {name}{loops} = {formula};")
        return name + subscripts

    def _numbers(self, values: Any, at: Positions) -> str:
        """A literal, or a parameter with a column of data."""
        values = np.asarray(values, np.float64).reshape(at.shape)
        if (undefined := np.isnan(values)).any():
            # Data may not hold NaN, but the side of an np.where that is not taken often does.
            return f"({self._numbers(np.where(undefined, 0, values), at)} + sqrt({self._numbers(-1 * undefined, at)}))"
        values = self._canonical(values)
        if values.ndim == 0:
            literal = repr(values.item()).removesuffix(".0").replace("inf", "Infinity")
            return f"({literal})" if literal.startswith("-") else literal
        if id(values) not in self._columns:
            name = f"d{len(self.declarations)}"
            loops, subscripts = _loops(values)
            self.declarations.append(f"param {name}{loops};")
            self.data[name] = values.squeeze()
            self._columns[id(values)] = name + subscripts
        return self._columns[id(values)]


def _loops(array: NDArray[Any]) -> tuple[str, str]:
    """The index set and the subscripts of a name that varies as the array does."""
    axes = [(f"i{axis}", length) for axis, length in enumerate(array.shape) if length > 1]
    if not axes:
        return "", ""
    ranges = ", ".join(f"{index} in 0..{length - 1}" for index, length in axes)
    return f" {{{ranges}}}", f"[{', '.join(index for index, _ in axes)}]"
