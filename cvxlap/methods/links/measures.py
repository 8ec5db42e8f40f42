"""How far a visit is from optimal, by what it shows without a probe. docs/method.md explains the test.

Each result is in multiples of what `eps_rel` allows.
"""

import numpy as np

from cvxlap.arrays import Array, group_largest, norm
from cvxlap.methods.base import ROUNDING, TIGHTEST, Blocks
from cvxlap.methods.links.base import Links, Visit
from cvxlap.termination.gate import objective_size

_GAP = _VIOLATION = 0.03  # In multiples of eps_rel. By default that is a third of what is promised.
_UNSURE = 0.1  # The share by which a dual may be off, when it prices what a constraint lacks.
_CANCELLED = 1e-3  # An objective whose parts cancel is measured against this share of them.
_OF_ALL = 0.03  # A small column is measured against this share of the others.
_ZERO = 1e-3  # In a constraint, only one below this share of that is.
_VANISHED = 1e-6  # A solution of zero is measured against this share of the first iterate.
_FIRMEST = 1e4  # Times a block's known curvature, the most `rho` that a kink or a bound explains.


class Measures:
    def __init__(
        self, blocks: Blocks, links: Links, stiffness: Array, relative: float, constant: float
    ) -> None:
        self._constant = constant
        self._links, self._root, self._relative = links, np.sqrt(stiffness), relative
        self._bounded, self._curvature = np.flatnonzero(links.is_bounded), blocks.curvature()
        self.gates_gap = np.inf
        """What the gate allows, unless it takes the objective for zero. A far start makes any seem so."""
        self.start = self.peak = 0.0
        """The sizes of the objective and of `x` at the first visit, or that of a run which this resumes."""

    def begin_at(self, visit: Visit) -> None:
        """The first visit gives a scale to an objective or a solution that vanishes."""
        entries = self._links.matrix.indices[: self._links.size]
        reach = (np.abs(visit.chosen) + np.abs(visit.duals) / visit.rho)[: len(entries)]
        # The links' cost is no guide: a stiff one can dwarf all else until the blocks agree.
        start = abs(np.nan_to_num(visit.blocks_objective)) + np.abs(visit.duals) @ np.abs(visit.chosen)
        if not visit.objective:  # There may be only constraints, which any scale suits.
            start += _FIRMEST * (visit.rho * visit.chosen) @ visit.chosen + visit.duals**2 @ (1 / visit.rho)
        self.start, self.peak = max(self.start, start), max(self.peak, _rms(reach * self._root[entries]))

    def allowed_gap(self, visit: Visit) -> float:
        parts = objective_size(visit.blocks_objective, self._constant) + abs(
            visit.objective - visit.blocks_objective
        )
        size = max(objective_size(visit.objective, self._constant), _CANCELLED * parts)
        work = float(np.abs(visit.duals) @ np.abs(visit.chosen))
        # A block may not know its value.
        own = _GAP * self._relative * (work if np.isnan(size) else size) + self._rounding(visit, work)
        return float(np.fmin(own, self.gates_gap))

    def _rounding(self, visit: Visit, work: float) -> float:
        """What is left to measure against where the objective vanishes."""
        value, terms = abs(visit.objective), self._terms(visit)
        vanished = self.start * (value <= ROUNDING * self.start) + terms * (value <= TIGHTEST**2 * terms)
        return ROUNDING * (work + vanished) + TIGHTEST**2 * terms + 1e-300

    def _terms(self, visit: Visit) -> float:
        """The size of the blocks' objective before its terms cancel."""
        return float(self._curvature @ visit.chosen[: self._links.size] ** 2)

    def _own_and_floor(self, visit: Visit) -> tuple[Array, Array]:
        """Each column's largest kin, and a size from all others. Stiffness shows those in other units."""
        groups, z, entries = self._links.groups, visit.answer, self._links.matrix.indices[: self._links.size]
        floor = _OF_ALL * np.minimum(_rms((z * self._root)[entries]) / self._root, _rms(z[entries]))
        peak = np.fmax(self.peak, np.sqrt(abs(visit.objective) / len(entries)))
        return group_largest(groups, z), floor + _VANISHED * peak / self._root + 1e-150

    def sizes(self, visit: Visit) -> Array:
        """What each column is measured against."""
        return np.maximum(*self._own_and_floor(visit))

    def gap(self, visit: Visit) -> float:
        """Between the objective and the Lagrangian, which is a lower bound once the duals balance."""
        links, apart = self._links, visit.image - visit.chosen
        at_answer = links.value(visit.answer, visit.reached[links.size :])
        lagrangian = links.value(visit.z, visit.chosen[links.size :]) + visit.duals @ apart
        unsure = _UNSURE * np.abs(visit.duals[self._bounded]) @ np.abs(apart[self._bounded])
        allowed = self.allowed_gap(visit)
        if abs(visit.objective) < _VANISHED * self.start:  # Then the rounding on kinks counts.
            rows, blur = visit.chosen[links.size :], self.row_rounding(visit)[links.size :]
            allowed += abs(links.value(visit.z, rows + blur) - links.value(visit.z, rows))
        return float(abs(at_answer - lagrangian) + unsure) / allowed

    def row_rounding(self, visit: Visit) -> Array:
        return ROUNDING * np.sqrt(self._links.squared @ visit.z**2)

    def violation(self, visit: Visit) -> float:
        links, bounded = self._links, self._bounded
        if not len(bounded):
            return 0.0
        own, floor = self._own_and_floor(visit)
        sizes = np.sqrt(links.squared @ np.where(own > _ZERO * floor, own, floor) ** 2)
        sizes = np.maximum.reduceat(sizes + np.abs(links.offset), links.firsts)[links.run[bounded]]
        shares = np.abs(visit.reached - visit.chosen)[bounded] / (sizes + 1e-300)
        worst = np.max(np.append(shares, links.limit_excess(visit.reached)))
        return float(worst) / (_VIOLATION * self._relative)

    def bound(self, visit: Visit) -> float:
        """On what the duals' imbalance can hide of the gap, if no column is off by more than its size."""
        return float(self.imbalance(visit) @ self.sizes(visit)) / self.allowed_gap(visit)

    def imbalance(self, visit: Visit) -> Array:
        """On each column, beyond rounding. An equality takes any dual, so it gets the one that balances."""
        links = self._links
        rounding = np.sqrt((visit.rho * self.row_rounding(visit) * ~links.is_equality) ** 2 @ links.squared)
        duals = visit.duals + links.is_equality * visit.rho * (visit.image - visit.chosen)
        return np.maximum(np.abs(links.unmet(visit.z, duals)) - rounding, 0)

    def blur(self, visit: Visit, error: float = 0.0) -> float:
        """What the duals' own errors can hide of it, where `rho` is far above the blocks' curvature."""
        held = float((visit.rho * visit.chosen) @ visit.chosen) - _FIRMEST * self._terms(visit)
        return (ROUNDING + error) * held / self.allowed_gap(visit)

    def misstatement(self, visit: Visit, subgradient: Array) -> float:
        """The same, as far as the blocks' true subgradient shows those errors."""
        at = np.flatnonzero(visit.rho[: self._links.size] > _FIRMEST * self._curvature)
        hidden = np.abs(subgradient[at] - visit.duals[at]) @ np.abs(visit.chosen[at])
        return float(hidden) / self.allowed_gap(visit)


def _rms(values: Array) -> float:
    return norm(values) / len(values) ** 0.5
