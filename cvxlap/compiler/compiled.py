"""Reads a `Source` as a `Composite`, and writes a solution back to it."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np

from cvxlap.arrays import Array
from cvxlap.compiler.affine import UnreadableError
from cvxlap.compiler.assembly import Lift, assemble, lift, linear_cost, node_fields
from cvxlap.compiler.canonical import Canonical, ConeForm
from cvxlap.compiler.logdet import log_det_weights
from cvxlap.compiler.offsets import Shifts
from cvxlap.compiler.plain import Plain, with_inner_models_opened, without_infinities
from cvxlap.compiler.reader import Mark, Reader, dual_shape
from cvxlap.compiler.source import Source
from cvxlap.compiler.trees import add_up, find_leaves, summands, write_dual, write_value
from cvxlap.locks import CVXPY_LOCK
from cvxlap.model.composite import Composite

Checkpoint = Callable[[], None] | None

_READ_ATTRIBUTES = {"nonneg", "nonpos", "pos", "neg", "bounds", "symmetric", "PSD", "NSD"}
_MOST_KEPT = 5_000_000  # Nonzeros. A larger model is quick to read again, and a second copy would be felt.


class Version(NamedTuple):
    """How often each has changed."""

    rows: int
    parametric: int


@dataclass
class _Reading:
    """How far the reader has come, and the positions of the terms and the constraints that it left."""

    reader: Reader
    with_log_det: bool
    marks: list[Mark]
    """Before the first term or constraint, and after each."""
    left: tuple[list[int], list[int]] = field(default_factory=lambda: ([], []))


class Compiled:
    """Keeps CVXPY's part of the work, so that new Parameter values only need reading."""

    def __init__(self, source: Source, is_complex: bool, is_among_many: bool = False) -> None:
        """With `is_among_many`, the problem has enough nodes for templates to pay."""
        self.source, self.is_complex, self._is_among_many = source, is_complex, is_among_many
        self._canonical: Canonical | None = None
        self._left_to_cvxpy: tuple[list[int], list[int]] | None = None
        self.plain = Plain([], [], [])
        self._reading: _Reading | None = None
        self._last: _Reading | None = None
        """Kept if a Parameter can outdate a part of it."""
        self._changed: set[int] = set()
        """The ids of the Parameters that have changed since."""
        self._shifts = Shifts()
        self._model: Composite | None = None
        self._is_current = self._has_tried_closed_form = self._has_infinite_parameter = False
        self._own_kernels = True
        self.version = Version(0, 0)
        self.log_det: Array | None = None
        """Each node's weight on `log_det`, if all of them have the closed form."""
        self.lift: Lift

    @cached_property
    def _all_terms(self) -> tuple[list[tuple[Any, cp.Expression]], list[tuple[Any, cp.Expression]]]:
        """The parametric linear terms, and the others."""
        parametric: list[tuple[Any, cp.Expression]] = []
        others = list(summands(self.source.objective))
        if self.source.leaves.parameters:
            terms, others = others, []
            trial = Reader(self.source.leaves.variables)
            for pair in terms:
                rows = len(trial.blocks)
                is_parametric = pair[1].is_affine() and _parameters([pair]) and _reads(trial.read_term, *pair)
                (parametric if is_parametric and len(trial.blocks) == rows else others).append(pair)
        return parametric, others

    @cached_property
    def _opened(self) -> Plain:
        model = Plain(self._all_terms[1], self.source.constraints, [])
        return with_inner_models_opened(model) if self.source.leaves.inner_models else model

    @cached_property
    def _structural_parameters(self) -> set[int]:
        """The ids of those that affect more than the linear cost."""
        source, (parametric, others) = self.source, self._all_terms
        if not parametric:
            return set(map(id, source.leaves.parameters))
        return _parameters([*others, source.constraints, source.leaves.variables])

    @cached_property
    def _parameters_by_piece(self) -> list[set[int]]:
        plain = self._opened
        return [_parameters([piece]) for piece in [*plain.terms, *zip(plain.constraints)]]

    def outdate(self, changed: set[int], replaced: set[int], has_infinite_parameter: bool) -> None:
        """The Parameters with these ids have new values, or the old ones in another array."""
        self.version = self.version._replace(parametric=self.version.parametric + 1)
        self._has_infinite_parameter = has_infinite_parameter
        if not changed.isdisjoint(self._structural_parameters):
            self._changed |= changed | replaced
            self._shifts.moved |= changed & self._structural_parameters
            self._is_current, self._reading = False, None

    def refresh(self, closed_forms: bool, own_kernels: bool, checkpoint: Checkpoint = None) -> bool:
        """Read the model at the Parameters' present values, if need be. Says whether it has.

        Without `own_kernels` it is for a solver that the user has named, which may lack power cones.
        `checkpoint` is called between terms. If it raises, the next call goes on from there.
        """
        if own_kernels != self._own_kernels:
            self._own_kernels, self._is_current, self._reading, self._last = own_kernels, False, None, None
        if self.log_det is not None and not closed_forms:
            self._is_current = False
        if not self._is_current:
            self._has_tried_closed_form &= self._reading is not None
        elif self._has_tried_closed_form or not closed_forms:
            return False
        version = self.version
        with self.source.within_depth(), np.errstate(divide="ignore", invalid="ignore"):
            if not self._is_current and self._reading is None:
                self._prepare()
            if closed_forms and not self._has_tried_closed_form:
                self._try_closed_form(checkpoint)
            if not self._is_current:
                self._read_rows(checkpoint)
                self._renew(None)
        return self.version != version

    def _renew(self, log_det: Array | None) -> None:
        self.log_det, self._is_current = log_det, True
        self.version = self.version._replace(rows=self.version.rows + 1)

    def model(self, is_last_use: bool = False) -> Composite:
        """As `refresh` has read it: without its parametric linear terms, and with no owners."""
        if self._model is None:
            with self.source.within_depth(), np.errstate(divide="ignore", invalid="ignore"), CVXPY_LOCK:
                self._read_rows(None)
        model = self._model
        assert model is not None
        if is_last_use and model.matrix.nnz > _MOST_KEPT and self.log_det is None:
            self._model = self._last = None
        return model

    def divide(self, source: Source) -> None:
        """Take the same model with other nodes, and keep what has been read."""
        self.source = source
        if self._model is not None:
            fields = node_fields(source, self.lift, self._model.constant[0], self.is_complex)
            self._model = replace(self._model, **fields)

    def parametric(self) -> tuple[Array, float] | None:
        """What they add to the linear cost and to the constant, at present."""
        if not self._all_terms[0]:
            return None
        reader = Reader(self.source.leaves.variables)
        with np.errstate(divide="ignore", invalid="ignore"):
            for pair in self._all_terms[0]:
                reader.read_term(*pair)
        return linear_cost(reader, self.lift), sum(reader.constants)

    def _prepare(self) -> None:
        has_infinity = self._has_infinite_parameter or self.source.nonfinite_data
        plain = without_infinities(self._opened) if has_infinity else self._opened
        if self._canonical is not None and not _same_pieces(plain, self.plain):
            self._canonical = None
        self.plain = plain

    def columns_of(self, variable: cp.Variable) -> tuple[Array, Array]:
        """The column and the sign of each entry's real part, and then of each imaginary one."""
        column, sign = (each[:, self._spans[id(variable)]].ravel() for each in self.lift[:2])
        return column, sign

    def entries(self, z: Array) -> Array:
        model = self.model()
        return model.entry_sign * z[model.entry_column]

    @property
    def has_named_rows(self) -> bool:
        """Whether any row has a dual to write."""
        return bool(self._form) or any(constraint is not None for _, constraint, _ in self._duals)

    def written_as(self, rows: Array) -> list[Any]:
        """The terms and constraints that these rows come from."""
        pieces = [term for _, term in self.plain.terms] + self.plain.constraints
        blocks = np.searchsorted(np.cumsum([count for count, *_ in self._duals]), rows, side="right")
        found = set(np.searchsorted(self._ends, blocks, side="right").tolist())
        if self._form is not None and len(pieces) in found:  # CVXPY does not say which row is whose.
            assert self._left_to_cvxpy is not None
            terms, constraints = self._left_to_cvxpy
            found |= {*terms, *(len(self.plain.terms) + at for at in constraints)}
        return [pieces[at] for at in sorted(found - {len(pieces)})]

    def _try_closed_form(self, checkpoint: Checkpoint) -> None:
        variables = self.source.leaves.variables
        if not self.is_complex and all(v.attributes["symmetric"] or v.attributes["PSD"] for v in variables):
            reading = self._read(True, checkpoint)
            weights = None if any(reading.left) else log_det_weights(reading.reader, self.source)
            if weights is not None:
                self._assemble(reading, None)
                self._renew(weights)
        self._has_tried_closed_form = True

    def _read_rows(self, checkpoint: Checkpoint) -> None:
        source = self.source
        may_repeat = self._structural_parameters and self.plain is self._opened
        model = self._model if may_repeat and self._last and self.log_det is None else None
        if model is not None and (shifted := self._shifts.shifted(model)) is not None:
            self._model = shifted
            return
        reading, form = self._read(False, checkpoint), None
        if any(reading.left) or self._has_unread_attributes:
            form = self._cone_form(reading.left)
        else:
            for variable in source.attributed_variables:
                reading.reader.read_attributes(variable)
        self._assemble(reading, form)
        self._shifts.after_reading(self.plain, source, reading.reader if may_repeat and not form else None)
        self._last, self._changed = reading if may_repeat else None, set()

    @cached_property
    def _has_unread_attributes(self) -> bool:
        variables = self.source.leaves.variables
        return any(name not in _READ_ATTRIBUTES for v in variables for name in _attributes(v))

    def _assemble(self, reading: _Reading, form: ConeForm | None) -> None:
        reader, self._form, self._model = reading.reader, form, None
        self._spans, self._ends = reader.spans, [mark.blocks for mark in reading.marks[1:]]
        self.lift = lift(reader, [] if reading.with_log_det else self.source.leaves.variables, form)
        self._claims = reader.claims
        self._duals = [(len(block.rows), *block[2:]) for block in reader.blocks]
        self._inactive = [constraint for _, constraint in reader.semidefinite] + self.plain.switched_off
        self._model = assemble(self.source, reader, self.lift, form, self.is_complex)

    def _read(self, with_log_det: bool, checkpoint: Checkpoint) -> _Reading:
        """A term or constraint whose Parameters have kept their values is taken from the last reading."""
        powers, reading = self._own_kernels and not self.source.is_integer, self._reading
        if reading is None or reading.with_log_det != with_log_det:
            reader = Reader(self.source.leaves.variables, with_log_det, powers)
            reading = _Reading(reader, with_log_det, [reader.mark()])
        reader, marks, terms, constraints = reading.reader, reading.marks, *self.plain[:2]
        last = self._last if len(marks) == 1 and not with_log_det and self.plain is self._opened else None
        readers: list[Callable[..., None]] = [reader.read_term]
        if powers and self._is_among_many:
            readers.append(reader.read_by_template)
        for at in range(len(marks) - 1, len(terms) + len(constraints)):
            self._reading = None  # Ctrl-C can leave a piece half read.
            side, place = (0, at) if at < len(terms) else (1, at - len(terms))
            last = last if last and last.marks[at].added == reader.added else None
            if last and self._changed.isdisjoint(self._parameters_by_piece[at]):
                reader.repeat(last.reader, *last.marks[at : at + 2])
                is_read = place not in last.left[side]
            elif side:
                is_read = _reads(reader.read_constraint, constraints[place])
            else:
                is_read = any(_reads(read, *terms[place]) for read in readers)
            if not is_read:
                reading.left[side].append(place)
            marks.append(reader.mark())
            if with_log_det and (reader.blocks or reader.quadratics or any(reading.left)):
                break  # There is no closed form.
            if checkpoint is not None:
                self._reading = reading
                checkpoint()
        self._reading = None
        return reading

    def _cone_form(self, left: tuple[list[int], list[int]]) -> ConeForm:
        source = self.source
        try:
            if self._canonical is None or not self._canonical.is_reusable or left != self._left_to_cvxpy:
                objective = add_up(self.plain.terms[position] for position in left[0])
                constraints = [self.plain.constraints[position] for position in left[1]]
                self._canonical = Canonical(objective, constraints, source.leaves.variables)
                self._left_to_cvxpy = left
            return self._canonical.evaluate()
        except (ValueError, NotImplementedError, cp.SolverError) as error:
            raise source.fault(f"CVXPY cannot compile the model: {error}") from error

    def write(self, z: Array, y: Array, value: float) -> float:
        """Set every variable's value and every constraint's dual. Gives the objective's unexplained error."""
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
        error, lifted = 0.0, self.lift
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
