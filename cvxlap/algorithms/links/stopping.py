"""The stopping test with links. docs/method.md explains it.

Each of its results is what is still to go, in multiples of what `eps_rel` allows.
"""

import numpy as np

from cvxlap.algorithms.base import ROUNDING, TIGHTEST, Blocks
from cvxlap.algorithms.links.base import Links, Visit
from cvxlap.arrays import Array, norm, totals
from cvxlap.errors import BlockError, NoSolutionError
from cvxlap.stiffness import reciprocal

# What the test allows, in multiples of eps_rel. By default each is a third of what is promised.
_DISTANCE, _GAP, _VIOLATION = 30, 0.03, 0.03
_UNSURE = 0.1  # The share by which a dual may be off, when it prices what a constraint lacks.
_CANCELLED = 1e-3  # An objective whose parts cancel is measured against this share of them.
# A column near zero is measured against these shares of those that it is tied to, and of all.
_OF_CELL, _OF_ALL = 0.3, 0.03
_VANISHED = 1e-6  # A solution of zero is measured against this share of the longest iterate.
_REACH = 100  # The probe lets an argument go this many times as far as is allowed.
_WEAKEST, _FLAT, _FIRMEST = 1e-12, 1e-3, 1e4  # Bounds on its weights and on the curvature that it finds.
_BALANCED = 1e-3  # In multiples of eps_rel, the share of its force that is no evidence of a distance.
_UNSEEN = 1e-2  # A way that gains less than this share of the allowed gap may lead along a flat.
_BRIEF_MARGIN = 20  # A brief probe makes blocks seem firmer than they are.
_BRIEF_TRIES = 2  # After so many that have not found where the blocks go, the probe is exact.


class Test:
    def __init__(self, blocks: Blocks, links: Links, stiffness: Array, relative: float) -> None:
        self._blocks, self._links, self._root, self._relative = blocks, links, np.sqrt(stiffness), relative
        self._bounded = np.flatnonzero(links.is_bounded)
        self._peak, self._first, self._disbelieved = 0.0, 0.0, 0
        self._curvature = blocks.curvature()
        self.has_factored = False
        """The last probe has left the links with a factor of its own."""

    def begin_at(self, visit: Visit) -> None:
        """The first visit gives a scale to an objective or a solution that vanishes."""
        self._first = abs(np.nan_to_num(visit.objective))
        self.sizes(visit)

    def _allowed_gap(self, visit: Visit) -> float:
        parts = abs(visit.blocks_objective) + abs(visit.objective - visit.blocks_objective)
        size = max(abs(visit.objective), _CANCELLED * parts)
        work = float(np.abs(visit.duals) @ np.abs(visit.chosen))
        # A block may not know its value.
        return _GAP * self._relative * (work if np.isnan(size) else size) + self._rounding(visit, work)

    def _rounding(self, visit: Visit, work: float) -> float:
        """What is left to measure against where the objective vanishes."""
        return ROUNDING * (work + self._first / 100) + TIGHTEST**2 * self._terms(visit) + 1e-300

    def _terms(self, visit: Visit) -> float:
        """The size of the blocks' objective before its terms cancel."""
        return float(self._curvature @ visit.chosen[: self._links.size] ** 2)

    def sizes(self, visit: Visit) -> Array:
        """What each column is measured against. Stiffness shows which ones are in other units."""
        cell, z = self._links.cell, visit.answer
        counts, scaled = np.bincount(cell), z * self._root
        by_cell, scaled_by_cell = (
            np.sqrt(totals(cell, each**2, len(counts)) / counts) for each in (z, scaled)
        )
        entries = self._links.matrix.indices[: self._links.size]
        overall, plain = (norm(each[entries]) / len(entries) ** 0.5 for each in (scaled, z))
        self._peak = max(self._peak, overall)
        floor = (_OF_ALL * overall + _VANISHED * self._peak) / self._root
        near = _OF_CELL * np.minimum(by_cell[cell], scaled_by_cell[cell] / self._root)
        return np.maximum(np.abs(z), near + np.minimum(floor, plain or np.inf)) + 1e-150

    def _forces(self, visit: Visit) -> Array:
        """What each argument's dual is measured against: the usual force on its columns."""
        squared, cell = self._links.squared, self._links.cell
        by_column = visit.duals**2 @ squared
        usual = np.bincount(cell, by_column / self._root**2) / np.bincount(cell)
        return np.sqrt(
            reciprocal(squared @ reciprocal(np.maximum(by_column, _OF_CELL**2 * usual[cell] * self._root**2)))
        )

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

    def bound(self, visit: Visit) -> float:
        """On what the duals' imbalance can hide of the gap, if no column is off by more than its size."""
        unmet = (visit.rho * (visit.image - visit.chosen)) @ self._links.matrix
        return float(np.abs(unmet) @ self.sizes(visit)) / self._allowed_gap(visit)

    def distance(self, visit: Visit, may_be_flat: bool) -> float:
        """Let each function go under the duals that do balance, and solve with the curvature that shows."""
        links, size, sizes = self._links, self._links.size, self.sizes(visit)
        self.has_factored = False
        allowed, pull = _DISTANCE * self._relative * sizes, visit.rho * (visit.image - visit.chosen)
        reach = np.sqrt(links.squared @ allowed**2) + 1e-300
        held, allowed_gap = (visit.rho * visit.chosen) @ visit.chosen, self._allowed_gap(visit)
        if ROUNDING * (held - _FIRMEST * self._terms(visit)) > allowed_gap:  # The duals are mostly rounding.
            return np.inf
        blur = ROUNDING * np.sqrt(links.squared @ visit.z**2) + visit.error * np.abs(visit.chosen)
        blur *= visit.rho
        weights = np.clip((np.abs(pull) / _REACH + blur) / reach, _WEAKEST * visit.rho, visit.rho)
        weights = np.maximum.reduceat(weights, np.flatnonzero(np.diff(links.run, prepend=-1)))[links.run]
        alpha = self._blocks.levelled(weights[:size]).copy()
        point = visit.chosen + (visit.duals + pull) / weights
        is_brief = self._blocks.shares_steps() and self._disbelieved < _BRIEF_TRIES
        try:
            probe = self._blocks.prox(point[:size], alpha, TIGHTEST, is_brief)
        except (NoSolutionError, BlockError):
            return np.inf
        if not probe.error <= 0.1 * norm(alpha * probe.x):
            self._disbelieved += 1
            return np.inf
        margin = _BRIEF_MARGIN if is_brief else 1
        move = probe.x - visit.chosen[:size]
        if links.has_only_entries:  # Links only hold a block back, so there may be nothing to solve.
            alone = max(np.max(np.abs(move) / reach[:size]), np.abs(pull[:size]) @ np.abs(move) / allowed_gap)
            if margin * alone <= 1:
                return float(margin * alone)

        move = np.concatenate([move, links.prox(point[size:], weights[size:]) - visit.chosen[size:]])
        secant = np.nan_to_num(np.abs(pull / move), nan=np.inf, posinf=np.inf)
        curvature = np.clip(secant - weights, _FLAT * weights, _FIRMEST * visit.rho)
        move *= 1 + weights / curvature
        noise = blur + _BALANCED * self._relative * self._forces(visit)
        links.factor(curvature)
        self.has_factored = True
        told, whole = (
            links.solve((curvature * (visit.chosen + each - visit.image)) @ links.matrix)
            for each in (np.where(np.abs(pull) > noise, move, 0), move)
        )
        gap = np.abs(pull @ links.matrix) @ np.minimum(np.abs(whole), sizes) / allowed_gap
        distance = np.max(np.abs(visit.z + told - visit.answer) / allowed)
        return float(margin * max(min(distance, gap / _UNSEEN) if may_be_flat else distance, gap))
