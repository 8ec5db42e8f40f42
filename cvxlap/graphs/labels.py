"""Labels that are missing, that are one thing spelt in two ways, or that are out of their own order."""

import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from contextlib import suppress
from datetime import date
from itertools import chain
from operator import gt
from typing import Any

import numpy as np

from cvxlap.arrays import Array
from cvxlap.errors import warn
from cvxlap.graphs.edges import node_name

_NUMBER = re.compile(r"([+-]?)0*(\d+)(?:\.0*|(\.\d*[1-9])0*)?")
_MIDNIGHT = re.compile(r"(?<=\d{4}-\d\d-\d\d)[ T]00:00(:00(\.0+)?)?$")


def is_blank(cell: Any) -> bool:
    if isinstance(cell, str):
        return not cell.strip()
    try:
        return cell is None or (np.ndim(cell) == 0 and bool(cell != cell))
    except TypeError:  # pandas.NA has no truth value.
        return True
    except ValueError:  # A ragged tuple.
        return False


def blanks(cells: Any) -> Array:
    if isinstance(cells, np.ndarray) and cells.dtype.kind in "biufc":
        return cells != cells
    return np.fromiter(map(is_blank, cells), bool, len(cells))


def spelling(label: object) -> str:
    """The same for a label and for what a text file makes of it: 7, 7.0 and " 007"; a date and its text."""
    text = " ".join(unicodedata.normalize("NFKC", str(label)).replace("\ufeff", "").split())
    if number := _NUMBER.fullmatch(text):
        return "".join(number.groups("")).removeprefix("+")
    return _MIDNIGHT.sub("", text)


def likeness(label: object) -> str:
    return spelling(label).casefold().replace(" ", "")


def did_you_mean(label: object, nodes: Iterable[Hashable]) -> str:
    """A sentence with a space before it, or nothing."""
    like = likeness(label)
    return next((f" Did you mean {node_name(node)}?" for node in nodes if likeness(node) == like), "")


def warn_of_twins(nodes: Sequence[Hashable]) -> None:
    if not _hold_text(nodes):
        return
    firsts: dict[str, Hashable] = {}
    for node in nodes:
        if (first := firsts.setdefault(likeness(node), node)) is not node:
            warn(
                f"The graph has both {node_name(first)} and {node_name(node)}, which count as two nodes. "
                "If they are one, spell them alike."
            )
            return


def _hold_text(labels: Sequence[Any]) -> bool:
    kinds = set() if isinstance(labels, range) else set(map(type, labels))
    if kinds == {tuple}:
        return _hold_text(list(chain.from_iterable(labels)))
    return any(issubclass(kind, str) for kind in kinds)


def is_out_of_order(nodes: Sequence[Hashable]) -> bool:
    """Numbers and times have an order of their own, also as text and in tuples. Names go as first met."""
    texts: dict[str, Any] = {}

    def rank(label: Any) -> Any:
        if isinstance(label, tuple):
            return tuple(map(rank, label))
        if isinstance(label, str) and label not in texts:
            texts[label] = [len(texts)]  # It compares with no number.
            with suppress(ValueError):
                texts[label] = date.fromisoformat(label) if "-" in label[1:] else float(label)
        return texts[label] if isinstance(label, str) else label

    ranks: Sequence[Any] = list(map(rank, nodes)) if _hold_text(nodes) else nodes
    try:
        return any(map(gt, ranks, ranks[1:]))
    except (TypeError, ValueError):
        return False
