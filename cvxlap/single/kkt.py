"""Checks a library's claim on a cone program: its KKT residuals and duality gap, or its certificate.

docs/method.md has the conditions. Each error is in multiples of what is allowed.
"""

from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array, entrywise_square, norm, totals
from cvxlap.coupling.operator import Coupling
from cvxlap.functions.sums import RowFunctions
from cvxlap.kernels.conic.program import Answer
from cvxlap.single.sizes import Sizes
from cvxlap.single.undivided import Undivided
from cvxlap.stiffness import HIDDEN_EDGES, reciprocal

# In multiples of eps_rel. By default the first is half of what is promised of the objective and of each row.
_PROMISE, _STATIONARITY = 0.05, 3.0
_SMALL_MARGIN = 20  # By this a small program must be optimal, since its entries' error can be the gap's root.
_CANCELLED = 1e-4  # An objective whose terms cancel is measured against this share of them.
_ZERO = 1e-13  # One that is below this share of its slope over the columns' sizes counts as zero.
_ROUNDING, _LAST_DIGIT = 2e-15, 4e-16  # Relative errors of a sum, and of a difference of two entries.
_REACH = 1e8  # In multiples of the data's scale, how far a certificate must hold.


class Residuals(NamedTuple):
    error: float
    primal_error: float
    dual_norm: float
    columns: Array
    """What each was measured against. So are the next two."""
    rows: Array
    objective: float
    value: float
    gap: float


class _Edges:
    """The squared graph term. It cancels over a component, so it must not set the scale of a residual."""

    def __init__(self, laplacian: Coupling, curvature: Array) -> None:
        self.laplacian, self._component = laplacian, laplacian.components.numbers()
        (edges, weights), degree = laplacian.squares, laplacian.own_diagonal
        assert weights is not None
        ends, is_anchor = edges.indices[edges.indptr[:-1]], np.diff(edges.indptr) == 1
        weakest, anchors = np.full(len(degree), np.inf), np.zeros(len(degree))
        np.minimum.at(weakest, self._component[ends], np.abs(weights.ravel()))
        anchors[ends[is_anchor]] = np.abs(weights[is_anchor, 0])
        self.weakest, self.curvature, self.is_tied = weakest[self._component], curvature + anchors, degree > 0
        self.are_hidden = bool(np.any(self.is_tied & (degree < HIDDEN_EDGES * curvature)))
        counts = np.bincount(self._component, minlength=len(degree))
        self._share = reciprocal(counts) * (counts > 1)

    def common_move(
        self, dual: Array, rounding: Array, idle: Array, own: Array, columns: Array
    ) -> tuple[float, float]:
        """What moving whole components could gain, and their largest net residual over their forces."""
        net, rounding, idle, own, columns = (
            totals(self._component, each, len(dual)) for each in (dual, rounding, idle, own, columns)
        )
        net = (np.abs(net) - rounding).clip(min=0)
        return net @ (columns * self._share), np.max((net + idle) * reciprocal(own) * (self._share > 0))


class Conditions:
    """They follow the model's linear costs and offsets."""

    def __init__(self, model: Undivided, relative: float) -> None:
        program, self._model, self._relative = model.program, model, relative
        self._sizes = sizes = Sizes(program, model.variable_numbers)
        self._A, self._transpose, self._absolute_P = sizes.matrix, sizes.matrix.T, abs(model.quadratic)
        bounds = np.flatnonzero(np.diff(self._A.indptr)[: sizes.first_cone] == 1)
        self._bounds = bounds, self._A.indices[self._A.indptr[bounds]], self._A.data[self._A.indptr[bounds]]
        # The functions' own columns. A row that they would have to mend costs their slope and curvature.
        added = sizes.absolute[:, model.width :]
        squares = entrywise_square(added)
        shares = reciprocal(squares @ np.ones(added.shape[1]))
        self._mending = added, shares, shares**2 * (squares @ program.P.diagonal()[model.width :]) / 2
        self._edges = None if model.laplacian is None else _Edges(model.laplacian, model.typical_curvature())

    def cleaned(self, answer: Answer) -> Answer:
        """Within the rows of one entry, and with no dual on an empty one."""
        (rows, columns, gains), z, program = self._bounds, answer.z.copy(), self._model.program
        limits, is_equality = program.b[rows] / gains, rows < program.equalities
        for side, cut in ((gains > 0, np.minimum), (gains < 0, np.maximum)):
            cut.at(z, columns[side | is_equality], limits[side | is_equality])
        y, linear = answer.y.copy(), slice(self._sizes.first_cone)
        y[linear] *= self._sizes.row_norms[linear] > 0
        return answer._replace(z=z + 0.0, y=y)

    def _violations(self, z: Array, slack: Array, b: Array) -> tuple[Array, Array]:
        """With the slacks, which the linear rows take from the point."""
        room, slack, linear = b - self._A @ z, slack.copy(), slice(self._sizes.first_cone)
        slack[linear] = room[linear].clip(min=0)
        slack[: self._model.program.equalities] = 0
        return np.abs(slack - room), slack

    def residuals(self, answer: Answer) -> Residuals:
        found, cones = self._residuals(answer), slice(self._sizes.first_cone, None)
        if found.error <= 1 or not len(self._model.cones):
            return found
        # A library's slack need not be the nearest point of its cone. Clarabel's drifts in its last steps.
        u, slack = (self._A @ answer.z - self._model.program.b)[cones], answer.slack.copy()
        slack[cones] = -RowFunctions(self._model.cones).prox(u, np.ones(len(u)))
        other = self._residuals(answer._replace(slack=slack))
        primal_error = min(found.primal_error, other.primal_error)
        return (other if other.error < found.error else found)._replace(primal_error=primal_error)

    def _residuals(self, answer: Answer) -> Residuals:
        (_, z, y, slack), model, sizes = answer, self._model, self._sizes
        q, b, edges = model.q, model.program.b, self._edges
        given = sizes.of_data(q, b)
        columns, (primal, slack) = sizes.of_columns(z, given.min(initial=1)), self._violations(z, slack, b)
        rows, products = sizes.of_rows(columns, b), y * slack
        gradient, bent = model.quadratic @ z + q, self._absolute_P @ columns
        dual, cost = gradient + self._transpose @ y, np.abs(q) + bent
        force = cost + sizes.absolute_transpose @ np.abs(y)
        # What each row's complementarity leaves on its columns.
        idle = sizes.absolute_transpose @ (np.abs(sizes.by_cone(np.add, products.copy())) / rows)
        rounding, gain, drift = _ROUNDING * force, 0.0, 0.0
        if edges is not None:
            dual += edges.laplacian.apply_to_differences(z)
            own = np.abs(q) + edges.curvature * columns
            gain, drift = edges.common_move(dual, rounding, idle, own, columns)
            rounding = rounding + _LAST_DIGIT * edges.laplacian.own_diagonal * np.abs(z)
            cost = np.where(edges.is_tied, own + edges.weakest * columns, cost)
            force = np.where(edges.is_tied, cost, force)
        unbalanced = (np.abs(dual) - rounding).clip(min=0)
        # The gap cannot see a column with a faint cost. Its dual residual and complementarity can.
        stationarity = max(drift, np.max((np.abs(dual) + idle) * reciprocal(force) * (cost > 0)))

        # A bound on the duality gap, if no column is off by more than its size.
        added, shares, bend = self._mending
        price = np.maximum(np.abs(y), shares * (added @ np.abs(gradient[model.width :]))) + bend * primal
        gap = abs(products.sum()) + price @ primal + unbalanced @ columns + gain
        value = model.value(z)
        # A constant must not make a poor answer look close.
        size = max(min(abs(value), abs(value - model.constant)), _CANCELLED * (np.abs(gradient) @ np.abs(z)))
        lengths = columns.clip(max=given.max(initial=1))  # A point that has run away shows nothing.
        zero = _ZERO * (np.abs(gradient) @ lengths + _ZERO * (bent @ lengths))
        margin = _SMALL_MARGIN if model.program.is_small else 1
        allowed = _PROMISE * self._relative / margin
        size = max(size, zero / allowed * (size <= zero)) or 1.0
        excess = max(np.max(primal / rows, initial=0), model.limit_excess(z, rows)) / (allowed * margin)
        error = np.max(
            [excess, gap / size / allowed, margin * stationarity / (_STATIONARITY * self._relative)]
        )
        if edges is not None and edges.are_hidden:  # The library has not seen them, so no answer passes.
            error = np.maximum(error, 2)
        return Residuals(
            np.nan_to_num(error, nan=np.inf), excess, norm(dual), columns, rows, size, value, gap
        )

    def is_farkas_vector(self, y: Array) -> bool:
        """Whether duals in their cones exclude every point within reach."""
        b, sizes = self._model.program.b, self._sizes
        if len(y) != len(b):
            return False
        unbalanced = np.abs(self._transpose @ y) - _ROUNDING * (sizes.absolute_transpose @ np.abs(y))
        lengths = sizes.of_data(np.zeros(len(unbalanced)), b)
        reach = _REACH * (np.median(lengths) if len(lengths) else 1)
        return bool(reach * unbalanced.max(initial=0) + _ROUNDING * np.abs(y) @ np.abs(b) < -(y @ b))

    def is_ray(self, answer: Answer) -> bool:
        """Whether a direction lowers the objective, far more than it bends it or breaks a constraint."""
        ray, q, quadratic = answer.z, self._model.q, self._model.program.P
        if len(ray) != len(q):
            return False
        fall, length = -(q @ ray) / (np.abs(q) @ np.abs(ray)), np.abs(ray).max()
        broken = self._violations(ray, answer.slack, np.zeros(len(answer.slack)))[0]
        broken *= reciprocal(self._sizes.by_cone(np.maximum, self._sizes.row_norms.copy()))
        bent = np.abs(quadratic @ ray) * reciprocal(quadratic.diagonal())
        return bool(_REACH * max(broken.max(initial=0), bent.max(), _ROUNDING * length) < fall * length)
