"""A whole model of separable blocks under the graph's term alone.

Its Hessian is the Laplacian plus a diagonal, so a step is one of the solves that ADMM makes, on any graph.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, as_index
from cvxlap.coupling.resolvent import Resolvent
from cvxlap.kernels.composite.kernel import CompositeRecipe
from cvxlap.kernels.composite.model import concatenate
from cvxlap.kernels.coupled.layout import usual_steps
from cvxlap.kernels.coupled.system import System
from cvxlap.kernels.direct.separable import SeparableRecipe

_ACCURACY = 1e-4  # Of a way. The next step makes up for the rest.
# The curvature that an entry with none gets: this share of its component's mean, or else the second of its ties.
_OF_MEAN, _OF_TIES = 1e-12, 1e-14
_FAINTEST_EDGE = (
    1e-10  # Of the heaviest. Nodes that hang on a fainter one could be lost in a solve's rounding.
)
# Seconds for a step's calls, for a row or a column, and for an entry in the solves of a step under multigrid.
_CALLS, _ITEM, _CYCLES = 1e-3, 5e-8, 8e-7


def is_separable(recipes: Sequence[CompositeRecipe], resolvent: Resolvent) -> bool:
    if not all(isinstance(each, SeparableRecipe) and np.all(each.model.entry_sign == 1) for each in recipes):
        return False
    weights = np.abs(sp.csr_array(resolvent.coupling.matrix).data)
    is_even = weights.min(initial=np.inf, where=weights > 0) >= _FAINTEST_EDGE * weights.max(initial=0)
    return bool(is_even) and resolvent.only_attracts


def separable_price(recipes: Sequence[CompositeRecipe], resolvent: Resolvent) -> float:
    """A rough guess at the seconds that Newton's method takes."""
    models, size = [recipe.model for recipe in recipes], resolvent.coupling.size
    items = size + sum(len(model.rows) for model in models)
    return usual_steps(models) * (_CALLS + _ITEM * items + _CYCLES * size * (not resolvent.has_no_fill))


class SeparableSystem(System):
    """Its columns are `x`."""

    def __init__(
        self, recipes: Sequence[CompositeRecipe], places: Array, resolvent: Resolvent, strength: float
    ) -> None:
        """`places` are those of the recipes' entries in `x`."""
        model, self._resolvent = concatenate([recipe.model for recipe in recipes]), resolvent
        self._ends = np.cumsum([(len(each.model.linear), len(each.model.rows)) for each in recipes], axis=0)
        self._place_of_column, columns = np.empty((2, len(places)), np.intp)
        self._place_of_column[model.entry_column], columns[places] = places, model.entry_column
        if as_index(columns) is columns:
            model = model.reordered(columns, None)
        super().__init__(model, model.quadratic, resolvent.coupling, strength)

    def _known_stiffness(self) -> Array:
        known = self._own.diagonal() + self._typical(np.ones(len(self.model.rows)))
        known = known if known.all() else np.maximum(known, self._ties.components.mean(known))
        return np.where(known > 0, known, self._tied)

    def _factor(self, diagonal: Array) -> bool:
        if not diagonal.all():
            floor = _OF_MEAN * self._ties.components.mean(diagonal)
            floor = np.where(floor > 0, floor, _OF_TIES * self._tied + (self._tied == 0))
            diagonal = np.where(diagonal > 0, diagonal, floor)
        self._rho = diagonal
        return True

    def solve(self, rhs: Array) -> Array:
        return self._resolvent.solve(rhs, self._rho, self._strength, np.zeros(len(rhs)), 0.0, _ACCURACY)

    def hides_an_edge(self) -> bool:
        return False

    def force(self, x: Array) -> Array:
        return self._strength * self._ties.apply_to_differences(x)

    def shares(self, x: Array, y: Array) -> list[tuple[Array, Array]]:
        """Each recipe's columns and duals."""
        columns, rows = self._ends[:-1].T
        return list(zip(np.split(x[self._place_of_column], columns), np.split(y, rows), strict=True))
