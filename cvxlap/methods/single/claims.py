"""Turns a library's answer into a point of the model as it was read, and puts that to the gate."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, entrywise_square, group_largest, group_rms, norm
from cvxlap.functions.piecewise import is_kinked
from cvxlap.functions.sums import RowFunctions
from cvxlap.kernels.conic.program import Answer
from cvxlap.methods.single.undivided import Undivided
from cvxlap.stiffness import are_hidden, reciprocal
from cvxlap.termination import gate
from cvxlap.termination.edges import Edges
from cvxlap.termination.kkt import GUESSED, OF_NEIGHBOURS, Conditions, Gradient, Library, Sums
from cvxlap.termination.sizes import Lengths, NaturalSizes, floors, parts_of

_ON_KINK = 1e-2  # In multiples of eps_rel, and of its size. A column that is nearer to one is put on it.
_SURE = 1e-3  # Of the typical size of its like. A column is taken to be no smaller, whatever the data shows.
_VANISHED = 1e-6  # A column below this share of its natural size counts as zero.
_OF_LARGEST = 0.03  # In a distance, it counts as at least this share of that, and of the largest of its like.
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
        self._conditions = Conditions(read, GUESSED)
        self._lengths, self._natural = Lengths(read), NaturalSizes(read)
        self._squares, quadratic = entrywise_square(read.matrix), read.quadratic
        self._norms = np.sqrt(np.ones(len(read.rows)) @ self._squares + quadratic.diagonal())
        of_rows = RowFunctions(read.rows).typical_curvature()
        smooth = quadratic.diagonal() + (of_rows * ~is_kinked(read.rows)) @ self._squares
        curvature, self._edges, self._hides_edges = (
            quadratic.diagonal() + of_rows @ self._squares,
            None,
            False,
        )
        if (laplacian := model.laplacian) is not None:
            self._edges = Edges(laplacian, model.graph.strength, is_estimated=False)
            degrees = model.graph.strength * laplacian.own_diagonal
            self._hides_edges = bool(are_hidden(degrees, curvature).any())
            # A node with no data is held by its edges, and has the units of its neighbours.
            curvature = np.where(curvature > 0, curvature, degrees)
            self._norms = laplacian.components.largest(self._norms)
            quadratic = sp.csr_array(quadratic + laplacian.matrix)
        self._inverse_curvature = reciprocal(
            np.where(smooth > 0, smooth, curvature)
        )  # Between kinks, only that resists.
        # Columns are alike if they are of one variable, and something ties them.
        keys = model.variable_numbers * (model.width + len(read.rows)) + parts_of(read, quadratic)
        keys = np.where(model.variable_numbers > 0, keys, -1 - np.arange(model.width))
        self._group = np.unique(keys, return_inverse=True)[1]

    @np.errstate(all="ignore")
    def judged(self, answer: Answer) -> Point | None:
        """The first of a few readings of a solution whose residuals pass, or else the nearest."""
        if answer.status != "solved":
            return None
        model, anchor = self._model, answer.z[: self._model.width]
        z, y = model.within_bounds(anchor), model.duals(answer.y)
        typical, shortest = self._of_like(z, group_rms), self._lengths.shortest(model.linear, model.offset)
        natural = self._natural.of(model.offset, self._group)
        floor = np.maximum(floors(typical, shortest), _VANISHED * natural)
        library = Library(anchor, floors(typical.clip(max=np.maximum(shortest, _SURE * typical)), 0))
        points: list[Point] = []
        # A column that nothing ties to the rest of its variable has only that to tell noise from a value.
        for size in (floor, group_rms(model.variable_numbers, z), 0 * z):
            exact = model.on_kinks(z, _ON_KINK * self._relative * np.maximum(np.abs(z), size))
            if not any(np.array_equal(exact, each.z) for each in points):
                points.append(self._checked(exact, y, floor, library, natural))
            if points[-1].errors.residuals_pass:
                break
        return min(points, key=lambda each: each.errors.worst)

    def unchecked(self, answer: Answer) -> Point:
        model, z = self._model, answer.z[: self._model.width]
        value, none = model.value(z), gate.Errors(0, 0, 0, 0)
        residuals = gate.Residuals(0, 0, 0, 0, abs(value), 0)
        return Point(z, model.duals(answer.y), value, 0.0, residuals, none, np.abs(z))

    def _of_like(self, z: Array, measure: Callable[[Array, Array], Array]) -> Array:
        """The smaller of the two suits a variable whose entries differ in their units."""
        return np.fmin(measure(self._group, z), measure(self._group, z * self._norms) / self._norms)

    def _checked(self, z: Array, y: Array, floor: Array, library: Library, natural: Array) -> Point:
        model, edges = self._model, self._edges
        sums, gradient, sizes, rounding = self._conditions.balance(
            model.linear, model.offset, z, y, floor, library
        )
        assert rounding is not None
        if edges is None:
            sums = Sums.of([sums, gradient.sums(sizes, rounding)])
        else:
            gradient.residual[:] += edges.tie_gradient(library.anchor)
            own = Gradient(gradient.residual, gradient.cost.copy(), gradient.held)
            sums = Sums.of([sums, edges.sums(own, z, library.anchor, sizes, rounding, sums.longest)])
        residuals = sums.residuals(sums.value, model.constant, model.postsolved(z))
        errors = gate.errors(residuals, self._relative, None)
        if errors.worst <= 1:
            errors = errors._replace(distance=self._distance(z, y, sizes, gradient.cost, natural))
        return Point(z, y, sums.value + model.constant, norm(gradient.residual), residuals, errors, sizes)

    def _distance(self, z: Array, y: Array, sizes: Array, cost: Array, natural: Array) -> float:
        """With no curvature a column may lie on a face, so its cost is taken to move it only a little."""
        inverse_curvature = np.where(
            self._inverse_curvature > 0, self._inverse_curvature, OF_NEIGHBOURS * sizes * reciprocal(cost)
        )
        if self._edges is not None:  # Columns with no cost move together, against the weakest edge.
            inverse_curvature = np.maximum(inverse_curvature, (cost == 0) * reciprocal(self._edges.weakest))
        largest = np.maximum(self._of_like(z, group_largest), natural.clip(max=np.abs(z).max()))
        sizes = np.maximum(sizes, _OF_LARGEST * largest)
        move = self._conditions.undecided(self._model.offset, z, y, sizes, self._squares @ inverse_curvature)
        return max(gate.in_allowances(move, self._relative), _UNSEEN * self._hides_edges)
