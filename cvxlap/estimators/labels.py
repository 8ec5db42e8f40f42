"""Matching the labels in the data to a graph's nodes, and arrays that are indexed by those labels."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from datetime import date, datetime, time
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from cvxlap import ModelError
from cvxlap.errors import warn
from cvxlap.graphs.edges import node_name
from cvxlap.graphs.labels import did_you_mean, is_blank
from cvxlap.stored import Stored


class Labels(Stored):
    """A graph's nodes, in order."""

    _stored_as = "labels"
    _not_stored = ("_positions",)

    numbered_below = 0
    """A whole number under this that is no node is *unnamed*: valid, but tied to nothing."""

    def __init__(self, nodes: list[Hashable], numbered_below: int = 0) -> None:
        self.nodes, self.numbered_below = nodes, numbered_below

    @cached_property
    def _positions(self) -> dict[Hashable, int]:
        return {_key(node): position for position, node in enumerate(self.nodes)}

    def find(self, label: Any) -> int | None:
        try:
            position = self._positions.get(label)  # Most labels need no respelling, which is slow.
            return self._positions.get(_key(label)) if position is None else position
        except TypeError:
            return None

    def unnamed(self, labels: Sequence[Any]) -> list[int]:
        if len(self.nodes) > self.numbered_below:
            return []
        keys = map(_key, {label for label in labels if isinstance(label, Hashable)})
        numbers: set[Any] = {
            key for key in keys if isinstance(key, Real) and 0 <= float(key) < self.numbered_below
        }
        return sorted(int(each) for each in numbers if each % 1 == 0 and self.find(each) is None)

    def locate(self, columns: Sequence[Sequence[Any]]) -> np.ndarray:
        """The position of each row's node, which for several columns is a tuple. The unnamed come last."""
        labels = columns[0] if len(columns) == 1 else list(zip(*columns, strict=True))
        positions = list(map(self.find, labels))
        if None not in positions:
            return np.array(positions, np.intp)
        strays = [row for row, position in enumerate(positions) if position is None]
        unnamed = set(self.unnamed([labels[row] for row in strays]))
        for row in strays:
            if not (isinstance(labels[row], Hashable) and _key(labels[row]) in unnamed):
                raise self._unknown(row, labels[row])
            positions[row] = len(self.nodes)
        _warn_of_unnamed(labels[strays[0]])
        return np.array(positions, np.intp)

    def _unknown(self, row: int, label: Any) -> ModelError:
        start = f"Row {row} of X has the stratum {node_name(label)}"
        if any(map(is_blank, label if isinstance(label, tuple) else [label])):
            return ModelError(f"{start}, with a missing value. Fill it in, or drop the row.")
        return ModelError(
            f"{start}, which is not in the graph. Its nodes are {self.show(range(len(self.nodes)))}."
            f"{did_you_mean(label, self.nodes)} Add the node to the graph, or drop the row."
        )

    def show(self, positions: Sequence[int] | np.ndarray) -> str:
        shown = ", ".join(node_name(self.nodes[position]) for position in positions[:5])
        return shown + (f" and {len(positions) - 5} more" if len(positions) > 5 else "")


class ByNode(Stored, Mapping[Hashable, Any]):
    """Each node's value. `numpy.asarray` stacks them in the nodes' order."""

    _stored_as = "values by node"

    _unnamed: Any = None

    def __init__(self, labels: Labels, stacked: np.ndarray, unnamed: Any) -> None:
        self._labels, self._stacked, self._unnamed = labels, stacked, unnamed

    def __getitem__(self, node: Hashable) -> Any:
        position = self._labels.find(node)
        if position is not None:
            return self._stacked[position]
        if not self._labels.unnamed([node]):
            raise KeyError(node)
        _warn_of_unnamed(node)
        return self._unnamed

    def __contains__(self, node: object) -> bool:
        return self._labels.find(node) is not None

    def with_unnamed(self) -> np.ndarray:
        """Stacked, with an unnamed node's value last."""
        return np.concatenate([self._stacked, [self._unnamed]])

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._labels.nodes)

    def __len__(self) -> int:
        return len(self._stacked)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self._stacked, dtype, copy=copy)

    def __repr__(self) -> str:
        shown = [
            f"{node_name(node)}: {np.array2string(np.asarray(value), precision=4, threshold=12)}"
            for node, value in zip(self._labels.nodes[:6], self._stacked, strict=False)
        ]
        return "{" + ",\n ".join(shown + [f"... {len(self):,} nodes in all"] * (len(self) > 6)) + "}"


def _warn_of_unnamed(label: Any) -> None:
    warn(
        f"No edge names the node {node_name(label)}, so it gets the mean of all fitted models. Add it to the "
        "graph."
    )


def _key(label: Any) -> Any:
    """One spelling for each point in time. Equal numbers, and equal strings, already hash alike."""
    if isinstance(label, tuple):
        return _key(label[0]) if len(label) == 1 else tuple(map(_key, label))
    if isinstance(label, np.datetime64 | np.timedelta64):
        return label.astype(f"{label.dtype.kind}8[us]").item()
    if isinstance(label, date) and not isinstance(label, datetime):
        return datetime.combine(label, time())
    return label
