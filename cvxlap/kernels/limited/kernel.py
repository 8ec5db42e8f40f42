"""Low-rank blocks with one limit on risk, leverage or the like, by a search for its multiplier."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from cvxlap.arrays import Array
from cvxlap.kernels.backoff import Backoff
from cvxlap.kernels.base import Kernel, SolverChoice
from cvxlap.kernels.composite.equilibration import equilibrate
from cvxlap.kernels.composite.kernel import CompositeKernel, CompositeRecipe
from cvxlap.kernels.composite.model import Composite
from cvxlap.kernels.composite.profile import Profile, similar_batches
from cvxlap.kernels.conic.kernel import ConicKernel, check_bounded
from cvxlap.kernels.limited.blend import Blend
from cvxlap.kernels.limited.multipliers import MultiplierSearch
from cvxlap.kernels.limited.relaxation import Relaxation, has_one_limit
from cvxlap.kernels.newton.dual_steps import DualSteps
from cvxlap.kernels.newton.kernel import UnsettledError
from cvxlap.kernels.newton.lowrank import LowRankKernel
from cvxlap.kernels.newton.saddle import Saddle

_BATCH_NONZEROS = 1e6  # About the size of a low-rank batch, which each trial runs.
_NOTHING = 1e-100
"""Stands for a multiplier of zero, which would change the rows' kinds."""
_TIGHTEST, _LOOSEST = 1e-11, 1e-7


class LimitedRecipe(CompositeRecipe):
    name = "limited"

    @staticmethod
    def batches(profile: Profile, owners: Array) -> Iterator[Array]:
        return similar_batches(
            owners, profile.nonzeros, _BATCH_NONZEROS, profile.columns, profile.rows, profile.needs_solver
        )

    @property
    def cost(self) -> float:
        return 2e-3 + 3e-8 * self.model.matrix.nnz + 5e-7 * len(self.model.linear)

    def build(self, previous: Kernel | None) -> CompositeKernel:
        return _LimitedKernel(self.model, previous)


class _Lagrangian:
    """The value that its kernel gives leaves the limit's terms out, whatever the multipliers."""

    def __init__(self, relaxation: Relaxation, previous: "_Lagrangian | None") -> None:
        self._multipliers, self._bends = np.zeros(len(relaxation.is_ball)), bool(relaxation.is_ball.any())
        light, heavy = (relaxation.weighted(self._multipliers + w) for w in (_NOTHING, 1 / _NOTHING))
        warm = previous.kernel if previous else None
        self.kernel: LowRankKernel = LowRankKernel(light, DualSteps, warm, rescues=False)
        heavy_terms = Saddle(equilibrate(heavy)[0], dualize_all=True).terms()
        self._blend = Blend(self.kernel.terms(), heavy_terms, 1 / _NOTHING)

    def reweight(self, multipliers: Array) -> None:
        if not np.array_equal(multipliers, self._multipliers):
            self._multipliers = np.full(len(multipliers), np.nan)  # In case of an interrupt.
            self.kernel.set_terms(self._blend.at(multipliers[:, None] + _NOTHING), self._bends)
            self._multipliers = multipliers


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
        self._backoff = Backoff()
        vars(self).pop("_reserve", None)

    @cached_property
    def _reserve(self) -> ConicKernel:
        return ConicKernel(self._model, SolverChoice())

    def minimize(self, weight: Array, pull: Array, tolerance: float) -> tuple[Array, float, float]:
        last, self._last = self._last, None
        if self._lagrangian is not None and self._backoff.due():
            with suppress(UnsettledError):
                found = self._by_multipliers(self._lagrangian, weight, pull, tolerance)
                self._backoff.record(True)
                return found
            self._backoff.record(False)
        if last is not None:
            self._reserve.take_over(last[0])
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
            trials[:] = lagrangian.kernel.minimize(weight, pull, min(tolerance, allowed))
            return relaxation.excess(trials[0])

        miss = self._search.run(excess_at, lambda: relaxation.multiplier_scale(weight, pull), allowed)
        if not miss <= allowed:
            raise UnsettledError
        z, value, error = trials
        self._last = relaxation.columns_of_whole(z), weight, pull
        return self._last[0], value, max(error, miss)

    def check_bounded(self) -> None:
        check_bounded(self._model)

    def details(self) -> tuple[Array, Array]:
        if self._last is None or self._lagrangian is None:
            return self._reserve.details()
        (z, weight, pull), multipliers = self._last, self._search.values
        # How rows on one column share its force depends on their weights, which a blend does not keep.
        exact = LowRankKernel(
            self._relaxation.weighted(multipliers + _NOTHING), DualSteps, self._lagrangian.kernel
        )
        exact.minimize(weight, pull, _TIGHTEST)
        return z, self._relaxation.duals_of_whole(z, exact.details()[1], multipliers)
