"""The blocks as the links' ADMM sees them: with one entry for all those that a block holds equal."""

from collections.abc import Callable

from cvxlap.arrays import Array
from cvxlap.methods.base import Advance, Sweep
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
        self.keep, self.release = sweeper.keep, sweeper.release

    def _spread(self, alpha: Array) -> Array:
        """Kernels know an unchanged `alpha` by its identity."""
        if self._alpha is None or self._alpha[0] is not alpha:
            self._alpha = alpha, (alpha / self._counts)[self._place]
        return self._alpha[1]

    def prox(self, v: Array, alpha: Array, tolerance: float, is_brief: bool = False) -> Sweep:
        sweep = self._sweeper.prox(v[self._place], self._spread(alpha), tolerance, is_brief)
        return sweep._replace(x=sweep.x[self._kept])

    def advance(
        self, v: Array, alpha: Array, tolerance: float, hidden: Array | None, retunes: bool, wants_value: bool
    ) -> Advance:
        step = self._sweeper.advance(
            v[self._place], self._spread(alpha), tolerance, hidden, retunes, wants_value
        )
        return step._replace(x=step.x[self._kept])

    def curvature(self) -> Array:
        return self._sweeper.curvature()[self._kept] * self._counts

    def stiffness(self) -> Array:
        return self._sweeper.stiffness()[self._kept] * self._counts

    def owners(self) -> Array:
        return self._sweeper.owners()[self._kept]

    def levelled(self, weights: Array) -> Array:
        return self._in_place(self._sweeper.levelled, weights)

    def evened(self, rho: Array) -> Array:
        return self._in_place(self._sweeper.evened, rho)

    def _in_place(self, change: Callable[[Array], Array], weights: Array) -> Array:
        weights[:] = change((weights / self._counts)[self._place])[self._kept] * self._counts
        return weights
