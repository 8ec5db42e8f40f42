"""Reads common objective terms and constraints straight into rows.

This keeps the structure that fast kernels need, which canonicalization would bury under extra
variables, and it is some ten times quicker. Whatever it does not know is left to CVXPY.
"""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.constraints import PSD, Equality, Inequality

from cvxlap.arrays import Array, Sparse
from cvxlap.compiler import affine
from cvxlap.compiler.affine import LinearMap, Scale, UnreadableError, flat_value, real_value
from cvxlap.compiler.balls import ball_rows, squares_as_ball
from cvxlap.compiler.columns import Affine, Columns
from cvxlap.compiler.definiteness import semidefinite
from cvxlap.compiler.trees import is_constant, stored_value, summands
from cvxlap.kernels.composite.rows import Kind, make_rows


class RowBlock(NamedTuple):
    matrix: Sparse
    rows: Array
    constraint: cp.Constraint | None = None
    dual_target: Array | None = None
    """For each row, the entry of the constraint's dual that it adds to, or one past the end for none."""
    dual_shape: tuple[int, ...] = ()
    """For a scalar constraint."""


class Reader:
    """Accumulates a model whose columns are the variables' entries, each flattened by rows."""

    def __init__(self, variables: list[cp.Variable], with_log_det: bool) -> None:
        self.columns = Columns(variables)
        self.width = self.columns.width
        self._with_log_det = with_log_det
        self._start()

    def _start(self) -> None:
        self.constants: list[float] = []
        self.linears: list[tuple[Array, Array]] = []
        self.quadratics: list[tuple[Array, Array, Array]] = []
        """The values, rows and columns of entries of the Hessian."""
        self.blocks: list[RowBlock] = []
        self.log_dets: list[tuple[Array, float]] = []
        self.semidefinite: list[tuple[Array, cp.Constraint]] = []

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        lists: list[list[Any]] = [self.constants, self.linears, self.quadratics, self.blocks, self.log_dets]
        lengths = list(map(len, lists))
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:  # Even a form that was not foreseen here may be one that CVXPY takes.
            for items, length in zip(lists, lengths, strict=True):
                del items[length:]
            raise UnreadableError from error

    def read_term(self, factor: Any, term: cp.Expression) -> None:
        with self._all_or_nothing():
            self._add(term, real_value(factor).reshape(1))

    def read_constraint(self, constraint: cp.Constraint) -> None:
        with self._all_or_nothing():
            self._add_constraint(constraint)

    def _add_constraint(self, constraint: cp.Constraint) -> None:
        kind = type(constraint)
        if kind is PSD and self._with_log_det:
            self.semidefinite.append((self.columns.entries(constraint.args[0]), constraint))
            return
        if kind not in (Equality, Inequality):
            raise UnreadableError
        (left, right), target = constraint.args, np.arange(constraint.size)
        limit = self.columns.read(right, constraint.shape).negated()
        if kind is Inequality and isinstance(left, Pnorm) and left.p == 2 and left.size == constraint.size:
            matrix, rows, target = ball_rows(
                limit, self.columns.read(left.args[0]), affine.reduction(left).target
            )
            self.blocks.append(RowBlock(matrix, rows, constraint, target))
            return
        if kind is Inequality and type(left) is cp.abs:
            inside = self.columns.read(left.args[0], constraint.shape)
            sides = [inside, inside.negated()]
        elif kind is Inequality and type(left) is cp.norm_inf and left.size == constraint.size:
            inside, target = self.columns.read(left.args[0]), affine.reduction(left).target
            sides, limit = [inside, inside.negated()], limit.through([affine.Gather(target, left.size)])
        elif kind is Inequality and constraint.size == 1 and not left.is_affine():
            self._limit_squares(constraint)
            return
        else:
            sides = [self.columns.read(left, constraint.shape)]
        for side in sides:
            excess = side.plus(limit)
            rows = make_rows(excess.offset, lower=-np.inf if kind is Equality else 0, upper=np.inf)
            self.blocks.append(RowBlock(excess.matrix, rows, constraint, target))

    def _limit_squares(self, constraint: cp.Constraint) -> None:
        """A scalar sum of squares that a constant limits."""
        squares = copy.copy(self)
        squares._start()
        squares._add(constraint.expr, np.ones(1))
        if squares.linears or squares.log_dets:
            raise UnreadableError
        blocks = [(block.matrix, block.rows) for block in squares.blocks]
        matrix, rows, target = squares_as_ball(
            blocks, squares.quadratics, -sum(squares.constants), self.width
        )
        self.blocks.append(RowBlock(matrix, rows, constraint, target, dual_shape(constraint)))

    def read_bounds(self, variable: cp.Variable) -> None:
        lower, upper = variable.bounds or (None, None)
        signs = variable.attributes
        for bound, sign in (
            (lower, -1.0),
            (upper, 1.0),
            (0.0 if signs["nonneg"] or signs["pos"] else None, -1.0),
            (0.0 if signs["nonpos"] or signs["neg"] else None, 1.0),
        ):
            if bound is not None:
                matrix, _ = self.columns.read(variable).through([Scale(sign)])
                self.blocks.append(
                    RowBlock(matrix, make_rows(-sign * flat_value(bound, variable.shape), upper=np.inf))
                )

    def _add(self, expression: cp.Expression, weights: Array) -> None:
        """Add `sum(weights * expression)` to the objective."""
        kind = type(expression)
        if (picked := self.columns.real_picked(expression)) is not None:
            self.linears.append((picked, weights))
        elif is_constant(expression):
            self.constants.append(float(weights @ flat_value(expression, expression.shape)))
        elif kind is cp.quad_over_lin and is_constant(expression.args[1]):
            divisor = real_value(expression.args[1])
            if divisor.size != 1 or divisor <= 0:
                raise UnreadableError
            self._add_squares(
                expression.args[0], affine.reduction(expression).transposed(weights) / divisor.item()
            )
        elif (
            isinstance(expression, Power)
            and isinstance(expression.p, cp.Constant)
            and expression.p.value == 2
        ):
            self._add_squares(expression.args[0], weights)
        elif kind is QuadForm and is_constant(expression.args[1]):
            self._add_quadratic_form(expression.args[0], expression.args[1], weights.item())
        elif kind is cp.log_det and self._with_log_det and expression.size == 1:
            self.log_dets.append((self.columns.entries(expression.args[0]), -weights.item()))
        elif kind is cp.norm1:
            spread = affine.reduction(expression).transposed(weights)
            self._add_rows(self.columns.read(expression.args[0]), spread, lower=-spread, upper=spread)
        elif kind is cp.log_sum_exp:
            self._add_log_sum_exps(expression, weights)
        elif kind in (cp.abs, cp.huber, cp.logistic, cp.exp, cp.log, cp.entr, cp.maximum, cp.minimum):
            self._add_elementwise(expression, weights)
        else:
            for arg, maps in affine.operands(expression):
                self._add(arg, _back_through(maps, weights))

    def _add_elementwise(self, atom: cp.Expression, weights: Array) -> None:
        kind, first = type(atom), self.columns.read(atom.args[0], atom.shape)
        if kind is cp.abs:
            self._add_rows(first, weights, lower=-weights, upper=weights)
        elif kind is cp.huber:
            slope = 2 * weights * flat_value(atom.M, atom.shape)
            self._add_rows(first, slope, lower=-slope, upper=slope, delta=0.5 / weights)
        elif kind in (cp.logistic, cp.exp):
            row_kind = Kind.LOGISTIC if kind is cp.logistic else Kind.EXPONENTIAL
            self._add_rows(first, weights, kind=row_kind, parameter=weights)
        elif kind in (cp.log, cp.entr):
            self._add_rows(
                first, weights, kind=Kind.LOG if kind is cp.log else Kind.ENTROPY, parameter=-weights
            )
            if not weights.all():  # A term of weight zero still limits the domain.
                outside = first.through([affine.Gather(np.flatnonzero(weights == 0), len(weights))]).negated()
                self.blocks.append(RowBlock(outside.matrix, make_rows(outside.offset, upper=np.inf)))
        elif len(atom.args) == 2:
            # max(a, b) = b + max(a - b, 0), and likewise for min, whose weights are negative.
            second = self.columns.read(atom.args[1], atom.shape)
            self._add(atom.args[1], _back_through(affine.broadcast(atom.args[1], atom.shape), weights))
            difference = first.plus(second.negated())
            self._add_rows(difference, weights, lower=np.minimum(weights, 0), upper=np.maximum(weights, 0))
        else:
            raise UnreadableError

    def _add_log_sum_exps(self, atom: cp.Expression, weights: Array) -> None:
        group = affine.reduction(atom).target
        order = np.argsort(group, kind="stable")
        argument, group = (
            self.columns.read(atom.args[0]).through([affine.Gather(order, len(order))]),
            group[order],
        )
        continues = np.diff(group, prepend=-1) == 0
        self._add_rows(
            argument, weights[group], kind=Kind.LOG_SUM_EXP, parameter=weights[group], continues=continues
        )

    def _add_squares(self, base: cp.Expression, weights: Array) -> None:
        kind, lower = type(base), -np.inf
        if kind is cp.abs:
            return self._add_squares(base.args[0], weights)
        if isinstance(base, Pnorm) and base.p == 2:
            return self._add_squares(base.args[0], affine.reduction(base).transposed(weights))
        if kind is cp.maximum and len(base.args) == 2 and _is_zero(base.args[1]):
            argument, lower = self.columns.read(base.args[0], base.shape), 0.0
        else:
            argument = self.columns.read(base)
        return self._add_rows(argument, weights, lower=lower, upper=np.inf, delta=0.5 / weights)

    def _add_quadratic_form(self, vector: cp.Expression, form: cp.Expression, weight: float) -> None:
        if form.is_complex():
            raise UnreadableError
        matrix, offset = self.columns.read(vector)
        value = stored_value(form)
        value = value if sp.issparse(value) else np.atleast_2d(real_value(value))
        half = abs(weight) * affine.to_sparse(semidefinite(np.sign(weight) * value))
        hessian = half + half.T
        used, compact = np.unique(matrix.indices, return_inverse=True)
        matrix = sp.csr_array((matrix.data, compact, matrix.indptr), (matrix.shape[0], len(used)))
        entries = sp.coo_array(matrix.T @ (hessian @ matrix))
        self.quadratics.append((entries.data, used[entries.row], used[entries.col]))
        if offset is not None:
            self._add(vector, hessian @ offset)
            self.constants.append(-0.5 * float(offset @ (hessian @ offset)))

    def _add_rows(self, argument: Affine, weights: Array, **fields: Any) -> None:
        # An infinite weight would read as a constraint. NaN gets it refused with other bad data.
        rows = make_rows(argument.offset + 0 * weights, **fields)
        if weights.all():
            self.blocks.append(RowBlock(argument.matrix, rows))
        else:
            self.blocks.append(RowBlock(argument.matrix[weights != 0], rows[weights != 0]))


def dual_shape(constraint: cp.Constraint) -> tuple[int, ...]:
    """CVXPY gives a scalar constraint's dual one axis if it holds one of these atoms."""
    if constraint.shape:
        return constraint.shape
    return (1,) * any(type(term) in (cp.quad_over_lin, QuadForm) for _, term in summands(constraint.args[0]))


def _back_through(maps: list[LinearMap], weights: Array) -> Array:
    for linear_map in reversed(maps):
        weights = linear_map.transposed(weights)
    return weights


def _is_zero(expression: cp.Expression) -> bool:
    return is_constant(expression) and expression.is_zero()
