"""When Newton's method on the whole model is likely to end a run sooner than more sweeps would.

Costs come from the model's shape and not from a clock, so a solve is repeatable.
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

# The iterations that a run is sure to need: any run, and one on raw data or after a solve that was as slow.
_FEWEST, _FEWEST_IF_HARD = 10, 60
_RAW = 1e4  # Between the curvatures of one node's entries. Their units then differ a hundredfold.
# Shared steps that are slow also factor, probe and finish, which costs this many times the steps alone.
_UPKEEP = 3
_COUPLING = 1e-7  # Seconds an entry, for a solve with the Laplacian.
_ORDERING = 2e-6  # Seconds a nonzero, at most, for a block's first factors.
# A run's pace shows after so many iterations, and counts once it has cost this share of the price.
_LONG_RUN, _OF_PRICE = 8, 0.5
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
        if self._pays_within(_FEWEST):
            return True
        may_pay = self._least_price <= self._most_for(_FEWEST_IF_HARD)
        return may_pay and (self._is_repeat or self._is_raw()) and self._pays_within(_FEWEST_IF_HARD)

    def _is_raw(self) -> bool:
        """Judged by one node of each part, since it must cost next to nothing."""
        for model in self._models:
            own = model.take(np.argmax(model.count(model.row_owner), keepdims=True))
            curvature = own.typical_curvature()[own.entry_column]
            if curvature.max(initial=0) > _RAW * curvature[curvature > 0].min(initial=np.inf):
                return True
        return False

    def _most_for(self, iterations: int) -> float:
        return iterations * self._iteration + _ORDERING * sum(each.model.matrix.nnz for each in self._sharing)

    def _pays_within(self, iterations: int) -> bool:
        """Whether so many would cost more, with the blocks' own factors."""
        if not self._is_within(self._most_for(iterations)):
            return False
        factors = (min(each.exact_cost, _ORDERING * each.model.matrix.nnz) for each in self._sharing)
        return self.price <= iterations * self._iteration + sum(factors)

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
