"""Finds the blocks of a model that names none, by trying the few partitions that people write."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxlap.arrays import Array
from cvxlap.compiler.assembly import Lift
from cvxlap.compiler.links.pattern import FREE, Owners, Pattern
from cvxlap.errors import LINKS
from cvxlap.functions.base import trait
from cvxlap.kernels.composite.model import Composite

_MANY = 3  # So many variables of one shape are meant as blocks.
_SLICED = 8  # A variable is worth slicing if it holds more than one in this many of all entries.
_NARROW = 3  # A row between neighbours, such as dynamics with a control, holds no more pieces.
_HUB = 3  # A piece with this many times the usual number of neighbours is shared by them.
_BELONGS = 0.6  # A piece joins another that is in more than this share of its rows. In a chain each has half.
_LOPSIDED = 0.9  # A block with more of the columns leaves nothing to gain.
_ENTANGLED = 4  # With more nonzeros a column in rows across many blocks, those rows are the model.
_LONGEST_PRICED = 10  # A longer row in the links costs no more for each nonzero.
_INNER_DIFFERENCE = 0.1  # What a nonzero of a difference costs inside a block. In the links it costs least.
_WORTH_SWITCHING = 0.5  # From a more usual partition.


class Blocks(NamedTuple):
    description: str
    nodes: int
    owner: Array
    """For each of the variables' entries, its node if it is to be coupled, and otherwise -1."""


class _Slicing(NamedTuple):
    description: str
    piece: Array
    """For each of the variables' entries."""
    is_by_entry: bool = False


class Discovery:
    def __init__(
        self, model: Composite, lifted: Lift, variables: list[cp.Variable], edges: tuple[Array, Array]
    ) -> None:
        """`edges` are the ends of the squared differences that have been taken out of the model."""
        self._model, self._pattern, self._variables, self._edges = model, Pattern(model), variables, edges
        size = sum(variable.size for variable in variables)
        self._column, self._is_used = lifted.column[:, :size], lifted.sign[:, :size] != 0

    def blocks(self) -> Blocks | None:
        """Those that are cheapest to iterate on, or None if the model does not split."""
        best, least = None, np.inf
        for slicing in _slicings(self._variables):
            found = self._tried(slicing)
            if found is not None and found[1] < _WORTH_SWITCHING * least:
                best, least = found
                if not least:
                    break
        return best

    def _on_columns(self, label: Array) -> Array:
        columns = np.full(self._pattern.width, FREE, np.int32)
        columns[self._column[self._is_used]] = np.broadcast_to(label, self._column.shape)[self._is_used]
        return columns

    def _tried(self, slicing: _Slicing) -> tuple[Blocks, float] | None:
        pattern, piece = self._pattern, slicing.piece
        incidence = pattern.incidence(self._on_columns(piece), int(piece.max()) + 1)
        for node_of_piece in _groupings(pattern, incidence, np.bincount(piece)):
            node = node_of_piece[piece]
            count = int(node.max()) + 1
            if count < 2 or np.bincount(node[node >= 0]).max() > _LOPSIDED * np.count_nonzero(node >= 0):
                continue
            owners = pattern.spread(self._on_columns(node))
            if self._is_entangled(owners, np.diff(incidence.indptr), count, slicing.is_by_entry):
                return None
            blocks = Blocks(slicing.description, count, self._coupled(piece, node, owners, count))
            return blocks, self._cost(node, owners)
        return None

    def _is_entangled(self, owners: Owners, pieces: Array, count: int, is_by_entry: bool) -> bool:
        pattern, rows = self._pattern, self._model.rows
        is_wide = (owners.of_bundle == LINKS) & ~pattern.is_difference & (pieces > min(_NARROW, count - 1))
        if is_by_entry:
            # A norm or a matrix function of all entries is their block, and no link between them.
            runs = pattern.of_row[~trait(rows, "scalar") & (pattern.of_row >= 0)]
            if np.any(is_wide[runs] & (pieces[runs] >= count)):
                return True
        wide = pattern.nonzeros[is_wide].sum()
        return bool(wide > _ENTANGLED * pattern.width and 2 * wide > pattern.nonzeros.sum())

    def _cost(self, node: Array, owners: Owners) -> float:
        pattern, (heads, tails) = self._pattern, self._edges
        is_link, nonzeros = owners.of_bundle == LINKS, pattern.nonzeros
        costly = is_link & ~pattern.is_difference & (nonzeros > 1)
        inner = nonzeros[~is_link & pattern.is_difference].sum() + 2 * np.sum(node[heads] == node[tails])
        return float(
            nonzeros[costly] @ nonzeros[costly].clip(max=_LONGEST_PRICED) + _INNER_DIFFERENCE * inner
        )

    def _coupled(self, piece: Array, node: Array, owners: Owners, count: int) -> Array:
        """The pieces that an edge or a link touches, and all those of a node that has no such piece."""
        pattern, (heads, tails) = self._pattern, self._edges
        is_linked = np.zeros(pattern.width, bool)
        is_linked[pattern.columns[(owners.of_bundle == LINKS).repeat(pattern.lengths)]] = True
        is_touched = (is_linked[self._column] & self._is_used).any(axis=0)
        crosses = node[heads] != node[tails]
        is_touched[heads[crosses]] = is_touched[tails[crosses]] = True
        is_coupled = (np.bincount(piece, is_touched) > 0)[piece] & (node >= 0)
        is_coupled |= np.bincount(node[is_coupled], minlength=count + 1)[node] == 0
        return np.where(is_coupled, node, FREE)


def _slicings(variables: list[cp.Variable]) -> Iterator[_Slicing]:
    """The more usual come first."""
    sizes = np.array([variable.size for variable in variables])
    whole = _Slicing("separate variables", np.repeat(np.arange(len(variables)), sizes))
    are_many = max(Counter(variable.shape for variable in variables).values()) >= _MANY
    large = [v for v in sorted(variables, key=lambda v: -v.size) if _SLICED * v.size > sizes.sum()]
    by_axis = {(v.shape[axis], axis, v.ndim > 1): v for v in large[::-1] for axis in _axes(v)[::-1]}
    if are_many:
        yield whole
    for is_matrix in (True, False):
        for (length, axis, has_lines), variable in reversed(by_axis.items()):
            if has_lines == is_matrix and length > 1:
                lines = "entries" if not has_lines else "rows" if not axis else "columns"
                lines = f"slices along axis {axis}" if variable.ndim > 2 else lines
                pieces = [_along(each, length, axis) for each in variables]
                yield _Slicing(
                    f"the {lines} of {variable.name()}", _numbered(pieces), length == variable.size
                )
        if is_matrix and not are_many:
            yield whole
    sliced = [v for v in large if len(_axes(v)) == v.ndim]
    if any(variable.ndim > 1 for variable in sliced):
        pieces = [np.arange(v.size) * any(v is each for each in sliced) for v in variables]
        yield _Slicing(f"the entries of {sliced[0].name()}", _numbered(pieces), True)


def _axes(variable: cp.Variable) -> range:
    """Those along which its slices share no entries, and are none of them always zero."""
    if variable.sparse_idx is not None:
        return range(0)
    is_square = any(variable.attributes[name] for name in ("symmetric", "PSD", "NSD", "hermitian", "diag"))
    return range(variable.ndim - 2 * is_square)


def _along(variable: cp.Variable, length: int, axis: int) -> Array:
    """Each entry's place on an axis of that length. States have one more than their controls."""
    fits = [each for each in _axes(variable) if abs(variable.shape[each] - length) <= (length > _NARROW)]
    if not fits:
        return np.zeros(variable.size, int)
    best = min(fits, key=lambda each: (each != axis, variable.shape[each] != length))
    return np.broadcast_to(np.indices(variable.shape, sparse=True)[best], variable.shape).ravel()


def _numbered(pieces: list[Array]) -> Array:
    firsts = np.cumsum([0] + [piece.max() + 1 for piece in pieces])
    return np.concatenate([first + piece for first, piece in zip(firsts, pieces, strict=False)])


def _groupings(pattern: Pattern, incidence: sp.csr_array, sizes: Array) -> Iterator[Array]:
    """Each piece's node, or -1: with the pieces that belong together joined, and then with none joined."""
    counts = np.diff(incidence.indptr)
    narrow = np.flatnonzero((counts > 1) & (counts <= _NARROW) & ~pattern.is_difference)
    rows, weights = incidence[narrow], pattern.nonzeros[narrow]
    together = sp.csr_array(rows.T @ sp.diags_array(weights * 1.0) @ rows)
    degree, own = np.diff(together.indptr), together.diagonal()
    is_kept = degree <= _HUB * np.median(degree[degree > 0]) if len(narrow) else degree == 0

    pairs = together.tocoo()
    piece, other, weight = pairs.row, pairs.col, pairs.data
    is_mutual = weight > _BELONGS * own[other]
    joins = (weight > _BELONGS * own[piece]) & (is_mutual | (sizes[piece] < sizes[other]))
    joins = np.flatnonzero(joins & (piece != other) & is_kept[piece] & is_kept[other])
    joins = joins[np.lexsort((other[joins], -sizes[other[joins]], -weight[joins], piece[joins]))]
    best = joins[np.diff(piece[joins], prepend=-1) > 0]
    if len(best):
        graph = sp.csr_array((weight[best], (piece[best], other[best])), together.shape)
        label = connected_components(graph, directed=False)[1]
        yield np.where(is_kept, np.cumsum(np.bincount(label, is_kept) > 0)[label] - 1, FREE)
    yield np.where(is_kept, np.cumsum(is_kept) - 1, FREE)
