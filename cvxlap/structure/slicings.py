"""The few ways to cut variables into pieces that people write."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from cvxlap.arrays import Array
from cvxlap.structure.pattern import FREE

MANY = 3
"""So many variables of one shape are meant as blocks."""
_SLICED = 8  # A variable is worth slicing if it holds more than one in this many of all entries.
_SHORT = 3  # On an axis that is no longer, one entry more makes another axis.


class Slicing(NamedTuple):
    description: str
    piece: Array
    """For each of the variables' entries, or -1."""
    is_by_entry: bool = False


def slicings(variables: list[cp.Variable], is_left: Array) -> Iterator[Slicing]:
    """The more usual come first. Only the entries that presolve has left count."""
    number = np.repeat(np.arange(len(variables)), [variable.size for variable in variables])
    sizes = np.bincount(number, is_left)
    left = [(v, size) for v, size in zip(variables, sizes.tolist(), strict=True) if size]
    whole = Slicing("separate variables", number)
    are_many = max(Counter(variable.shape for variable, _ in left).values()) >= MANY
    large = [v for v, size in sorted(left, key=lambda pair: -pair[1]) if _SLICED * size > sizes.sum()]
    by_axis = {(v.shape[axis], axis, v.ndim > 1): v for v in large[::-1] for axis in _axes(v)[::-1]}
    if are_many:
        yield whole
    for is_matrix in (True, False):
        for (length, axis, has_lines), variable in reversed(by_axis.items()):
            if has_lines == is_matrix and length > 1:
                lines = "entries" if not has_lines else "rows" if not axis else "columns"
                lines = f"slices along axis {axis}" if variable.ndim > 2 else lines
                pieces = [_along(each, length, axis).clip(min=0) for each in variables]
                yield Slicing(f"the {lines} of {variable.name()}", _numbered(pieces), length == variable.size)
        if is_matrix and not are_many:
            yield whole
    sliced = [v for v in large if len(_axes(v)) == v.ndim]
    if any(variable.ndim > 1 for variable in sliced):
        pieces = [np.arange(v.size) * any(v is each for each in sliced) for v in variables]
        yield Slicing(f"the entries of {sliced[0].name()}", _numbered(pieces), True)


def shared_axes(variables: list[cp.Variable]) -> Iterator[Slicing]:
    """One piece for each place on an axis that several variables have, if they hold most entries."""
    holders: dict[int, list[tuple[cp.Variable, int]]] = {}
    for variable in variables:
        for length, axis in {variable.shape[axis]: axis for axis in _axes(variable)[::-1]}.items():
            holders.setdefault(length, []).append((variable, axis))
    total = sum(variable.size for variable in variables)
    for length, held in holders.items():
        if length > 1 and len(held) > 1 and 2 * sum(variable.size for variable, _ in held) > total:
            pieces = [_along(each, length, held[0][1]) for each in variables]
            yield Slicing(f"the axis of length {length:,} that the variables share", np.concatenate(pieces))


def _axes(variable: cp.Variable) -> range:
    """Those along which its slices share no entries, and are none of them always zero."""
    if variable.sparse_idx is not None:
        return range(0)
    is_square = any(variable.attributes[name] for name in ("symmetric", "PSD", "NSD", "hermitian", "diag"))
    return range(variable.ndim - 2 * is_square)


def _along(variable: cp.Variable, length: int, axis: int) -> Array:
    """Each entry's place on an axis of that length. States have one more than their controls."""
    fits = [each for each in _axes(variable) if abs(variable.shape[each] - length) <= (length > _SHORT)]
    if not fits:
        return np.full(variable.size, FREE)
    best = min(fits, key=lambda each: (each != axis, variable.shape[each] != length))
    return np.broadcast_to(np.indices(variable.shape, sparse=True)[best], variable.shape).ravel()


def _numbered(pieces: list[Array]) -> Array:
    firsts = np.cumsum([0] + [piece.max() + 1 for piece in pieces])
    return np.concatenate([first + piece for first, piece in zip(firsts, pieces, strict=False)])
