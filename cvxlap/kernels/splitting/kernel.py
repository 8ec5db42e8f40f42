"""The general kernel: a step at a time for the outer loop to share, or repeated for an exact update."""

from abc import abstractmethod
from collections.abc import Iterator
from functools import cached_property
from itertools import count, islice

import numpy as np

from cvxlap.admm.anderson import Anderson
from cvxlap.arrays import Array, norm
from cvxlap.functions.base import trait
from cvxlap.interruption import OutOfTimeError, check_time, remaining
from cvxlap.kernels.backoff import Backoff
from cvxlap.kernels.base import Kernel, Order, Outcome
from cvxlap.kernels.composite import CompositeKernel, CompositeRecipe
from cvxlap.kernels.conic.kernel import check_bounded
from cvxlap.kernels.profile import Profile, similar_batches
from cvxlap.kernels.splitting.finish import Finisher, Routes
from cvxlap.kernels.splitting.iteration import Iteration
from cvxlap.model.composite import Composite
from cvxlap.model.split_form import SplitForm

_BATCH_ENTRIES = 1.5e5  # A step is many passes over the rows, which should stay in the cache.
_CELLS_AN_ENTRY, _SPECTRAL_ENTRY = 25, 3  # What a coefficient and a decomposed entry weigh beside them.
_RELAXATION = 1.6
# An update is as accurate as a cone solver's, and asked for more it gains this much on the last one.
_ACCURATE, _GAIN, _FINEST = 1e-8, 0.1, 1e-13
# A check costs about a step. An update that is accurate gets a few more to gain in, and any other many.
_STEPS_A_CHECK, _CHECKS_TO_GAIN, _MOST_CHECKS = 4, 4, 75
_FIRST_RETUNE, _RETUNE_GROWTH = 2, 1.15  # In checks. A brief probe has ended by then.
_BELIEVED = 1e-7  # A brief probe with a larger error has not found where its block goes.
# Unlike its finishers, it can stand still on a faint slope. So one that takes less than these seconds makes
# every update, but for that at the end of the shared steps.
_QUICK_FINISHER = 0.05
_OF_VALUE = 10  # Violated rows may put the value off by this many times the tolerance.


class SplittingRecipe(CompositeRecipe):
    name = "splitting"
    shares_steps = True

    @staticmethod
    @abstractmethod
    def finishers() -> Routes:
        """The kernels that take over where these steps are slow."""

    @staticmethod
    def batches(profile: Profile, owners: Array) -> Iterator[Array]:
        rows = profile.rows - profile.squares  # Those are summed into a Hessian.
        work = profile.columns + rows + (profile.nonzeros + profile.cross_terms) / _CELLS_AN_ENTRY
        work = work + _SPECTRAL_ENTRY * profile.semidefinite_rows
        return similar_batches(owners, work, _BATCH_ENTRIES, np.sqrt(profile.columns))

    @property
    def overlaps(self) -> bool:  # type: ignore[override]
        return bool(trait(self.model.rows, "is_spectral").any())

    @property
    def cost(self) -> float:
        """Of one step."""
        return 2e-4 + 2e-9 * self.model.matrix.nnz + (2e-7 if self.overlaps else 3e-8) * len(self.model.rows)

    @cached_property
    def exact_cost(self) -> float:
        """A warm update, and the dense factor that a new weight may cost a finisher."""
        model = self.model
        kind, owners = next(self.finishers()(model))
        rows, columns = model.count(model.row_owner), model.count(model.column_owner)
        factors = 1e-9 * float((rows + columns) @ np.minimum(rows, columns) ** 2.0)
        return factors + kind(model.take(owners), self.solver).cost * len(model.nodes) / len(owners)

    def build(self, previous: Kernel | None) -> CompositeKernel:
        return SplittingKernel(self, previous)


class SplittingKernel(CompositeKernel):
    def __init__(self, recipe: SplittingRecipe, previous: Kernel | None) -> None:
        super().__init__(recipe.model)
        self._recipe, self._form = recipe, SplitForm(recipe.model)
        self._finisher, self._backoff = Finisher(recipe.model, recipe.finishers()), Backoff()
        self._iteration: Iteration | None = None
        self._previous = previous._iteration if isinstance(previous, SplittingKernel) else None
        self._has_advanced = False

    def update_linear(self, model: Composite) -> None:
        self._form.update_linear(model)
        self._finisher.update_linear(model)

    def _ready(self, weight: Array, rhs: Array) -> Iteration:
        if self._iteration is None or not np.isfinite(self._iteration.z.sum()):
            self._iteration, self._previous = Iteration(self._form, weight, rhs, self._previous), None
        return self._iteration

    def advance(self, v: Array, alpha: Array, tolerance: float, order: Order) -> Outcome:
        weight, rhs = self._on_columns(v, alpha)
        if order.is_brief_prox:
            z, error = self._briefly(weight, rhs)
            x = self._entries(z)
            return Outcome(x, np.nan, error * norm(alpha * x) if error <= _BELIEVED else np.inf)
        with np.errstate(all="ignore"):
            iteration = self._iteration
            if iteration is None or order.update is None or not self._has_advanced:
                is_cold, iteration = iteration is None and self._previous is None, self._ready(weight, rhs)
                if is_cold and rhs.any():  # Its first steps would lead the coupling away from a good start.
                    self._converge(weight, rhs, tolerance, _MOST_CHECKS)
                order = order._replace(update=None)
            if (order.retunes and iteration.retune()) or order.update is None:
                iteration.restart()
            else:
                iteration.chunk.move(order.update)
            self._has_advanced, sums = True, iteration.step(weight, rhs, tolerance, order.wants_value)
            value = iteration.value() if order.wants_value else np.nan
        return Outcome(self._entries(iteration.z), value, sums=sums)

    def _briefly(self, weight: Array, rhs: Array) -> tuple[Array, float]:
        with np.errstate(all="ignore"):
            iteration, self._has_advanced = self._ready(weight, rhs).detour(), False
            # A block that slides along a face may meet new kinks, which does not undo what it showed.
            errors = np.minimum(*islice(_checked_steps(iteration, weight, rhs, may_slide=True), 2))
            return iteration.answer(errors), float(errors.max())

    def minimize(self, weight: Array, rhs: Array, tolerance: float) -> tuple[Array, float, float]:
        form, model = self._form, self._form.model
        errors = np.full(len(model.nodes), np.inf)
        z, y = np.zeros(len(weight)), np.zeros(len(model.rows))
        is_near, self._has_advanced = self._has_advanced, False
        is_due = self._backoff.due() and not form.folded.contradictory.any()
        is_late = self._iteration is not None and not remaining()
        if is_late or (is_due and (is_near or self._recipe.exact_cost >= _QUICK_FINISHER)):
            with np.errstate(all="ignore"):
                iteration = self._ready(weight, rhs)
                z, errors = self._converge(weight, rhs, tolerance)
                y = form.model_duals(z, iteration.y)
        unfinished = ~(errors <= max(tolerance, _ACCURATE))
        self._backoff.record(not unfinished.any())
        if unfinished.any():
            try:
                check_time()
                self._finisher.solve(unfinished, weight, rhs, tolerance, (z, y, errors))
            except OutOfTimeError:
                if not np.isfinite(errors).all():  # A rough update is better than none.
                    raise
        self._last = z, y
        return z, model.value(z), float(errors.max())

    def _converge(
        self, weight: Array, rhs: Array, tolerance: float, fewest: int = _CHECKS_TO_GAIN
    ) -> tuple[Array, Array]:
        """Step until the update is accurate or the finisher seems faster. Gives it, and the errors."""
        iteration = self._ready(weight, rhs)
        for check, errors in enumerate(_checked_steps(iteration, weight, rhs)):
            error = errors.max()
            if not check:
                target = max(tolerance, min(_GAIN * error, _GAIN * _ACCURATE), _FINEST)
            is_last = not _FINEST < error < np.inf or check + 1 == _MOST_CHECKS or not remaining()
            is_last |= check >= fewest and check * self._recipe.cost > self._recipe.exact_cost
            if is_last or error <= target or (error <= _ACCURATE and check >= _CHECKS_TO_GAIN):
                z = iteration.answer(errors)
                value_error = iteration.value_error(z, rhs - weight * z) / _OF_VALUE
                if is_last or value_error <= max(tolerance, _ACCURATE):
                    break
        return z, np.maximum(errors, value_error)

    def check_bounded(self) -> None:
        check_bounded(self._form.model)

    def details(self) -> tuple[Array, Array]:
        return self._last


def _checked_steps(
    iteration: Iteration, weight: Array, rhs: Array, may_slide: bool = False
) -> Iterator[Array]:
    """Each node's error after one step, and then after each few."""
    next_retune: float = _FIRST_RETUNE
    anderson = Anderson(_RELAXATION)
    for check in count():
        is_due = check >= next_retune
        next_retune = _RETUNE_GROWTH * check if is_due else next_retune
        if not check or (is_due and iteration.retune()):
            iteration.restart()
            sums = iteration.step(weight, rhs)
        for _ in range(0 if not check else _STEPS_A_CHECK if sums.size else 1):
            iteration.chunk.move(anderson.update([sums]))
            sums = iteration.step(weight, rhs)
        yield iteration.errors(weight, rhs, may_slide)
