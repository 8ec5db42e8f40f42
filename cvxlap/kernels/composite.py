"""What the kernels for a `Composite` share: the step from coupled entries to columns and back."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from cvxlap.arrays import Array, norm, totals
from cvxlap.errors import NoSolutionError
from cvxlap.functions.base import trait
from cvxlap.functions.piecewise import is_kinked
from cvxlap.functions.rows import ties
from cvxlap.functions.sums import squared_slopes
from cvxlap.kernels.base import Kernel, Outcome, Recipe, SolverChoice, Verdict
from cvxlap.kernels.profile import Profile
from cvxlap.model.composite import Composite
from cvxlap.stiffness import reciprocal, spread_stiffness


class CompositeKernel(Kernel):
    def __init__(self, model: Composite) -> None:
        self._column, self._sign = model.entry_column, model.entry_sign
        self._width = len(model.linear)
        self._plain = np.array_equal(self._column, np.arange(self._width)) and bool(np.all(self._sign == 1))
        self._alpha: Array | None = None
        self.matrix, self.posed = model.matrix, model
        """The model as its recipe has it, whatever the kernel makes of that."""

    @abstractmethod
    def update_linear(self, model: Composite) -> None:
        """Take the linear cost and the constants of a model that is otherwise the same."""

    @abstractmethod
    def minimize(self, weight: Array, rhs: Array, tolerance: float) -> tuple[Array, float, float]:
        """Minimize `f(z) + weight @ z**2 / 2 - rhs @ z`. Gives `z`, `f(z)` and the relative error."""

    @abstractmethod
    def details(self) -> tuple[Array, Array]:
        """Every column's value and every row's dual."""

    def solution(self) -> tuple[Composite, Array, Array]:
        return self.posed, *self.details()

    def prox(self, v: Array, alpha: Array, tolerance: float) -> Outcome:
        try:
            z, objective, error = self.minimize(*self._on_columns(v, alpha), tolerance)
        except NoSolutionError as failure:
            return Outcome(v, np.nan, verdict=Verdict(failure.status, failure.nodes))
        x = self._entries(z)
        return Outcome(x, objective, error and error * norm(alpha * x))

    def _on_columns(self, v: Array, alpha: Array) -> tuple[Array, Array]:
        """The weight and `rhs`. The first is the same object for as long as it keeps its values."""
        if alpha is not self._alpha:
            if self._alpha is None or not np.array_equal(alpha, self._alpha):
                self._weight = alpha if self._plain else self._onto_columns(alpha * self._sign)
            self._alpha = alpha
        return self._weight, self._onto_columns(alpha * v)

    def _entries(self, z: Array) -> Array:
        return z if self._plain else self._sign * z[self._column]

    def _onto_columns(self, values: Array) -> Array:
        return values if self._plain else np.bincount(self._column, values * self._sign, self._width)


@dataclass(eq=False)
class CompositeRecipe(Recipe):
    model: Composite
    solver: SolverChoice

    @staticmethod
    @abstractmethod
    def batches(profile: Profile, owners: Array) -> Iterator[Array]:
        """Split these nodes into the groups that share a kernel."""

    @abstractmethod
    def build(self, previous: Kernel | None) -> CompositeKernel: ...

    def start(self, previous: Kernel | None = None) -> Kernel:
        if isinstance(previous, CompositeKernel) and previous.matrix is self.model.matrix:
            previous.update_linear(self.model)
            kernel = previous
        else:
            kernel = self.build(previous)
        kernel.posed = self.model
        return kernel

    @property
    def is_polyhedral(self) -> bool:
        rows = self.model.rows
        return not self.model.quadratic.nnz and bool(np.all(is_kinked(rows) | trait(rows, "is_polyhedral")))

    def curvature(self) -> Array:
        return self.model.typical_curvature()[self.model.entry_column]

    def entry_owners(self) -> Array:
        return self.model.entry_owner

    def stiffness(self) -> Array:
        model, known = self.model, self.model.typical_curvature()
        if not known[model.entry_column].all():
            squared, tie, slopes = model.matrix.power(2), ties(model.rows), squared_slopes(model.rows)
            known = spread_stiffness(
                squared,
                known,
                lambda inverse: slopes * reciprocal(totals(tie, slopes * inverse, len(tie)))[tie],
            )[0]
        return known[model.entry_column]

    def with_linear(self, linear: Array) -> "CompositeRecipe":
        return replace(self, model=replace(self.model, linear=linear))
