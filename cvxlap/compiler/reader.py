"""Reads objective terms and constraints straight into rows.

This keeps the structure that the kernels need, which canonicalization would bury under extra variables, and
it is many times quicker. Whatever it does not know is left to CVXPY.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.constraints import PSD, Equality, Inequality

from cvxlap.arrays import Array, is_uniform, repeated
from cvxlap.compiler import affine
from cvxlap.compiler.affine import LinearMap, Packing, Scale, UnreadableError, flat_value, real_value
from cvxlap.compiler.atoms import ATOMS
from cvxlap.compiler.coefficients import Coefficients
from cvxlap.compiler.columns import Affine, Columns, stacked
from cvxlap.compiler.definiteness import semidefinite
from cvxlap.compiler.templates import Claim, template_of
from cvxlap.compiler.terms import Term
from cvxlap.compiler.trees import is_constant, stored_value, summands
from cvxlap.functions.limit import Limit
from cvxlap.functions.negated_log_det import NegatedLogDet
from cvxlap.functions.rows import Rows, join_rows, make_rows
from cvxlap.functions.semidefinite_cone import SemidefiniteCone

_DENSE = 40  # So many copies of a row with so many entries cost more than an equality and a column do.


class RowBlock(NamedTuple):
    matrix: Coefficients
    rows: Rows
    constraint: cp.Constraint | None = None
    to_dual: LinearMap | None = None
    """Its `transposed` takes the rows' duals to the constraint's, which may be followed by a spare entry."""


class Mark(NamedTuple):
    """How far a reader has come."""

    lengths: tuple[int, ...]
    added: int

    @property
    def blocks(self) -> int:
        return self.lengths[0]


class _Bound(NamedTuple):
    """New columns that stand for an atom inside another expression. By the DCP rules, a bound will do."""

    columns: Array
    term: Term


class Reader(Columns):
    """Accumulates a model. Its columns are the variables' entries, flattened by rows, and then its own."""

    def __init__(self, variables: list[cp.Variable], with_log_det: bool = False, powers: bool = True) -> None:
        """`with_log_det` sets those terms aside. Without `powers`, they are left to CVXPY's plainer cones."""
        super().__init__(variables)
        self._with_log_det, self._powers = with_log_det, powers
        self.constants: list[float] = []
        self.linears: list[tuple[Array, Array]] = []
        self.quadratics: list[tuple[Array, Array, Array]] = []
        """The values, rows and columns of entries of the Hessian."""
        self.blocks: list[RowBlock] = []
        self.log_dets: list[tuple[Array, float]] = []
        self.semidefinite: list[tuple[Array, cp.Constraint]] = []
        self.claims: list[Claim] = []
        self.added = 0
        """How many columns follow the variables' entries."""
        self.unused: list[Array] = []
        """Those of them that no row holds any more."""
        self._bounds: list[_Bound] = []
        self._sums: list[tuple[cp.Expression, Affine]] = []
        """Each `cumsum` that has columns."""
        self._running_sums: dict[int, Affine] = {}

    def _lists(self) -> tuple[list[Any], ...]:
        terms = self.constants, self.linears, self.quadratics, self.log_dets, self.claims
        return self.blocks, *terms, self.semidefinite, self.unused, self._sums

    def blank(self, variables: list[cp.Variable]) -> "Reader":
        """One with the same settings."""
        return Reader(variables, self._with_log_det, self._powers)

    def mark(self) -> Mark:
        return Mark(tuple(map(len, self._lists())), self.added)

    def repeat(self, other: "Reader", start: Mark, end: Mark) -> None:
        """Take what another has read between these marks. This one must have added as many columns."""
        count = len(self._sums)
        for own, others, first, last in zip(
            self._lists(), other._lists(), start.lengths, end.lengths, strict=True
        ):
            own += others[first:last]
        self._running_sums.update((id(atom), columns) for atom, columns in self._sums[count:])
        self.added = end.added

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        lengths, added = self.mark()
        try:
            yield
            while self._bounds:
                columns, term = self._bounds.pop()
                self._add_limits(
                    Affine(Coefficients.picking(columns)).negated(),
                    [(term, np.arange(len(columns)), np.ones(len(columns)))],
                )
        except MemoryError:
            raise
        except Exception as error:  # Even a form that was not foreseen here may be one that CVXPY takes.
            for items, length in zip(self._lists(), lengths, strict=True):
                del items[length:]
            self.added, self._bounds, self._running_sums = added, [], {}
            raise UnreadableError from error

    def read_term(self, factor: Any, term: cp.Expression) -> None:
        with self._all_or_nothing():
            self._add(term, real_value(factor).reshape(1))

    def read_by_template(self, factor: Any, atom: cp.Expression) -> None:
        """A term that `read_term` refuses."""
        with self._all_or_nothing():
            template, weight = template_of(atom), real_value(factor).item()
            own = Affine(Coefficients.picking(self._new_columns(template.own_columns)))
            arguments, cost = template.filled(stacked([*map(self.read, atom.args), own]))
            self.blocks.append(RowBlock(arguments.matrix, template.rows.changed(offset=arguments.offset)))
            self._add_affine(cost, np.array([abs(weight)]))
        self.claims.append(Claim(atom, weight, cost.through([Scale(abs(weight))])))

    def read_constraint(self, constraint: cp.Constraint) -> None:
        with self._all_or_nothing():
            kind = type(constraint)
            if kind is PSD and self._with_log_det:
                self.semidefinite.append((self.entries(constraint.args[0]), constraint))
            elif kind is PSD:
                self._add_semidefinite(self.read(constraint.args[0]), constraint.shape, constraint)
            elif kind in (Equality, Inequality):
                first_block = len(self.blocks)
                left, right = (self.read(side, constraint.shape) for side in constraint.args)
                self._add_constraint(left.plus(right.negated()), constraint, self.blocks[first_block:])
            else:
                raise UnreadableError

    def read_attributes(self, variable: cp.Variable) -> None:
        lower, upper = variable.bounds or (None, None)
        signs = variable.attributes
        for bound, sign in (
            (lower, -1.0),
            (upper, 1.0),
            (0.0 if signs["nonneg"] or signs["pos"] else None, -1.0),
            (0.0 if signs["nonpos"] or signs["neg"] else None, 1.0),
        ):
            if bound is not None:
                matrix, _ = self.read(variable).through([Scale(sign)])
                self._require(Affine(matrix, -sign * flat_value(bound, variable.shape)))
        if signs["PSD"] or signs["NSD"]:
            self._add_semidefinite(
                self.read(variable).through([Scale(-1.0 if signs["NSD"] else 1.0)]), variable.shape
            )

    def _read_atom(self, atom: cp.Expression) -> Affine:
        if type(atom) is cp.cumsum and atom.args[0].ndim:
            if id(atom) not in self._running_sums:
                steps, columns = self.read(atom.args[0]), self._new_columns(atom.size)
                self._require(
                    Affine(affine.RunningSum(atom).undone(columns)).plus(steps.negated()), lower=-np.inf
                )
                self._running_sums[id(atom)] = sums = Affine(Coefficients.picking(columns))
                self._sums.append((atom, sums))
            return self._running_sums[id(atom)]
        if type(atom) not in ATOMS:
            return super()._read_atom(atom)
        term, columns = self._term(atom), self._new_columns(atom.size)
        self._bounds.append(_Bound(columns, term._replace(plus=None)))
        bound = Affine(Coefficients.picking(columns))
        bound = bound if term.plus is None else bound.plus(term.plus)
        return bound if atom.is_atom_convex() else bound.negated()

    def _mapped(self, form: Affine, maps: list[LinearMap]) -> Affine:
        """Long rows that are broadcast, as the sum in `x - sum(x) / n` is, get columns of their own."""
        height, nonzeros = form.matrix.height, len(form.matrix.data)
        if maps and nonzeros > _DENSE * height and affine.copies(maps[0]) > _DENSE:
            own = Affine(Coefficients.picking(self._new_columns(height)))
            self._require(Affine(form.matrix).plus(own.negated()), lower=-np.inf)
            form = own._replace(constant=form.constant)
        return form.through(maps)

    def _new_columns(self, count: int) -> Array:
        self.added += count
        return np.arange(self.width + self.added - count, self.width + self.added)

    def _term(self, atom: cp.Expression) -> Term:
        term = ATOMS[type(atom)](atom, self)
        if not self._powers and term.function.has_power_cones:
            raise UnreadableError
        if term.nonnegative is not None:
            self._require(term.nonnegative.negated())
        if term.zero is not None:
            self._require(term.zero, lower=-np.inf)
        return term

    def _weighted(self, term: Term, weights: Array) -> tuple[Term, Rows]:
        """The term and its rows, without those whose weight is zero. `weights` has one for each output."""
        weights = repeated(weights[0], len(term.output)) if is_uniform(weights) else weights[term.output]
        if not weights.all():  # A term of weight zero still limits the domain.
            if term.function is NegatedLogDet:
                raise UnreadableError
            if term.function.needs_positive:
                self._require(term.argument.take(np.flatnonzero(weights == 0)).negated())
            term, weights = term.only(weights != 0), weights[weights != 0]
        return term, term.rows(weights)

    def _require(self, excess: Affine, lower: float = 0, *dual: Any) -> None:
        """That it is at most zero, or zero if its dual has no `lower` bound."""
        self.blocks.append(
            RowBlock(excess.matrix, make_rows(excess.offset, lower=lower, upper=np.inf), *dual)
        )

    def _add_semidefinite(
        self, entries: Affine, shape: tuple[int, ...], constraint: cp.Constraint | None = None
    ) -> None:
        packing = Packing(shape)
        runs = entries.through([packing]).negated()
        continues = np.arange(runs.matrix.height) % (shape[-1] * (shape[-1] + 1) // 2) > 0
        rows = make_rows(runs.offset, kind=SemidefiniteCone.kind, continues=continues)
        self.blocks.append(RowBlock(runs.matrix, rows, constraint, packing))

    def _add_constraint(self, excess: Affine, constraint: cp.Constraint, beside: list[RowBlock]) -> None:
        """An atom whose bounds are each in one row, and not `beside`, moves there and needs no columns."""
        if not self._bounds:
            lower = -np.inf if type(constraint) is Equality else 0
            return self._require(excess, lower, constraint, Scale(1.0))
        (data, indices, _), terms, left = excess.matrix, [], []
        row, is_moved = np.arange(constraint.size).repeat(excess.matrix.lengths), np.zeros(len(data), bool)
        others = [bound.term.argument for bound in self._bounds] + beside
        elsewhere = np.concatenate([other.matrix.indices for other in others])
        elsewhere = elsewhere[elsewhere >= self.width]
        for bound in self._bounds:
            entries = np.flatnonzero((indices >= bound.columns[0]) & (indices <= bound.columns[-1]))
            outputs = indices[entries] - bound.columns[0]
            is_shared = np.any((elsewhere >= bound.columns[0]) & (elsewhere <= bound.columns[-1]))
            if not len(entries) or np.bincount(outputs).max() > 1 or is_shared:
                left.append(bound)
                continue
            target, weights = np.zeros(len(bound.columns), int), np.zeros(len(bound.columns))
            target[outputs], weights[outputs], is_moved[entries] = row[entries], data[entries], True
            terms.append((bound.term, target, weights))
            self.unused.append(bound.columns)
        self._bounds, kept = left, ~is_moved
        rest = Coefficients(
            data[kept], indices[kept], np.searchsorted(row[kept], np.arange(constraint.size + 1))
        )
        return self._add_limits(Affine(rest, excess.constant), terms, constraint)

    def _add_limits(
        self, heads: Affine, terms: list[tuple[Term, Array, Array]], constraint: cp.Constraint | None = None
    ) -> None:
        """`heads + terms <= 0`. With each term come the head and the weight of each of its outputs."""
        count = heads.matrix.height
        if not terms:
            return self._require(heads, 0, constraint, Scale(1.0))
        term, target, weights = terms[0]
        if len(terms) == 1 and term.slopes and len(target) == count and np.all(np.bincount(target) == 1):
            # The largest of some affine pieces is below a limit if each one is.
            for slope in term.slopes:
                piece = term.argument.through([Scale(slope * weights[term.output])])
                limits = heads.take(target[term.output])
                dual = affine.Gather(target[term.output], count)
                self._require(limits.plus(piece) if slope else limits, 0, constraint, dual)
            return None
        parts, rows, owners = [heads], [make_rows(heads.offset, kind=Limit.kind)], [np.arange(count)]
        for term, target, weights in terms:
            term, own = self._weighted(term, weights)
            parts.append(term.argument)
            rows.append(own.changed(limited=True))
            owners.append(target[term.output])
        order = np.argsort(np.concatenate(owners), kind="stable")
        dual = affine.Gather(np.minimum(order, count), count + 1)
        self.blocks.append(
            RowBlock(stacked(parts).matrix.take(order), join_rows(rows)[order], constraint, dual)
        )
        return None

    def _add(self, expression: cp.Expression, weights: Array) -> None:
        """Add `sum(weights * expression)` to the objective."""
        kind = type(expression)
        if (picked := self.real_picked(expression)) is not None:
            self.linears.append((picked, weights))
        elif is_constant(expression):
            self.constants.append(float(Scale(weights).apply(flat_value(expression, expression.shape)).sum()))
        elif kind is QuadForm and is_constant(expression.args[1]):
            self._add_quadratic_form(expression.args[0], expression.args[1], weights.item())
        elif kind is cp.log_det and self._with_log_det and expression.size == 1:
            self.log_dets.append((self.entries(expression.args[0]), -weights.item()))
        elif kind in ATOMS:
            weights = weights if expression.is_atom_convex() else -weights
            term, rows = self._weighted(self._term(expression), weights)
            self.blocks.append(RowBlock(term.argument.matrix, rows))
            if term.plus is not None:
                self._add_affine(term.plus, weights)
        else:
            for arg, maps in affine.operands(expression):
                through = weights
                for linear_map in reversed(maps):
                    through = linear_map.transposed(through)
                self._add(arg, through)

    def _add_affine(self, form: Affine, weights: Array) -> None:
        self.linears.append((form.matrix.indices, Scale(weights).compose(form.matrix).data))
        self.constants.append(float(Scale(weights).apply(form.offset).sum()))

    def _add_quadratic_form(self, vector: cp.Expression, form: cp.Expression, weight: float) -> None:
        if form.is_complex():
            raise UnreadableError
        argument = self.read(vector)
        value = stored_value(form)
        value = value if sp.issparse(value) else np.atleast_2d(real_value(value))
        half = abs(weight) * Coefficients.of(semidefinite(np.sign(weight) * value)).to_sparse(vector.size)
        hessian = half + half.T
        used, matrix = argument.matrix.compact()
        entries = sp.coo_array(matrix.T @ (hessian @ matrix))
        self.quadratics.append((entries.data, used[entries.row], used[entries.col]))
        if argument.constant is not None:
            self._add_affine(argument._replace(constant=argument.constant / 2), hessian @ argument.constant)


def dual_shape(constraint: cp.Constraint) -> tuple[int, ...]:
    """CVXPY gives a scalar constraint's dual one axis if it holds one of these atoms."""
    if constraint.shape:
        return constraint.shape
    terms = (term for side in constraint.args for _, term in summands(side, lambda term: type(term) is Sum))
    return (1,) * any(type(term) in (cp.quad_over_lin, QuadForm) for term in terms)
