"""The exact kernel: warm-started Newton steps on a batch's optimality conditions.

A step solves the conditions with smooth rows replaced by their quadratic model, so one step is
exact for a QP. An answer counts only once the true conditions hold; a node that does not get there
goes to the conic solvers. `StepSolver`s differ only in their linear algebra.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np

from cvxlap.arrays import Array, Sparse, line_maxima, norm
from cvxlap.errors import BlockError, NoSolutionError
from cvxlap.interruption import check_time
from cvxlap.kernels.active_set.pivoting import Linearization
from cvxlap.kernels.active_set.saddle import Evaluation, Saddle
from cvxlap.kernels.backoff import Backoff
from cvxlap.kernels.base import Kernel, SolverChoice
from cvxlap.kernels.composite import CompositeKernel
from cvxlap.kernels.conic.kernel import ConicKernel, check_bounded
from cvxlap.model.composite import Composite
from cvxlap.model.equilibration import equilibrate, typical_length

_ROUNDING = 1e-14
FEASIBILITY = 1e-10
# A row should also hold to a tenth of the promise in its own terms, as far as rounding lets it.
_OF_OWN_TERMS, _FINEST = 1e-7, 1e-15
_ROW_NOISE = 1e-12  # Of a node's length. A row with no larger terms is zero, and has no size of its own.
_QP_STEPS, _SMOOTH_STEPS = 10, 60
_SLOW = 0.05
# A QP's step is exact but for its damping. If it is slow, damping shifts this fast between columns and duals.
_TILT, _STEEPEST_TILT = 1e2, 1e8
_VANISHED = 1e-13  # Of the move that a node's gradients would cause if nothing opposed them.
TINY = 1e-150
_BALANCED = 0.1  # Of its gradients. More than that is left over only where they have not begun to cancel.
RIGID = np.finfo(float).max


class StepSolver(ABC):
    dualizes_all: ClassVar[bool] = True
    regularization: ClassVar[float]
    """Added, relative to a node's stiffness, where the matrix could be singular. It damps a step
    and leaves the answer unchanged."""

    def __init__(self, saddle: Saddle) -> None:
        self.saddle = saddle
        self.curvature = saddle.curvature
        """The diagonal of the Hessian that steps use."""

    def damping(self, curvature: Array, floor: Array) -> Array:
        """What to add to each column's curvature."""
        return np.maximum(floor - curvature, 0)

    @abstractmethod
    def set_diagonal(self, columns: Array, duals: Array) -> None:
        """Add these to the diagonal of the blocks' own Jacobian."""

    @abstractmethod
    def step(self, at: Linearization, evaluation: Evaluation, nodes: Array) -> tuple[Array, Array]:
        """The next `w`, and those of the nodes for which no step was found."""

    def refresh(self, evaluation: Evaluation, nodes: Array) -> None:  # noqa: B027
        """Renew the quadratic model at nodes where the old one makes slow progress."""


class _Assessment(NamedTuple):
    error: Array
    met: Array
    polished: Array
    """Each row also holds relative to its own terms. That is worth more steps, but not a rescue."""
    rows_lag: Array
    """The duals' conditions are further from their tolerance than the columns' are."""


class ActiveSetKernel(CompositeKernel):
    def __init__(self, model: Composite, solver: type[StepSolver], previous: Kernel | None) -> None:
        super().__init__(model)
        self._model, self._column_scale, self._row_scale = equilibrate(model)
        self._saddle = saddle = Saddle(self._model, solver.dualizes_all)
        self._solver = solver(saddle)
        self._length = typical_length(self._model)[:, None]
        self._prepared_for: Array | None = None
        self._backoff, self._solvable = Backoff(saddle.shape[0]), False
        self._reserve: tuple[Array, ConicKernel] | None = None
        is_warm = isinstance(previous, ActiveSetKernel) and previous._w.shape == saddle.shape
        self._start_at(previous._w.copy() if is_warm else np.zeros(saddle.shape))  # type: ignore[union-attr]

    def _start_at(self, start: Array) -> None:
        saddle = self._saddle
        saddle.smooth.enter_domain(start[:, : saddle.width])
        self._move_to(saddle.subdifferential.prox(start, RIGID))
        self._solver.refresh(self._evaluation, np.arange(saddle.shape[0]))

    def update_linear(self, model: Composite) -> None:
        self._model = replace(self._model, linear=model.linear * self._column_scale)
        self._saddle.update_linear(self._model)
        self._reserve, self._solvable = None, False
        self._move_to(self._w)

    def _move_to(self, w: Array) -> None:
        self._evaluated: Evaluation | None = None
        self._w = w

    @property
    def _evaluation(self) -> Evaluation:
        if self._evaluated is None:
            self._evaluated = self._saddle.evaluate(self._w)
        return self._evaluated

    def _z(self) -> Array:
        return self._w[:, : self._saddle.width]

    def minimize(self, weight: Array, rhs: Array, tolerance: float) -> tuple[Array, float, float]:
        saddle = self._saddle
        self._rhs = saddle.columns.padded(rhs)
        self._rhs_size = np.abs(self._rhs)
        if weight is not self._prepared_for:
            self._prepare(weight)
        self._rescued: tuple[Array, Array] | None = None
        with np.errstate(over="ignore", invalid="ignore"):
            error, met, *_ = self._iterate(
                np.flatnonzero(self._backoff.due() & ~saddle.contradictory), tolerance
            )
            self._backoff.record(met)
            if not met.all():
                try:
                    error[~met] = self._rescue(np.flatnonzero(~met), weight, rhs, tolerance)
                except (BlockError, NoSolutionError):
                    # No proximal term takes away a solution, so the last step stands, with its error.
                    if not self._solvable:
                        # Beside duals that have run off, a violated row would pass for rounding next time.
                        self._start_at(np.zeros(saddle.shape))
                        self._prepared_for = None
                        raise
            if len(saddle.dualized) and self._rescued is None:
                self._clear_noise(tolerance)
        self._solvable = True
        z = saddle.columns.flat(self._z())
        at = self._evaluation
        value = saddle.value(z, at.dualized_arguments) + saddle.smooth.value(at.smooth)
        return z * self._column_scale, float(value), float(error.max())

    def _clear_noise(self, tolerance: float) -> None:
        """Damped steps only near an answer that rows hold at zero, and what they leave has no scale."""
        size = line_maxima(np.abs(self._z()))
        faint = (size > 0) & (
            size < _VANISHED * line_maxima(self._evaluation.gradient_scale) / self._stiffness
        )
        if faint.any():
            w, subdifferential = self._w, self._saddle.subdifferential
            cleared = subdifferential.prox(
                np.where(faint & (np.arange(w.shape[1]) < self._saddle.width), 0, w), RIGID
            )
            self._move_to(cleared)
            self._move_to(np.where(self._assess(self._residual(), tolerance).met[:, None], cleared, w))

    def _accept(self, w: Array, rhs: Array) -> None:
        """Take as the last answer one that was found, for this padded `rhs`, without Newton's steps."""
        self._rhs = rhs
        self._move_to(w)

    def _prepare(self, weight: Array) -> None:
        saddle, solver = self._saddle, self._solver
        self._prepared_for, self._weight_by_slot = None, saddle.columns.padded(weight)
        curvature = solver.curvature + self._weight_by_slot
        gradient_scale = line_maxima(self._evaluation.gradient_scale + self._rhs_size)
        self._stiffness = np.maximum(
            line_maxima(curvature), gradient_scale / np.where(self._length > 0, self._length, np.inf)
        )
        self._damp(np.ones_like(self._stiffness))
        self._measure_curvature()
        self._noise = _ROUNDING * self._scales()
        self._prepared_for = weight

    def _damp(self, tilt: Array) -> None:
        """A node's tilt multiplies its columns' damping and divides its duals', so conditioning is kept."""
        solver, stiffness = self._solver, tilt * self._stiffness
        damping = solver.damping(solver.curvature + self._weight_by_slot, solver.regularization * stiffness)
        self._tilt, self._is_damped = tilt, bool(damping.any())
        solver.set_diagonal(
            self._weight_by_slot + damping, (self._saddle.delta == 0) * solver.regularization / stiffness
        )

    def _measure_curvature(self) -> None:
        # Near its edge a logarithm's curvature is huge only locally, and must not excuse a large residual.
        saddle = self._saddle
        curvature = saddle.curvature if len(saddle.smooth.rows.functions.positive) else self._solver.curvature
        self._root_curvature = np.sqrt(curvature + self._weight_by_slot)

    def _iterate(self, nodes: Array, tolerance: float) -> _Assessment:
        """Step at these nodes until they meet the tolerance or fail."""
        saddle, residual = self._saddle, self._residual()
        quadratic, outside = saddle.smooth.quadratic, saddle.smooth.outside(self._evaluation.smooth)
        if len(outside):
            nodes = np.setdiff1d(nodes, outside)
        if not len(nodes):
            return self._assess(residual, tolerance)
        error = np.full(saddle.shape[0], np.inf)
        for _ in range(_QP_STEPS if quadratic else _SMOOTH_STEPS):
            check_time()
            at = Linearization(saddle.subdifferential, self._w, residual, self._noise)
            w, stuck = self._solver.step(at, self._evaluation, nodes)
            if not np.isfinite(w.sum()):
                lost = ~np.isfinite(w.sum(axis=1))
                w[lost], stuck = self._w[lost], np.union1d(stuck, np.flatnonzero(lost))
            self._move_to(w)
            residual = self._residual()
            state = self._assess(residual, tolerance)
            going = ~state.polished
            going[stuck] = False
            nodes = nodes[going[nodes]]
            if not len(nodes):
                break
            if not quadratic:
                self._solver.refresh(
                    self._evaluation, nodes[state.error[nodes] > _SLOW * error[nodes].clip(max=_SLOW)]
                )
                self._measure_curvature()
            elif len(slow := nodes[state.error[nodes] > _SLOW * error[nodes]]):
                tilt = self._tilt.copy()
                tilt[slow, 0] *= np.where(state.rows_lag[slow], _TILT, 1 / _TILT)
                self._damp(tilt.clip(1 / _STEEPEST_TILT, _STEEPEST_TILT))
            error = state.error
        return state

    def _residual(self) -> Array:
        residual = self._evaluation.residual.copy()
        residual[:, : self._saddle.width] += self._weight_by_slot * self._z() - self._rhs
        return residual

    def _scales(self) -> Array:
        """By slot, the size of the terms that cancel in its condition: a gradient or a length."""
        saddle, size = self._saddle, np.abs(self._z())
        gradient_scale = self._evaluation.gradient_scale + self._rhs_size
        largest = line_maxima(gradient_scale) + TINY
        gradient_scale += self._root_curvature * line_maxima(self._root_curvature * size)
        gradient_scale += 1e-3 * largest
        if not len(saddle.dualized):
            return gradient_scale
        length = np.maximum(line_maxima(size), 1e-8 * largest / self._stiffness)
        return np.concatenate(
            [gradient_scale, length + np.abs(saddle.offset) + saddle.delta * largest], axis=1
        )

    def _assess(self, residual: Array, tolerance: float) -> _Assessment:
        saddle, scales = self._saddle, self._scales()
        self._noise = _ROUNDING * scales
        dual_residual = saddle.subdifferential.residual_from(self._w, -residual)
        dual_residual /= scales
        error = line_maxima(dual_residual)[:, 0]
        if not saddle.smooth.quadratic:  # Far out, an exponential's curvature would excuse any residual.
            error = np.maximum(
                error, _BALANCED * self._is_unbalanced((dual_residual * scales)[:, : saddle.width])
            )
        met = (error <= tolerance) & ~saddle.contradictory
        met[saddle.smooth.outside(self._evaluation.smooth)] = False
        rows = (
            line_maxima(dual_residual[:, saddle.width :])[:, 0]
            if len(saddle.dualized)
            else np.zeros(len(error))
        )
        met &= rows <= FEASIBILITY
        coarse = met & (rows > _FINEST)
        if coarse.any():
            coarse &= self._breaks_a_small_row(dual_residual * scales) | self._understates_cost(
                dual_residual * scales
            )
        rows_lag = coarse | (rows * max(tolerance / FEASIBILITY, 1) >= error)
        return _Assessment(error, met, met & ~coarse, rows_lag)

    def _is_unbalanced(self, dual_residual: Array) -> Array:
        """By node. Each column counts on its own, since a bound may bear the largest gradient."""
        gradient_scale = self._evaluation.gradient_scale
        given = line_maxima(self._saddle.fixed_scale + self._rhs_size + _ROW_NOISE * gradient_scale)
        return np.any(dual_residual > _BALANCED * (gradient_scale + given) + TINY, axis=1)

    def _breaks_a_small_row(self, dual_residual: Array) -> Array:
        """By node. An entry in small units makes a node's length far more than some rows' terms."""
        saddle = self._saddle
        terms = self._absolute_rows @ np.abs(saddle.columns.flat(self._z()))
        own = saddle.dualized.lines.padded(terms) + np.abs(saddle.offset)
        dual_residual, length = dual_residual[:, saddle.width :], line_maxima(np.abs(self._z()))
        is_noise = (dual_residual <= _ROW_NOISE * length) & (own <= _ROW_NOISE * length)
        return np.any((dual_residual > _OF_OWN_TERMS * own) & ~is_noise, axis=1)

    def _understates_cost(self, dual_residual: Array) -> Array | bool:
        """By node. A private column that bounds a term from above is cheaper for each row that it breaks."""
        costs, width = np.abs(self._model.linear) * ~self._model.coupled, self._saddle.width
        if not costs.any():
            return False
        cost = np.vecdot(self._saddle.columns.padded(costs), np.abs(self._z()))
        return np.vecdot(np.abs(self._w[:, width:]), dual_residual[:, width:]) > _OF_OWN_TERMS * cost

    @cached_property
    def _absolute_rows(self) -> Sparse:
        return abs(self._model.matrix[self._saddle.is_dualized])

    def _duals(self) -> Array:
        saddle, y = self._saddle, np.zeros(len(self._model.rows))
        y[saddle.is_dualized] = saddle.dualized.lines.flat(self._w[:, saddle.width :])
        return y

    def _rescue(self, nodes: Array, weight: Array, rhs: Array, tolerance: float) -> Array:
        """Solve these nodes with a conic solver, then polish from the active set that it shows."""
        saddle, model = self._saddle, self._model
        columns, rows, _ = model.select(nodes)
        if self._reserve is None or not np.array_equal(nodes, self._reserve[0]):
            self._reserve = nodes, ConicKernel(model.take(nodes), SolverChoice("CLARABEL"))
        fallback = self._reserve[1]
        _, _, fallback_error = fallback.minimize(weight[columns], rhs[columns], min(tolerance, 1e-9))
        z, y = saddle.columns.flat(self._z()).copy(), self._duals()
        z[columns], y[rows] = fallback.details()
        # That error is relative to these nodes' answers, which may be nothing beside the batch's.
        fallback_error *= norm((z * model.coupled)[columns]) / (norm(z * model.coupled) or 1)
        rough = saddle.subdifferential.prox(saddle.slots(z, y[saddle.is_dualized]), RIGID)
        self._move_to(rough)

        curvature = np.where(np.arange(saddle.shape[1]) < saddle.width, self._stiffness, 1 / self._stiffness)
        snapped = rough.copy()
        snapped[nodes] = saddle.subdifferential.prox(rough - self._residual() / curvature, curvature)[nodes]
        self._move_to(snapped)
        self._solver.refresh(self._evaluation, nodes)
        self._prepare(weight)
        error, met, *_ = self._iterate(nodes, tolerance)
        unpolished = np.zeros(len(model.nodes), bool)
        unpolished[nodes] = ~met[nodes]
        if unpolished.any():
            self._move_to(np.where(unpolished[:, None], rough, self._w))
            self._rescued = unpolished[model.row_owner], y
        return np.where(unpolished, fallback_error, error)[nodes]

    def check_bounded(self) -> None:
        check_bounded(self._model)

    def details(self) -> tuple[Array, Array]:
        saddle, y = self._saddle, self._duals()
        z, gradient_scale = (
            saddle.columns.flat(lines[:, : saddle.width]) for lines in (self._w, -self._residual())
        )
        y[saddle.folded.mask] = saddle.folded.duals(z, gradient_scale)
        if self._rescued is not None:
            y = np.where(*self._rescued, y)
        return z * self._column_scale, y * self._row_scale
