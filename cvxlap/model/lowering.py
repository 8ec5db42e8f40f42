"""Rewrites rows in their functions' cone forms, for kernels that do not know those functions."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, entry_rows, index_type, totals
from cvxlap.functions.base import trait
from cvxlap.functions.cone_forms import Cones, Statement
from cvxlap.functions.limit import Limit
from cvxlap.functions.piecewise import Piecewise
from cvxlap.functions.rows import Rows, by_record, join_rows, make_rows
from cvxlap.functions.second_order_cone import SecondOrderCone
from cvxlap.functions.sums import batches
from cvxlap.model.composite import Composite, stack_rows


class Lowered(NamedTuple):
    model: Composite
    """The same problem but for a constant. Its new columns come last, and its rows are not sorted."""
    to_duals: sp.csc_array
    """From its rows' duals to those of the original's constraints."""
    curvature: Array
    """Of each original row that has gone to the diagonal. Its offset is then in the linear cost."""


class _Rows(NamedTuple):
    """On the variables of the forms: the old rows, and then the new columns.

    Their entries are triplets, since each of SciPy's matrices costs more to make than a small model to solve.
    """

    rows: Rows
    parent: Array
    row: Array
    variable: Array
    gain: Array

    @staticmethod
    def picking(rows: Rows, parent: Array, variable: Array, gain: Array | float = 1.0) -> "_Rows":
        return _Rows(rows, parent, np.arange(len(rows)), variable, np.ones(len(rows)) * gain)

    def plus(self, row: Array, variable: Array, gain: Array) -> "_Rows":
        return _Rows(
            self.rows, self.parent, *map(np.concatenate, zip(self[2:], (row, variable, gain), strict=True))
        )


def _stacked(groups: list[_Rows]) -> _Rows:
    none, firsts = np.zeros(0, int), np.cumsum([0, *(len(each.rows) for each in groups)])
    parts = [(g.parent, first + g.row, g.variable, g.gain) for g, first in zip(groups, firsts, strict=False)]
    fields = map(np.concatenate, zip((none,) * 4, *parts, strict=True))
    return _Rows(join_rows([each.rows for each in groups]), *fields)


@by_record
def is_elementary(rows: Array) -> Array:
    """The rows that the Newton kernels take as they are."""
    return ((rows["kind"] == Piecewise.kind) | trait(rows, "is_smooth")) & ~rows["limited"]


def lower(model: Composite, kept: Array | None = None) -> Lowered:
    """All rows but the `kept` become linear constraints and cones, and a linear and a diagonal cost."""
    old, count = model.rows, len(model.rows)
    kept = np.zeros(count, bool) if kept is None else kept
    cones, numbers = Cones(count), np.arange(count)
    for batch in batches(old, ~kept):
        batch.function.to_cones(cones.begin(batch.of(numbers)), cones)
    parents = np.concatenate([numbers, *cones.column_parents])
    costs, squares, constraints = map(_collected, (cones.costs, cones.squares, cones.constraints))
    head = np.maximum.accumulate(np.where(old["kind"] == Limit.kind, numbers, 0))

    # Each square is of one variable. If that is one column it goes on the diagonal, and else to a new column.
    is_limited, weight = old["limited"][squares.parent], squares.rows["weight"]
    is_single = np.append(np.diff(model.matrix.indptr) <= 1, np.ones(len(parents) - count, bool))
    is_diagonal = ~is_limited & is_single[squares.variable]
    joint, heads = np.flatnonzero(~is_limited & ~is_diagonal), np.unique(head[squares.parent[is_limited]])
    copies = len(parents) + np.arange(len(joint))
    bounds = len(parents) + len(joint) + np.arange(len(heads))
    parents = np.concatenate([parents, squares.parent[joint], heads])
    equalities = make_rows(squares.rows.offset[joint], lower=-np.inf, upper=np.inf)

    # The costs of a limit's terms go to the inequality that its head has become.
    cost_parent = costs.parent[costs.row]
    is_term, place = old["limited"][cost_parent], np.zeros(count, int)
    place[constraints.parent] = np.arange(len(constraints.parent))
    constraints = constraints.plus(
        place[head[cost_parent[is_term]]], costs.variable[is_term], costs.gain[is_term]
    )
    own = np.flatnonzero(kept)
    groups = [
        _Rows.picking(old[kept].changed(offset=np.zeros(len(own))), own, own),
        constraints.plus(place[heads], bounds, np.ones(len(heads))),
        _Rows.picking(equalities, squares.parent[joint], squares.variable[joint]).plus(
            np.arange(len(joint)), copies, -np.ones(len(joint))
        ),
    ]
    if len(heads):
        terms = _Rows.picking(
            squares.rows[is_limited], head[squares.parent[is_limited]], squares.variable[is_limited]
        )
        groups.append(_sums_of_squares(terms, heads, np.abs(old.offset[heads]), bounds))
    rows, parent, row, variable, gain = _stacked(groups)
    index = index_type(max(len(rows), len(parents), len(gain)))
    forms = sp.csr_array((gain, (row.astype(index), variable.astype(index))), (len(rows), len(parents)))

    new, width = len(parents) - count, len(model.linear)
    identity = sp.eye_array(new, format="csr")
    columns = stack_rows([model.matrix, identity], [0, width], width + new)
    offset, owner = np.append(old.offset, np.zeros(new)), entry_rows(columns)
    curvature = totals(squares.variable[is_diagonal], weight[is_diagonal], len(parents))
    curvature[copies] = weight[joint]
    slope = totals(costs.variable[~is_term], costs.gain[~is_term], len(parents)) + curvature * offset
    linear = totals(columns.indices, slope[owner] * columns.data, width + new)
    linear[:width] += model.linear
    quadratic = stack_rows([model.quadratic, sp.csr_array((new, 0))], [0, 0], width + new)
    if curvature.any():
        diagonal = totals(columns.indices, curvature[owner] * columns.data**2, width + new)
        quadratic = quadratic + sp.diags_array(diagonal, format="csr")
    lowered = replace(
        model,
        linear=linear,
        quadratic=quadratic,
        integrality=np.append(model.integrality, np.zeros(new, np.int8)),
        column_owner=np.concatenate([model.column_owner, model.row_owner[parents[count:]]]),
        matrix=forms @ columns,
        rows=rows.changed(offset=rows.offset + forms @ offset),
        row_owner=model.row_owner[parent],
    )
    return Lowered(lowered, forms[:, :count].T, curvature[:count])


def _collected(statements: list[Statement]) -> _Rows:
    groups = []
    for form, parent, fields in statements:
        row = np.arange(form.constant.size).repeat(form.index.shape[-1])
        rows = make_rows(form.constant.ravel(), **fields)
        groups.append(_Rows(rows, parent, row, form.index.ravel(), form.gain.ravel()))
    return _stacked(groups)


def _sums_of_squares(squares: _Rows, heads: Array, limits: Array, bounds: Array) -> _Rows:
    """For each of these limits, the cone that holds its squares below its new column, which is its parent.

    The usual cone holds a constant 1, which ruins the accuracy for data in large units. This one holds the
    root of the limit's own constant.
    """
    root, gains = np.sqrt(np.where(limits > 0, limits, 1)), np.sqrt(2 * squares.rows["weight"])
    parent = np.concatenate([heads, heads, squares.parent])
    order = np.argsort(parent, kind="stable")
    offset = np.concatenate([-root, -root, gains * squares.rows.offset])[order]
    rows = make_rows(offset, kind=SecondOrderCone.kind, continues=order >= len(heads))
    variable, gain = (
        np.concatenate([bounds, bounds, squares.variable]),
        np.concatenate([-1 / root, 1 / root, gains]),
    )
    return _Rows.picking(rows, parent[order], variable[order], gain[order])
