"""When Newton's method on the whole model is likely to end a run sooner than more sweeps would.

Costs come from the model's shape and not from a clock, so a solve takes the same steps on every machine.
"""

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from cvxlap.algorithms.shared import STEPS_AN_ITERATION
from cvxlap.arrays import Array
from cvxlap.kernels.composite.kernel import CompositeRecipe
from cvxlap.kernels.coupled.layout import Arrangement, least_price
from cvxlap.kernels.coupled.terms import is_all_smooth, takes_all
from cvxlap.kernels.links.kernel import LinkKernel

# The iterations that a run is sure to need: any run, and one whose last solve has needed Newton's method.
_FEWEST, _FEWEST_AGAIN = 10, 40
# Shared steps that are slow also factor, probe and finish, which costs this many times the steps alone.
_UPKEEP = 3
_COUPLING = 1e-7  # Seconds an entry, for a solve with the Laplacian.
_ORDERING = 2e-6  # Seconds a nonzero, at most, for a block's first factors.
_LONG_RUN, _OF_PRICE = (
    8,
    0.5,
)  # A run's pace shows after so many iterations, and counts once it cost this share.
_DECADES = 7  # By which a residual usually falls before the test passes.
_FOR_ACCURACY = 20  # Times its cost so far is what a run that ends inaccurate may spend on a better answer.


class Payoff:
    def __init__(
        self,
        recipes: Sequence[CompositeRecipe],
        places: Array,
        links: Callable[[], LinkKernel],
        is_linked: bool,
        is_repeat: bool,
    ) -> None:
        """`places` are those of the recipes' entries in `x`. Newton's method found the start of a repeat."""
        self.recipes, self.places, self._make_links, self._is_repeat = recipes, places, links, is_repeat
        self._models = [recipe.model for recipe in recipes]
        sharing = [recipe for recipe in recipes if recipe.shares_steps]
        step = sum(recipe.cost for recipe in recipes) + (_UPKEEP - 1) * sum(each.cost for each in sharing)
        step += self.links.cost if is_linked else _COUPLING * len(places)
        self._iteration = step * (STEPS_AN_ITERATION if sharing or is_linked else 1)
        self._sharing, self._residuals = sharing, list[float]()

    @cached_property
    def links(self) -> LinkKernel:
        return self._make_links()

    @cached_property
    def arrangement(self) -> Arrangement:
        return Arrangement(self._models, self.places, self.links.model)

    @cached_property
    def is_smooth(self) -> bool:
        return all(is_all_smooth(model.rows) for model in (*self._models, self.links.model))

    @cached_property
    def price(self) -> float:
        """In seconds. It is infinite for a model that Newton's method does not take."""
        if all(takes_all(model.rows) for model in self._models) and takes_all(self.links.model.rows):
            return self.arrangement.price
        return math.inf

    @cached_property
    def _least_price(self) -> float:
        return least_price(self._models)

    def _is_within(self, seconds: float) -> bool:
        return self._least_price <= seconds and self.price <= seconds

    @property
    def _spent(self) -> float:
        return len(self._residuals) * self._iteration

    def pays_at_once(self) -> bool:
        if self._is_repeat and self.price < math.inf and self.is_smooth:  # A few steps will do.
            return True
        steps = (_FEWEST_AGAIN if self._is_repeat else _FEWEST) * self._iteration
        bounds = [_ORDERING * recipe.model.matrix.nnz for recipe in self._sharing]
        if not self._is_within(steps + sum(bounds)):
            return False
        factors = (min(recipe.exact_cost, bound) for recipe, bound in zip(self._sharing, bounds, strict=True))
        return self.price <= steps + sum(factors)

    def pays_after(self, residual: float) -> bool:
        """Takes each iteration's. The pace is that of the later half of the run."""
        seen = self._residuals
        seen.append(residual)
        if len(seen) < _LONG_RUN or not self._is_within(self._spent / _OF_PRICE):
            return False
        half = len(seen) // 2
        with np.errstate(all="ignore"):
            first, middle, last = np.log10([max(seen[:half]), min(seen[:half]), min(seen)])
            to_go = max(_DECADES - (first - last), 1) / (middle - last) * (len(seen) - half)
        return not to_go * self._iteration < self.price

    def pays_for_accuracy(self) -> bool:
        return self._is_within(_FOR_ACCURACY * self._spent)
