"""Finds the blocks of a model that names none, by trying a few partitions."""

from collections.abc import Iterator
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, components
from cvxlap.errors import LINKS
from cvxlap.functions.base import trait
from cvxlap.model.composite import Composite
from cvxlap.structure.pattern import FREE, Owners, Pattern
from cvxlap.structure.slicings import Slicing, shared_axes, slicings
from cvxlap.structure.sparsity import sparse_blocks

_NARROW = 3  # A row between neighbours, such as dynamics with a control, holds no more pieces.
_HUB = 3  # A piece with this many times the usual number of neighbours is shared by them.
_BELONGS = 0.6  # A piece joins another that is in more than this share of its rows. In a chain each has half.
_LOPSIDED = 0.9  # A block with more of the columns leaves nothing to gain.
_ENTANGLED = 4  # With more nonzeros a column in rows across many blocks, those rows are the model.
_LONGEST_COSTED = 10  # A longer row in the links costs no more for each nonzero.
_INNER_DIFFERENCE = 0.1  # What a nonzero of a difference costs inside a block. In the links it costs least.
_WORTH_SWITCHING = 0.5  # From a more usual partition.


class Blocks(NamedTuple):
    description: str
    nodes: int
    owner: Array
    """For each of the variables' entries, its node if it is to be coupled, and otherwise -1."""


class Places(NamedTuple):
    """Of the variables' entries in the model: the real parts, and then the imaginary ones."""

    column: Array
    """It is -1 if presolve has eliminated it."""
    is_used: Array


class Discovery:
    def __init__(
        self, model: Composite, places: Places, variables: list[cp.Variable], edges: tuple[Array, Array]
    ) -> None:
        """`edges` are the ends of the squared differences that have been taken out of the model."""
        self._model, self._pattern, self._variables, self._edges = model, Pattern(model), variables, edges
        self._is_left = np.min(places.column * places.is_used, axis=0) >= 0
        self._column, self._is_used = places.column.clip(min=0), places.is_used & self._is_left

    def blocks(self) -> Blocks:
        """Those that are cheapest to iterate on, or one if the model does not split."""
        best, self._least = Blocks("the whole model", 1, np.where(self._is_left, 0, FREE)), np.inf
        for slicing in self._candidates():
            found = self._tried(slicing)
            if found is not None and found[1] < _WORTH_SWITCHING * self._least:
                best, self._least = found
                if not self._least:
                    break
        return best

    def _candidates(self) -> Iterator[Slicing]:
        """The later ones take longer to try, so they wait for ever costlier links."""
        yield from slicings(self._variables, self._is_left)
        nonzeros = self._pattern.nonzeros.sum()
        if self._least > nonzeros:
            yield from shared_axes(self._variables)
        if self._least > _NARROW * nonzeros and (block := sparse_blocks(self._pattern)) is not None:
            piece = np.where(self._is_used, block[self._column], FREE).max(axis=0)
            yield Slicing("what a few rows or columns tie", piece)

    def _on_columns(self, label: Array) -> Array:
        columns = np.full(self._pattern.width, FREE, np.int32)
        columns[self._column[self._is_used]] = np.broadcast_to(label, self._column.shape)[self._is_used]
        return columns

    def _tried(self, slicing: Slicing) -> tuple[Blocks, float] | None:
        pattern, is_in_one = self._pattern, self._is_left & (slicing.piece >= 0)
        sizes = np.bincount(slicing.piece[is_in_one])
        if np.count_nonzero(sizes) < 2:
            return None
        piece = np.where(is_in_one, (np.cumsum(sizes > 0) - 1).take(slicing.piece, mode="clip"), FREE)
        incidence = pattern.incidence(self._on_columns(piece), int(np.count_nonzero(sizes)))
        for node_of_piece in _groupings(pattern, incidence, sizes[sizes > 0]):
            node = np.append(node_of_piece, FREE)[piece]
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
            nonzeros[costly] @ nonzeros[costly].clip(max=_LONGEST_COSTED) + _INNER_DIFFERENCE * inner
        )

    def _coupled(self, piece: Array, node: Array, owners: Owners, count: int) -> Array:
        """The pieces that an edge or a link touches, and all those of a node that has no such piece."""
        pattern, (heads, tails) = self._pattern, self._edges
        is_linked = np.zeros(pattern.width, bool)
        is_linked[pattern.columns[(owners.of_bundle == LINKS).repeat(pattern.lengths)]] = True
        is_touched = (is_linked[self._column] & self._is_used).any(axis=0)
        crosses = node[heads] != node[tails]
        is_touched[heads[crosses]] = is_touched[tails[crosses]] = True
        is_coupled = (np.bincount(piece + 1, is_touched) > 0)[piece + 1] & (node >= 0)
        is_coupled |= np.bincount(node[is_coupled], minlength=count + 1)[node] == 0
        return np.where(is_coupled, node, FREE)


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
        label = components(piece[best], other[best], together.shape[0])
        yield np.where(is_kept, np.cumsum(np.bincount(label, is_kept) > 0)[label] - 1, FREE)
    yield np.where(is_kept, np.cumsum(is_kept) - 1, FREE)
