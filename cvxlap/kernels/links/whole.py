"""Blocks and links as one node, for an exact kernel to finish."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array
from cvxlap.functions.base import join_rows
from cvxlap.kernels.composite.kernel import CompositeRecipe
from cvxlap.kernels.composite.model import Composite, concatenate, stack_rows, widened


class Whole:
    def __init__(self, recipes: Sequence[CompositeRecipe], places: Array, links: Composite) -> None:
        """`places` are those of the recipes' entries in `x`."""
        self._sizes = np.array([(len(each.model.linear), len(each.model.rows)) for each in recipes])
        blocks, self._own = concatenate([each.model for each in recipes]), len(links.linear)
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
        self.model = replace(
            links,
            nodes=np.zeros(1, int),
            constant=links.constant + blocks.constant.sum(),
            linear=links.linear * kept + blocks.linear @ to_blocks,
            quadratic=sp.csr_array(keep @ links.quadratic @ keep + to_blocks.T @ blocks.quadratic @ to_blocks),
            matrix=matrix,
            rows=join_rows([blocks.rows, links.rows]),
            row_owner=np.zeros(matrix.shape[0], int),
            entry_sign=links.entry_sign * kept[links.entry_column],
        )

    def shares(self, z: Array, y: Array) -> list[tuple[Array, Array]]:
        """Each recipe's columns and duals, and last those of the links."""
        column_ends, row_ends = np.cumsum(self._sizes, axis=0).T
        columns = [*np.split(self._to_blocks @ z, column_ends[:-1]), z[: self._own]]
        return list(zip(columns, np.split(y, row_ends), strict=True))
