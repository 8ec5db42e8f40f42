"""Any block at all, on resident general solvers."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array, norm
from cvxlap.errors import BlockError, NoSolutionError
from cvxlap.functions.base import trait
from cvxlap.kernels.backoff import Backoff
from cvxlap.kernels.base import Kernel, SolverChoice
from cvxlap.kernels.composite import CompositeKernel, CompositeRecipe
from cvxlap.kernels.conic.balanced import BalancedCones
from cvxlap.kernels.conic.residents import UnsolvedError
from cvxlap.kernels.profile import Profile
from cvxlap.model.composite import Composite

# Tiny nodes share the cost of a solver's call. Larger ones would each wait for the slowest to converge.
_BATCH_NONZEROS = 1500
_LOST = 1e-2  # An answer with a larger relative error is no guide to the next.


class ConicRecipe(CompositeRecipe):
    overlaps = True

    @property
    def name(self) -> str:  # type: ignore[override]
        return self.solver.name or ("mixed-integer" if self.model.integrality.any() else "conic")

    @staticmethod
    def batches(profile: Profile, owners: Array) -> Iterator[Array]:
        # A semidefinite cone ties all its rows together, so few nonzeros can be a lot of work.
        work = profile.nonzeros + profile.cross_terms + profile.semidefinite_rows**2 / 2
        work = np.where(profile.integer, np.inf, work)[owners]
        shares = work <= _BATCH_NONZEROS
        yield from owners[~shares, None]
        small, filled = owners[shares], np.cumsum(work[shares]) // _BATCH_NONZEROS
        if len(small):
            yield from np.split(small, np.flatnonzero(np.diff(filled)) + 1)

    @property
    def cost(self) -> float:
        spectral = np.count_nonzero(trait(self.model.rows, "is_spectral"))
        return 3e-4 + 2e-6 * (self.model.matrix.nnz + self.model.quadratic.nnz) + 1e-4 * spectral

    def build(self, previous: Kernel | None) -> "ConicKernel":
        return ConicKernel(self.model, self.solver, previous)


class _Group(NamedTuple):
    cones: BalancedCones
    columns: Array
    rows: Array


class ConicKernel(CompositeKernel):
    """Solves its nodes as one program, and one at a time where that fails."""

    def __init__(self, model: Composite, choice: SolverChoice, previous: Kernel | None = None) -> None:
        super().__init__(model)
        self._model, self._choice = model, choice
        self._whole = _Group(
            BalancedCones(model, choice), np.arange(len(model.linear)), np.arange(len(model.rows))
        )
        self._singles: list[_Group] = [self._whole] if len(model.nodes) == 1 else []
        self._together, self._solvable = Backoff(), False
        if isinstance(previous, ConicKernel):
            self._whole.cones.resume(previous._whole.cones)
        self._z, self._y = np.zeros(len(model.linear)), np.zeros(len(model.rows))

    def update_linear(self, model: Composite) -> None:
        for cones, columns, _ in (self._whole, *self._singles):
            cones.update_linear(model.linear[columns])
        self._model, self._solvable = model, False

    def minimize(self, weight: Array, rhs: Array, tolerance: float) -> tuple[Array, float, float]:
        error = None
        if len(self._model.nodes) > 1 and self._together.due():
            with suppress(UnsolvedError):
                error = self._solve(self._whole, weight, rhs, tolerance)
            self._together.record(error is not None)
        if error is None:
            error = self._solve_singly(weight, rhs, tolerance)
        self._solvable = True
        return self._z.copy(), self._model.value(self._z), error / (norm(self._z[self._model.coupled]) or 1)

    def _solve(self, group: _Group, weight: Array, rhs: Array, tolerance: float) -> float:
        """Gives the error as a length."""
        cones, columns, rows = group
        error = np.inf
        try:
            self._z[columns], self._y[rows], error = cones.solve(weight[columns], rhs[columns], tolerance)
        finally:
            if error > _LOST:  # Scales that a far-off answer has left behind may be the cause.
                cones.forget()
        return error * norm((self._z * self._model.coupled)[columns])

    def _solve_singly(self, weight: Array, rhs: Array, tolerance: float) -> float:
        model, error = self._model, 0.0
        self._singles = self._singles or [
            _Group(BalancedCones(model.take(one), self._choice), *model.select(one)[:2])
            for one in np.arange(len(model.nodes))[:, None]
        ]
        verdicts: dict[str, list[int]] = {"infeasible": [], "unbounded": []}
        for node, group in zip(model.nodes.tolist(), self._singles, strict=True):
            try:
                error = max(error, self._solve(group, weight, rhs, tolerance))
            except UnsolvedError as unsolved:
                if self._solvable:
                    # No proximal term takes away a solution. The last one stands, with no bound on its error.
                    error = max(error, norm(self._z[model.coupled]) or 1)
                else:
                    verdicts[unsolved.verdict(node)].append(node)
        for status, nodes in verdicts.items():
            if nodes:
                raise NoSolutionError(status, tuple(nodes))
        return error

    def check_bounded(self) -> None:
        check_bounded(self._model)

    def details(self) -> tuple[Array, Array]:
        return self._z.copy(), self._y.copy()


def check_bounded(model: Composite) -> None:
    """Minimize with no proximal term, in a new kernel whose scale no far-off answer has stretched."""
    nothing = np.zeros(len(model.linear))
    continuous = replace(model, integrality=np.zeros_like(model.integrality))
    with suppress(BlockError):
        ConicKernel(continuous, SolverChoice("CLARABEL")).minimize(nothing, nothing, 1e-5)
