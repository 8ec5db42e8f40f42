"""The blocks as links see them: with one entry for all those that a block holds equal."""

from collections.abc import Callable

from cvxlap.admm.step import Sums, Update
from cvxlap.arrays import Array
from cvxlap.methods.sweeps import Sweep
from cvxlap.solving.sweeper import Sweeper
from cvxlap.ties.distinct import Distinct


class Merged:
    """An entry's weight, like its curvature, is the sum of those that it stands for."""

    def __init__(self, sweeper: Sweeper, distinct: Distinct) -> None:
        self._sweeper, self._kept, self._place = sweeper, distinct.kept, distinct.place
        self._counts = distinct.counts
        self._alpha: tuple[Array, Array] | None = None
        self.shares_steps, self.steps_an_update = sweeper.shares_steps, sweeper.steps_an_update
        self.check_bounded, self.is_polyhedral = sweeper.check_bounded, sweeper.is_polyhedral
        self.keep, self.release, self.details = sweeper.keep, sweeper.release, sweeper.details
        self.map, self._curvature = sweeper.map, sweeper.curvature()[self._kept] * self._counts

    def _spread(self, alpha: Array) -> Array:
        """Kernels know an unchanged `alpha` by its identity."""
        if self._alpha is None or self._alpha[0] is not alpha:
            self._alpha = alpha, (alpha / self._counts)[self._place]
        return self._alpha[1]

    def prox(self, v: Array, alpha: Array, tolerance: float, is_brief: bool = False) -> Sweep:
        sweep = self._sweeper.prox(v[self._place], self._spread(alpha), tolerance, is_brief)
        return sweep._replace(x=sweep.x[self._kept])

    def advance(
        self,
        v: Array,
        alpha: Array,
        tolerance: float,
        update: Update | None,
        retunes: bool,
        wants_value: bool,
    ) -> tuple[Sweep, list[Sums]]:
        sweep, sums = self._sweeper.advance(
            v[self._place], self._spread(alpha), tolerance, update, retunes, wants_value
        )
        return sweep._replace(x=sweep.x[self._kept]), sums

    def curvature(self) -> Array:
        return self._curvature

    def largest_by_node(self, weights: Array) -> Array:
        return self._in_place(self._sweeper.largest_by_node, weights)

    def mean_by_node(self, rho: Array) -> Array:
        return self._in_place(self._sweeper.mean_by_node, rho)

    def _in_place(self, change: Callable[[Array], Array], weights: Array) -> Array:
        weights[:] = change((weights / self._counts)[self._place])[self._kept] * self._counts
        return weights
