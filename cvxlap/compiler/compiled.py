"""Compiles a `Source` to a `Composite`, and writes a solution back to it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxlap.arrays import Array
from cvxlap.compiler.affine import UnreadableError
from cvxlap.compiler.assembly import Lift, assemble, check_finite, lift, linear_cost, node_fields
from cvxlap.compiler.canonical import Canonical, ConeForm
from cvxlap.compiler.links.cut import Twins, cut
from cvxlap.compiler.logdet import log_det_weights
from cvxlap.compiler.partition import TiedNodesError, assign_owners, sort_by_owner
from cvxlap.compiler.plain import Plain, with_inner_models_opened, without_infinities
from cvxlap.compiler.reader import Reader, dual_shape
from cvxlap.compiler.source import Source
from cvxlap.compiler.trees import (
    add_up,
    checksum,
    find_leaves,
    show,
    stored_numbers,
    summands,
    write_dual,
    write_value,
)
from cvxlap.errors import ModelError, TieError
from cvxlap.kernels.composite.model import Composite

_READ_ATTRIBUTES = {"nonneg", "nonpos", "pos", "neg", "bounds", "symmetric", "PSD", "NSD"}


@dataclass
class _Reading:
    """How far the reader has come, and the positions of the terms and the constraints that it left."""

    reader: Reader
    with_log_det: bool
    done: int = 0
    left: tuple[list[int], list[int]] = field(default_factory=lambda: ([], []))
    ends: list[int] = field(default_factory=list)
    """How many blocks of rows the reader had after each term and constraint."""


class Compiled:
    """Keeps CVXPY's part of the work, so that new Parameter values only need reading."""

    def __init__(self, source: Source, is_complex: bool, is_among_many: bool = False) -> None:
        """With `is_among_many`, the problem has enough nodes for templates to pay."""
        self.source, self._is_complex, self._is_among_many = source, is_complex, is_among_many
        self._canonical: Canonical | None = None
        self._left_to_cvxpy: tuple[list[int], list[int]] | None = None
        self._plain = Plain([], [], [])
        self._reading: _Reading | None = None
        self._own_kernels = True
        self.log_det: Array | None = None
        """Each node's weight on `log_det`, if all of them have the closed form."""
        self.structural_parameters: set[int] = set()
        """The ids of the Parameters that affect more than the linear cost."""
        self.twins: Twins | None = None
        """Set if the model has been cut into nodes and links."""
        self._lift: Lift
        self._surveyed: tuple[tuple[int, bool], Composite] | None = None

    @cached_property
    def _all_terms(self) -> tuple[list[tuple[Any, cp.Expression]], list[tuple[Any, cp.Expression]]]:
        """The *prices*, which are the affine terms with Parameters, and the other terms."""
        prices: list[tuple[Any, cp.Expression]] = []
        others = list(summands(self.source.objective))
        if self.source.leaves.parameters:
            terms, others = others, []
            trial = Reader(self.source.leaves.variables)
            for pair in terms:
                rows = len(trial.blocks)
                priced = pair[1].is_affine() and _parameters([pair]) and _reads(trial.read_term, *pair)
                (prices if priced and len(trial.blocks) == rows else others).append(pair)
        return prices, others

    @cached_property
    def _opened(self) -> Plain:
        model = Plain(self._all_terms[1], self.source.constraints, [])
        return with_inner_models_opened(model) if self.source.leaves.inner_models else model

    def forget_progress(self) -> None:
        """Make the next `evaluate` start afresh, even if the last one was cut short."""
        self._reading = None

    def evaluate(
        self,
        closed_forms: bool,
        infinite_parameters: bool = False,
        checkpoint: Callable[[], None] | None = None,
        own_kernels: bool = True,
    ) -> Composite:
        """The model at the Parameters' present values, sorted by node.

        Without `own_kernels` it is for a solver that the user has named, which may lack power cones.
        `checkpoint` is called between terms. If it raises, the next call goes on from there.
        """
        source, self.twins = self.source, None
        with source.within_depth():
            self._prepare(infinite_parameters, own_kernels)
            model = self._assembled(closed_forms, checkpoint)
        self._columns = self._rows = None
        if len(model.nodes) > 1:
            try:
                model = assign_owners(model)
            except TiedNodesError as tie:
                if not source.may_link:
                    raise self._explain(*tie.args) from None
                model, self.twins = cut(model)
            model, self._columns, self._rows = sort_by_owner(model)
            if not (
                self.twins or self._form or any(constraint is not None for _, constraint, _ in self._duals)
            ):
                self._rows = None  # It is as long as the data, and no row will be looked up.
            if self.twins and self._columns is not None:
                self.twins = self.twins.moved(self._sorted_columns())
        if not self._all_terms[0]:
            self.structural_parameters = set(map(id, source.leaves.parameters))
            check_finite(source, model)
            return model
        self.structural_parameters = _parameters(
            [*self._all_terms[1], source.constraints, source.leaves.variables]
        )
        check_finite(source, model)
        self._unpriced = model
        return self.reprice()

    def survey(self, checkpoint: Callable[[], None] | None, own_kernels: bool) -> tuple[Composite, Lift]:
        """The model before its nodes are known. The next `evaluate` need not read it again."""
        parameters = self.source.leaves.parameters
        values = [stored_numbers(self.source.check_parameter(parameter)) for parameter in parameters]
        self._prepare(any(np.isinf(value).any() for value in values), own_kernels)
        model = self._assembled(False, checkpoint)
        self._surveyed = (checksum(parameters), own_kernels), model
        return model, self._lift

    def _prepare(self, infinite_parameters: bool, own_kernels: bool) -> None:
        self._own_kernels = own_kernels
        if self._surveyed and self._surveyed[0] != (checksum(self.source.leaves.parameters), own_kernels):
            self._surveyed = None
        if self._reading is None and self._surveyed is None:
            has_infinity = infinite_parameters or self.source.nonfinite_data
            plain = without_infinities(self._opened) if has_infinity else self._opened
            if self._canonical is not None and not _same_pieces(plain, self._plain):
                self._canonical = None
            self._plain = plain

    def _sorted_columns(self) -> Array:
        """Where each column went."""
        assert self._columns is not None
        return _unsorted(np.arange(len(self._columns)), self._columns)

    def columns_of(self, variable: cp.Variable) -> tuple[Array, Array]:
        """The column and the sign of each entry's real part, and then of each imaginary one."""
        column, sign = (each[:, self._spans[id(variable)]].ravel() for each in self._lift[:2])
        return column if self._columns is None else self._sorted_columns()[column], sign

    def written_as(self, rows: Array) -> list[Any]:
        """The terms and constraints that these rows come from."""
        pieces = [term for _, term in self._plain.terms] + self._plain.constraints
        rows = rows if self._rows is None else self._rows[rows]
        blocks = np.searchsorted(np.cumsum([count for count, *_ in self._duals]), rows, side="right")
        found = set(np.searchsorted(self._ends, blocks, side="right").tolist())
        if self._form is not None and len(pieces) in found:  # CVXPY does not say which row is whose.
            assert self._left_to_cvxpy is not None
            terms, constraints = self._left_to_cvxpy
            found |= {*terms, *(len(self._plain.terms) + at for at in constraints)}
        return [pieces[at] for at in sorted(found - {len(pieces)})]

    def reprice(self) -> Composite:
        """The same, if no structural Parameter has changed. It shares its matrices with the last one."""
        model, reader = self._unpriced, Reader(self.source.leaves.variables)
        with np.errstate(divide="ignore", invalid="ignore"):
            for pair in self._all_terms[0]:
                reader.read_term(*pair)
        linear, constant = linear_cost(reader, self._lift), model.constant.copy()
        constant[0] += sum(reader.constants)
        linear = np.pad(linear, (0, len(model.linear) - len(linear))) if self.twins else linear
        linear = model.linear + (linear if self._columns is None else linear[self._columns])
        model = replace(model, linear=linear, constant=constant)
        if not np.isfinite(linear.sum() + constant.sum()):
            check_finite(self.source, model)
        return model

    def _assembled(self, closed_forms: bool, checkpoint: Callable[[], None] | None = None) -> Composite:
        source, variables, surveyed = self.source, self.source.leaves.variables, self._surveyed
        symmetric = all(v.attributes["symmetric"] or v.attributes["PSD"] for v in variables)
        self.log_det = form = self._surveyed = None
        with np.errstate(divide="ignore", invalid="ignore"):
            ruled_out = self._reading is not None and not self._reading.with_log_det
            if closed_forms and symmetric and not self._is_complex and not ruled_out:
                reading = self._read(True, checkpoint)
                self.log_det = None if any(reading.left) else log_det_weights(reading.reader, source)
            if self.log_det is None and surveyed is not None:
                model = surveyed[1]
                return replace(model, **node_fields(source, self._lift, model.constant[0], self._is_complex))
            if self.log_det is None:
                reading = self._read(False, checkpoint)
                if any(reading.left) or any(
                    name not in _READ_ATTRIBUTES for v in variables for name in _attributes(v)
                ):
                    form = self._cone_form(reading.left)
                else:
                    for variable in variables:
                        if id(variable) not in source.borrowed:
                            reading.reader.read_attributes(variable)
        reader, self._form = reading.reader, form
        self._spans, self._ends = reader.spans, reading.ends
        self._lift = lift(reader, variables if self.log_det is None else [], self._form)
        self._claims = reader.claims
        self._duals = [(len(block.rows), *block[2:]) for block in reader.blocks]
        self._inactive = [constraint for _, constraint in reader.semidefinite] + self._plain.switched_off
        return assemble(source, reader, self._lift, self._form, self._is_complex)

    def _read(self, with_log_det: bool, checkpoint: Callable[[], None] | None) -> _Reading:
        powers = self._own_kernels and not self.source.is_integer
        reading = self._reading or _Reading(
            Reader(self.source.leaves.variables, with_log_det, powers), with_log_det
        )
        reader, terms, constraints = reading.reader, self._plain.terms, self._plain.constraints
        ways: list[Callable[..., None]] = [reader.read_term]
        if powers and self._is_among_many:
            ways.append(reader.read_by_template)
        for at in range(reading.done, len(terms) + len(constraints)):
            self._reading = None  # Ctrl-C can leave a piece half read.
            if at < len(terms):
                if not any(_reads(way, *terms[at]) for way in ways):
                    reading.left[0].append(at)
            elif not _reads(reader.read_constraint, constraints[at - len(terms)]):
                reading.left[1].append(at - len(terms))
            reading.ends.append(len(reader.blocks))
            if with_log_det and (reader.blocks or reader.quadratics or any(reading.left)):
                break  # There is no closed form.
            if checkpoint is not None:
                reading.done, self._reading = at + 1, reading
                checkpoint()
        self._reading = None
        return reading

    def _cone_form(self, left: tuple[list[int], list[int]]) -> ConeForm:
        source = self.source
        try:
            if self._canonical is None or not self._canonical.is_reusable or left != self._left_to_cvxpy:
                objective = add_up(self._plain.terms[position] for position in left[0])
                constraints = [self._plain.constraints[position] for position in left[1]]
                self._canonical = Canonical(objective, constraints, source.leaves.variables)
                self._left_to_cvxpy = left
            return self._canonical.evaluate()
        except (ValueError, NotImplementedError, cp.SolverError) as error:
            raise source.fault(f"CVXPY cannot compile the model: {error}") from error

    def _explain(self, first: int, second: int) -> Exception:
        """Find the term or constraint that ties two nodes by itself, if there is one."""
        source = self.source
        pieces: list[Any] = [("term", pair[1], add_up([pair]), []) for pair in self._plain.terms]
        pieces += [("constraint", each, cp.Constant(0), [each]) for each in self._plain.constraints]
        for role, piece, objective, constraints in pieces:
            if len(source.coupled) == len(source.nodes) and len(piece.variables()) < 2:
                continue
            try:
                alone = replace(source, objective=objective, constraints=constraints)
                compiled = Compiled(alone, self._is_complex)
                compiled._plain = compiled._opened
                assign_owners(compiled._assembled(closed_forms=False))
            except TiedNodesError as tie:
                return TieError(*source.nodes[list(tie.args)], f"the {role} {show(piece)}")
            except ModelError:
                continue
        private = ", ".join(v.name() for v in source.leaves.variables[len(source.coupled) :][:5])
        return TieError(*source.nodes[[first, second]], f"a variable that both use (one of {private})")

    def write(self, z: Array, y: Array, value: float) -> float:
        """Set every variable's value and every constraint's dual. Gives the objective's unexplained error."""
        z, y = _unsorted(z, self._columns), _unsorted(y, self._rows)
        duals: dict[int, Array] = {}
        start = 0
        for count, constraint, to_dual in self._duals:
            if constraint is not None and to_dual is not None:
                share = to_dual.transposed(y[start : start + count])[: constraint.size]
                duals[id(constraint)] = total = duals.get(id(constraint), 0) + share.reshape(
                    dual_shape(constraint)
                )
                write_dual(constraint, total)
            start += count
        for constraint in self._inactive:
            _write_zero_dual(constraint)
        error, lifted = 0.0, self._lift
        read = z if lifted.is_plain else z.take(lifted.column[0], mode="clip") * lifted.sign[0]
        if self._canonical is not None and self._form is not None:
            z = z[: len(self._form.linear)]
            self._canonical.write(z, y[start:])
            if self._canonical.has_value:
                error = self._canonical.discrepancy(self._form, z, value)
        else:
            for variable in self.source.leaves.variables:
                write_value(variable, read[self._spans[id(variable)]].reshape(variable.shape))
        return error + sum(claim.discrepancy(read) for claim in self._claims)


def _reads(read: Callable[..., None], *piece: Any) -> bool:
    try:
        read(*piece)
    except UnreadableError:
        return False
    return True


def _same_pieces(one: Plain, other: Plain) -> bool:
    def ids(model: Plain) -> list[int]:
        return [id(term) for _, term in model.terms] + list(map(id, model.constraints))

    return one is other or ids(one) == ids(other)


def _write_zero_dual(constraint: cp.Constraint) -> None:
    if len(constraint.dual_variables) == 1:
        write_dual(constraint, np.zeros(dual_shape(constraint)))
    else:
        write_dual(constraint, np.zeros(constraint.size))


def _parameters(groups: Iterable[Iterable[Any]]) -> set[int]:
    roots = (item for group in groups for item in group if isinstance(item, cp.Expression | cp.Constraint))
    return set(map(id, find_leaves(roots).parameters))


def _attributes(variable: cp.Variable) -> list[str]:
    return [name for name, value in variable.attributes.items() if value is not False and value is not None]


def _unsorted(values: Array, order: Array | None) -> Array:
    if order is None:
        return values
    result = np.empty_like(values)
    result[order] = values
    return result
