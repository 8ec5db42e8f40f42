"""Splitting X into the columns that name a row's node, its offset, and the features."""

from collections.abc import Iterable
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from cvxlap import ModelError
from cvxlap.errors import suggestion
from cvxlap.estimators.encoding import Levels, cells, encode, find_levels, numbers


class Roles(NamedTuple):
    """Positions in X. The shared columns are among the features."""

    strata: list[int]
    shared: list[int]
    offset: list[int]
    features: list[int]


class Table(NamedTuple):
    strata: list[list[Any]]
    features: Any
    offset: np.ndarray


def split(estimator: Any, X: Any, *, reset: bool) -> Table:
    """With `reset`, the estimator learns X's columns and their levels."""
    if not hasattr(X, "columns"):
        # A list that mixes strings and numbers would otherwise become all strings.
        X = X if sp.issparse(X) or hasattr(X, "__array__") else np.array(X, object)
        X = check_array(X, "csr", dtype=None, ensure_all_finite=False, input_name="X")
    validate_data(estimator, X, skip_check_array=True, reset=reset)
    roles, count = read_roles(estimator), X.shape[0]
    if reset:
        estimator._levels = estimator._find_levels(X, roles.features)
    features = encode(X, roles.features, estimator._levels)
    offset = numbers(X, roles.offset) @ np.ones(len(roles.offset))
    return Table([cells(X, column) for column in roles.strata] or [[0] * count], features, offset)


def with_baselines(X: Any, columns: list[int], has_intercept: bool) -> dict[int, Levels]:
    """As in R: with no intercept, the first categorical column keeps an indicator for its baseline too."""
    found = find_levels(X, columns)
    return {
        column: (levels, baseline if has_intercept or at else None)
        for at, (column, (levels, baseline)) in enumerate(found.items())
    }


def read_roles(estimator: Any) -> Roles:
    width, names = estimator.n_features_in_, getattr(estimator, "feature_names_in_", None)
    taken: dict[int, str] = {}
    for role in ("strata", "shared", "offset"):
        given = getattr(estimator, role, None)
        several = isinstance(given, Iterable) and not isinstance(given, str)
        for column in [] if given is None else given if several else [given]:
            position = _position(role, column, width, names)
            if position in taken:
                where = (
                    f"twice in {role}" if taken[position] == role else f"in {taken[position]} and in {role}"
                )
                name = position if names is None else names[position]
                raise ModelError(f"Column {name!r} is named {where}. Name each column only once.")
            taken[position] = role
    strata, shared, offset = ([at for at in taken if taken[at] == role] for role in Roles._fields[:3])
    if estimator.strata is not None and not strata:
        raise ModelError(f"strata must name at least one column, not {estimator.strata!r}.")
    if len(offset) > 1:
        raise ModelError(f"offset must name one column, not {estimator.offset!r}. Add them up in X.")
    return Roles(strata, shared, offset, [at for at in range(width) if taken.get(at, "shared") == "shared"])


def encoded_features(estimator: Any) -> list[tuple[str, bool]]:
    """Each coefficient's name, and whether it is shared."""
    roles, names = read_roles(estimator), getattr(estimator, "feature_names_in_", None)
    found = []
    for column in roles.features:
        name = f"x{column}" if names is None else names[column]
        levels, baseline = estimator._levels.get(column, (None, None))
        own = [name] if levels is None else [f"{name}_{x}" for at, x in enumerate(levels) if at != baseline]
        found += [(each, column in roles.shared) for each in own]
    return found


def _position(role: str, column: Any, width: int, names: np.ndarray | None) -> int:
    if not isinstance(column, str):
        if isinstance(column, bool) or not isinstance(column, Integral) or not -width <= int(column) < width:
            raise ModelError(
                f"{role} has {column!r}, which is not the position of one of {width} columns. It takes names "
                "or positions of columns of X."
            )
        return int(column) % width
    if names is None:
        raise ModelError(
            f"{role} names the column {column!r}, but X has no column names. Give its position, or pass a "
            "DataFrame; in a Pipeline, call set_output(transform='pandas')."
        )
    if column not in names:
        raise ModelError(f"{role} names the column {column!r}, which X lacks. {suggestion(column, names)}")
    return list(names).index(column)
