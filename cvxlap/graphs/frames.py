"""A DataFrame: a table of edges, or a matrix that is labelled by node."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from cvxlap.arrays import Array
from cvxlap.errors import ModelError
from cvxlap.graphs.edges import Listing, node_name
from cvxlap.graphs.labels import did_you_mean, is_blank, likeness, spelling
from cvxlap.graphs.matrices import from_adjacency, is_adjacency
from cvxlap.graphs.tables import END_NAMES, find_ends, from_columns, from_table, plain_name, why_no_table

Square = tuple[list[Hashable], Array]
"""A matrix's labels and values."""


def is_frame(value: object) -> bool:
    return hasattr(value, "columns") and hasattr(value, "to_numpy")


def from_frame(frame: Any, nodes: Sequence[Hashable] | None) -> Listing:
    names, rows = list(frame.columns), getattr(frame, "index", None)
    is_bare = names in ([0, 1], [0, 1, 2]) or names == [f"column_{k}" for k in range(len(names))]
    # A matrix may have nodes such as "u" and "v".
    square = None if set(END_NAMES[0]) <= set(names) else square_frame(frame)
    if square is not None and not _is_short_table(frame, square, is_bare, nodes):
        return replace(from_adjacency(square[1]), nodes=square[0], labelled=True)
    columns = [(name, cells(_column(frame, at))) for at, name in enumerate(names)]
    if is_bare and len(names) in (2, 3):
        return from_columns(columns, rows)
    if ends := find_ends(names):
        return from_table(columns, ends, rows)
    levels = _levels(frame)
    if ends := find_ends(levels + names):
        return from_table(
            [(name, cells(frame.index.get_level_values(name))) for name in levels] + columns, ends
        )
    remedy = _why_not_square(frame)
    if len(names) <= 3 or not remedy:  # So narrow a table may be either.
        remedy = f"{why_no_table(columns, levels)} {remedy}".strip()
    raise ModelError(
        "A DataFrame as graph needs the columns 'source', 'target' and optionally 'weight', or the same "
        f"nodes on both axes. {remedy}"
    )


def _is_short_table(frame: Any, square: Square, is_bare: bool, nodes: Sequence[Hashable] | None) -> bool:
    """Two or three edges in numbered rows can look like a matrix."""
    labels, values = square
    if len(labels) not in (2, 3) or _index(frame) != list(range(len(frame))):
        return False
    if is_bare:
        return bool(values.diagonal().any()) and not is_adjacency(values, nodes)
    if isinstance(labels[0], str):
        return frame.shape == values.shape and bool(find_ends(labels))
    return isinstance(frame.columns[0], str) and len(set(map(spelling, values.diagonal()))) > 1


def _index(frame: Any) -> list[Any]:
    return list(getattr(frame, "index", range(len(frame))))


def _levels(frame: Any) -> list[Hashable]:
    return [name for name in frame.index.names if name is not None] if hasattr(frame, "index") else []


def _column(frame: Any, position: int) -> Any:
    return frame.iloc[:, position] if hasattr(frame, "iloc") else frame[:, position]


def cells(column: Any) -> Any:
    values = column.to_numpy()
    # NumPy would turn timestamps into values that no longer match the blocks' labels.
    return list(column) if values.dtype.kind in "mM" else values


def square_frame(frame: Any) -> Square | None:
    """The labels and values of a matrix with the same nodes on both axes, its columns in the rows' order.

    The rows' labels are in the index or the first column. Without any, a symmetric matrix has its columns'.
    """
    if not _may_be_square(frame):
        return None
    names, index = list(frame.columns), _index(frame)
    if len(names) == len(index) == len(set(index)) and set(index) == set(names):
        return index, (frame if index == names else frame.reindex(columns=frame.index)).to_numpy()
    index, names, values = _as_saved(frame)
    position, spelt = {spelling(name): at for at, name in enumerate(names)}, list(map(spelling, index))
    if not len(names) == len(position) == len(spelt) or set(spelt) != set(position):
        return None
    return _as_numbers(index), values[:, list(map(position.__getitem__, spelt))]


def _may_be_square(frame: Any) -> bool:
    """It leaves room for empty rows, and spares a long table the search for them."""
    rows, columns = frame.shape
    return rows > 0 and 0 < columns >= rows // 2 - 5


def _as_saved(frame: Any) -> tuple[list[Any], list[Any], Array]:
    """The rows' labels, the columns' and the values, without what is empty."""
    names, index, values = list(frame.columns), _index(frame), frame.to_numpy()
    is_numbered = index == list(range(len(index))) and not _levels(frame)
    rows = [k for k, row in enumerate(values) if not _is_empty(row, is_numbered or is_blank(index[k]))]
    columns = [k for k, name in enumerate(names) if not _is_empty(values[:, k], _is_unnamed(name))]
    index, first = [index[k] for k in rows], names[columns[0]] if columns else None
    if is_numbered and isinstance(first, str) and (_is_unnamed(first) or len(columns) == len(rows) + 1):
        labels = cells(_column(frame, columns[0]))
        index, columns, is_numbered = [labels[k] for k in rows], columns[1:], False
    names, values = [names[k] for k in columns], _numbers(values[np.ix_(rows, columns)])
    return names if is_numbered and _is_symmetric(values) else index, names, values


def _is_empty(line: Array, is_unnamed: bool) -> bool:
    return is_unnamed and all(map(is_blank, line))


def _is_unnamed(name: Hashable) -> bool:
    return is_blank(name) or plain_name(name).startswith("unnamed")


def _is_symmetric(values: Array) -> bool:
    return (
        values.dtype.kind in "biuf"
        and values.shape == values.T.shape
        and np.allclose(values, values.T, atol=0)
    )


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
    """Nothing, unless most of the labels are on both axes."""
    if not _may_be_square(frame):
        return ""
    rows, columns, _ = _as_saved(frame)
    if 2 * len(set(map(likeness, rows)) & set(map(likeness, columns))) < max(len(rows), len(columns), 1):
        return ""
    for own, others, found, lacking in ((rows, columns, "row", "column"), (columns, rows, "column", "row")):
        spelt = set(map(spelling, others))
        for label in (label for label in own if spelling(label) not in spelt):
            return (
                f"It has a {found} {node_name(label)} but no such {lacking}.{did_you_mean(label, others)} "
                "Correct that label, or reindex both axes to all nodes with fill_value=0."
            )
    return "" if len(rows) == len(columns) == len(spelt) else "It has a label twice on one axis. Drop one."
