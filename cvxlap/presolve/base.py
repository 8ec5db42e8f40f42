"""What every reduction is."""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import ClassVar, Self

import numpy as np

from cvxlap.arrays import Array, Sparse
from cvxlap.model.composite import Composite
from cvxlap.presolve.survey import Survey


class Reduction(ABC):
    """It keeps which rows and columns go, and applies that to each model with the same shape."""

    name: ClassVar[str]
    """Of what it removes."""

    def __init__(self, model: Composite, removed: Array) -> None:
        self.removed, self._shape = removed, model.matrix.shape
        self.rows = np.delete(np.arange(len(model.rows)), removed)
        """Those that stay."""
        self.columns: Array | slice = slice(None)

    @classmethod
    @abstractmethod
    def find(cls, survey: Survey) -> Self | None:
        """None if there is nothing to remove."""

    def apply(self, model: Composite) -> Composite | None:
        """None if the analysis does not hold for this model's numbers."""
        return self._reduced(model) if model.matrix.shape == self._shape else None

    @abstractmethod
    def _reduced(self, model: Composite) -> Composite | None: ...

    def cost(self, linear: Array) -> tuple[Array, float]:
        """A further linear cost, on the reduced columns, and the constant that it leaves."""
        return linear, 0.0

    def primal(self, z: Array) -> Array:
        """This and `dual` take a solution back to the last model that was reduced."""
        return z

    def dual(self, z: Array, y: Array, added_linear: Array) -> Array:
        """`z` has been taken back already. `added_linear` add to the model's linear cost."""
        duals = np.zeros(self._shape[0])
        duals[self.rows] = y
        return duals


class RowRemoval(Reduction):
    """Rows that the others make needless."""

    _matrices: tuple[Sparse, Sparse] | None = None

    @abstractmethod
    def _holds(self, model: Composite) -> bool: ...

    def _reduced(self, model: Composite) -> Composite | None:
        if not self._holds(model):
            return None
        # Solvers know an unchanged matrix by its identity, and then keep their factors.
        if self._matrices is None or self._matrices[0] is not model.matrix:
            self._matrices = model.matrix, model.matrix[self.rows]
        rows, owners = model.rows[self.rows], model.row_owner[self.rows]
        return replace(model, matrix=self._matrices[1], rows=rows, row_owner=owners)
