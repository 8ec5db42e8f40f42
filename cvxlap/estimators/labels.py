"""Matching the labels in the data to a graph's nodes, and arrays that are indexed by those labels."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from datetime import date, datetime, time
from functools import cached_property
from typing import Any

import numpy as np

from cvxlap import ModelError
from cvxlap.stored import Stored


class Labels(Stored):
    """A graph's nodes, in order."""

    _stored_as = "labels"
    _not_stored = ("_positions",)

    def __init__(self, nodes: list[Hashable]) -> None:
        self.nodes = nodes

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        return {_key(node): position for position, node in enumerate(self.nodes)}

    def find(self, label: Any) -> int | None:
        try:
            position = self._positions.get(label)  # Most labels need no respelling, which is slow.
            return self._positions.get(_key(label)) if position is None else position
        except TypeError:
            return None

    def locate(self, columns: Sequence[Sequence[Any]]) -> np.ndarray:
        """The position of each row's node. Several columns name a node that is a tuple."""
        labels = columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))
        positions = list(map(self.find, labels))
        if None in positions:
            row = positions.index(None)
            start = f"Row {row} of X has the stratum {_show(labels[row])}"
            if any(_is_missing(column[row]) for column in columns):
                raise ModelError(f"{start}, with a missing value. Fill it in, or drop the row.")
            raise ModelError(
                f"{start}, which is not in the graph. Its nodes are {self.show(range(len(self.nodes)))}. "
                "Add the node to the graph, or drop the row."
            )
        return np.array(positions, np.intp)

    def show(self, positions: Sequence[int] | np.ndarray) -> str:
        shown = ", ".join(_show(self.nodes[position]) for position in positions[:5])
        return shown + (f" and {len(positions) - 5} more" if len(positions) > 5 else "")


class ByNode(Stored, Mapping[Hashable, Any]):
    """Each node's value. `numpy.asarray` stacks them in the nodes' order."""

    _stored_as = "values by node"

    def __init__(self, labels: Labels, stacked: np.ndarray) -> None:
        self._labels, self._stacked = labels, stacked

    def __getitem__(self, node: Hashable) -> Any:
        position = self._labels.find(node)
        if position is None:
            raise KeyError(node)
        return self._stacked[position]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._labels.nodes)

    def __len__(self) -> int:
        return len(self._stacked)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._stacked, dtype, copy=copy)

    def __repr__(self) -> str:
        shown = [
            f"{_show(node)}: {np.array2string(np.asarray(value), precision=4, threshold=12)}"
            for node, value in zip(self._labels.nodes[:6], self._stacked, strict=False)
        ]
        return "{" + ",\n ".join(shown + [f"... {len(self):,} nodes in all"] * (len(self) > 6)) + "}"


def _key(label: Any) -> Any:
    """One spelling for each point in time. Equal numbers, and equal strings, already hash alike."""
    if isinstance(label, tuple):
        return _key(label[0]) if len(label) == 1 else tuple(map(_key, label))
    if isinstance(label, np.datetime64 | np.timedelta64):
        return label.astype(f"{label.dtype.kind}8[us]").item()
    if isinstance(label, date) and not isinstance(label, datetime):
        return datetime.combine(label, time())
    return label


def _is_missing(label: Any) -> bool:
    try:
        return label is None or bool(np.asarray(label != label).any())
    except TypeError:  # pandas.NA has no truth value.
        return True


def _show(label: Any) -> str:
    if isinstance(label, tuple):
        return f"({', '.join(map(_show, label))})"
    return repr(label.item() if isinstance(label, np.number | np.str_) else label)
