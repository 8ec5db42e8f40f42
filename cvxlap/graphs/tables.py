"""Tables with one edge a row, as spreadsheets and other programs save them."""

import difflib
import re
import reprlib
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from cvxlap.errors import ModelError, warn
from cvxlap.graphs.edges import Listing
from cvxlap.graphs.labels import blanks, is_blank

Columns = Sequence[tuple[Hashable, Any]]
"""Each name with its cells. A name may come twice."""

END_NAMES = (
    ("source", "target"),
    ("from", "to"),
    ("focal", "neighbor"),
    ("focal", "neighbour"),
    ("origin", "destination"),
    ("src", "dst"),
    ("src", "dest"),
    ("start", "end"),
    ("head", "tail"),
    ("u", "v"),
    ("i", "j"),
    ("1", "2"),  # What is left of node1 and node2.
)
_AFFIXES = re.compile(r"^(node|vertex|id)(?=.)|(?<=.)(node|vertex)?(id)?$")
_ROW_NUMBERS = re.compile(r"(unnamed\d*|index|id|edgeid|key)?")
_FIGURES = re.compile(r"[\s\d.,'%eE+-]*\d[\s.%]*")


def plain_name(name: Hashable) -> str:
    return re.sub(r"[\W_]", "", str(name)).casefold()


def _end_name(name: Hashable) -> str:
    plain = plain_name(name)
    # Bare digits are more likely a first edge that was taken for the header.
    return "" if plain.isdigit() else _AFFIXES.sub("", plain)


def find_ends(names: Sequence[Hashable]) -> tuple[int, int] | None:
    """The positions of the two columns of nodes. The earlier pairs of names come first."""
    plain = list(map(_end_name, names))
    for spelt, pair in [(list(map(str, names)), END_NAMES[0]), *((plain, pair) for pair in END_NAMES)]:
        if set(pair) <= set(spelt):
            return _only(pair[0], spelt, names), _only(pair[1], spelt, names)
    return None


def _only(name: str, spelt: list[str], names: Sequence[Hashable]) -> int:
    first, *others = (at for at, each in enumerate(spelt) if each == name)
    if others:
        raise ModelError(
            f"graph has two columns that could be {name!r}: {names[first]!r} and {names[others[0]]!r}. Drop "
            "one."
        )
    return first


def from_table(columns: Columns, ends: tuple[int, int], rows: Sequence[Hashable] | None = None) -> Listing:
    """`rows` are the rows' names, if those are not their numbers."""
    names = [name for name, _ in columns]
    weight = _find_weight(names)
    used = [columns[at] for at in (*ends, *([] if weight is None else [weight]))]
    if any(isinstance(name, str) and name != name.strip() for name in names):  # Saved with padding.
        used = [(name, _stripped(cells)) for name, cells in used]
    if weight is None:
        _warn_of_numbers([column for at, column in enumerate(columns) if at not in ends])
    return from_columns(used, rows)


def from_columns(columns: Columns, rows: Sequence[Hashable] | None = None) -> Listing:
    """Of the heads, the tails, and perhaps the weights. A row with none of them is skipped."""
    if len({len(cells) for _, cells in columns}) > 1:
        lengths = ", ".join(f"{name!r} has {len(cells)}" for name, cells in columns)
        raise ModelError(f"The columns of graph must have one length, but {lengths}.")
    missing = np.array([blanks(cells) for _, cells in columns])
    kept = np.flatnonzero(~missing.all(axis=0))
    if missing.size and not kept.size:
        raise ModelError("Every row of graph is empty. Check how it was read, or pass None for no edges.")

    def place(edge: int) -> str:
        return f"Row {kept[edge] if rows is None else rows[kept[edge]]} of graph: "

    if len(gaps := np.argwhere(missing[:2, kept].T)):
        edge, end = gaps[0]
        raise ModelError(
            f"{place(edge)}There is no node in column {columns[end][0]!r}. Fill it in, or drop "
            "the row. For a label such as NA, read the file with keep_default_na=False."
        )
    heads, tails, *weights = (_taken(cells, kept) for _, cells in columns)
    return Listing(heads, tails, weights[0] if weights else np.ones(len(kept)), place=place)


def _taken(cells: Any, rows: Any) -> Any:
    return cells[rows] if isinstance(cells, np.ndarray) else [cells[row] for row in rows.tolist()]


def _stripped(cells: Any) -> Any:
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf":
        return cells
    return [cell.strip() if isinstance(cell, str) else cell for cell in cells]


def _find_weight(names: Sequence[Hashable]) -> int | None:
    plain = [plain_name(name).removesuffix("s") for name in names]
    for spelt in (list(map(str, names)), plain):
        if "weight" in spelt:
            return _only("weight", spelt, names)
    for name in names:
        if difflib.get_close_matches(str(name).lower(), ["weight"], 1, 0.8):
            raise ModelError(f"graph has a column {name!r} but none named 'weight'. Rename it, or drop it.")
    return None


def _warn_of_numbers(others: Columns) -> None:
    names = [name for name, cells in others if not _holds_ids(name) and weighs(cells)]
    if names:
        warn(
            f"graph has no column 'weight', so every edge has weight 1, and the numbers in "
            f"{', '.join(map(repr, names[:5]))} are not used. Rename the column of weights, or drop the "
            "others."
        )


def _holds_ids(name: Hashable) -> bool:
    return bool(_ROW_NUMBERS.fullmatch(plain_name(name))) or any(
        _end_name(name) in pair for pair in END_NAMES
    )


def weighs(cells: Any) -> bool:
    """Whether some of these could be weights other than 1."""
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "biuf":
        return bool(np.any((cells != 1) & (cells == cells)))
    return any(map(_could_weigh, cells))


def _could_weigh(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_FIGURES.fullmatch(cell)) and "-" not in cell[1:].lower().replace("e-", "")
    if isinstance(cell, np.ndarray):
        return cell.dtype.kind in "biuf" and weighs(cell)
    return hasattr(cell, "__float__") and not is_blank(cell) and bool(cell != 1)


def why_no_table(columns: Columns, levels: Sequence[Hashable]) -> str:
    """The likeliest reason that a file was misread, as its remedy. `levels` are the names of its index."""
    names = [name for name, _ in columns]
    for separator in ";\t|, ":
        if len(names) < 2 and separator in "".join(map(str, [*names, *levels])).strip():
            return f"Its header is in one piece: read the file with sep={separator!r}."
    for at, row in enumerate(zip(*(cells[:10] for _, cells in columns), strict=True)):
        if any(set(pair) <= set(map(_end_name, row)) for pair in END_NAMES):
            return f"Its header seems to be in row {at}: skip the lines above that with skiprows=."
    return (
        f"Its columns are {reprlib.repr(list(names))}. Rename them, read a file that has no header with "
        "header=None, or label an adjacency matrix by node on both axes."
    )


def records_as_columns(records: Sequence[Mapping[Hashable, Any]]) -> Columns:
    names = dict.fromkeys(name for record in records for name in record)
    return [(name, [record.get(name) for record in records]) for name in names]
