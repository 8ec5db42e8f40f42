"""Any block at all, on resident general solvers."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cvxlap.arrays import Array, norm
from cvxlap.errors import BlockError, NoSolutionError
from cvxlap.kernels.base import Kernel, SolverChoice
from cvxlap.kernels.composite.kernel import CompositeKernel, CompositeRecipe
from cvxlap.kernels.composite.model import Composite
from cvxlap.kernels.composite.profile import Profile
from cvxlap.kernels.conic.attempts import UnsolvedError
from cvxlap.kernels.conic.balanced import BalancedCones

# Tiny nodes share the cost of a solver's call. Larger ones would each wait for the slowest to converge.
_BATCH_NONZEROS = 1500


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
        return 3e-4 + 2e-6 * (self.model.matrix.nnz + self.model.quadratic.nnz)

    def build(self, previous: Kernel | None) -> "ConicKernel":
        return ConicKernel(self.model, self.solver, previous)


class ConicKernel(CompositeKernel):
    """Solves its nodes as one program, and one at a time after that has failed."""

    def __init__(self, model: Composite, choice: SolverChoice, previous: Kernel | None = None) -> None:
        super().__init__(model)
        self._model, self._choice = model, choice
        everything = np.arange(len(model.linear)), np.arange(len(model.rows))
        self._groups = [(BalancedCones(model, choice), *everything)]
        if isinstance(previous, ConicKernel) and len(previous._groups) == 1:
            self._groups[0][0].resume(previous._groups[0][0])
        self._z, self._y = np.zeros(len(model.linear)), np.zeros(len(model.rows))

    def reprice(self, model: Composite) -> None:
        for group, columns, _ in self._groups:
            group.reprice(model.linear[columns])
        self._model = model

    def minimize(self, weight: Array, pull: Array, tolerance: float) -> tuple[Array, float, float]:
        verdicts: dict[str, list[int]] = {"infeasible": [], "unbounded": []}
        error = 0.0
        for group, columns, rows in self._groups:
            try:
                self._z[columns], self._y[rows], missed = group.solve(
                    weight[columns], pull[columns], tolerance
                )
                error = max(error, missed * norm(self._z[columns][self._model.coupled[columns]]))
            except UnsolvedError as unsolved:
                if len(group.nodes) > 1:
                    singles = np.arange(len(group.nodes))[:, None]
                    model = self._model
                    self._groups = [
                        (BalancedCones(model.take(one), self._choice), *model.select(one)[:2])
                        for one in singles
                    ]
                    return self.minimize(weight, pull, tolerance)
                verdicts[unsolved.verdict(int(group.nodes[0]))].append(int(group.nodes[0]))
        for status, nodes in verdicts.items():
            if nodes:
                raise NoSolutionError(status, tuple(nodes))
        return self._z.copy(), self._model.value(self._z), error / (norm(self._z[self._model.coupled]) or 1)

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
