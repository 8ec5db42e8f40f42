"""When an iterate counts as a solution."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxlap.algorithms.base import Iterate, Model, proximal_weights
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

    def is_met(self, iterate: Iterate, moved: float, iteration: int) -> bool:
        """`moved` is the distance from the iterate before."""
        absolute, relative = self._tolerances.absolute, self._tolerances.relative
        if self._tolerances.frobenius:
            return iteration >= 2 and iterate.residual <= absolute + relative * (self._gap + iterate.length)
        if absolute > 0 and iterate.residual + iterate.error <= absolute:
            return True
        settled = max(iterate.step_length, moved / 10) <= relative * iterate.length
        return relative > 0 and settled and self.is_balanced(iterate, relative)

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
        coupling = self._model.coupling
        count, labels = connected_components(sp.csr_array(coupling.matrix), directed=False)
        labels = (labels[:, None] + count * np.arange(coupling.width)).ravel()
        coupled = coupling.diagonal() > 0
        imbalance, force, step = (
            np.sqrt(np.bincount(labels, (vector * coupled) ** 2))
            for vector in (iterate.imbalance, iterate.force, iterate.step)
        )
        still = max(1e-3 * relative, noise_level(iterate)) * iterate.length
        return bool(np.all((imbalance <= 300 * relative * force) | (step <= still)))


def noise_level(iterate: Iterate) -> float:
    """The relative change in `x` that rounding and inexact block solves can cause."""
    return 10 * (ROUNDING + iterate.error / max(norm(iterate.alpha * iterate.x), 1e-300))
