"""The stopping test with links. docs/method.md explains it.

Each of its results is what is still to go, in multiples of what `eps_rel` allows.
"""

import numpy as np

from cvxlap.algorithms.base import ROUNDING, TIGHTEST, Blocks
from cvxlap.algorithms.links.base import Links, Visit
from cvxlap.arrays import Array, norm, totals
from cvxlap.errors import BlockError, NoSolutionError

# What the test allows, in multiples of eps_rel. By default each is a third of what is promised.
_DISTANCE, _GAP, _VIOLATION = 30, 0.03, 0.03
_UNSURE = 0.1  # The share by which a dual may be off, when it prices what a constraint lacks.
_CANCELLED = 1e-3  # An objective whose parts cancel is measured against this share of them.
# A column near zero is measured against these shares of those that it is tied to, and of all.
_OF_CELL, _OF_ALL = 0.1, 1e-3
_VANISHED = 1e-6  # A solution of zero is measured against this share of the longest iterate.
_REACH = 100  # The probe lets an argument go this many times as far as is allowed.
_WEAKEST, _FLAT, _FIRMEST = 1e-10, 1e-3, 1e4  # Bounds on its weights and on the curvature that it finds.
_BALANCED = 1e-4  # In multiples of eps_rel, the share of its force that is no evidence of a distance.
_BRIEF_MARGIN = 20  # A brief probe makes blocks seem firmer than they are.


class Test:
    def __init__(self, blocks: Blocks, links: Links, stiffness: Array, relative: float) -> None:
        self._blocks, self._links, self._root, self._relative = blocks, links, np.sqrt(stiffness), relative
        self._bounded = np.flatnonzero(links.is_bounded)
        self._peak = 0.0
        self.has_factored = False
        """The last probe has left the links with a factor of its own."""

    def _allowed_gap(self, visit: Visit) -> float:
        parts = abs(visit.blocks_objective) + abs(visit.objective - visit.blocks_objective)
        size = max(abs(visit.objective), _CANCELLED * parts)
        work = float(np.abs(visit.duals) @ np.abs(visit.chosen))
        # A block may not know its value.
        return _GAP * self._relative * (work if np.isnan(size) else size) + ROUNDING * work + 1e-300

    def sizes(self, visit: Visit) -> Array:
        """What each column is measured against. Stiffness shows which ones are in other units."""
        cell, z = self._links.cell, visit.answer
        counts, scaled = np.bincount(cell), z * self._root
        by_cell, scaled_by_cell = (np.sqrt(totals(cell, each**2, len(counts)) / counts) for each in (z, scaled))
        overall = norm(scaled) / len(z) ** 0.5
        self._peak = max(self._peak, overall)
        floor = (_OF_ALL * overall + _VANISHED * self._peak) / self._root
        near = _OF_CELL * np.minimum(by_cell[cell], scaled_by_cell[cell] / self._root)
        return np.maximum(np.abs(z), near + np.minimum(floor, norm(z) / len(z) ** 0.5 or np.inf)) + 1e-150

    def gap(self, visit: Visit) -> float:
        """Between the objective and the Lagrangian, which is a lower bound once the duals balance."""
        links, apart = self._links, visit.image - visit.chosen
        at_answer = links.value(visit.answer, visit.reached[links.size :])
        lagrangian = links.value(visit.z, visit.chosen[links.size :]) + visit.duals @ apart
        unsure = _UNSURE * np.abs(visit.duals[self._bounded]) @ np.abs(apart[self._bounded])
        return float(abs(at_answer - lagrangian) + unsure) / self._allowed_gap(visit)

    def violation(self, visit: Visit) -> float:
        links, bounded = self._links, self._bounded
        if not len(bounded):
            return 0.0
        sizes = (np.sqrt(links.squared @ self.sizes(visit) ** 2) + np.abs(links.offset))[bounded]
        shares = np.abs(visit.reached - visit.chosen)[bounded] / (sizes + 1e-300)
        worst = np.max(np.append(shares, links.limit_excess(visit.reached)))
        return float(worst) / (_VIOLATION * self._relative)

    def distance(self, visit: Visit) -> float:
        """Let each function go under the duals that do balance, and solve with the curvature that shows."""
        links, size, sizes = self._links, self._links.size, self.sizes(visit)
        allowed, pull = _DISTANCE * self._relative * sizes, visit.rho * (visit.image - visit.chosen)
        reach = np.sqrt(links.squared @ allowed**2) + 1e-300
        weights = np.clip(np.abs(pull) / (_REACH * reach), _WEAKEST * visit.rho, visit.rho)
        weights = np.maximum.reduceat(weights, np.flatnonzero(np.diff(links.run, prepend=-1)))[links.run]
        alpha = self._blocks.levelled(weights[:size]).copy()
        point, is_brief = visit.chosen + (visit.duals + pull) / weights, self._blocks.shares_steps()
        self.has_factored = False
        try:
            probe = self._blocks.prox(point[:size], alpha, TIGHTEST, is_brief)
        except (NoSolutionError, BlockError):
            return np.inf
        if not probe.error <= 0.1 * norm(alpha * probe.x):
            return np.inf
        margin, allowed_gap = _BRIEF_MARGIN if is_brief else 1, self._allowed_gap(visit)
        move = probe.x - visit.chosen[:size]
        if links.has_only_entries:  # Links only hold a block back, so there may be nothing to solve.
            alone = max(np.max(np.abs(move) / reach[:size]), np.abs(pull[:size]) @ np.abs(move) / allowed_gap)
            if margin * alone <= 1:
                return float(margin * alone)

        move = np.concatenate([move, links.prox(point[size:], weights[size:]) - visit.chosen[size:]])
        secant = np.nan_to_num(np.abs(pull / move), nan=np.inf, posinf=np.inf)
        curvature = np.clip(secant - weights, _FLAT * weights, _FIRMEST * visit.rho)
        move *= 1 + weights / curvature
        noise = (ROUNDING + visit.error) * visit.rho * np.abs(visit.chosen)
        noise += _BALANCED * self._relative * np.abs(visit.duals)
        links.factor(curvature)
        self.has_factored = True
        told, whole = (
            links.solve((curvature * (visit.chosen + each - visit.image)) @ links.matrix)
            for each in (np.where(np.abs(pull) > noise, move, 0), move)
        )
        gap = np.abs(pull @ links.matrix) @ np.minimum(np.abs(whole), sizes) / allowed_gap
        return float(margin * max(np.max(np.abs(visit.z + told - visit.answer) / allowed), gap))
