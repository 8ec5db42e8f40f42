"""When Newton's method on the whole model is likely to end a run sooner than more sweeps would.

Costs come from the model's shape and not from a clock, so a solve is repeatable.
"""

import math
from functools import cached_property

import numpy as np

from cvxlap.algorithms.base import Model
from cvxlap.algorithms.shared import STEPS_AN_ITERATION
from cvxlap.kernels.links.kernel import LinkKernel
from cvxlap.solving.routes import Route, UnlinkedRoute

# The iterations that a run is sure to need: any, and one that is stiff, raw, or follows a slow one.
_FEWEST, _FEWEST_IF_HARD = 10, 60
_RAW = 1e4  # Between the curvatures of one node's entries. Their units then differ a hundredfold.
# Shared steps that are slow also factor, probe and finish, which costs this many times the steps alone.
_UPKEEP = 3
_COUPLING = 1e-7  # Seconds an entry, for a solve with the Laplacian.
_CYCLES, _CALLS = (
    3e-7,
    5e-4,
)  # What a stiff run adds: an entry for multigrid, and in all for tuning and tests.
_STIFF = 100  # The edges' weight over the blocks' curvature.
_ORDERING = 2e-6  # Seconds a nonzero, at most, for a block's first factors.
# A run's pace shows after so many iterations, and counts once it has cost this share of the price.
_LONG_RUN, _OF_PRICE = 8, 0.5
_DECADES = 7  # By which a residual usually falls before the test passes.
_FOR_ACCURACY = 20  # Times its cost so far is what a run that ends inaccurate may spend on a better answer.


class Payoff:
    def __init__(self, route: Route, tie: Model | LinkKernel, is_repeat: bool) -> None:
        """`tie` is what the sweeps work with. Newton's method found the start of a repeat."""
        self.route, self._tie, self._is_repeat = route, tie, is_repeat
        self._sharing = sharing = [recipe for recipe in route.recipes if recipe.shares_steps]
        step = sum(each.cost for each in route.recipes) + (_UPKEEP - 1) * sum(each.cost for each in sharing)
        step += tie.cost if isinstance(tie, LinkKernel) else _COUPLING * tie.coupling.size
        self._is_stiff = False
        """It counts only where Newton's steps and ADMM's both come down to solves with the Laplacian."""
        if isinstance(route, UnlinkedRoute) and isinstance(tie, Model):
            self._is_stiff = bool(tie.majorizer.sum() > _STIFF * tie.curvature.sum())
            step += self._is_stiff * (_CALLS + _CYCLES * tie.coupling.size * (not tie.resolvent.has_no_fill))
        self._iteration = step * (STEPS_AN_ITERATION if sharing or isinstance(tie, LinkKernel) else 1)

    @cached_property
    def price(self) -> float:
        return self.route.price

    def _is_within(self, seconds: float) -> bool:
        return self.route.least_price <= seconds and self.price <= seconds

    def pays_at_once(self) -> bool:
        if self._is_repeat and self.price < math.inf and self.route.is_smooth:  # A few steps will do.
            return True
        if self._pays_within(_FEWEST):
            return True
        may_pay = self.route.least_price <= self._most_for(_FEWEST_IF_HARD)
        is_hard = may_pay and (self._is_repeat or self._is_stiff or self._is_raw())
        return is_hard and self._pays_within(_FEWEST_IF_HARD)

    def _is_raw(self) -> bool:
        """Judged by one node of each part, since it must cost next to nothing."""
        for model in self.route.models:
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

    def pays_after(self, seen: list[float]) -> bool:
        """From the residuals so far. The pace is that of the later half of the run."""
        if len(seen) < _LONG_RUN or not self._is_within(len(seen) * self._iteration / _OF_PRICE):
            return False
        half = len(seen) // 2
        with np.errstate(all="ignore"):
            first, middle, last = np.log10([max(seen[:half]), min(seen[:half]), min(seen)])
            to_go = max(_DECADES - (first - last), 1) / (middle - last) * (len(seen) - half)
        return not to_go * self._iteration < self.price

    def pays_for_accuracy(self, iterations: int) -> bool:
        return self._is_within(_FOR_ACCURACY * iterations * self._iteration)
