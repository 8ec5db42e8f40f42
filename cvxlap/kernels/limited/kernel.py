"""Low-rank blocks with one limit on risk, leverage or the like, by a search for its multiplier."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from cvxlap.arrays import Array
from cvxlap.kernels.base import Kernel
from cvxlap.kernels.composite.equilibration import equilibrate
from cvxlap.kernels.composite.kernel import (
    CompositeKernel,
    CompositeRecipe,
    Profile,
    SolverChoice,
    similar_batches,
)
from cvxlap.kernels.composite.model import Composite
from cvxlap.kernels.conic.kernel import ConicKernel, check_bounded
from cvxlap.kernels.limited.multipliers import MultiplierSearch
from cvxlap.kernels.limited.relaxation import Relaxation, has_one_limit
from cvxlap.kernels.newton.dual_steps import DualSteps
from cvxlap.kernels.newton.kernel import RIGID
from cvxlap.kernels.newton.lowrank import LowRankKernel, LowRankRecipe
from cvxlap.kernels.newton.saddle import Blend, Saddle

_NOTHING = 1e-100
"""Stands for a multiplier of zero, which would change the rows' kinds."""
_TIGHTEST, _LOOSEST = 1e-11, 1e-7


class LimitedRecipe(CompositeRecipe):
    name = "limited"

    @staticmethod
    def fits(profile: Profile) -> Array:
        limited = has_one_limit(profile.model) & (profile.solver.name is None)
        if not limited.any():
            return limited
        return limited & LowRankRecipe.fits(Profile(Relaxation(profile.model).model, profile.solver))

    @staticmethod
    def batches(profile: Profile, owners: Array) -> Iterator[Array]:
        return similar_batches(
            owners, profile.nonzeros, 1e6, profile.columns, profile.rows, profile.needs_solver
        )

    @property
    def cost(self) -> float:
        return 2e-3 + 3e-8 * self.model.matrix.nnz + 5e-7 * len(self.model.linear)

    def build(self, previous: Kernel | None) -> CompositeKernel:
        return _LimitedKernel(self.model, previous)


class _UnsettledError(Exception):
    """The Lagrangian's own Newton steps failed."""


class _Lagrangian(LowRankKernel):
    """Its value leaves the limit's terms out, whatever the multipliers."""

    def __init__(self, relaxation: Relaxation, previous: Kernel | None) -> None:
        self._multipliers, self._bends = np.zeros(len(relaxation.is_ball)), bool(relaxation.is_ball.any())
        super().__init__(relaxation.weighted(self._multipliers + _NOTHING), DualSteps, previous)
        heavy = equilibrate(relaxation.weighted(self._multipliers + 1 / _NOTHING))[0]
        self._blend = Blend(self._saddle, Saddle(heavy, dualize_all=True), 1 / _NOTHING)

    def reweight(self, multipliers: Array) -> None:
        if np.array_equal(multipliers, self._multipliers):
            return
        self._multipliers, self._shortcut = np.full(len(multipliers), np.nan), None
        self._blend.apply(multipliers[:, None] + _NOTHING)
        self._solver.follow_saddle()
        self._move_to(self._saddle.stairs.prox(self._w, RIGID))
        if self._bends:
            self._prepared_for = None
        self._multipliers = multipliers

    def _rescue(self, nodes: Array, weight: Array, pull: Array, tolerance: float) -> Array:
        raise _UnsettledError


class _LimitedKernel(CompositeKernel):
    def __init__(self, model: Composite, previous: Kernel | None) -> None:
        super().__init__(model)
        self._lagrangian: _Lagrangian | None = None
        self._search = MultiplierSearch(len(model.nodes))
        if isinstance(previous, _LimitedKernel):
            self._lagrangian, self._search = previous._lagrangian, previous._search
        self.reprice(model)

    def reprice(self, model: Composite) -> None:
        self._model, self._relaxation = model, Relaxation(model)
        # A new cost on a private column can spoil a budget's form.
        fits = has_one_limit(model).all()
        self._lagrangian = _Lagrangian(self._relaxation, self._lagrangian) if fits else None
        self._weights: tuple[Array, Array] | None = None
        self._last: tuple[Array, Array, Array] | None = None
        self._turns = self._misses = 0
        vars(self).pop("_reserve", None)

    @cached_property
    def _reserve(self) -> ConicKernel:
        return ConicKernel(self._model, SolverChoice())

    def minimize(self, weight: Array, pull: Array, tolerance: float) -> tuple[Array, float, float]:
        self._turns, self._last = self._turns + 1, None
        if self._lagrangian is not None and self._turns % 2**self._misses == 0:
            with suppress(_UnsettledError):
                found = self._by_multipliers(self._lagrangian, weight, pull, tolerance)
                self._misses = 0
                return found
            self._misses += 1
        return self._reserve.minimize(weight, pull, tolerance)

    def _by_multipliers(
        self, lagrangian: _Lagrangian, weight: Array, pull: Array, tolerance: float
    ) -> tuple[Array, float, float]:
        relaxation = self._relaxation
        trials: list[Any] = []
        if self._weights is None or self._weights[0] is not weight:
            self._weights = weight, weight[relaxation.columns]
        weight, pull = self._weights[1], pull[relaxation.columns]
        allowed = min(max(tolerance / 10, _TIGHTEST), _LOOSEST)

        def excess_at(multipliers: Array) -> Array:
            lagrangian.reweight(multipliers)
            trials[:] = lagrangian.minimize(weight, pull, min(tolerance, allowed))
            return relaxation.excess(trials[0])

        miss = self._search.run(excess_at, lambda: relaxation.multiplier_scale(weight, pull), allowed)
        if not miss <= allowed:
            raise _UnsettledError
        z, value, error = trials
        self._last = relaxation.columns_of_whole(z), weight, pull
        return self._last[0], value, max(error, miss)

    def check_bounded(self) -> None:
        check_bounded(self._model)

    def details(self) -> tuple[Array, Array]:
        if self._last is None:
            return self._reserve.details()
        (z, weight, pull), multipliers = self._last, self._search.values
        # How rows on one column share its force depends on their weights, which a blend does not keep.
        exact = LowRankKernel(self._relaxation.weighted(multipliers + _NOTHING), DualSteps, self._lagrangian)
        exact.minimize(weight, pull, _TIGHTEST)
        return z, self._relaxation.duals_of_whole(z, exact.details()[1], multipliers)
