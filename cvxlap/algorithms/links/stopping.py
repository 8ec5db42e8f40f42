"""The stopping test with links. docs/method.md explains it.

Each of its results is what is still to go, in multiples of what `eps_rel` allows.
"""

from contextlib import suppress

import numpy as np

from cvxlap.algorithms.base import ROUNDING, TIGHTEST, Blocks
from cvxlap.algorithms.links.base import Links, Visit
from cvxlap.arrays import Array, norm
from cvxlap.errors import BlockError, NoSolutionError
from cvxlap.stiffness import reciprocal

# What the test allows, in multiples of eps_rel. By default each is a third of what is promised.
_DISTANCE, _GAP, _VIOLATION = 30, 0.03, 0.03
_UNSURE = 0.1  # The share by which a dual may be off, when it prices what a constraint lacks.
_CANCELLED = 1e-3  # An objective whose parts cancel is measured against this share of them.
_OF_ALL = 0.03  # A small column is measured against this share of the others.
_ZERO = 1e-3  # In a constraint, only one below this share of that is.
_VANISHED = 1e-6  # A solution of zero is measured against this share of the first iterate.
# The oldest marker is from about two thirds of the run, and an earlier one says nothing yet.
_MARKER_GROWTH, _MARKERS, _LEAST_HISTORY = 1.15, 2, 10
_OUTLYING = 3  # Times the usual distance among its kin. The allowance has the same margin.
_REACH = 100  # The probe lets an argument go this many times as far as is allowed.
_WEAKEST, _FLAT, _FIRMEST = 1e-12, 1e-3, 1e4  # Bounds on its weights and on the curvature that it finds.
_RIGID = 1e6  # Times what its columns resist with. A firmer row would drown them in the factor's damping.
_TRUSTED = 0.1  # A probe with a larger relative error shows nothing.
UNSEEN = 1e-2  # A way that gains less than this share of the allowed gap may lead along a flat.
_BRIEF_MARGIN = 20  # A brief probe makes blocks seem firmer than they are.
_BRIEF_TRIES = 2  # After so many that have not found where the blocks go, the probe is exact.


class Test:
    def __init__(self, blocks: Blocks, links: Links, stiffness: Array, relative: float) -> None:
        self._blocks, self._links, self._root, self._relative = blocks, links, np.sqrt(stiffness), relative
        self._bounded = np.flatnonzero(links.is_bounded)
        self._picks = links.matrix[: links.size]
        self._copies = np.bincount(self._picks.indices)
        self._markers: list[tuple[int, Array]] = []
        self._iteration = 0
        self._firsts = np.flatnonzero(np.diff(links.run, prepend=-1))
        self._peak, self._start, self._disbelieved = 0.0, 0.0, 0
        self._curvature = blocks.curvature()
        self.has_factored = False
        """The last probe has left the links with a factor of its own."""

    def follow(self, visit: Visit, iteration: int) -> None:
        """Call this once an iteration."""
        if iteration == 1:  # It gives a scale to an objective or a solution that vanishes.
            entries = self._links.matrix.indices[: self._links.size]
            reach = (np.abs(visit.chosen) + np.abs(visit.duals) / visit.rho)[: len(entries)]
            self._start = abs(np.nan_to_num(visit.objective))
            self._peak = _rms(reach * self._root[entries])
        self._iteration = iteration
        if not self._markers or iteration >= _MARKER_GROWTH * self._markers[-1][0]:
            self._markers = [*self._markers[-_MARKERS:], (iteration, visit.answer)]

    def _allowed_gap(self, visit: Visit) -> float:
        parts = abs(visit.blocks_objective) + abs(visit.objective - visit.blocks_objective)
        size = max(abs(visit.objective), _CANCELLED * parts)
        work = float(np.abs(visit.duals) @ np.abs(visit.chosen))
        # A block may not know its value.
        return _GAP * self._relative * (work if np.isnan(size) else size) + self._rounding(visit, work)

    def _rounding(self, visit: Visit, work: float) -> float:
        """What is left to measure against where the objective vanishes."""
        start = self._start if abs(visit.objective) <= ROUNDING * self._start else 0
        return ROUNDING * (work + start) + TIGHTEST**2 * self._terms(visit) + 1e-300

    def _terms(self, visit: Visit) -> float:
        """The size of the blocks' objective before its terms cancel."""
        return float(self._curvature @ visit.chosen[: self._links.size] ** 2)

    def _own_and_floor(self, visit: Visit) -> tuple[Array, Array]:
        """Each column's largest kin, and a size from all others. Stiffness shows those in other units."""
        kin, z, entries = self._links.kin, visit.answer, self._links.matrix.indices[: self._links.size]
        largest = np.zeros(kin.max() + 1)
        np.maximum.at(largest, kin, np.abs(z))
        floor = _OF_ALL * np.minimum(_rms((z * self._root)[entries]) / self._root, _rms(z[entries]))
        peak = np.fmax(self._peak, np.sqrt(abs(visit.objective) / len(entries)))
        return largest[kin], floor + _VANISHED * peak / self._root + 1e-150

    def sizes(self, visit: Visit) -> Array:
        """What each column is measured against."""
        return np.maximum(*self._own_and_floor(visit))

    def gap(self, visit: Visit) -> float:
        """Between the objective and the Lagrangian, which is a lower bound once the duals balance."""
        links, apart = self._links, visit.image - visit.chosen
        at_answer = links.value(visit.answer, visit.reached[links.size :])
        lagrangian = links.value(visit.z, visit.chosen[links.size :]) + visit.duals @ apart
        unsure = _UNSURE * np.abs(visit.duals[self._bounded]) @ np.abs(apart[self._bounded])
        allowed = self._allowed_gap(visit)
        if (
            abs(visit.objective) < _VANISHED * self._start
        ):  # What rounding adds on the links' kinks counts then.
            rows, blur = visit.chosen[links.size :], self._row_rounding(visit)[links.size :]
            allowed += abs(links.value(visit.z, rows + blur) - links.value(visit.z, rows))
        return float(abs(at_answer - lagrangian) + unsure) / allowed

    def _row_rounding(self, visit: Visit) -> Array:
        return ROUNDING * np.sqrt(self._links.squared @ visit.z**2)

    def violation(self, visit: Visit) -> float:
        links, bounded = self._links, self._bounded
        if not len(bounded):
            return 0.0
        own, floor = self._own_and_floor(visit)
        sizes = np.sqrt(links.squared @ np.where(own > _ZERO * floor, own, floor) ** 2)
        sizes = np.maximum.reduceat(sizes + np.abs(links.offset), self._firsts)[links.run[bounded]]
        shares = np.abs(visit.reached - visit.chosen)[bounded] / (sizes + 1e-300)
        worst = np.max(np.append(shares, links.limit_excess(visit.reached)))
        return float(worst) / (_VIOLATION * self._relative)

    def bound(self, visit: Visit) -> float:
        """On what the duals' imbalance can hide of the gap, if no column is off by more than its size."""
        unmet = self._links.unmet(visit.z, visit.duals)
        return float(np.abs(unmet) @ self.sizes(visit)) / self._allowed_gap(visit)

    def distance(self, visit: Visit, may_be_flat: bool) -> float:
        """Let the functions go under duals that do balance, and see how far the solution still is."""
        self.has_factored = False
        links, size, sizes = self._links, self._links.size, self.sizes(visit)
        held, allowed_gap = (visit.rho * visit.chosen) @ visit.chosen, self._allowed_gap(visit)
        if ROUNDING * (held - _FIRMEST * self._terms(visit)) > allowed_gap:  # The duals are mostly rounding.
            return np.inf
        allowed, pull = _DISTANCE * self._relative * sizes, visit.rho * (visit.image - visit.chosen)
        reach, unmet = np.sqrt(links.squared @ allowed**2) + 1e-300, -links.unmet(visit.z, visit.duals)
        blur = visit.rho * (self._row_rounding(visit) + visit.error * np.abs(visit.chosen))
        margin = _BRIEF_MARGIN if self._is_brief else 1

        def weighed(force: Array, at: slice) -> Array:
            weights = (np.abs(force) / _REACH + blur[at]) / reach[at]
            return weights.clip(_WEAKEST * visit.rho[at], visit.rho[at])

        if links.has_only_entries:  # Links only hold a block back, so there may be nothing to solve.
            on_blocks = self._onto_entries(unmet, pull[:size])
            move = self._let_go(visit, on_blocks, weighed(on_blocks, slice(size)))
            if move is None:
                return np.inf
            alone = max(
                self._furthest(visit, move @ self._picks / self._copies, allowed),
                np.abs(on_blocks) @ np.abs(move) / allowed_gap,
            )
            if margin * alone <= 1:
                return float(margin * alone)

        weights = np.maximum.reduceat(weighed(pull, slice(None)), self._firsts)[links.run]
        if (move := self._let_go(visit, pull[:size], weights[:size])) is None:
            return np.inf
        point = visit.chosen + (visit.duals + pull) / weights
        move = np.concatenate([move, links.prox(point[size:], weights[size:]) - visit.chosen[size:]])
        curvature = self._secant(pull, move, weights, blur).clip(_FLAT * weights, _FIRMEST * visit.rho)
        give = links.squared @ reciprocal(curvature[:size] @ abs(self._picks))
        curvature[size:] = np.minimum(curvature, _RIGID / give)[size:]
        move *= 1 + weights / curvature
        links.factor(curvature)
        self.has_factored = True
        left = unmet - pull @ links.matrix  # Where nothing holds a column, no solve can balance it.
        told, whole = (
            links.solve(left + (curvature * (visit.chosen + each - visit.image)) @ links.matrix)
            for each in (np.where(np.abs(pull) > blur, move, 0), move)
        )
        gap = np.abs(unmet) @ np.minimum(np.abs(whole), sizes) / allowed_gap
        distance = self._furthest(visit, visit.z + told - visit.answer, allowed)
        return float(margin * max(min(distance, gap / UNSEEN) if may_be_flat else distance, gap))

    @property
    def _is_brief(self) -> bool:
        return self._blocks.shares_steps() and self._disbelieved < _BRIEF_TRIES

    def _onto_entries(self, unmet: Array, own: Array) -> Array:
        """Pulls on `x` alone that balance all the columns. Copies share what the rows leave."""
        return own + self._picks @ ((unmet - own @ self._picks) / self._copies)

    def _furthest(self, visit: Visit, way: Array, allowed: Array) -> float:
        """A few among many kin are overestimated by far, so they are judged by how they have lately moved."""
        shares, kin = np.abs(way) / allowed, self._links.kin
        if self._iteration < _LEAST_HISTORY:
            return float(shares.max())
        usual = np.sqrt(np.bincount(kin, shares**2) / np.bincount(kin))[kin]
        moved = np.abs(visit.answer - self._markers[0][1]) / allowed
        return float(np.minimum(shares, np.maximum(_OUTLYING * usual, moved / _OUTLYING)).max())

    def _let_go(self, visit: Visit, pull: Array, weights: Array) -> Array | None:
        """How far the blocks move, if they can tell. It levels the weights in place."""
        size, alpha = self._links.size, self._blocks.levelled(weights).copy()
        x = visit.chosen[:size]
        with suppress(NoSolutionError, BlockError):
            probe = self._blocks.prox(
                x + (visit.duals[:size] + pull) / alpha, alpha, TIGHTEST, self._is_brief
            )
            if probe.error <= _TRUSTED * norm(alpha * probe.x):
                return probe.x - x
        self._disbelieved += 1
        return None

    def _secant(self, pull: Array, move: Array, weights: Array, blur: Array) -> Array:
        """A pull against a constraint, such as a budget, does no work and says nothing of the curvature."""
        owners = self._blocks.owners()
        together = np.concatenate([owners, owners.max() + 1 + self._links.run[len(owners) :]])
        work = np.abs(np.bincount(together, (pull - weights * move) * move))
        work += np.bincount(together, blur * np.abs(move))
        return np.nan_to_num(np.fmin(np.abs(pull / move) - weights, work[together] / move**2), nan=np.inf)


def _rms(values: Array) -> float:
    return norm(values) / len(values) ** 0.5
