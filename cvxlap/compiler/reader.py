"""Reads common objective terms and constraints straight into rows.

This keeps the structure that fast kernels need, which canonicalization would bury under extra
variables, and it is some ten times quicker. Whatever it does not know is left to CVXPY.
"""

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
from cvxlap.compiler.trees import stored_value
from cvxlap.kernels.rows import Kind, make_rows


class Affine(NamedTuple):
    matrix: Sparse
    offset: Array

    def through(self, maps: list[LinearMap]) -> "Affine":
        matrix, offset = self
        for linear_map in maps:
            matrix, offset = linear_map.compose(matrix), linear_map.apply(offset)
        return Affine(matrix, offset)

    def plus(self, other: "Affine") -> "Affine":
        if self.matrix.nnz and other.matrix.nnz:
            return Affine(self.matrix + other.matrix, self.offset + other.offset)
        return Affine(self.matrix if self.matrix.nnz else other.matrix, self.offset + other.offset)

    def negated(self) -> "Affine":
        return self.through([Scale(-1.0)])


class RowBlock(NamedTuple):
    matrix: Sparse
    rows: Array
    constraint: cp.Constraint | None = None
    dual_target: Array | None = None
    """For each row, the entry of the constraint's dual that it adds to."""


class Reader:
    """Accumulates a model whose columns are the variables' entries, each flattened by rows."""

    def __init__(self, variables: list[cp.Variable], with_log_det: bool) -> None:
        ends = np.cumsum([variable.size for variable in variables]).tolist()
        self.columns = {id(v): slice(end - v.size, end) for v, end in zip(variables, ends, strict=True)}
        self.width = ends[-1]
        self._with_log_det = with_log_det
        self.constants: list[float] = []
        self.linears: list[tuple[Array | slice, Array]] = []
        self.quadratics: list[Sparse] = []
        self.blocks: list[RowBlock] = []
        self.log_dets: list[tuple[Array, float]] = []
        self.semidefinite: list[tuple[Array, cp.Constraint]] = []

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        lists: list[list[Any]] = [self.constants, self.linears, self.quadratics, self.blocks, self.log_dets]
        lengths = list(map(len, lists))
        try:
            yield
        except UnreadableError:
            for items, length in zip(lists, lengths, strict=True):
                del items[length:]
            raise

    def read_term(self, factor: Any, term: cp.Expression) -> None:
        with self._all_or_nothing():
            self._add(term, real_value(factor).reshape(1))

    def read_constraint(self, constraint: cp.Constraint) -> None:
        kind = type(constraint)
        if kind is PSD and self._with_log_det:
            self.semidefinite.append((self.entries(constraint.args[0]), constraint))
            return
        if kind not in (Equality, Inequality):
            raise UnreadableError
        (left, right), target = constraint.args, np.arange(constraint.size)
        limit = self._affine(right, constraint.shape).negated()
        if kind is Inequality and type(left) is cp.abs:
            inside = self._affine(left.args[0], constraint.shape)
            sides = [inside, inside.negated()]
        elif kind is Inequality and type(left) is cp.norm_inf and left.size == constraint.size:
            inside, target = self._affine(left.args[0]), affine.reduction(left).target
            sides, limit = [inside, inside.negated()], limit.through([affine.Gather(target, left.size)])
        else:
            sides = [self._affine(left, constraint.shape)]
        for side in sides:
            matrix, offset = side.plus(limit)
            rows = make_rows(offset, lower=-np.inf if kind is Equality else 0, upper=np.inf)
            self.blocks.append(RowBlock(matrix, rows, constraint, target))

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
                matrix, _ = self._affine(variable).through([Scale(sign)])
                self.blocks.append(
                    RowBlock(matrix, make_rows(-sign * flat_value(bound, variable.shape), upper=np.inf))
                )

    def _affine(self, expression: cp.Expression, shape: tuple[int, ...] | None = None) -> Affine:
        if shape is not None:
            return self._affine(expression).through(affine.broadcast(expression, shape))
        if isinstance(expression, cp.Variable):
            if expression.is_complex():
                raise UnreadableError
            span = self.columns[id(expression)]
            return Affine(
                affine.selection(np.arange(span.start, span.stop), self.width), np.zeros(expression.size)
            )
        if expression.is_constant():
            return Affine(
                sp.csr_array((expression.size, self.width)), flat_value(expression, expression.shape)
            )
        pieces = [self._affine(arg).through(maps) for arg, maps in affine.links(expression)]
        while len(pieces) > 1:  # Adding in pairs keeps a long sum from taking quadratic time.
            pairs = zip(pieces[::2], pieces[1::2], strict=False)
            pieces = [first.plus(second) for first, second in pairs] + pieces[len(pieces) // 2 * 2 :]
        return pieces[0]

    def entries(self, expression: cp.Expression) -> Array:
        """The columns of an expression that only picks entries of variables."""
        if isinstance(expression, cp.Variable):
            span = self.columns[id(expression)]
            return np.arange(span.start, span.stop)
        matrix, offset = self._affine(expression)
        if offset.any() or not affine.is_selection(matrix) or np.any(matrix.data != 1):
            raise UnreadableError
        return matrix.indices

    def _add(self, expression: cp.Expression, weights: Array) -> None:
        """Add `sum(weights * expression)` to the objective."""
        kind = type(expression)
        if isinstance(expression, cp.Variable):
            if expression.is_complex():
                raise UnreadableError
            self.linears.append((self.columns[id(expression)], weights))
        elif expression.is_constant():
            self.constants.append(float(weights @ flat_value(expression, expression.shape)))
        elif kind is cp.quad_over_lin and expression.args[1].is_constant():
            divisor = real_value(expression.args[1])
            if divisor.size != 1 or divisor <= 0:
                raise UnreadableError
            self._add_squares(expression.args[0], affine.reduction(expression).pull(weights) / divisor.item())
        elif (
            isinstance(expression, Power)
            and isinstance(expression.p, cp.Constant)
            and expression.p.value == 2
        ):
            self._add_squares(expression.args[0], weights)
        elif kind is QuadForm and expression.args[1].is_constant():
            self._add_quadratic_form(expression.args[0], expression.args[1], weights.item())
        elif kind is cp.log_det and self._with_log_det and expression.size == 1:
            self.log_dets.append((self.entries(expression.args[0]), -weights.item()))
        elif kind is cp.norm1:
            spread = affine.reduction(expression).pull(weights)
            self._add_rows(self._affine(expression.args[0]), spread, lower=-spread, upper=spread)
        elif kind is cp.log_sum_exp:
            self._add_log_sum_exps(expression, weights)
        elif kind in (cp.abs, cp.huber, cp.logistic, cp.exp, cp.maximum, cp.minimum):
            self._add_elementwise(expression, weights)
        else:
            for arg, maps in affine.links(expression):
                self._add(arg, _pull(maps, weights))

    def _add_elementwise(self, atom: cp.Expression, weights: Array) -> None:
        kind, first = type(atom), self._affine(atom.args[0], atom.shape)
        if kind is cp.abs:
            self._add_rows(first, weights, lower=-weights, upper=weights)
        elif kind is cp.huber:
            slope = 2 * weights * flat_value(atom.M, atom.shape)
            self._add_rows(first, slope, lower=-slope, upper=slope, delta=0.5 / weights)
        elif kind in (cp.logistic, cp.exp):
            row_kind = Kind.LOGISTIC if kind is cp.logistic else Kind.EXPONENTIAL
            self._add_rows(first, weights, kind=row_kind, parameter=weights)
        elif len(atom.args) == 2:
            # max(a, b) = b + max(a - b, 0), and likewise for min, whose weights are negative.
            second = self._affine(atom.args[1], atom.shape)
            self._add(atom.args[1], _pull(affine.broadcast(atom.args[1], atom.shape), weights))
            difference = first.plus(second.negated())
            self._add_rows(difference, weights, lower=np.minimum(weights, 0), upper=np.maximum(weights, 0))
        else:
            raise UnreadableError

    def _add_log_sum_exps(self, atom: cp.Expression, weights: Array) -> None:
        group = affine.reduction(atom).target
        order = np.argsort(group, kind="stable")
        argument, group = self._affine(atom.args[0]).through([affine.Gather(order, len(order))]), group[order]
        continues = np.diff(group, prepend=-1) == 0
        self._add_rows(
            argument, weights[group], kind=Kind.LOG_SUM_EXP, parameter=weights[group], continues=continues
        )

    def _add_squares(self, base: cp.Expression, weights: Array) -> None:
        kind, lower = type(base), -np.inf
        if kind is cp.abs:
            return self._add_squares(base.args[0], weights)
        if isinstance(base, Pnorm) and base.p == 2:
            return self._add_squares(base.args[0], affine.reduction(base).pull(weights))
        if kind is cp.maximum and len(base.args) == 2 and _is_zero(base.args[1]):
            argument, lower = self._affine(base.args[0], base.shape), 0.0
        else:
            argument = self._affine(base)
        return self._add_rows(argument, weights, lower=lower, upper=np.inf, delta=0.5 / weights)

    def _add_quadratic_form(self, vector: cp.Expression, form: cp.Expression, weight: float) -> None:
        if form.is_complex():
            raise UnreadableError
        matrix, offset = self._affine(vector)
        value = stored_value(form)
        half = weight * affine.to_sparse(value if sp.issparse(value) else np.atleast_2d(real_value(value)))
        hessian = half + half.T
        self.quadratics.append(sp.csr_array(matrix.T @ (hessian @ matrix)))
        if offset.any():
            self._add(vector, hessian @ offset)
            self.constants.append(-0.5 * float(offset @ (hessian @ offset)))

    def _add_rows(self, argument: Affine, weights: Array, **fields: Any) -> None:
        # An infinite weight would read as a constraint. NaN gets it refused with other bad data.
        rows = make_rows(argument.offset + 0 * weights, **fields)
        if weights.all():
            self.blocks.append(RowBlock(argument.matrix, rows))
        else:
            self.blocks.append(RowBlock(argument.matrix[weights != 0], rows[weights != 0]))


def _pull(maps: list[LinearMap], weights: Array) -> Array:
    for linear_map in reversed(maps):
        weights = linear_map.pull(weights)
    return weights


def _is_zero(expression: cp.Expression) -> bool:
    return expression.is_constant() and expression.is_zero()
