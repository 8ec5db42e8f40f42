"""Joins what the reader read and what CVXPY compiled into one `Composite`."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse, entry_rows, index_type, repeated, totals
from cvxlap.compiler.canonical import ConeForm
from cvxlap.compiler.reader import Reader
from cvxlap.compiler.source import Source
from cvxlap.functions.limit import Limit
from cvxlap.functions.piecewise import is_kinked
from cvxlap.functions.rows import Rows, join_rows, make_rows, ties
from cvxlap.model.composite import Composite, stack_rows


class Lift(NamedTuple):
    """Where the reader's columns are in the model: the real part of each, and then the imaginary one."""

    column: Array
    sign: Array
    width: int
    is_plain: bool
    """Each stays where it is."""


def lift(reader: Reader, variables: list[cp.Variable], form: ConeForm | None) -> Lift:
    """With a cone form, its columns come first. Otherwise each symmetric variable keeps one triangle."""
    count = reader.width + reader.added
    twin = np.arange(count, dtype=index_type(count))
    is_own = np.ones(count, bool)
    for columns in reader.unused:
        is_own[columns] = False
    is_used = is_own.copy()
    if form is not None:
        is_own[: reader.width] = False
    for variable in variables if form is None else ():
        if any(variable.attributes[name] for name in ("symmetric", "PSD", "NSD")):
            span = reader.spans[id(variable)]
            places = twin[span].reshape(variable.shape)
            is_own[span], twin[span] = (places <= places.mT).ravel(), np.minimum(places, places.mT).ravel()
    if is_own.all():
        return Lift(
            np.broadcast_to(twin, (2, count)), np.broadcast_to([[1.0], [0.0]], (2, count)), count, True
        )
    sign = np.stack([is_used, np.zeros(count)])
    first = 0 if form is None else len(form.linear)
    column = np.tile((first + np.cumsum(is_own) - 1)[twin], (2, 1))
    if form is not None:
        column[:, : reader.width], sign[:, : reader.width] = form.column, form.sign
    return Lift(column, sign, first + int(is_own.sum()), False)


def assemble(
    source: Source, reader: Reader, lifted: Lift, form: ConeForm | None, is_complex: bool
) -> Composite:
    width, (column, sign) = lifted.width, (lifted.column[0], lifted.sign[0])
    matrices: list[Any] = [block.matrix for block in reader.blocks]
    rows, quadratics = [block.rows for block in reader.blocks], reader.quadratics
    if not lifted.is_plain:
        matrices = [m._replace(data=m.data * sign[m.indices], indices=column[m.indices]) for m in matrices]
        quadratics = [(data * sign[i] * sign[j], column[i], column[j]) for data, i, j in quadratics]
    linear, integrality = linear_cost(reader, lifted), np.zeros(width, np.int8)
    constant = sum(reader.constants)
    if form is not None:
        entries = form.quadratic.tocoo()
        quadratics = [*quadratics, (entries.data, entries.row, entries.col)]
        matrices.append(form.matrix)
        rows.append(form.rows)
        linear[: len(form.linear)] += form.linear
        integrality[: len(form.linear)] = form.integrality
        constant += form.constant
    matrix = stack_rows(matrices, [0] * len(matrices), width) if matrices else _zeros(0, width)
    quadratic = _total(quadratics, width)
    for sparse in (matrix, quadratic):
        if sparse.nnz:
            sparse.sum_duplicates()
            sparse.eliminate_zeros()
    return Composite(
        linear=linear,
        quadratic=quadratic,
        integrality=integrality,
        column_owner=np.zeros(width, int),
        matrix=matrix,
        rows=_without_infinite_limits(join_rows(rows)),
        row_owner=np.zeros(matrix.shape[0], np.int32),
        **node_fields(source, lifted, constant, is_complex),
    )


def node_fields(source: Source, lifted: Lift, constant: float, is_complex: bool) -> dict[str, Any]:
    """Those of a `Composite` that depend on what the source's nodes are."""
    constants, parts = np.zeros(len(source.nodes)), 1 + is_complex
    constants[0] = constant
    if lifted.is_plain and not is_complex:
        column, sign, owner = source.entry_index, repeated(1, len(source.entry_index)), source.entry_owner
    else:
        column, sign = (each[:parts, source.entry_index].T.ravel() for each in (lifted.column, lifted.sign))
        owner = np.repeat(source.entry_owner, parts)
    return {
        "nodes": source.nodes,
        "constant": constants,
        "entry_column": column,
        "entry_sign": sign,
        "entry_owner": owner,
    }


def linear_cost(reader: Reader, lifted: Lift) -> Array:
    linear = np.zeros(lifted.sign.shape[1])
    for columns, weights in reader.linears:
        np.add.at(linear, columns, weights)
    return linear if lifted.is_plain else totals(lifted.column[0], linear * lifted.sign[0], lifted.width)


def check_finite(source: Source, model: Composite) -> None:
    rows = model.rows
    table = rows.table
    weights = np.where(np.isnan(table["upper"]), np.nan, table["weight"] + table["delta"])
    weights = weights if np.isfinite(weights).all() else rows.spread(weights)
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


def _without_infinite_limits(rows: Rows) -> Rows:
    """With rows of zeros for each inequality or limit that an infinity switches off."""
    void = rows.offset == -np.inf
    if not void.any():
        return rows
    tie, heads = ties(rows), void & (rows["kind"] == Limit.kind)
    is_off = np.isin(tie, tie[heads]) & (heads | np.isfinite(rows.offset))
    is_off |= void & is_kinked(rows) & (rows["lower"] == 0)
    return join_rows([rows, make_rows(np.zeros(1))])[np.where(is_off, len(rows), np.arange(len(rows)))]
