"""Blocks and links as one node, for Newton's method."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array
from cvxlap.functions.rows import join_rows
from cvxlap.kernels.composite import CompositeRecipe
from cvxlap.model.composite import concatenate, links_alone, stack_rows, widened
from cvxlap.model.graph_term import with_squares
from cvxlap.stiffness import reciprocal
from cvxlap.ties.links import Links


class Whole:
    def __init__(self, recipes: Sequence[CompositeRecipe], places: Array, ties: Links) -> None:
        """`places` are those of the recipes' entries in `x`."""
        links, self._ties = with_squares(ties.model.without_quadratic(), ties.energy), ties
        self._sizes = np.array([(len(each.model.linear), len(each.model.rows)) for each in recipes])
        blocks, self._own = (
            concatenate([each.model for each in recipes] or [links_alone(0)]),
            len(links.linear),
        )
        self._blocks, self._places = blocks, places
        used, count = blocks.entry_sign != 0, len(blocks.linear)
        column, sign = np.full(count, -1), np.ones(count)
        column[blocks.entry_column[used]] = links.entry_column[places[used]]
        sign[blocks.entry_column[used]] = (blocks.entry_sign * links.entry_sign[places])[used]
        private = np.flatnonzero(column < 0)
        width, column[private] = self._own + len(private), self._own + np.arange(len(private))
        self._to_blocks = to_blocks = sp.csr_array((sign, column, np.arange(count + 1)), (count, width))

        # Only the blocks know that an entry is always zero, so its column is emptied.
        kept = np.ones(width)
        kept[links.entry_column[places[~used]]] = 0
        links, keep = widened(links, width), sp.diags_array(kept)
        matrix = stack_rows([blocks.matrix @ to_blocks, sp.csr_array(links.matrix @ keep)], [0, 0], width)
        matrix.sum_duplicates()
        self.quadratics = to_blocks.T @ blocks.quadratic @ to_blocks, keep @ links.quadratic @ keep
        """The model's is the sum of these: the blocks' and the links'."""
        self._linear = links.linear * kept
        self.model = replace(
            links,
            nodes=np.zeros(1, int),
            linear=self._linear + blocks.linear @ to_blocks,
            quadratic=sp.csr_array(sum(self.quadratics)),
            matrix=matrix,
            rows=join_rows([blocks.rows, links.rows]),
            row_owner=np.zeros(matrix.shape[0], int),
            entry_sign=links.entry_sign * kept[links.entry_column],
        )

    def columns_at(self, x: Array) -> Array:
        """With zero for those that are no entries."""
        z = np.zeros(len(self._linear))
        z[self.model.entry_column[: len(x)]] = self.model.entry_sign[: len(x)] * x
        return z

    def columns_of(self, pieces: Sequence[Array]) -> Array:
        """From each recipe's own."""
        blocks = np.concatenate(pieces)
        z = blocks @ self._to_blocks * reciprocal(np.ones(len(blocks)) @ abs(self._to_blocks))
        entries = self._blocks.entry_sign * blocks[self._blocks.entry_column]
        z[self.model.entry_column[self._places]] = self.model.entry_sign[self._places] * entries
        return z

    def entries_at(self, z: Array, size: int) -> Array:
        return self.model.entry_sign[:size] * z[self.model.entry_column[:size]]

    def link_duals(self, z: Array, y: Array) -> tuple[Array, Array]:
        """The links' columns, and the duals of their arguments, as the splitting would have them."""
        blocks, count = self._blocks, len(self._blocks.rows)
        slope = blocks.linear + blocks.quadratic @ (self._to_blocks @ z) + y[:count] @ blocks.matrix
        copies = np.bincount(blocks.entry_column, blocks.entry_sign**2, len(slope))
        on_entries = np.zeros(len(self._places))
        on_entries[self._places] = blocks.entry_sign * (slope * reciprocal(copies))[blocks.entry_column]
        return z[: self._own], self._ties.argument_duals(z[: self._own], on_entries, y[count:])

    def shares(self, z: Array, y: Array) -> list[tuple[Array, Array]]:
        """Each recipe's columns and duals, and last those of the links."""
        column_ends, row_ends = np.cumsum(self._sizes, axis=0).T
        columns = [*np.split(self._to_blocks @ z, column_ends[:-1]), z[: self._own]]
        return list(zip(columns, np.split(y, row_ends), strict=True))
