"""A DataFrame: a table of edges, or a matrix that is labelled by node."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from cvxlap.arrays import Array
from cvxlap.errors import ModelError
from cvxlap.graphs.edges import Listing, node_name
from cvxlap.graphs.labels import blanks, is_blank, spelling
from cvxlap.graphs.matrices import from_adjacency, is_adjacency
from cvxlap.graphs.tables import END_NAMES, find_ends, from_columns, from_table, plain_name, why_no_table


def is_frame(value: object) -> bool:
    return hasattr(value, "columns") and hasattr(value, "to_numpy")


def from_frame(frame: Any, nodes: Sequence[Hashable] | None) -> Listing:
    names, rows = list(frame.columns), getattr(frame, "index", None)
    # A matrix may have nodes such as "u" and "v".
    square = None if set(END_NAMES[0]) <= set(names) else square_frame(frame)
    is_bare = names in ([0, 1], [0, 1, 2]) or names == [f"column_{k}" for k in range(len(names))]
    if square is not None and not (
        is_bare and square[1].diagonal().any() and not is_adjacency(square[1], nodes)
    ):
        return replace(from_adjacency(square[1]), nodes=square[0], labelled=True)
    columns = [(name, cells(_column(frame, at))) for at, name in enumerate(names)]
    if is_bare and len(names) in (2, 3):
        return from_columns(columns, rows)
    if ends := find_ends(names):
        return from_table(columns, ends, rows)
    levels = [name for name in getattr(rows, "names", ()) if name is not None]
    if ends := find_ends(levels + names):
        return from_table(
            [(name, cells(frame.index.get_level_values(name))) for name in levels] + columns, ends
        )
    remedy = _why_not_square(frame) or why_no_table(
        names, lambda at: [each[at] for _, each in columns], len(frame)
    )
    raise ModelError(
        "A DataFrame as graph needs the columns 'source', 'target' and optionally 'weight', or the same "
        f"nodes on both axes. {remedy}"
    )


def _column(frame: Any, position: int) -> Any:
    return frame.iloc[:, position] if hasattr(frame, "iloc") else frame[:, position]


def cells(column: Any) -> Any:
    values = column.to_numpy()
    # NumPy would turn timestamps into values that no longer match the blocks' labels.
    return list(column) if values.dtype.kind in "mM" else values


def square_frame(frame: Any) -> tuple[list[Hashable], Array] | None:
    """The labels and values of a matrix with the same nodes on both axes, its columns in the rows' order.

    The rows' labels are in the index or the first column. Without any, a symmetric matrix has its columns'.
    """
    names = list(frame.columns)
    if not 0 < len(frame) <= 2 * len(names) + 10:  # Room for empty rows, and a quick end for a long table.
        return None
    values, index = frame.to_numpy(), list(getattr(frame, "index", range(len(frame))))
    if len(names) == len(index) == len(set(index)) and set(index) == set(names):
        position = {name: at for at, name in enumerate(names)}
        return index, values if index == names else _numbers(values[:, [position[label] for label in index]])
    is_empty = blanks(values.ravel()).reshape(values.shape)
    is_numbered = index == list(range(len(index)))
    rows = np.flatnonzero(~(is_empty.all(axis=1) & (is_numbered | blanks(index))))
    columns = np.flatnonzero(~(is_empty.all(axis=0) & np.array(list(map(_is_unnamed, names)))))
    names, index, values = (
        [names[k] for k in columns],
        [index[k] for k in rows],
        values[np.ix_(rows, columns)],
    )
    if is_numbered and len(names) == len(rows) + 1:
        index, names, values = list(cells(_column(frame, int(columns[0])))[rows]), names[1:], values[:, 1:]
    elif is_numbered and len(names) == len(rows) and _is_symmetric(values := _numbers(values)):
        return _as_numbers(names), values
    position, spelt = {spelling(name): at for at, name in enumerate(names)}, list(map(spelling, index))
    if not len(names) == len(position) == len(spelt) or set(spelt) != set(position):
        return None
    return _as_numbers(index), _numbers(values[:, list(map(position.__getitem__, spelt))])


def _is_unnamed(name: Hashable) -> bool:
    return is_blank(name) or plain_name(name).startswith("unnamed")


def _is_symmetric(values: Array) -> bool:
    return values.dtype.kind in "biuf" and np.allclose(values, values.T, atol=0)


def _numbers(values: Array) -> Array:
    """A cell that is no number leaves them as they are, for the check of the weights to name it."""
    with suppress(TypeError, ValueError):
        return values.astype(float) if values.dtype.kind in "OU" else values
    return values


def _as_numbers(labels: list[Any]) -> list[Hashable]:
    """Whole numbers that a header has made text of, or an empty row floats. Codes such as 007 stay."""
    labels = [label.strip() if isinstance(label, str) else label for label in labels]
    with suppress(ValueError):
        numbers = [int(spelling(label)) for label in labels]
        if all(label in (number, str(number)) for label, number in zip(labels, numbers, strict=True)):
            return [*numbers]
    return labels


def _why_not_square(frame: Any) -> str:
    rows = {spelling(label): label for label in getattr(frame, "index", ())[: 2 * len(frame.columns)]}
    columns = {spelling(label): label for label in frame.columns}
    if 2 * len(rows.keys() & columns.keys()) < max(len(rows), len(columns)) or rows.keys() == columns.keys():
        return ""
    stray = next(key for key in [*rows, *columns] if (key in rows) != (key in columns))
    found, lacking = ("row", "column") if stray in rows else ("column", "row")
    return (
        f"It has a {found} {node_name((rows | columns)[stray])} but no such {lacking}. Correct that label, "
        "or reindex both axes to all nodes with fill_value=0."
    )
