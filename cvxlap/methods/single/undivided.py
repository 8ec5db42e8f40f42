"""All sources and the graph as one cone program, and the way back from its solution."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse, totals
from cvxlap.compiler.compiled import Compiled
from cvxlap.compiler.partitioned import Partitioned
from cvxlap.compiler.presolved import Presolved
from cvxlap.coupling.operator import Coupling
from cvxlap.functions.base import trait
from cvxlap.functions.euclidean_norm import EuclideanNorm
from cvxlap.functions.limit import Limit
from cvxlap.functions.negated_log_det import NegatedLogDet
from cvxlap.functions.piecewise import Piecewise, is_constraint, is_kinked
from cvxlap.kernels.conic.program import cone_program, to_cones
from cvxlap.model.composite import Composite, concatenate
from cvxlap.model.graph_term import squared_cost, with_graph, with_squares
from cvxlap.presolve.levels import centred, find_levels
from cvxlap.stiffness import reciprocal
from cvxlap.termination.kkt import GUESSED, Postsolved, absolute

_RESCALED = 1e3  # A limit that has changed by this factor needs a new program.


class Graph(NamedTuple):
    """The arguments of `with_graph`."""

    coupling: Coupling
    strength: float
    edge_cost: str
    offsets: Array
    is_complex: bool


class Undivided:
    def __init__(self, compiled: Sequence[Compiled], graph: Graph) -> None:
        self._compiled, self.graph = compiled, graph
        self._models = models = [each.model() for each in compiled]
        for each, model in zip(compiled, models, strict=True):
            is_stack = len(model.nodes) > 1 and not each.source.may_link
            if is_stack or not model.is_finite:
                Partitioned(
                    each
                ).with_parametric()  # It names the nodes that are tied, or whose data is at fault.
        self._ends = np.cumsum([(len(model.linear), len(model.rows)) for model in models], axis=0).T
        model = concatenate(models)
        self._column, self._sign = _shared_columns(compiled, np.append(0, self._ends[0]))
        if self._column.max() + 1 < len(self._column):
            model = _merged(model, self._column, self._sign)
        is_squared = graph.edge_cost == "squared"
        whole = model if is_squared else with_graph(model, *graph)
        self.laplacian: Coupling | None = None
        """Without the strength, whose rounding would keep its rows from cancelling."""
        if is_squared and graph.strength and graph.coupling.own_diagonal.any():
            self.laplacian = Coupling(squared_cost(whole, graph.coupling, 1.0))
        self._levels = None if whole.integrality.any() else find_levels(whole, self._edges)
        self.read = whole = whole if self._levels is None else centred(whole, self._levels)
        """The model, but for `laplacian`. Its present vectors are `linear` and `offset`."""
        self.width = len(whole.linear)
        """The program's further columns belong to the cone forms of its functions."""
        # Offsets are added later, or the rounding of a huge one would stay when it shrinks. Those of limits
        # stay in, since they scale their cones.
        is_head = whole.rows["kind"] == Limit.kind
        self._heads, self._in_program = np.flatnonzero(is_head), np.where(is_head, whole.rows.offset, 0)
        plain = replace(whole, linear=np.zeros(self.width), rows=whole.rows.changed(offset=self._in_program))
        cones, self._to_duals, self._curvature = to_cones(plain)
        self._matrix_transpose, self.cones = whole.matrix.T, cones.rows
        self._from_offsets, self._own_linear = self._to_duals.T, cones.linear
        self.quadratic = quadratic = cones.quadratic
        """The program's, but for the graph. Beside a stiff one, it would be lost in rounding."""
        if self.laplacian is not None:
            quadratic = quadratic + graph.strength * _padded(self.laplacian.matrix, len(cones.linear))
        self._first = self.program = cone_program(cones, quadratic, -cones.rows.offset)
        self._take_vectors(models)

    def _edges(self) -> tuple[Array, Array]:
        return sp.coo_array((1, 1) if self.laplacian is None else self.laplacian.matrix).coords

    def update(self) -> bool:
        """Take the present linear costs and offsets, unless more than those has changed."""
        models = [each.model() for each in self._compiled]
        if self._levels is not None or not all(map(_is_alike, self._models, models)):
            return False
        self._take_vectors(models)
        first, now = np.abs(self._in_program[self._heads]), np.abs(self.offset[self._heads])
        return bool(np.all(np.maximum(first, now) <= _RESCALED * np.minimum(first, now)))

    def _take_vectors(self, models: list[Composite]) -> None:
        linears, self.constant = [], 0.0
        for compiled, model in zip(self._compiled, models, strict=True):
            linear, constant = compiled.parametric() or (0.0, 0.0)
            linears.append(model.linear + linear)
            self.constant += constant + model.constant.sum()
            if not np.isfinite(linears[-1].sum() + self.constant + model.rows.offset.sum()):
                Partitioned(compiled).with_parametric()
        self.linear = totals(self._column, self._sign * np.concatenate(linears), self.width)
        of_edges = self.read.rows.offset[self._ends[1, -1] :]
        self.offset = np.concatenate([*(model.rows.offset for model in models), of_edges])
        if self._levels is not None:
            self.offset, self.constant = self.read.rows.offset, self.constant + self.linear @ self._levels
        self._shifted_linear, shift = self._own_linear.copy(), self.offset - self._in_program
        self.program = self._first
        if shift.any():
            self._shifted_linear[: self.width] += self._matrix_transpose @ (self._curvature * shift)
            self.program = self._first.like(b=self._first.b - self._from_offsets @ shift)
        self.q = self._shifted_linear.copy()
        self.q[: self.width] += self.linear

    def value(self, z: Array) -> float:
        """The objective at a point of the program, by the model's own functions."""
        return self.composite().value(z[: self.width])

    def composite(self) -> Composite:
        """The whole model, with its present vectors."""
        model = replace(self.read, constant=np.array([self.constant]), linear=self.linear)
        model = replace(model, rows=model.rows.changed(offset=self.offset))
        return (
            model
            if self.laplacian is None
            else with_squares(model, Coupling(self.graph.strength * self.laplacian.matrix))
        )

    def gradient(self, z: Array) -> Array:
        """Of the program's objective."""
        gradient = self.q + self.quadratic @ z
        if self.laplacian is not None:
            own, strength = slice(self.width), self.graph.strength
            gradient[own] += strength * self.laplacian.apply_to_differences(z[own])
        return gradient

    def duals(self, y: Array) -> Array:
        """Those of the model's rows, from the program's."""
        return (self._to_duals @ y).clip(*self._slopes) * self._has_entries

    @cached_property
    def _has_entries(self) -> Array:
        """A linear constraint on no column can have any dual, and zero is the natural one."""
        return ~is_constraint(self.read.rows) | (absolute(self.read.matrix) @ np.ones(self.width) > 0)

    @cached_property
    def _slopes(self) -> tuple[Array, Array]:
        """The least and the greatest dual of each row."""
        rows = self.read.rows
        is_plain = is_kinked(rows) & ~rows["limited"]
        return np.where(is_plain, rows["lower"], -np.inf), np.where(is_plain, rows["upper"], np.inf)

    @cached_property
    def _kinks(self) -> tuple[Array, Array, Array]:
        """The rows of one entry that have one at zero, their columns and their gains."""
        rows, matrix = self.read.rows, self.read.matrix
        has_kink = (is_kinked(rows) & (rows["lower"] < rows["upper"])) | (rows["kind"] == EuclideanNorm.kind)
        single = np.flatnonzero(has_kink & (np.diff(matrix.indptr) == 1))
        single = single[matrix.data[matrix.indptr[single]] != 0]
        return single, matrix.indices[matrix.indptr[single]], matrix.data[matrix.indptr[single]]

    def within_bounds(self, z: Array) -> Array:
        (rows, columns, gains), z = self._kinks, z.copy()
        knots = 0.0 - self.offset[rows] / gains
        for is_bound, cut in zip(self._sides, (np.maximum, np.minimum), strict=True):
            cut.at(z, columns[is_bound], knots[is_bound])
        return z

    @cached_property
    def _sides(self) -> tuple[Array, Array]:
        """Which of those rows bound their columns from below, and which from above."""
        rows, gains = self.read.rows[self._kinks[0]], self._kinks[2]
        below, above = (np.isinf(rows[end]) & ~rows["limited"] for end in ("lower", "upper"))
        return np.where(gains > 0, below, above), np.where(gains > 0, above, below)

    def on_kinks(self, z: Array, reach: Array) -> Array:
        """With each column on any kink or bound of its own that is within reach."""
        (rows, columns, gains), z = self._kinks, z.copy()
        knots = 0.0 - self.offset[rows] / gains
        is_near = np.abs(z[columns] - knots) <= reach[columns]
        z[columns[is_near]] = knots[is_near]
        return z

    def origins(self, rows: Array) -> Sparse:
        """For each of these rows of the last source, the program's rows that hold it."""
        return abs(sp.csr_array(self._to_duals)[np.append(0, self._ends[1])[-2] + rows])

    def centre(self) -> Array:
        """Where the squares of single columns are least, if that is lower than zero.

        Expanded about zero they hide a constant, which would loosen a library's relative gap.
        """
        centre = -self._shifted_linear * reciprocal(self.quadratic.diagonal())
        is_lower = centre.any() and centre @ (self.q + self.program.P @ centre / 2) < 0
        return centre if is_lower else np.zeros(len(centre))

    @cached_property
    def variable_numbers(self) -> Array:
        """For each column, that of the user's variable, from one on. Others have zero."""
        numbers, count = np.zeros(self.width, int), itertools.count(1)
        for compiled, first in zip(self._compiled, [0, *self._ends[0]], strict=False):
            for variable in compiled.source.leaves.variables:
                column, sign = compiled.columns_of(variable)
                numbers[self._column[first + column[sign != 0]]] = next(count)
        return numbers

    @cached_property
    def is_strictly_convex(self) -> Array:
        """For each column, whether a term of its own shows that of the objective."""
        rows, matrix = self.read.rows, self.read.matrix
        is_curved = trait(rows, "scalar") & ~np.isin(rows["kind"], (Piecewise.kind, Limit.kind))
        is_own = (is_curved | (rows["kind"] == NegatedLogDet.kind)) & ~rows["limited"]
        is_own &= (np.diff(matrix.indptr) == 1) & (rows["weight"] > 0)
        found = np.diff(sp.csr_array(self.quadratic).indptr)[: self.width] == 1
        found[matrix.indices[matrix.indptr[:-1][is_own]]] = True
        return found

    def postsolved(self, z: Array) -> Postsolved | None:
        last = self._compiled[-1]
        return last.postsolved(self.shares(z, z)[-1][0], GUESSED) if isinstance(last, Presolved) else None

    def shares(self, z: Array, y: Array) -> tuple[tuple[Array, Array], ...]:
        """Each source's columns and duals."""
        columns = self._sign * (z if self._levels is None else z + self._levels)[self._column]
        return tuple(zip(np.split(columns, self._ends[0][:-1]), np.split(y, self._ends[1]), strict=False))


def _padded(matrix: Sparse, width: int) -> Sparse:
    pointers = np.pad(matrix.indptr, (0, width - matrix.shape[0]), "edge")
    return sp.csr_array((matrix.data, matrix.indices, pointers), (width, width))


def _is_alike(old: Composite, new: Composite) -> bool:
    def is_same(one: Sparse, other: Sparse) -> bool:
        fields = ("indptr", "indices", "data")
        return one.shape == other.shape and all(
            np.array_equal(getattr(one, name), getattr(other, name)) for name in fields
        )

    if old.matrix is new.matrix and old.quadratic is new.quadratic and old.rows.table is new.rows.table:
        return True
    has_same_functions = np.array_equal(old.rows.code, new.rows.code) and np.array_equal(
        old.rows.table, new.rows.table
    )
    return has_same_functions and is_same(old.matrix, new.matrix) and is_same(old.quadratic, new.quadratic)


def _shared_columns(compiled: Sequence[Compiled], firsts: Array) -> tuple[Array, Array]:
    """The column and the sign of each, once a variable has those of the first source that holds it."""
    column, sign = np.arange(firsts[-1]), np.ones(firsts[-1])
    known: dict[int, tuple[Array, Array]] = {}
    for each, first in zip(compiled if len(compiled) > 1 else (), firsts, strict=False):
        for variable in each.source.leaves.variables:
            own, own_sign = each.columns_of(variable)
            other, other_sign = known.setdefault(id(variable), (first + own, own_sign))
            used = own_sign * other_sign != 0
            column[first + own[used]], sign[first + own[used]] = other[used], (own_sign * other_sign)[used]
    return (np.cumsum(column == np.arange(len(column))) - 1)[column], sign


def _merged(model: Composite, column: Array, sign: Array) -> Composite:
    spread = sp.csr_array((sign, column, np.arange(len(column) + 1)))
    integrality = np.zeros(spread.shape[1], np.int8)
    np.maximum.at(integrality, column, model.integrality)
    return replace(
        model,
        linear=model.linear @ spread,
        quadratic=sp.csr_array(spread.T @ model.quadratic @ spread),
        integrality=integrality,
        column_owner=np.zeros(spread.shape[1], int),
        matrix=sp.csr_array(model.matrix @ spread),
        entry_column=column[model.entry_column],
        entry_sign=model.entry_sign * sign[model.entry_column],
    )
