"""Recognises a hand-written graph term: squared differences, or a quadratic form with a Laplacian."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import MulExpression
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm

from cvxlap.arrays import Array, totals
from cvxlap.compiler.affine import UnreadableError
from cvxlap.compiler.reader import Reader, RowBlock
from cvxlap.compiler.trees import is_constant, stored_numbers, stored_value
from cvxlap.functions.piecewise import is_square

_ROUNDING = 1e-14  # Of a Laplacian's row, what its sum may be.


class Smoothing(NamedTuple):
    """`factor * sum(weights * (z[heads] - z[tails])**2) / 2`, on the variables' entries."""

    position: int
    """Among the objective's terms."""
    heads: Array
    tails: Array
    weights: Array


def find_smoothing(
    terms: Sequence[tuple[Any, cp.Expression]], variables: list[cp.Variable]
) -> list[Smoothing]:
    reader, found = Reader(variables), []
    for position, (_, term) in enumerate(terms):
        if _may_smooth(term):
            reader.blocks, reader.quadratics, reader.linears, reader.constants = [], [], [], []
            reader.added = 0
            try:
                reader.read_term(1, term)
                if reader.added or reader.linears or any(reader.constants):
                    continue
                edges = [*map(_differences, reader.blocks), *(_edges(*each) for each in reader.quadratics)]
            except UnreadableError:
                continue
            if edges:
                heads, tails, weights = map(np.concatenate, zip(*edges, strict=True))
                kept = (heads != tails) & (weights > 0)
                if kept.any():
                    found.append(Smoothing(position, heads[kept], tails[kept], weights[kept]))
    return found


def _may_smooth(term: cp.Expression) -> bool:
    """A quick look, which spares reading the terms of data twice."""
    waiting, seen, is_squared, subtracts = [term], set(), False, False
    while waiting:
        node = waiting.pop()
        if id(node) in seen or isinstance(node, cp.Variable):
            continue
        if not isinstance(node, AffAtom | QuadForm | cp.quad_over_lin | Power | Pnorm | cp.abs):
            return False
        seen.add(id(node))
        constants = [arg for arg in node.args if is_constant(arg)]
        kind, matrices = type(node), [arg for arg in constants if arg.ndim == 2]
        if any(arg.parameters() for arg in constants) or (kind is AddExpression and constants):
            return False
        if kind is QuadForm:
            is_squared = subtracts = all(map(_only_attracts, matrices))
            if not is_squared:
                return False
        elif kind is cp.quad_over_lin or isinstance(node, Power):
            is_squared = True
        elif kind is MulExpression and matrices and is_squared:
            subtracts = True
            if np.count_nonzero(stored_numbers(stored_value(matrices[0]))) > 2 * max(matrices[0].shape):
                return False
        subtracts |= kind is NegExpression
        waiting += [arg for arg in node.args if not any(arg is each for each in constants)]
    return is_squared and subtracts


def _only_attracts(form: cp.Expression) -> bool:
    value = stored_value(form)
    positive = np.count_nonzero(np.real(stored_numbers(value)) > 0)
    return positive == np.count_nonzero(np.real(value.diagonal()) > 0)


def _differences(block: RowBlock) -> tuple[Array, Array, Array]:
    (data, indices, _), lengths, rows = block.matrix, block.matrix.lengths, block.rows
    is_plain = is_square(rows).all() and not rows["offset"].any() and np.all((lengths == 2) | (lengths == 0))
    if not is_plain or np.any(data[::2] != -data[1::2]):
        raise UnreadableError
    return indices[::2], indices[1::2], data[::2] ** 2 / rows["delta"][lengths > 0]


def _edges(data: Array, row: Array, column: Array) -> tuple[Array, Array, Array]:
    size, beside = int(row.max(initial=0)) + 1, row != column
    is_balanced = np.abs(totals(row, data, size)) <= _ROUNDING * totals(row, np.abs(data), size)
    if np.any(data[beside] > 0) or not is_balanced.all():
        raise UnreadableError
    upper = sp.coo_array((-data[row < column], (row[row < column], column[row < column])), (size, size))
    return upper.row, upper.col, upper.data
