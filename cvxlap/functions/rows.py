"""Which function each row of a model belongs to. Most rows differ only in their offsets."""

from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike

from cvxlap.arrays import Array, is_uniform

RECORD = np.dtype(
    [
        ("lower", float),  # This and the next two describe a piecewise row.
        ("upper", float),
        ("delta", float),
        ("weight", float),  # Any other function's factor.
        ("parameter", float),  # Its one setting, such as an exponent.
        ("kind", np.int8),
        ("continues", bool),  # In the same run as the row before.
        ("limited", bool),  # A term of the last limit before it, and not of the objective.
    ],
    align=True,
)
_MANY = 1000  # With fewer rows, a shortcut costs more calls than it saves work.


class Rows:
    """Each has an offset, and a `code` for its record in the `table`. They never change.

    A field's name gives an array with a value a row, and any other index gives those rows.
    """

    def __init__(self, offset: Array, code: Array, table: Array) -> None:
        if len(table) > len(code):
            code, table = _numbers(len(code)), table.take(code)
        self.offset, self.code, self.table = offset.view(), code, table
        self.offset.flags.writeable = False  # Models, parts and kernels share it.

    def __len__(self) -> int:
        return len(self.code)

    @overload
    def __getitem__(self, index: str) -> Array: ...
    @overload
    def __getitem__(self, index: Array | slice | list[int]) -> "Rows": ...
    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, str):
            return self.offset if index == "offset" else self.spread(self.table[index])
        return Rows(self.offset[index], self.code[index], self.table)

    def spread(self, values: Array) -> Array:
        """From a value for each record to one for each row."""
        if len(self.code) > _MANY and len(values) <= 2:
            if values[0] == values[-1]:
                return np.full(len(self.code), values[0])
            if values.dtype == bool:
                return self.code == values.argmax()
        return values.take(self.code)

    def records(self) -> Array:
        """One a row. If all are alike, they share their memory."""
        if len(self.code) > _MANY and is_uniform(self.code):
            return np.broadcast_to(self.table[self.code[0]], len(self.code))
        return self.table.take(self.code)

    def changed(self, **fields: ArrayLike) -> "Rows":
        """With other values in these fields: one for all rows, or one for each."""
        offset, code, table = np.asarray(fields.pop("offset", self.offset), float), self.code, self.table
        values = {name: np.asarray(value) for name, value in fields.items()}
        values = {name: each[0] if each.ndim and is_uniform(each) else each for name, each in values.items()}
        if any(each.ndim for each in values.values()):
            code, table = _numbers(len(code)), table.take(code)
        elif values:
            table = table.copy()
        for name, each in values.items():
            table[name] = each
        return Rows(offset, code, table)


def make_rows(offset: Array, **fields: ArrayLike) -> Rows:
    return Rows(offset, np.zeros(len(offset), np.uint8), np.zeros(1, RECORD)).changed(**fields)


def join_rows(pieces: Sequence[Rows]) -> Rows:
    sizes = np.cumsum([0, *(len(piece.table) for piece in pieces)])
    code = _code_type(sizes[-1])
    codes = (
        np.add(each.code, first, dtype=code) for each, first in zip(pieces, sizes.tolist(), strict=False)
    )
    # NumPy joins records field by field, and plain bytes many times faster.
    table = np.concatenate([np.zeros(0, np.uint8), *(piece.table.view(np.uint8) for piece in pieces)])
    offset = np.concatenate([np.zeros(0), *(piece.offset for piece in pieces)])
    return Rows(offset, np.concatenate([np.zeros(0, code), *codes]), table.view(RECORD))


def by_record(rule: Callable[..., Array]) -> Callable[..., Array]:
    """Lets a rule on records take `Rows` too, at the cost of their table alone."""

    @wraps(rule)
    def on_rows(rows: Rows | Array, *others: Any) -> Array:
        return rows.spread(rule(rows.table, *others)) if isinstance(rows, Rows) else rule(rows, *others)

    return on_rows


def own(field: Array) -> Array:
    """A field of some records, in memory of its own unless all share one value."""
    return field if not any(field.strides) else field.copy()


def run_numbers(rows: Rows) -> Array:
    """For each row, its run's, counted from zero."""
    return _counted(rows, rows.table["continues"])


def ties(rows: Rows) -> Array:
    """For each row, a number that it shares with the rest of its run, or of its limit."""
    return _counted(rows, rows.table["continues"] | rows.table["limited"])


def are_apart(rows: Rows) -> bool:
    """Whether no row can be tied to another."""
    return not (rows.table["continues"] | rows.table["limited"]).any()


def _counted(rows: Rows, goes_on: Array) -> Array:
    return np.cumsum(rows.spread(~goes_on)) - 1 if goes_on.any() else np.arange(len(rows))


def _code_type(records: int) -> Any:
    return np.uint8 if records < 2**8 else np.uint32


def _numbers(count: int) -> Array:
    return np.arange(count, dtype=_code_type(count))
