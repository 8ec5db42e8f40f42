"""When an iterate counts as a solution."""

from dataclasses import dataclass

import numpy as np

from cvxlap.algorithms.base import Iterate, Model, Start, proximal_weights
from cvxlap.arrays import norm

ROUNDING = 1e-14


@dataclass(frozen=True)
class Tolerances:
    absolute: float
    relative: float
    frobenius: bool = False


class StoppingRule:
    def __init__(self, model: Model, tolerances: Tolerances) -> None:
        self._model, self._tolerances = model, tolerances
        if tolerances.frobenius:
            self._gap = model.coupling.frobenius_gap(proximal_weights(model.majorizer), model.strength)

    def is_met(self, iterate: Iterate, previous: Iterate | Start, iteration: int) -> bool:
        absolute, relative = self._tolerances.absolute, self._tolerances.relative
        if self._tolerances.frobenius:
            return iteration >= 2 and iterate.residual <= absolute + relative * (self._gap + iterate.length)
        if absolute > 0 and iterate.residual + iterate.error <= absolute:
            return True
        allowed = relative * iterate.length
        settled = iterate.step_length <= allowed and norm(iterate.x - previous.x) <= 10 * allowed
        if not (relative > 0 and settled and self.is_balanced(iterate, relative)):
            return False
        return isinstance(previous, Start) or not self._creeps(iterate, previous, 100 * allowed)

    def _creeps(self, iterate: Iterate, previous: Iterate, allowed: float) -> bool:
        """Whether neighbours, moving together, still have far to go at their present rate.

        The coupling does not resist such a move, so its gradient is no measure for it.
        """
        totals = self._model.coupling.components.totals
        counts, weights = totals(np.ones(len(iterate.x))), totals(iterate.alpha) + 1e-300
        new, old = (np.sqrt(counts) * totals(each.imbalance) / weights for each in (iterate, previous))
        drift = norm(new)
        return drift > noise_level(iterate) * iterate.length and drift * drift > allowed * norm(new - old)

    def is_balanced(self, iterate: Iterate, relative: float) -> bool:
        """The blocks' and the coupling's gradients cancel, whatever error the block solves left."""
        if iterate.mismatch + iterate.error > relative * norm(iterate.force):
            return False
        if iterate.anchor is not iterate.x:
            # Where neighbours' constraints bind together, only the true residual pins their duals down.
            noise = (
                noise_level(iterate) * norm(self._model.majorizer * iterate.x)
                if self._model.has_duals
                else np.inf
            )
            if iterate.residual > 20 * relative * norm(iterate.force) + noise / 10:
                return False
            # A stiff coupling magnifies even a small distance between ADMM's two copies.
            excess = self._model.strength * self._model.coupling.energy(iterate.step)
            work = 1e-3 * norm(iterate.force) * iterate.length
            if excess > 0.01 * relative * np.fmax(abs(iterate.objective), iterate.energy + 1e-3 * work):
                return False
        return self._every_component_is_balanced(iterate, relative)

    def _every_component_is_balanced(self, iterate: Iterate, relative: float) -> bool:
        """Large gradients in one part of the problem must not hide a crawl in another."""
        components = self._model.coupling.components
        lagging = components.norms(iterate.imbalance) > 300 * relative * components.norms(iterate.force)
        if not lagging.any():
            return True
        # Without a gradient to compare with, the imbalance must be negligible in the component's own units.
        metric = self._model.metric
        unit, stiffness = (
            np.sqrt(metric),
            float(np.median((iterate.alpha / metric)[self._model.majorizer > 0])),
        )
        slight = components.norms(iterate.imbalance / unit) <= 1e-3 * relative * stiffness * norm(
            unit * iterate.x
        )
        still = components.norms(unit * iterate.step) <= noise_level(iterate) * norm(unit * iterate.x) / 10
        return bool(np.all((slight | still)[lagging]))


def noise_level(iterate: Iterate) -> float:
    """The relative change in `x` that rounding and inexact block solves can cause."""
    return 10 * (ROUNDING + iterate.error / max(iterate.proximal_force, 1e-300))
