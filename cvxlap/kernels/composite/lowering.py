"""Rewrites rows in their functions' cone forms, for kernels that do not know those functions."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse, totals
from cvxlap.functions.base import trait
from cvxlap.functions.cone_forms import Cones, Statement
from cvxlap.functions.limit import Limit
from cvxlap.functions.piecewise import Piecewise
from cvxlap.functions.rows import Rows, by_record, join_rows, make_rows
from cvxlap.functions.second_order_cone import SecondOrderCone
from cvxlap.functions.sums import batches
from cvxlap.kernels.composite.model import Composite


class Lowered(NamedTuple):
    model: Composite
    """The same problem but for a constant. Its new columns come last, and its rows are not sorted."""
    to_duals: Sparse
    """From its rows' duals to those of the original's constraints."""


class _Rows(NamedTuple):
    """On the variables of the forms: the old rows, and then the new columns."""

    matrix: Sparse
    rows: Rows
    parent: Array

    def only(self, kept: Array) -> "_Rows":
        return _Rows(self.matrix[kept], self.rows[kept], self.parent[kept])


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
    costs, squares, constraints = (
        _collected(said, len(parents)) for said in (cones.costs, cones.squares, cones.constraints)
    )
    head = np.maximum.accumulate(np.where(old["kind"] == Limit.kind, numbers, 0))

    # A square of one variable that is one column goes on the diagonal. Any other needs a new column.
    is_limited = old["limited"][squares.parent]
    is_single = np.append(np.diff(model.matrix.indptr) <= 1, np.ones(len(parents) - count, bool))
    is_diagonal = ~is_limited & is_single[squares.matrix.indices]
    joint, heads = squares.only(~is_limited & ~is_diagonal), np.unique(head[squares.parent[is_limited]])
    first_joint, first_bound = len(parents), len(parents) + len(joint.rows)
    parents = np.concatenate([parents, joint.parent, heads])

    def picks(variables: Array) -> Sparse:
        return sp.csr_array(
            (np.ones(len(variables)), variables, np.arange(len(variables) + 1)),
            (len(variables), len(parents)),
        )

    for matrix in (costs.matrix, squares.matrix, constraints.matrix, joint.matrix):
        matrix.resize((matrix.shape[0], len(parents)))
    copies, bounds = picks(np.arange(first_joint, first_bound)), picks(np.arange(first_bound, len(parents)))
    # The costs of a limit's terms go to the inequality that its head has become.
    is_term = old["limited"][costs.parent]
    place = np.zeros(count, int)
    place[constraints.parent] = np.arange(len(constraints.parent))
    into = place[np.concatenate([head[costs.parent[is_term]], heads])]
    added = sp.csr_array(
        (np.ones(len(into)), (into, np.arange(len(into)))), (len(constraints.rows), len(into))
    )
    unchanged = old[kept].changed(offset=np.zeros(np.count_nonzero(kept)))
    groups = [
        _Rows(picks(np.flatnonzero(kept)), unchanged, np.flatnonzero(kept)),
        constraints._replace(matrix=constraints.matrix + added @ sp.vstack([costs.matrix[is_term], bounds])),
        _Rows(
            joint.matrix - copies, make_rows(joint.rows["offset"], lower=-np.inf, upper=np.inf), joint.parent
        ),
        _sums_of_squares(squares.only(is_limited), head, heads, np.abs(old["offset"][heads]), bounds),
    ]
    forms, rows = sp.vstack([g.matrix for g in groups], format="csr"), join_rows([g.rows for g in groups])

    new = len(parents) - count
    columns = sp.block_diag([model.matrix, sp.eye_array(new)], format="csr")
    offset = np.pad(old["offset"], (0, new))
    rows = rows.changed(offset=rows.offset + forms @ offset)
    diagonal = squares.only(is_diagonal)
    curvature = totals(diagonal.matrix.indices, diagonal.rows["weight"], len(parents))
    curvature[first_joint:first_bound] = joint.rows["weight"]
    quadratic = sp.block_diag([model.quadratic, sp.csr_array((new, new))], format="csr")
    matrix = sp.csr_array(forms @ columns)
    matrix.eliminate_zeros()
    lowered = replace(
        model,
        linear=np.pad(model.linear, (0, new)) + (~is_term @ costs.matrix + curvature * offset) @ columns,
        quadratic=sp.csr_array(quadratic + sp.diags_array(curvature @ columns.power(2))),
        integrality=np.pad(model.integrality, (0, new)),
        column_owner=np.concatenate([model.column_owner, model.row_owner[parents[count:]]]),
        matrix=matrix,
        rows=rows,
        row_owner=model.row_owner[np.concatenate([g.parent for g in groups])],
    )
    return Lowered(lowered, sp.csr_array(forms[:, :count].T))


def _collected(statements: list[Statement], width: int) -> _Rows:
    matrices, rows = [sp.csr_array((0, width))], []
    for form, _, fields in statements:
        count, terms = form.constant.size, form.index.shape[-1]
        entries = form.gain.flatten(), form.index.flatten(), terms * np.arange(count + 1)
        matrices.append(sp.csr_array(entries, (count, width)))
        rows.append(make_rows(form.constant.ravel(), **fields))
    matrix = sp.vstack(matrices, format="csr")
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return _Rows(matrix, join_rows(rows), np.concatenate([np.zeros(0, int), *(s.parent for s in statements)]))


def _sums_of_squares(squares: _Rows, head: Array, heads: Array, limits: Array, bounds: Sparse) -> _Rows:
    """For each of these limits, the cone that holds its squares below its new column.

    The usual cone holds a constant 1, which ruins the accuracy for data in large units. This one holds the
    root of the limit's own constant.
    """
    root = np.sqrt(np.where(limits > 0, limits, 1))
    scaled, gains = sp.diags_array(-1 / root) @ bounds, np.sqrt(2 * squares.rows["weight"])
    matrix = sp.vstack([scaled, -scaled, sp.diags_array(gains) @ squares.matrix], format="csr")
    parent = np.concatenate([heads, heads, head[squares.parent]])
    order = np.argsort(parent, kind="stable")
    offset = np.concatenate([-root, -root, gains * squares.rows["offset"]])[order]
    return _Rows(
        matrix[order],
        make_rows(offset, kind=SecondOrderCone.kind, continues=order >= len(heads)),
        parent[order],
    )
