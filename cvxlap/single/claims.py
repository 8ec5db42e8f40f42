"""Turns a library's answer into a point of the model as it was read, and puts that to the gate."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, entrywise_square, norm
from cvxlap.kernels.conic.program import Answer
from cvxlap.single.undivided import Undivided
from cvxlap.stiffness import are_hidden, reciprocal
from cvxlap.termination import gate
from cvxlap.termination.edges import Edges
from cvxlap.termination.kkt import GUESSED, Conditions, Library, Sums
from cvxlap.termination.sizes import Lengths, NaturalSizes, floors, parts_of, root_mean_squares

_ON_KINK = 1e-2  # In multiples of eps_rel, and of its size. A column that is nearer to one is put on it.
_UNSEEN = 2.0  # The distance, in allowances, of an answer whose library has not seen the edges.


class Point(NamedTuple):
    z: Array
    y: Array
    value: float
    dual_norm: float
    residuals: gate.Residuals
    errors: gate.Errors
    sizes: Array
    """Of the columns."""


class Claims:
    """They follow the model's linear costs and offsets."""

    def __init__(self, model: Undivided, relative: float) -> None:
        self._model, self._relative, read = model, relative, model.read
        self._natural = NaturalSizes(read)
        self._conditions, self._lengths = Conditions(read, GUESSED), Lengths(read)
        quadratic, self._edges, self._hides_edges = read.quadratic, None, False
        curvature = read.typical_curvature()
        if model.laplacian is not None:
            self._edges, degree = (
                Edges(model.laplacian, 1.0, is_estimated=False),
                model.laplacian.own_diagonal,
            )
            self._hides_edges = bool(are_hidden(degree, curvature).any())
            quadratic = sp.csr_array(quadratic + model.laplacian.matrix)
        # Columns are alike if they are of one variable, and something ties them.
        keys = model.variable_numbers * (model.width + len(read.rows)) + parts_of(read, quadratic)
        keys = np.where(model.variable_numbers > 0, keys, -1 - np.arange(model.width))
        self._group = np.unique(keys, return_inverse=True)[1]
        self._squares, self._give = entrywise_square(read.matrix), reciprocal(curvature)
        self._norms = np.sqrt(np.ones(len(read.rows)) @ self._squares + read.quadratic.diagonal())

    def point(self, answer: Answer) -> Point:
        """The first of a few readings of it that passes, or else the nearest."""
        model = self._model
        points: list[Point] = []
        anchor = answer.z[: model.width]
        z, y = model.within_bounds(anchor), model.duals(answer.y)
        # The smaller of the two suits a variable whose entries differ in their units.
        plain, weighted = (root_mean_squares(self._group, each) for each in (z, z * self._norms))
        shortest = self._lengths.shortest(model.linear, model.offset)
        typical = np.fmin(plain, weighted / self._norms)
        floor, least = floors(typical, shortest), floors(typical.clip(max=shortest), 0)
        floor = np.maximum(floor, self._natural.floors(model.offset, self._group))
        # A column that nothing ties to the rest of its variable has only that to tell noise from a value.
        for size in (floor, root_mean_squares(model.variable_numbers, z), 0 * z):
            exact = model.on_kinks(z, _ON_KINK * self._relative * np.maximum(np.abs(z), size))
            if not any(np.array_equal(exact, each.z) for each in points):
                points.append(self._checked(exact, y, floor, Library(anchor, least)))
            if points[-1].errors.worst <= 1:
                break
        return min(points, key=lambda each: each.errors.worst)

    def unchecked(self, answer: Answer) -> Point:
        model, z = self._model, answer.z[: self._model.width]
        value, none = model.value(z), gate.Errors(0, 0, 0, 0)
        residuals = gate.Residuals(0, 0, 0, 0, abs(value), 0)
        return Point(z, model.duals(answer.y), value, 0.0, residuals, none, np.abs(z))

    def _checked(self, z: Array, y: Array, floor: Array, library: Library) -> Point:
        model, edges, anchor = self._model, self._edges, library.anchor
        sums, gradient, sizes, rounding = self._conditions.balance(
            model.linear, model.offset, z, y, floor, library
        )
        assert rounding is not None
        if edges is not None:
            gradient.residual[:] += edges.force(anchor)
        shared = (
            edges.sums(gradient, z, anchor, sizes, rounding, sums.longest)
            if edges
            else gradient.sums(sizes, rounding)
        )
        sums = Sums.of([sums, shared])
        residuals = sums.residuals(sums.value, model.constant)
        errors = gate.errors(residuals, self._relative, None)
        if errors.worst <= 1:
            give = np.where(self._give > 0, self._give, sizes * reciprocal(gradient.cost))
            move = self._conditions.undecided(model.offset, z, y, sizes, self._squares @ give)
            errors = errors._replace(
                distance=max(gate.in_allowances(move, self._relative), _UNSEEN * self._hides_edges)
            )
        return Point(z, y, sums.value + model.constant, norm(gradient.residual), residuals, errors, sizes)
