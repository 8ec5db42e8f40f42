"""Checks a library's claim on a cone program: its KKT residuals and duality gap, or its certificate.

docs/method.md has the conditions. Each error is in multiples of what is allowed.
"""

from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array, norm, totals
from cvxlap.functions.sums import RowFunctions
from cvxlap.kernels.conic.program import Answer
from cvxlap.single.sizes import Sizes
from cvxlap.single.undivided import Undivided
from cvxlap.stiffness import reciprocal

# In multiples of eps_rel. By default the first is half of what is promised of the objective and of each row.
_PROMISE, _STATIONARITY = 0.05, 3.0
_SMALL_MARGIN = (
    20  # By this a small program must pass the gap, since its entries' error can be the gap's root.
)
_CANCELLED = 1e-4  # An objective whose terms cancel is measured against this share of them.
_ZERO = 1e-10  # One that is below this share of its slope over the columns' sizes counts as zero.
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


class Conditions:
    """They follow the model's linear costs and offsets."""

    def __init__(self, model: Undivided, relative: float) -> None:
        program, self._model, self._relative = model.program, model, relative
        self._sizes = sizes = Sizes(program, model.variable_numbers())
        self._A, self._transpose, self._absolute_P = sizes.matrix, sizes.matrix.T, abs(model.quadratic)
        bounds = np.flatnonzero(np.diff(self._A.indptr)[: sizes.first_cone] == 1)
        self._bounds = bounds, self._A.indices[self._A.indptr[bounds]], self._A.data[self._A.indptr[bounds]]
        if model.laplacian is not None:
            self._component, self._curvature = model.laplacian.components.numbers(), model.typical_curvature()
            edges, weights = model.laplacian.squares
            assert weights is not None
            self._weakest, self._anchors = np.full(len(model.q), np.inf), np.zeros(len(model.q))
            ends, is_anchor = edges.indices[edges.indptr[:-1]], np.diff(edges.indptr) == 1
            np.minimum.at(self._weakest, self._component[ends], np.abs(weights.ravel()))
            self._weakest, self._anchors[ends[is_anchor]] = (
                self._weakest[self._component],
                weights[is_anchor, 0],
            )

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

    def _primal_error(self, z: Array, primal: Array, rows: Array) -> float:
        error, cones = np.max(primal / rows, initial=0), slice(self._sizes.first_cone, None)
        if error > _PROMISE * self._relative and len(self._model.cones):
            # The library's slack need not be the nearest point of its cone.
            u, primal = (self._A @ z - self._model.program.b)[cones], primal.copy()
            primal[cones] = np.abs(u - RowFunctions(self._model.cones).prox(u, np.ones(len(u))))
            error = min(error, np.max(primal / rows))
        return max(float(error), self._model.limit_excess(z, rows)) / (_PROMISE * self._relative)

    def residuals(self, answer: Answer) -> Residuals:
        (_, z, y, slack), model, sizes = answer, self._model, self._sizes
        q, b, laplacian = model.q, model.program.b, model.laplacian
        given = sizes.of_data(q, b)
        columns, (primal, slack) = sizes.of_columns(z, given.min(initial=1)), self._violations(z, slack, b)
        rows, products = sizes.of_rows(columns, b), y * slack
        gradient, bent = model.quadratic @ z + q, self._absolute_P @ columns
        dual, cost = gradient + self._transpose @ y, np.abs(q) + bent
        force = cost + sizes.absolute_transpose @ np.abs(y)
        # What each row's complementarity leaves on its columns.
        idle = sizes.absolute_transpose @ (np.abs(sizes.by_cone(np.add, products.copy())) / rows)
        rounding, hidden, drift = _ROUNDING * force, 0.0, 0.0
        if laplacian is not None:
            # Edges cancel over a component, so there they can neither hide a residual nor stand for curvature.
            dual += laplacian.apply_to_differences(z)
            own = np.abs(q) + (self._curvature + np.abs(self._anchors)) * columns
            net, noise, held, lengths = (
                totals(self._component, each, len(z)) for each in (dual, idle, own, columns)
            )
            net = (np.abs(net) - totals(self._component, rounding, len(z))).clip(min=0)
            counts = np.bincount(self._component, minlength=len(z))
            hidden = net @ (lengths * reciprocal(counts) * (counts > 1))
            drift = np.max((net + noise) * reciprocal(held) * (counts > 1))
            rounding = rounding + _LAST_DIGIT * laplacian.own_diagonal * np.abs(z)
            is_tied = laplacian.own_diagonal > 0
            cost = np.where(is_tied, own + self._weakest * columns, cost)
            force = np.where(is_tied, cost, force)
        unbalanced = (np.abs(dual) - rounding).clip(min=0)
        # The gap cannot see a column with a faint cost. Its dual residual and its rows' complementarity can.
        stationarity = max(drift, np.max((np.abs(dual) + idle) * reciprocal(force) * (cost > 0)))

        # A bound on the duality gap, if no column is off by more than its size.
        gap = abs(products.sum()) + np.abs(y) @ primal + unbalanced @ columns + hidden
        value = model.value(z)
        # A constant must not make a poor answer look close.
        size = max(min(abs(value), abs(value - model.constant)), _CANCELLED * (np.abs(gradient) @ np.abs(z)))
        lengths = columns.clip(max=given.max(initial=1))  # A point that has run away shows nothing.
        zero = _ZERO * (np.abs(gradient) @ lengths + _ZERO * (bent @ lengths))
        allowed = _PROMISE * self._relative / (_SMALL_MARGIN if model.program.is_small else 1)
        size = max(size, zero / allowed * (size <= zero)) or 1.0
        errors = (
            self._primal_error(z, primal, rows),
            gap / size / allowed,
            stationarity / (_STATIONARITY * self._relative),
        )
        return Residuals(
            np.nan_to_num(np.max(errors), nan=np.inf), errors[0], norm(dual), columns, rows, size, value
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
