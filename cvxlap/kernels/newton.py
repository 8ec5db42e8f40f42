"""The exact kernel: warm-started Newton steps on a batch's optimality conditions.

A step solves the conditions with smooth rows replaced by their quadratic model, so one step is
exact for a QP. An answer counts only once the true conditions hold; a node that does not get there
goes to the conic solvers. `StepSolver`s differ only in their linear algebra.
"""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from cvxlap.arrays import Array
from cvxlap.kernels.base import Kernel
from cvxlap.kernels.composite import Composite
from cvxlap.kernels.conic import ConicKernel
from cvxlap.kernels.general import CompositeKernel, SolverChoice
from cvxlap.kernels.pivoting import Linearization
from cvxlap.kernels.saddle import Evaluation, Saddle
from cvxlap.kernels.scaling import equilibrate, typical_length

_ROUNDING = 1e-14
_FEASIBILITY = 1e-10
_QP_STEPS, _SMOOTH_STEPS = 8, 60
_TINY = 1e-150


class StepSolver(ABC):
    dualizes_all: ClassVar[bool] = True
    regularization: ClassVar[float]
    """Added, relative to a node's stiffness, where the matrix could be singular. It damps a step
    and leaves the answer unchanged."""

    def __init__(self, saddle: Saddle) -> None:
        self.saddle = saddle

    def curvature(self) -> Array:
        """The Hessian's diagonal, by column."""
        return self.saddle.quadratic.diagonal()

    def damping(self, curvature: Array, floor: Array) -> Array:
        """What to add to each column's curvature."""
        return np.maximum(floor - curvature, 0)

    @abstractmethod
    def set_diagonal(self, diagonal: Array) -> None:
        """Add this, by slot, to the blocks' own Jacobian."""

    @abstractmethod
    def step(self, at: Linearization, evaluation: Evaluation, nodes: Array) -> tuple[Array, Array]:
        """The next `w`, and those of the nodes for which no step was found."""

    def refresh(self, evaluation: Evaluation, nodes: Array) -> None:  # noqa: B027
        """Renew the quadratic model at nodes where the old one makes slow progress."""


class _Assessment(NamedTuple):
    residual: Array
    error: Array
    met: Array
    noise: Array


class NewtonKernel(CompositeKernel):
    def __init__(self, model: Composite, solver: type[StepSolver], previous: Kernel | None) -> None:
        super().__init__(model)
        self._model, self._column_scale, self._row_scale = equilibrate(model)
        self._saddle = saddle = Saddle(self._model, solver.dualizes_all)
        self._solver = solver(saddle)
        self._length = typical_length(self._model)
        self._prepared_for: Array | None = None
        start = np.zeros(saddle.shape)
        if isinstance(previous, NewtonKernel) and previous._w.shape == saddle.shape:
            start = previous._w
        self._move_to(saddle.stairs.prox(start, np.finfo(float).max))

    def _move_to(self, w: Array) -> None:
        evaluation = self._saddle.evaluate(w)
        self._w, self._evaluation = w, evaluation

    def minimize(self, weight: Array, pull: Array, tolerance: float) -> tuple[Array, float, float]:
        saddle = self._saddle
        self._pull, self._largest_pull = saddle.spread(pull), saddle.largest(pull)
        if weight is not self._prepared_for:
            self._prepare(weight)
        self._rescued: list[tuple[Array, Array]] = []
        with np.errstate(over="ignore", invalid="ignore"):
            state = self._iterate(np.flatnonzero(~saddle.contradictory), tolerance)
            error = state.error
            if not state.met.all():
                error = self._rescue(np.flatnonzero(~state.met), weight, pull, tolerance)
        z = saddle.columns(self._w)
        return z * self._column_scale, saddle.value(z, self._evaluation), float(error.max())

    def _prepare(self, weight: Array) -> None:
        saddle, solver = self._saddle, self._solver
        self._prepared_for = None
        curvature = solver.curvature() + weight
        self._firmest = saddle.largest(curvature)
        force = np.maximum(self._evaluation.force, self._largest_pull)
        self._stiffness = np.maximum(self._firmest, force / np.where(self._length > 0, self._length, np.inf))
        damping = solver.damping(
            curvature, solver.regularization * self._stiffness[saddle.model.column_owner]
        )
        compliance = (saddle.delta == 0) * solver.regularization / self._stiffness[saddle.row_owner]
        solver.set_diagonal(saddle.spread(weight + damping, compliance))
        self._weight_by_slot, self._prepared_for = saddle.spread(weight), weight

    def _iterate(self, nodes: Array, tolerance: float) -> _Assessment:
        """Step at these nodes until they meet the tolerance or fail."""
        saddle = self._saddle
        residual = self._residual()
        noise = self._scales() * _ROUNDING
        error = np.full(saddle.shape[0], np.inf)
        for _ in range(_QP_STEPS if saddle.smooth.quadratic else _SMOOTH_STEPS):
            at = Linearization(saddle.stairs, self._w, residual, noise)
            w, stuck = self._solver.step(at, self._evaluation, nodes)
            lost = ~np.isfinite(w.sum(axis=1))
            w[lost] = self._w[lost]
            self._move_to(w)
            state = self._assess(tolerance)
            going = ~state.met & ~lost
            going[stuck] = False
            nodes = nodes[going[nodes]]
            if not len(nodes):
                break
            self._solver.refresh(
                self._evaluation, nodes[state.error[nodes] > 0.03 * np.minimum(error[nodes], 0.03)]
            )
            residual, error, noise = state.residual, state.error, state.noise
        return state

    def _residual(self) -> Array:
        return self._evaluation.residual + (self._weight_by_slot * self._w - self._pull)

    def _scales(self) -> Array:
        """By slot, the size of the terms that cancel in its condition: a force or a length."""
        saddle = self._saddle
        length = saddle.largest(saddle.columns(self._w))
        force = np.maximum(np.maximum(self._evaluation.force, self._largest_pull), self._firmest * length)
        scales = np.empty(saddle.shape)
        scales[:, : saddle.width] = force[:, None] + _TINY
        scales[:, saddle.width :] = np.maximum(length, 1e-8 * force / self._stiffness)[:, None] + _TINY
        scales.ravel()[saddle.row_slot] += (
            np.abs(saddle.functions.offset) + saddle.delta * force[saddle.row_owner]
        )
        return scales

    def _assess(self, tolerance: float) -> _Assessment:
        saddle, residual, scales = self._saddle, self._residual(), self._scales()
        unmet = saddle.stairs.unmet(self._w, -residual) / scales
        error = saddle.largest(saddle.columns(unmet))
        met = (error <= tolerance) & ~saddle.contradictory
        if len(saddle.row_slot):
            violation = unmet[:, saddle.width :].max(axis=1)
            met &= violation <= min(tolerance, _FEASIBILITY)
            error = np.maximum(error, violation)
        return _Assessment(residual, error, met, scales * _ROUNDING)

    def _rescue(self, nodes: Array, weight: Array, pull: Array, tolerance: float) -> Array:
        """Solve these nodes with a conic solver, then polish from the active set that it shows."""
        saddle, model = self._saddle, self._model
        columns, rows, _ = model.select(nodes)
        fallback = ConicKernel(model.take(nodes), SolverChoice("CLARABEL"))
        _, _, fallback_error = fallback.minimize(weight[columns], pull[columns], min(tolerance, 1e-9))
        z, y = saddle.columns(self._w).copy(), np.zeros(len(model.rows))
        y[saddle.dualized] = self._w.take(saddle.row_slot)
        z[columns], y[rows] = fallback.details()
        rough = saddle.stairs.prox(saddle.spread(z, y[saddle.dualized]), np.finfo(float).max)
        self._move_to(rough)

        curvature = np.empty(saddle.shape)
        curvature[:, : saddle.width] = self._stiffness[:, None]
        curvature[:, saddle.width :] = 1 / self._stiffness[:, None]
        snapped = rough.copy()
        snapped[nodes] = saddle.stairs.prox(rough - self._residual() / curvature, curvature)[nodes]
        self._move_to(snapped)
        self._solver.refresh(self._evaluation, nodes)
        state = self._iterate(nodes, tolerance)
        unpolished = np.zeros(len(model.nodes), bool)
        unpolished[nodes] = ~state.met[nodes]
        if unpolished.any():
            self._move_to(np.where(unpolished[:, None], rough, self._w))
            self._rescued = [(unpolished[model.row_owner], y)]
        return np.where(unpolished, fallback_error, state.error)

    def details(self) -> tuple[Array, Array]:
        saddle = self._saddle
        z, y = saddle.columns(self._w), np.zeros(len(self._model.rows))
        y[saddle.dualized] = self._w.take(saddle.row_slot)
        y[saddle.folded.mask] = saddle.folded.duals(z, -saddle.columns(self._residual()))
        for rows, duals in self._rescued:
            y[rows] = duals[rows]
        return z * self._column_scale, y * self._row_scale
