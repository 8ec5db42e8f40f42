"""Where a whole model's columns lie in its Hessian, and what Newton's method would cost. It builds little."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array
from cvxlap.functions.piecewise import is_square
from cvxlap.functions.rows import ties
from cvxlap.methods.newton.band import NO_NODE, Band
from cvxlap.methods.newton.terms import is_all_smooth
from cvxlap.model.composite import Composite, stack_rows

_MOST_CELLS = 6e7  # Of the band. With its factor and the products that fill it, that is about 2 GB.
_QUADRATIC_STEPS, _SMOOTH_STEPS, _KINKED_STEPS = 2.5, 10, 22  # What it usually takes, with its set-up.
# Seconds for a step's calls, a row, a coefficient, a number in the band or in a product, and a flop.
_CALLS, _ROW, _COEFFICIENT, _CELL, _FLOP = 1.5e-3, 3e-7, 3e-8, 1e-8, 4e-11


class Arrangement:
    """Columns and rows are in the order of `Whole`."""

    def __init__(self, blocks: Sequence[Composite], places: Array, links: Composite) -> None:
        """`places` are those of the blocks' entries in `x`."""
        firsts = np.cumsum([0, *(len(model.nodes) for model in blocks)])
        rank = np.argsort(np.argsort(np.concatenate([model.nodes for model in blocks])))
        owners = [rank[first:] for first in firsts[:-1]]

        def nodes(field: str) -> Array:
            return np.concatenate(
                [own[getattr(each, field)] for own, each in zip(owners, blocks, strict=True)]
            )

        column, user = links.entry_column[places], nodes("entry_owner")
        node = np.full(len(links.linear), NO_NODE)
        node[column] = user
        node[column[node[column] != user]] = NO_NODE
        is_private = ~np.concatenate([model.coupled for model in blocks])
        self.column_node, self.block_row_node = (
            np.append(node, nodes("column_owner")[is_private]),
            nodes("row_owner"),
        )

        tie, width = ties(links.rows), len(self.column_node)
        runs = sp.csr_array((np.ones(len(tie), bool), (tie, np.arange(len(tie)))), (len(tie),) * 2)
        joins = stack_rows(
            [sp.csr_array(runs @ links.matrix.astype(bool)), _pairs(links.quadratic)], [0, 0], width
        )
        self.band = band = Band(self.column_node, joins)

        rows = np.concatenate([model.count(model.row_owner[_begins_wide_run(model)]) for model in blocks])
        widths = np.concatenate([model.count(model.column_owner) for model in blocks]).astype(float)
        models, lengths = [*blocks, links], np.diff(joins.indptr).astype(float)
        cells = band.cells + lengths @ lengths / 2 + widths @ (widths * (rows > 0))
        cost = least_cost(models) + usual_steps(models) * (
            _CELL * cells + _FLOP * (band.flops + rows @ widths**2)
        )
        self.cost = cost if cells + rows @ widths <= _MOST_CELLS else np.inf
        """A rough guess at the seconds that it takes."""


def least_cost(models: Sequence[Composite]) -> float:
    """The part of the cost that needs no arrangement."""
    nonzeros = sum(model.matrix.nnz + model.quadratic.nnz for model in models)
    rows, columns = sum(len(model.rows) for model in models), sum(len(model.linear) for model in models)
    return usual_steps(models) * (_CALLS + _ROW * (rows + columns) + _COEFFICIENT * nonzeros)


def usual_steps(models: Sequence[Composite]) -> float:
    if not all(is_all_smooth(model.rows) for model in models):
        return _KINKED_STEPS
    return _QUADRATIC_STEPS if all(is_square(model.rows).all() for model in models) else _SMOOTH_STEPS


def _begins_wide_run(model: Composite) -> Array:
    return ~model.rows["continues"] & (np.diff(model.matrix.indptr) > 1)


def _pairs(quadratic: sp.csr_array) -> sp.csr_array:
    """A row for each two columns that it joins."""
    upper = sp.triu(quadratic, k=1, format="coo")
    ends = np.column_stack([upper.row, upper.col]).ravel()
    return sp.csr_array(
        (np.ones(len(ends), bool), ends, 2 * np.arange(upper.nnz + 1)), (upper.nnz, upper.shape[1])
    )
