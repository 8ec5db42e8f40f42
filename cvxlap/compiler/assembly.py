"""Joins what the reader read and what CVXPY compiled into one `Composite`."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse, totals
from cvxlap.compiler.affine import selection
from cvxlap.compiler.canonical import ConeForm
from cvxlap.compiler.reader import Reader
from cvxlap.compiler.source import Source
from cvxlap.kernels.composite.model import Composite, entry_rows, stack_rows
from cvxlap.kernels.composite.rows import Kind, is_kinked, join_rows, make_rows


def assemble(source: Source, reader: Reader, form: ConeForm | None, is_complex: bool) -> Composite:
    """With a cone form, the columns are its own; otherwise they are the reader's."""
    width, blocks = reader.width, reader.blocks
    quadratic = _total(reader.quadratics, width)
    matrices, rows = [block.matrix for block in blocks], [block.rows for block in blocks]
    matrix = stack_rows(matrices, [0] * len(blocks), width) if blocks else _zeros(0, width)
    constant = np.zeros(len(source.nodes))
    constant[0] = sum(reader.constants)
    linear, parts = linear_cost(reader, form), 1 + is_complex
    if form is None:
        column, integrality = np.repeat(source.entry_index, parts), np.zeros(width, np.int8)
        sign = np.ones(len(column))
        sign[1::2] = not is_complex
    else:
        width, integrality = len(form.linear), form.integrality
        lift = selection(form.column[0], width, form.sign[0])
        quadratic = sp.csr_array(form.quadratic + lift.T @ quadratic @ lift)
        matrix = stack_rows([matrix @ lift, form.matrix], [0, 0], width)
        column, sign = (part[:parts, source.entry_index].T.ravel() for part in (form.column, form.sign))
        rows.append(form.rows)
        linear += form.linear
        constant[0] += form.constant
    for sparse in (matrix, quadratic):
        if sparse.nnz:
            sparse.sum_duplicates()
            sparse.eliminate_zeros()
    return Composite(
        nodes=source.nodes,
        constant=constant,
        linear=linear,
        quadratic=quadratic,
        integrality=integrality,
        column_owner=np.zeros(width, int),
        matrix=matrix,
        rows=_without_infinite_limits(join_rows(rows)),
        row_owner=np.zeros(matrix.shape[0], int),
        entry_column=column,
        entry_sign=sign,
        entry_owner=np.repeat(source.entry_owner, parts),
    )


def linear_cost(reader: Reader, form: ConeForm | None) -> Array:
    linear = np.zeros(reader.width)
    for columns, weights in reader.linears:
        np.add.at(linear, columns, weights)
    return linear if form is None else totals(form.column[0], linear * form.sign[0], len(form.linear))


def check_finite(source: Source, model: Composite) -> None:
    rows = model.rows
    weights = np.where(np.isnan(rows["upper"]), np.nan, rows["parameter"] + rows["delta"])
    places: tuple[tuple[Array, Callable[[Any], Any]], ...] = (
        (model.matrix.data, lambda at: model.row_owner[entry_rows(model.matrix)[at]]),
        (rows["offset"], model.row_owner.__getitem__),
        (weights, model.row_owner.__getitem__),
        (model.linear, model.column_owner.__getitem__),
        (model.quadratic.data, lambda at: model.column_owner[model.quadratic.indices[at]]),
        (model.constant, lambda at: None),
    )
    for values, owner in places:
        if len(values) and not np.isfinite(values).all():
            reason = "the data holds NaN or infinity. Drop or fill those values."
            raise source.fault(reason, owner=owner(np.argmin(np.isfinite(values))))


@lru_cache(maxsize=8)
def _zeros(rows: int, columns: int) -> Sparse:
    """Shared, because making one costs as much as reading a small block."""
    return sp.csr_array((rows, columns))


def _total(pieces: list[tuple[Array, Array, Array]], width: int) -> Sparse:
    if not pieces:
        return _zeros(width, width)
    data, row, column = map(np.concatenate, zip(*pieces, strict=True))
    return sp.csr_array((data, (row, column)), (width, width))


def _without_infinite_limits(rows: Array) -> Array:
    """Turn, in place, each inequality or ball whose limit is infinite into rows that are always zero."""
    void = rows["offset"] == -np.inf
    if void.any():
        run = np.cumsum(~rows["continues"])
        radii = void & (rows["kind"] == Kind.SECOND_ORDER_CONE) & ~rows["continues"]
        in_ball = np.isin(run, run[radii]) & (radii | np.isfinite(rows["offset"]))
        rows[in_ball] = make_rows(np.zeros(1))
        void &= ~in_ball & is_kinked(rows) & (rows["lower"] == 0)
        rows["offset"][void] = rows["upper"][void] = 0
    return rows
