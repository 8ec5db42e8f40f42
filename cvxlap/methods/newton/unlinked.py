"""A whole model under the graph's term alone, solved with no factor of its Hessian.

For separable blocks that is the Laplacian plus a diagonal, so a step is one of the solves that ADMM makes.
For others, multigrid on that matrix preconditions conjugate gradients.
"""

from collections.abc import Sequence
from itertools import islice

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, as_index, norm
from cvxlap.cg import ConjugateGradients
from cvxlap.coupling.resolvent import Resolvent
from cvxlap.kernels.composite import CompositeRecipe
from cvxlap.kernels.direct.separable import SeparableRecipe
from cvxlap.methods.newton.layout import usual_steps
from cvxlap.methods.newton.system import System
from cvxlap.methods.newton.terms import Smooth, is_all_smooth
from cvxlap.model.composite import concatenate

_ACCURACY = 1e-4  # Of a direction. The next step makes up for the rest.
_MOST_CG_STEPS, _USUAL_CG_STEPS = 300, 25
_SOFTEST = (
    1e-5  # Of the preconditioned Hessian's eigenvalues. A softer direction could go unseen at that accuracy.
)
_UNSEEN = 1e-3  # A random vector is seldom shorter along any one direction.
# An entry with no curvature gets this share of its component's mean, or else the second of its ties.
_OF_MEAN, _OF_TIES = 1e-12, 1e-14
_FAINTEST_EDGE = 1e-10  # Of the heaviest. Nodes that hang on a fainter one could be lost in rounding.
# Seconds for a step's calls, a row or a column, a coefficient, and an entry in a cycle of multigrid.
_CALLS, _ITEM, _COEFFICIENT, _CYCLE = 1e-3, 5e-8, 2e-9, 4e-8


def is_separable(recipes: Sequence[CompositeRecipe]) -> bool:
    return all(isinstance(recipe, SeparableRecipe) for recipe in recipes)


def suits(recipes: Sequence[CompositeRecipe], resolvent: Resolvent) -> bool:
    """A kink across several columns would defeat the preconditioner, and so would a private column."""
    for model in (recipe.model for recipe in recipes):
        is_plain = model.coupled.all() and np.all(model.entry_sign == 1)
        if not (is_plain and np.all(Smooth.takes(model.rows) | (np.diff(model.matrix.indptr) <= 1))):
            return False
    weights = np.abs(sp.csr_array(resolvent.coupling.matrix).data)
    is_even = weights.min(initial=np.inf, where=weights > 0) >= _FAINTEST_EDGE * weights.max(initial=0)
    return bool(is_even) and resolvent.only_attracts


def unlinked_cost(recipes: Sequence[CompositeRecipe], resolvent: Resolvent) -> float:
    """A rough guess at the seconds that Newton's method takes."""
    models, size = [recipe.model for recipe in recipes], resolvent.coupling.size
    items, cycle = size + sum(len(model.rows) for model in models), _CYCLE * size
    if is_separable(recipes):
        solves = 0 if resolvent.has_no_fill else _USUAL_CG_STEPS * cycle
    else:
        nonzeros = sum(model.matrix.nnz + model.quadratic.nnz for model in models)
        solves = _USUAL_CG_STEPS * (_CALLS + cycle + _COEFFICIENT * nonzeros)
        solves *= 1 if all(is_all_smooth(model.rows) for model in models) else 2
    return usual_steps(models) * (_CALLS + _ITEM * items + solves)


class UnlinkedSystem(System):
    """Its columns are `x`."""

    # Its solves move a component as a whole without the ties, so only their rounding in the value limits it.
    _CANCELLING_TIES = 1e-7

    def __init__(
        self, recipes: Sequence[CompositeRecipe], places: Array, resolvent: Resolvent, strength: float
    ) -> None:
        """`places` are those of the recipes' entries in `x`."""
        model, self._resolvent = concatenate([recipe.model for recipe in recipes]), resolvent
        self._is_separable = is_separable(recipes)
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
        self._is_held: Array | bool = True
        """A component with no curvature at all is as good in one place as in another."""
        if not diagonal.all():
            floor = _OF_MEAN * self._ties.components.mean(diagonal)
            self._is_held = floor > 0
            floor = np.where(floor > 0, floor, _OF_TIES * self._tied + (self._tied == 0))
            diagonal = np.where(diagonal > 0, diagonal, floor)
        self._rho = diagonal
        if not self._is_separable:
            self._precondition = self._resolvent.preconditioner(diagonal, self._strength)
        return True

    def solve(self, rhs: Array) -> Array:
        if self._is_separable:
            return self._resolvent.solve(rhs, self._rho, self._strength, np.zeros(len(rhs)), 0.0, _ACCURACY)
        run = self._run(rhs)
        target = _ACCURACY**2 * run.energy[0]
        has_ended = any(not run.energy[0] > target for _ in islice(run, _MOST_CG_STEPS))
        return run.solution[:, 0] if has_ended else np.full(len(rhs), np.nan)

    def _run(self, rhs: Array) -> ConjugateGradients:
        return ConjugateGradients(
            lambda direction: self._times(direction[:, 0])[:, None], self._precondition, rhs[:, None]
        )

    def may_hide_a_direction(self) -> bool:
        """A random right-hand side has a share along every direction, so it shows the softest."""
        if self._is_separable:
            return False
        root = np.sqrt(self._rho + self._tied)
        run = self._run(self._is_held * root * np.random.default_rng(0).standard_normal(len(root)))
        has_ended = any(norm(run.residual[:, 0] / root) < _UNSEEN for _ in islice(run, _MOST_CG_STEPS))
        return not (has_ended and run.smallest_ritz_value() > _SOFTEST)

    def gradient(self, x: Array) -> Array:
        return self._strength * self._ties.apply_to_differences(x)

    def shares(self, x: Array, y: Array) -> list[tuple[Array, Array]]:
        """Each recipe's columns and duals."""
        columns, rows = self._ends[:-1].T
        return list(zip(np.split(x[self._place_of_column], columns), np.split(y, rows), strict=True))
