"""Columns of X as numbers. A categorical or text column becomes one indicator a level."""

import re
from collections import Counter
from contextlib import suppress
from itertools import groupby
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils import _safe_indexing, check_array

from cvxlap import ModelError
from cvxlap.graphs.edges import node_name
from cvxlap.graphs.labels import did_you_mean, is_blank

Levels = tuple[list[Any], int | None]
"""A column's values, and the position of the one that has no indicator."""

# As spreadsheets write numbers and dates: "1,200", "3,5", "$ 4", "12%", "(7)", "2024-01-31".
_FORMATTED = re.compile(
    r"[-+\u2212(<>$€£¥\s]*[.,]?\d([\d.,'\s]*([eE][-+]?\d+)?[%$€£¥)\s]*|\d*[-/]\d+[-/]\d.*)"
)
_TIMES = {np.datetime64, np.timedelta64}
_FEW_LEVELS = 20  # With more, text that is new in most rows is a name or a remark, and not a category.


def find_levels(X: Any, columns: list[int]) -> dict[int, Levels]:
    """Of those columns that are categorical or text."""
    found: dict[int, Levels] = {}
    kinds = _kinds(X)
    for column in columns:
        if getattr(kinds[column], "name", None) == "category":
            declared = _safe_indexing(X, column, axis=1).cat
            used = declared.codes[declared.codes >= 0]
            found[column] = declared.categories.to_list(), int(used.min()) if len(used) else 0
        elif getattr(kinds[column], "kind", "O") in "OUT" and (levels := _text_levels(X, column)):
            found[column] = levels, 0
    return found


def _kinds(X: Any) -> list[Any]:
    return list(X.dtypes) if hasattr(X, "dtypes") else [X.dtype] * X.shape[1]


def _text_levels(X: Any, column: int) -> list[str]:
    """Nothing for numbers, even if they are written as text."""
    values = cells(X, column)
    if not all(isinstance(cell, str) or is_blank(cell) for cell in values):
        return []
    present = [cell for cell in values if not is_blank(cell)]
    counts = Counter(map(str, present))
    if all(map(_is_number, counts)):
        return []
    if 2 * sum(count for text, count in counts.items() if _FORMATTED.fullmatch(text)) > len(present):
        return []
    if len(counts) > max(_FEW_LEVELS, len(present) / 2):
        raise ModelError(
            f"Column {_name(X, column)} of X has {len(counts):,} different texts in {len(present):,} rows, "
            f"such as {str(present[0])!r}. Drop it, or convert it to numbers. If they are levels, "
            "say so with astype('category')."
        )
    return sorted(counts)


def _is_number(text: str) -> bool:
    with suppress(ValueError):
        float(text)
        return "_" not in text  # Python reads the code "1_2" as twelve.
    return False


def encode(X: Any, columns: list[int], levels: dict[int, Levels]) -> Any:
    """Dense, unless X is sparse or has levels."""
    if not levels:
        return numbers(X, columns)
    pieces = []
    for has_levels, run in groupby(columns, levels.__contains__):
        if has_levels:
            pieces += [_indicators(X, column, *levels[column]) for column in run]
        else:
            pieces.append(sp.csr_array(numbers(X, list(run))))
    return sp.hstack(pieces, format="csr")


def _indicators(X: Any, column: int, levels: list[Any], baseline: int | None) -> sp.csr_array:
    values, position = cells(X, column), {level: at for at, level in enumerate(levels)}
    codes = np.array([position.get(value, -1) for value in values], np.intp)
    if (codes < 0).any():
        row = int(np.argmin(codes))
        if is_blank(values[row]):
            raise ModelError(
                f"Column {_name(X, column)} of X has a missing value in row {row}. Fill it in, perhaps with "
                "a level of its own, or drop the row."
            )
        raise ModelError(
            f"Column {_name(X, column)} of X has {node_name(values[row])} in row {row}, a level that the fit "
            f"did not see.{did_you_mean(values[row], levels)} Drop the row, or fit with a pandas Categorical "
            "that lists every level."
        )
    every = sp.csr_array((np.ones(len(codes)), codes, np.arange(len(codes) + 1)), (len(codes), len(levels)))
    return every[:, [at for at in range(len(levels)) if at != baseline]]


def numbers(X: Any, columns: list[int]) -> Any:
    """scikit-learn says which value is no number, but not where."""
    try:
        return _checked(X, columns)
    except (TypeError, ValueError) as error:
        if sp.issparse(X):
            entries = sp.coo_array(X[:, columns])
            columns = [columns[at] for at in entries.col[~np.isfinite(entries.data)][:1]]
        for column in columns if X.shape[0] else ():
            if fault := _fault(X, column):
                kind = TypeError if isinstance(fault, TypeError) else ModelError
                reason = str(fault).splitlines()[0]
                raise kind(
                    f"Column {_name(X, column)} of X is not all finite numbers ({reason}). Convert it, fill "
                    "it in, drop it, or name it in strata. A regressor or classifier also takes levels as a "
                    "feature, from astype('category')."
                ) from error
        raise


def _checked(X: Any, columns: list[int]) -> Any:
    if not columns:
        return np.empty((X.shape[0], 0))
    part = X if len(columns) == X.shape[1] else _safe_indexing(X, columns, axis=1)
    _refuse_times(part)
    part = check_array(part, "csr", dtype=np.float64, input_name="X")
    return sp.csr_array(part) if sp.issparse(part) else part


def _refuse_times(part: Any) -> None:
    """NumPy would count them in their unit, which may be another at prediction."""
    kinds = _kinds(part)
    if any(getattr(kind, "kind", None) == "O" for kind in kinds):
        kinds += [np.dtype(each) for each in set(map(type, np.asarray(part).flat)) & _TIMES]
    for kind in dict.fromkeys(kinds):
        if getattr(kind, "kind", "O") in "mM" or str(kind).startswith(("period", "interval")):
            raise ValueError(f"its type is {kind}")


def _fault(X: Any, column: int) -> Exception | None:
    try:
        _checked(X, [column])
    except (TypeError, ValueError) as fault:
        return fault
    return None


def cells(X: Any, column: int) -> list[Any]:
    if sp.issparse(X):
        return X[:, [column]].toarray().ravel().tolist()
    values = _safe_indexing(X, column, axis=1)
    # NumPy's tolist turns times in nanoseconds into integers.
    return list(values) if isinstance(values, np.ndarray) else values.to_list()


def _name(X: Any, column: int) -> str:
    return node_name(X.columns[column]) if hasattr(X, "columns") else str(column)
