"""What the kernels for a `Composite` share: the step from coupled entries to columns and back."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array, norm
from cvxlap.errors import NoSolutionError
from cvxlap.kernels.base import Kernel, Outcome, Recipe
from cvxlap.kernels.composite.folding import foldable
from cvxlap.kernels.composite.model import Composite, entry_rows
from cvxlap.kernels.composite.rows import Kind, is_cone, is_kinked, is_transcendental


class SolverChoice(NamedTuple):
    """The solver that the user forces, if any."""

    name: str | None = None
    options: dict[str, object] | None = None


class CompositeKernel(Kernel):
    def __init__(self, model: Composite) -> None:
        self._column, self._sign = model.entry_column, model.entry_sign
        self._width = len(model.linear)
        self._plain = np.array_equal(self._column, np.arange(self._width)) and bool(np.all(self._sign == 1))
        self._alpha: Array | None = None
        self.matrix = model.matrix

    @abstractmethod
    def reprice(self, model: Composite) -> None:
        """Take the linear cost and the constants of a model that is otherwise the same."""

    @abstractmethod
    def minimize(self, weight: Array, pull: Array, tolerance: float) -> tuple[Array, float, float]:
        """Minimize `f(z) + weight @ z**2 / 2 - pull @ z`. Gives `z`, `f(z)` and the relative error."""

    @abstractmethod
    def check_bounded(self) -> None:
        """Raise `NoSolutionError` if a node's `f` is unbounded."""

    @abstractmethod
    def details(self) -> tuple[Array, Array]:
        """Every column's value and every row's dual."""

    def prox(self, v: Array, alpha: Array, tolerance: float) -> Outcome:
        if alpha is not self._alpha and alpha.any():
            if self._alpha is None or not np.array_equal(alpha, self._alpha):
                self._weight = self._onto_columns(alpha * self._sign)
            self._alpha = alpha
        try:
            if alpha is not self._alpha:
                self.check_bounded()
                return Outcome(v, np.nan)
            z, objective, error = self.minimize(self._weight, self._onto_columns(alpha * v), tolerance)
        except NoSolutionError as verdict:
            return Outcome(v, np.nan, status=verdict.status, nodes=verdict.nodes)  # type: ignore[arg-type]
        x = z if self._plain else self._sign * z[self._column]
        return Outcome(x, objective, error * norm(alpha * x))

    def _onto_columns(self, values: Array) -> Array:
        return values if self._plain else np.bincount(self._column, values * self._sign, self._width)


class Profile:
    """The counts, one a node, from which a kernel is chosen. Rows on one column are not counted."""

    def __init__(self, model: Composite, solver: SolverChoice) -> None:
        self.model, self.solver = model, solver
        rows, owner, quadratic = model.rows, model.row_owner, model.quadratic
        general = ~foldable(model)
        self.columns = model.count(model.column_owner)
        self.private_columns = model.count(model.column_owner[~model.coupled])
        self.rows = model.count(owner[general])
        self.kinked_rows = model.count(owner[general & is_kinked(rows)])
        self.transcendental_rows = model.count(owner[is_transcendental(rows)])
        self.semidefinite_rows = model.count(owner[rows["kind"] == Kind.SEMIDEFINITE_CONE])
        self.nonzeros = model.count(owner, np.diff(model.matrix.indptr)) + self.columns
        crossing = quadratic.indices[quadratic.indices != entry_rows(quadratic)]
        self.cross_terms = model.count(model.column_owner[crossing])
        self.integer = model.count(model.column_owner, model.integrality) > 0
        self.needs_solver = self.integer | (model.count(owner[is_cone(rows)]) > 0) | (solver.name is not None)


@dataclass(eq=False)
class CompositeRecipe(Recipe):
    model: Composite
    solver: SolverChoice

    @staticmethod
    @abstractmethod
    def fits(profile: Profile) -> Array:
        """Which nodes this kernel can take."""

    @staticmethod
    @abstractmethod
    def batches(profile: Profile, owners: Array) -> Iterator[Array]:
        """Split nodes that fit into the groups that share a kernel."""

    @abstractmethod
    def build(self, previous: Kernel | None) -> CompositeKernel: ...

    def start(self, previous: Kernel | None = None) -> Kernel:
        if isinstance(previous, CompositeKernel) and previous.matrix is self.model.matrix:
            previous.reprice(self.model)
            return previous
        return self.build(previous)

    def curvature(self) -> Array:
        return self.model.typical_curvature()[self.model.entry_column]

    def repriced(self, linear: Array, constant: Array) -> "CompositeRecipe":
        return replace(self, model=replace(self.model, linear=linear, constant=constant))


def similar_batches(owners: Array, work: Array, budget: float, *sizes: Array) -> Iterator[Array]:
    """Groups of about `budget` work whose sizes are alike, so that padding wastes little."""
    classes = np.ceil(2 * np.log2(np.stack(sizes)[:, owners] + 2)).astype(np.int64)
    labels = np.ravel_multi_index(tuple(classes), (128,) * len(sizes))
    for label in np.unique(labels):
        members = owners[labels == label]
        pieces = int(np.ceil(work[members].sum() / budget))
        # An even count shares out better over workers.
        yield from np.array_split(members, min(pieces + (pieces > 1 and pieces % 2), len(members)))
