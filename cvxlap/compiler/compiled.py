"""Compiles a `Source` to a `Composite`, and writes a solution back to it."""

from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse
from cvxlap.compiler.affine import UnreadableError, selection
from cvxlap.compiler.canonical import Canonical, ConeForm
from cvxlap.compiler.logdet import log_det_weights
from cvxlap.compiler.partition import TiedNodesError, assign_owners, sort_by_owner
from cvxlap.compiler.reader import Reader
from cvxlap.compiler.source import Source
from cvxlap.compiler.trees import add_up, show, summands, write_dual, write_value
from cvxlap.errors import ModelError, TieError
from cvxlap.kernels.composite import Composite, entry_rows, stack_rows
from cvxlap.kernels.rows import is_kinked, make_rows

_READ_ATTRIBUTES = {"nonneg", "nonpos", "pos", "neg", "bounds"}
_NO_ROWS = make_rows(np.zeros(0))


class Compiled:
    """Keeps CVXPY's part of the work, so that new Parameter values only need reading."""

    def __init__(self, source: Source, is_complex: bool) -> None:
        self.source, self._is_complex = source, is_complex
        self._terms = list(summands(source.objective))
        self._canonical: Canonical | None = None
        self._left_to_cvxpy: tuple[list[int], list[int]] | None = None
        self.log_det: Array | None = None
        """Each node's weight on `log_det`, if all of them have the closed form."""

    def evaluate(self, closed_forms: bool) -> Composite:
        """The model at the Parameters' present values, sorted by node."""
        try:
            model = self._separated(closed_forms)
        except TiedNodesError as tie:
            raise self._explain(*tie.args) from None
        self._check_finite(model)
        self._columns = self._rows = None
        if len(model.nodes) > 1:
            model, self._columns, self._rows = sort_by_owner(model)
        return model

    def _separated(self, closed_forms: bool) -> Composite:
        variables = self.source.leaves.variables
        symmetric = all(v.attributes["symmetric"] or v.attributes["PSD"] for v in variables)
        self.log_det = None
        with np.errstate(divide="ignore", invalid="ignore"):
            if closed_forms and symmetric and not self._is_complex:
                reader, left = self._read(with_log_det=True)
                self.log_det = None if any(left) else log_det_weights(reader, self.source)
            if self.log_det is None:
                reader, left = self._read(with_log_det=False)
        plain = all(name in _READ_ATTRIBUTES for v in variables for name in _attributes(v))
        form = None
        if self.log_det is not None or (plain and not any(left)):
            self._canonical = self._left_to_cvxpy = None
            for variable in variables:
                reader.read_bounds(variable)
        else:
            form = self._cone_form(left)
        self._spans = [reader.columns[id(variable)] for variable in variables]
        self._duals = [(len(block.rows), block.constraint, block.dual_target) for block in reader.blocks]
        self._inactive = [constraint for _, constraint in reader.semidefinite]
        model = self._assemble(reader, form)
        return assign_owners(model) if len(model.nodes) > 1 else model

    def _read(self, with_log_det: bool) -> tuple[Reader, tuple[list[int], list[int]]]:
        """Also gives the positions of the terms and the constraints that were not read."""
        reader = Reader(self.source.leaves.variables, with_log_det)

        def unread(read: Any, items: Any) -> list[int]:
            left = []
            for position, item in enumerate(items):
                try:
                    read(*item)
                except UnreadableError:
                    left.append(position)
            return left

        constraints = zip(self.source.constraints)
        return reader, (unread(reader.read_term, self._terms), unread(reader.read_constraint, constraints))

    def _cone_form(self, left: tuple[list[int], list[int]]) -> ConeForm:
        source = self.source
        try:
            if self._canonical is None or left != self._left_to_cvxpy:
                objective = add_up(self._terms[position] for position in left[0])
                constraints = [source.constraints[position] for position in left[1]]
                self._canonical = Canonical(objective, constraints, source.leaves.variables)
                self._left_to_cvxpy = left
            return self._canonical.evaluate()
        except (ValueError, NotImplementedError, cp.SolverError) as error:
            raise source.fault(f"CVXPY cannot compile the model: {error}") from error

    def _assemble(self, reader: Reader, form: ConeForm | None) -> Composite:
        source, width = self.source, reader.width
        linear = np.zeros(width)
        for columns, weights in reader.linears:
            linear[columns] += weights
        quadratic = _total(reader.quadratics, width)
        matrix = stack_rows([block.matrix for block in reader.blocks], [0] * len(reader.blocks), width)
        rows = np.concatenate([_NO_ROWS, *(block.rows for block in reader.blocks)])
        constant = np.zeros(len(source.nodes))
        constant[0] = sum(reader.constants)
        if form is None:
            column, sign = (
                np.tile(source.entry_index, (2, 1)),
                np.outer([1, 0], np.ones(len(source.entry_index))),
            )
            integrality = np.zeros(width, np.int8)
        else:
            width = len(form.linear)
            lift = selection(form.column[0], width, form.sign[0])
            linear, quadratic = (
                form.linear + lift.T @ linear,
                sp.csr_array(form.quadratic + lift.T @ quadratic @ lift),
            )
            matrix, rows = (
                stack_rows([matrix @ lift, form.matrix], [0, 0], width),
                np.concatenate([rows, form.rows]),
            )
            column, sign = form.column[:, source.entry_index], form.sign[:, source.entry_index]
            integrality = form.integrality
            constant[0] += form.constant
        for sparse in (matrix, quadratic):
            if sparse.nnz:
                sparse.sum_duplicates()
                sparse.eliminate_zeros()
        parts = 2 if self._is_complex else 1
        return Composite(
            nodes=source.nodes,
            constant=constant,
            linear=linear,
            quadratic=quadratic,
            integrality=integrality,
            column_owner=np.zeros(width, int),
            matrix=matrix,
            rows=_without_infinite_limits(rows),
            row_owner=np.zeros(len(rows), int),
            entry_column=column[:parts].T.ravel(),
            entry_sign=sign[:parts].T.ravel(),
            entry_owner=np.repeat(source.entry_owner, parts),
        )

    def _check_finite(self, model: Composite) -> None:
        rows = model.rows
        weights = np.where(np.isnan(rows["upper"]), np.nan, rows["parameter"] + rows["delta"])
        for values, owner in (
            (model.matrix.data, lambda at: model.row_owner[entry_rows(model.matrix)[at]]),
            (rows["offset"], model.row_owner.__getitem__),
            (weights, model.row_owner.__getitem__),
            (model.linear, model.column_owner.__getitem__),
            (model.quadratic.data, lambda at: model.column_owner[model.quadratic.indices[at]]),
            (model.constant, lambda at: None),
        ):
            if not np.isfinite(values).all():
                reason = "the data holds NaN or infinity. Drop or fill those values."
                raise self.source.fault(reason, owner=owner(np.argmin(np.isfinite(values))))

    def _explain(self, first: int, second: int) -> Exception:
        """Find the term or constraint that ties two nodes by itself, if there is one."""
        source = self.source
        pieces = [("term", term, add_up([(factor, term)]), []) for factor, term in self._terms]
        pieces += [
            ("constraint", constraint, cp.Constant(0), [constraint]) for constraint in source.constraints
        ]
        for role, piece, objective, constraints in pieces:
            if len(source.coupled) == len(source.nodes) and len(piece.variables()) < 2:
                continue
            try:
                alone = replace(source, objective=objective, constraints=constraints)
                Compiled(alone, self._is_complex)._separated(closed_forms=False)
            except TiedNodesError as tie:
                return TieError(*source.nodes[list(tie.args)], f"the {role} {show(piece)}")
            except ModelError:
                continue
        private = ", ".join(
            variable.name() for variable in source.leaves.variables[len(source.coupled) :][:5]
        )
        return TieError(
            *source.nodes[[first, second]], f"a variable that both of them use (one of {private})"
        )

    def write(self, z: Array, y: Array) -> None:
        """Set every variable's value and every constraint's dual."""
        z, y = _unsorted(z, self._columns), _unsorted(y, self._rows)
        duals: dict[int, Array] = {}
        start = 0
        for count, constraint, target in self._duals:
            if constraint is not None and target is not None:
                share = np.bincount(target, y[start : start + count], constraint.size).reshape(
                    constraint.shape
                )
                duals[id(constraint)] = total = duals.get(id(constraint), 0) + share
                write_dual(constraint, total)
            start += count
        for constraint in self._inactive:
            write_dual(constraint, np.zeros(constraint.shape))
        if self._canonical is not None:
            self._canonical.write(z, y[start:])
            return
        for variable, span in zip(self.source.leaves.variables, self._spans, strict=True):
            write_value(variable, z[span].reshape(variable.shape))


def _attributes(variable: cp.Variable) -> list[str]:
    return [name for name, value in variable.attributes.items() if value is not False and value is not None]


def _total(matrices: list[Sparse], width: int) -> Sparse:
    if len(matrices) < 2:
        return matrices[0] if matrices else sp.csr_array((width, width))
    entries = [matrix.tocoo() for matrix in matrices]
    data, row, column = (
        np.concatenate([getattr(e, name) for e in entries]) for name in ("data", "row", "col")
    )
    return sp.csr_array((data, (row, column)), (width, width))


def _without_infinite_limits(rows: Array) -> Array:
    """Turn, in place, each inequality whose limit is infinite into a row that is always zero."""
    void = is_kinked(rows) & (rows["lower"] == 0) & (rows["offset"] == -np.inf)
    rows["offset"][void] = rows["upper"][void] = 0
    return rows


def _unsorted(values: Array, order: Array | None) -> Array:
    if order is None:
        return values
    result = np.empty_like(values)
    result[order] = values
    return result
