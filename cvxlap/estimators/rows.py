"""Splitting X into the columns that name a row's node and the features."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp
from sklearn.utils import _safe_indexing, check_array
from sklearn.utils.validation import validate_data

from cvxlap import ModelError
from cvxlap.estimators.settings import nearest_or_all


@dataclass(frozen=True, eq=False)
class Rows:
    """One entry a sample. `node` holds positions in the graph."""

    node: np.ndarray
    features: np.ndarray
    target: np.ndarray
    weight: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Rows":
        return Rows(self.node[chosen], self.features[chosen], self.target[chosen], self.weight[chosen])

    def mean(self, values: np.ndarray) -> np.ndarray:
        return np.average(values, axis=0, weights=self.weight)


def split(estimator: Any, X: Any, *, reset: bool) -> tuple[list[list[Any]], np.ndarray]:
    """The columns of strata, and the features. With `reset`, the estimator learns X's columns."""
    if estimator.strata is None and not hasattr(X, "columns"):
        with _naming_column(X):
            features = validate_data(estimator, X, dtype=np.float64, reset=reset)
        return [[0] * len(features)], features
    if not hasattr(X, "columns"):
        # A list that mixes strings and numbers would otherwise become all strings.
        X = X if sp.issparse(X) or hasattr(X, "dtype") else np.array(X, object)
        X = check_array(X, dtype=None, ensure_all_finite=False, input_name="X")
    validate_data(estimator, X, skip_check_array=True, reset=reset)
    count, width = X.shape
    names = getattr(estimator, "feature_names_in_", None)
    strata = [] if estimator.strata is None else _positions(estimator.strata, width, names)
    columns = [_as_list(_safe_indexing(X, column, axis=1)) for column in strata]
    others = [column for column in range(width) if column not in strata]
    with _naming_column(X, strata):
        features = _safe_indexing(X, others, axis=1) if others else np.empty((count, 0))
        features = check_array(features, dtype=np.float64, ensure_min_features=0, input_name="X")
    return columns or [[0] * count], features


@contextmanager
def _naming_column(X: Any, strata: Sequence[int] = ()) -> Iterator[None]:
    """scikit-learn says which value is no number, but not where."""
    try:
        yield
    except (TypeError, ValueError) as error:
        is_table = len(getattr(X, "shape", ())) == 2 and X.shape[0] and not sp.issparse(X)
        for at, name in enumerate(getattr(X, "columns", range(X.shape[1])) if is_table else ()):
            if at not in strata and (fault := _fault(_safe_indexing(X, [at], axis=1))):
                kind = TypeError if isinstance(error, TypeError) else ModelError
                raise kind(
                    f"Column {name!r} of X is not all finite numbers ({str(fault).splitlines()[0]}). Encode "
                    "or fill it in, drop it, or name it in strata."
                ) from error
        raise


def _fault(column: Any) -> Exception | None:
    try:
        check_array(column, dtype=np.float64, input_name="X")
    except (TypeError, ValueError) as fault:
        return fault
    return None


def _positions(strata: Any, width: int, names: np.ndarray | None) -> list[int]:
    several = isinstance(strata, Iterable) and not isinstance(strata, str)
    positions = [_position(column, width, names) for column in (strata if several else [strata])]
    if not positions or len(set(positions)) < len(positions):
        raise ModelError(f"strata must name at least one column, and each only once, not {strata!r}.")
    return positions


def _position(column: Any, width: int, names: np.ndarray | None) -> int:
    if not isinstance(column, str):
        if isinstance(column, bool) or not isinstance(column, Integral) or not -width <= int(column) < width:
            raise ModelError(f"strata has {column!r}, which is not the position of one of {width} columns.")
        return int(column) % width
    if names is None:
        raise ModelError(
            f"strata names the column {column!r}, but X has no column names. Give its position, or pass a "
            "DataFrame; in a Pipeline, call set_output(transform='pandas')."
        )
    if column not in names:
        raise ModelError(
            f"strata names the column {column!r}, which X lacks. {nearest_or_all(column, names)}"
        )
    return list(names).index(column)


def _as_list(column: Any) -> list[Any]:
    # NumPy's tolist turns times in nanoseconds into integers.
    return list(column) if isinstance(column, np.ndarray) else column.to_list()
