"""Checking edge weights, and copying them into floats."""

import reprlib
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from cvxlap.arrays import Array, is_expression
from cvxlap.errors import ModelError
from cvxlap.graphs.edges import Weights, distinct_objects, take

_REAL_SCALARS = (Real, Decimal, np.bool_)
_COMMAS = "Say what its comma means, as with thousands=',' or decimal=',' in pandas.read_csv."


def checked_weights(given: Any, name: Callable[[int], str]) -> Weights:
    """Finite, nonnegative copies of the weights. `name(k)` says whose the k-th is, for an error."""
    if isinstance(given, np.ndarray) and given.dtype.kind in "biuf":
        return _checked_scalars(given, name)
    if all(issubclass(kind, _REAL_SCALARS) for kind in set(map(type, given))):
        return _checked_scalars(given, name)

    given = list(given)
    firsts, which = distinct_objects(given)
    arrays = [_real_array(given[k], name, k) for k in firsts.tolist()]
    if not _valid(np.concatenate(arrays, axis=None)).all():
        for k, array in zip(firsts.tolist(), arrays, strict=True):
            if not _valid(array).all():
                raise _bad_value(name(k), array[~_valid(array)][0])
    if all(array.ndim == 0 for array in arrays):
        return np.array(arrays)[which]
    return take(arrays, which)


def _valid(values: Array) -> Array:
    return np.isfinite(values) & (values >= 0)


def _checked_scalars(given: Any, name: Callable[[int], str]) -> Array:
    weights = np.array(given, dtype=float)
    bad = np.flatnonzero(~_valid(weights))
    if bad.size:
        raise _bad_value(name(int(bad[0])), weights[bad[0]])
    return weights


def _bad_value(owner: str, value: float) -> ModelError:
    if np.isnan(value):
        return ModelError(f"{owner} has a NaN weight. Fill in the missing value, or use 0 for no coupling.")
    if value < 0:
        return ModelError(
            f"{owner} has a negative weight ({value:g}). Weights must be nonnegative; "
            "pass any other positive semidefinite coupling as laplacian=."
        )
    return ModelError(
        f"{owner} has an infinite weight. Use a large finite one, or merge the two nodes into one block."
    )


def _real_array(weight: Any, name: Callable[[int], str], position: int) -> Array:
    parts = weight if isinstance(weight, list | tuple) else [weight]
    if any(map(is_expression, parts)):
        raise ModelError(
            f"{name(position)} has a CVXPY expression as its weight. Pass its .value, "
            "or make strength a cp.Parameter to vary the coupling between solves."
        )
    if isinstance(weight, str):
        with suppress(ValueError):  # One bad cell makes text of a whole column.
            weight = float(weight)
    try:
        array = np.asarray(weight)
    except (TypeError, ValueError):
        array = np.asarray(None)
    if array.dtype.kind == "c":
        raise ModelError(f"{name(position)} has a complex weight. Use a real, nonnegative one.")
    if array.dtype.kind in "biuf" or all(isinstance(item, _REAL_SCALARS) for item in array.flat):
        return array.astype(float)
    raise ModelError(
        f"{name(position)} has a weight that is not numeric: {reprlib.repr(weight)}. "
        + (
            _COMMAS
            if isinstance(weight, str) and "," in weight
            else "Use a nonnegative number, or an array of them."
        )
    )
