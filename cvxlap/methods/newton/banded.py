"""The solves with any whole model's Hessian, by a banded factor."""

from functools import cached_property
from itertools import islice

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxlap.arrays import Array, Sparse
from cvxlap.cg import ConjugateGradients
from cvxlap.coupling.operator import Coupling
from cvxlap.methods.newton.band import NO_NODE
from cvxlap.methods.newton.gram import Gram
from cvxlap.methods.newton.layout import Arrangement
from cvxlap.methods.newton.system import System
from cvxlap.methods.newton.terms import Smooth
from cvxlap.model.composite import stack_rows
from cvxlap.stiffness import spread_stiffness
from cvxlap.ties.whole import Whole

# Conjugate gradients make up for the factor's damping, until the energy of the residual has fallen this far.
_REDUCTION, _MOST_STEPS = 1e-10, 20
_RESOLVED = 1e-12  # A smaller share of a column's curvature is near the factor's damping.


class BandedSystem(System):
    def __init__(self, whole: Whole, arrangement: Arrangement) -> None:
        model, (own, ties), known = whole.model, whole.quadratics, arrangement.block_row_node
        super().__init__(model, own, Coupling(sp.csr_array(ties)), 1.0)
        row_node = np.pad(known, (0, len(model.rows) - len(known)), constant_values=NO_NODE)
        self._band, self._nodes = arrangement.band, (row_node, arrangement.column_node)
        upper = sp.triu(model.quadratic, format="coo")
        self._fixed = self._band.places(upper.row, upper.col), upper.data

    @cached_property
    def _grams(self) -> list[tuple[Gram, Gram | None]]:
        grams = []
        for terms, members, matrix, *_ in self.pieces:
            node, each = self._nodes[0][members], np.arange(len(members))
            own = Gram(matrix, each, _cells(matrix, node != NO_NODE, self._nodes[1] != NO_NODE), self._band)
            by_node = np.where(node == NO_NODE, node.max() + 1 + terms.run, node)
            grams.append((own, Gram(matrix, terms.run, by_node, self._band) if terms.has_runs else None))
        return grams

    def _known_stiffness(self) -> Array:
        known = self.diagonal + self._typical(self._nodes[0] != NO_NODE)
        return known if known.all() else spread_stiffness(self.model.matrix.power(2), known)[0]

    def _factor(self, diagonal: Array) -> bool:
        storage = np.zeros(self._band.cells)
        storage[self._fixed[0]] = self._fixed[1]
        for piece, (own, of_runs) in zip(self.pieces, self._grams, strict=True):
            own.add_to(storage, np.sqrt(piece.terms.weight))
            if of_runs is not None and piece.terms.rank_one is not None:
                of_runs.add_to(storage, piece.terms.rank_one, np.subtract)
        return self._band.factor(storage, diagonal + self._tied)

    def may_hide_a_direction(self) -> bool:
        """Whether a block leaves one free, along which its own rounding drowns its ties."""
        row_node, node = self._nodes
        tied = self._tied.copy()
        for terms, members, _, squared, _ in self.pieces:
            if isinstance(terms, Smooth):
                tied += (terms.weight * (row_node[members] == NO_NODE)) @ squared
        least = _RESOLVED * self.curvature
        return bool(np.isin(node[self._band.pivots() < least], node[(tied > 0) & (tied < least)]).any())

    def solve(self, rhs: Array) -> Array:
        run = ConjugateGradients(
            lambda direction: self._times(direction[:, 0])[:, None],
            lambda r: self._band.solve(r[:, 0])[:, None],
            rhs[:, None],
        )
        target = _REDUCTION * run.energy[0]
        any(not run.energy[0] > target for _ in islice(run, _MOST_STEPS + 1))
        return run.solution[:, 0]


def _cells(matrix: Sparse, in_block: Array, is_owned: Array) -> Array:
    """A label for each row, which those of a block share if its columns join them."""
    height, width = matrix.shape
    joins = in_block.repeat(np.diff(matrix.indptr)) & is_owned[matrix.indices]
    pattern = sp.csr_array((joins, matrix.indices.copy(), matrix.indptr.copy()), matrix.shape)
    pattern.eliminate_zeros()
    graph = stack_rows([sp.csr_array((width, width)), pattern], [0, 0], width + height)
    return connected_components(graph, connection="weak")[1][width:]
