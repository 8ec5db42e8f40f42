"""Lets the blocks and the links go under duals that do balance, to see how far the solution still is."""

from contextlib import suppress

import numpy as np

from cvxlap.arrays import Array, group_rms, norm
from cvxlap.errors import BlockError, NoSolutionError
from cvxlap.methods.base import TIGHTEST, Blocks
from cvxlap.methods.hidden import strays
from cvxlap.methods.links.base import Links, Visit
from cvxlap.methods.links.measures import Measures
from cvxlap.stiffness import are_hidden, reciprocal
from cvxlap.termination.gate import DISTANCE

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


class Probe:
    def __init__(self, blocks: Blocks, links: Links, measures: Measures, relative: float) -> None:
        self._blocks, self._links, self._measures, self._relative = blocks, links, measures, relative
        self._picks = links.matrix[: links.size]
        self._copies = np.bincount(self._picks.indices)
        self._markers: list[tuple[int, Array]] = []
        self._latest: list[Array] = []
        """The answers of the last two iterations."""
        self._iteration = self._disbelieved = 0
        self.has_factored = False
        """The last one has left the links with a factor of its own."""

    def follow(self, visit: Visit, iteration: int) -> None:
        self._iteration, self._latest = iteration, [*self._latest[-1:], visit.answer]
        if not self._markers or iteration >= _MARKER_GROWTH * self._markers[-1][0]:
            self._markers = [*self._markers[-_MARKERS:], (iteration, visit.answer)]

    def strays(self, visit: Visit) -> bool:
        """Whether an entry hangs on edges that are lost in its block's rounding."""
        size, picks = self._links.size, abs(self._picks)
        is_hidden = are_hidden(picks @ self._links.curvature, self._blocks.curvature())
        if not is_hidden.any():
            return False
        x, weights, sizes = (
            visit.chosen[:size],
            _WEAKEST * visit.rho[:size],
            picks @ self._measures.sizes(visit),
        )
        return strays(self._blocks, x, visit.duals[:size], weights, is_hidden * sizes)

    def excess(self, visit: Visit, may_be_flat: bool) -> float:
        """The larger of the distance and the gap, in multiples of what `eps_rel` allows."""
        links, size, measures, self.has_factored = self._links, self._links.size, self._measures, False
        sizes, allowed_gap = measures.sizes(visit), measures.allowed_gap(visit)
        allowed, pull = DISTANCE * self._relative * sizes, visit.rho * (visit.image - visit.chosen)
        reach, unmet = np.sqrt(links.squared @ allowed**2) + 1e-300, -links.unmet(visit.z, visit.duals)
        blur = visit.rho * (measures.row_rounding(visit) + visit.error * np.abs(visit.chosen))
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
            if margin * alone <= 1:  # A kink's dual may still be on its way, and take entries along.
                drift = 0 if may_be_flat else np.max(np.abs(visit.answer - self._latest[0]) / allowed)
                return float(max(margin * alone, drift / _OUTLYING))

        weights = np.maximum.reduceat(weighed(pull, slice(None)), links.firsts)[links.run]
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
        gap = measures.imbalance(visit) @ np.minimum(np.abs(whole), sizes) / allowed_gap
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
        shares, groups = np.abs(way) / allowed, self._links.groups
        if self._iteration < _LEAST_HISTORY:
            return float(shares.max())
        usual = group_rms(groups, shares)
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
