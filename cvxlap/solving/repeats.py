"""Solves a small quadratic program again, once its Parameters have changed, without sweeps.

A sweep of so small a model costs only NumPy's calls, and its last active set is a few pivots from the next.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from cvxlap.algorithms.base import Start
from cvxlap.arrays import Array, norm
from cvxlap.kernels.backoff import Backoff
from cvxlap.kernels.composite.kernel import CompositeRecipe
from cvxlap.kernels.coupled.judge import Point
from cvxlap.kernels.coupled.pivots import Pivots, is_small_program, may_be_small
from cvxlap.kernels.links.kernel import LinkKernel
from cvxlap.kernels.links.whole import Whole
from cvxlap.solving.sweeper import Sweeper


class Repeats:
    """It is kept between solves. After `solve` has succeeded, it is a run of one iteration."""

    status, algorithm, has_details = "optimal", "newton", True
    _whole: Whole

    def __init__(self) -> None:
        self._backoff = Backoff()
        self._made_for: tuple[Sequence[CompositeRecipe], LinkKernel] | None = None
        self._pivots: Pivots | None = None

    def solve(self, sweeper: Sweeper, links: Callable[[], LinkKernel], x: Array, relative: float) -> bool:
        """`x` is the last solution."""
        recipes = sweeper.composite_recipes()
        if not may_be_small(len(x)) or not self._backoff.due()[0]:
            return False
        pivots, self._size = self._updated(recipes, sweeper, links(), x), len(x)
        value = pivots.solve(relative) if pivots else None
        self._backoff.record(value is not None)
        if pivots and value is not None:
            z, self._duals = pivots.details()
            self._point = Point(z, value, norm(pivots.unmet), True)
        return value is not None

    def _updated(
        self, recipes: Sequence[CompositeRecipe], sweeper: Sweeper, links: LinkKernel, x: Array
    ) -> Pivots | None:
        last, self._made_for = self._made_for, None
        if self._pivots and last and last[1] is links and _only_repriced(last[0], recipes):
            self._whole.reprice(recipes)
            self._pivots.reprice(self._whole.model)
        elif is_small_program([recipe.model for recipe in recipes], links.model):
            self._whole = whole = Whole(recipes, sweeper.entries(), links)
            self._pivots = Pivots(whole.model, links.kin, whole.columns_at(x), self._pivots)
        else:
            return None
        self._made_for = recipes, links
        return self._pivots

    def __iter__(self) -> Iterator[Point]:
        yield self._point

    def best_of(self, last: Point) -> Point:
        return last

    return_to_best = best_of

    def resumption(self, iterate: Point) -> Start:
        return Start(self._whole.entries_at(iterate.z, self._size), is_by_newton=True)

    def details(self) -> list[Any]:
        return self._whole.shares(self._point.z, self._duals)


def _only_repriced(old: Sequence[CompositeRecipe], new: Sequence[CompositeRecipe]) -> bool:
    return [id(each.model.matrix) for each in old] == [id(each.model.matrix) for each in new]
