"""The distance to the solution, as the length of a Newton step whose curvature a probe has measured.

The probe is a prox of every function, under the stationary duals `y + c` and small weights `w`:

    u' = prox_w(u + (y + c) / w),   H = |c / (u' - u)| - w

The step `dz` then solves `(P + K'HK) dz = K'H (u + c / H - K z - b)`. It reads only an iterate, so it holds
for MM and for both forms of the splitting.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array, absolute_dot, norm
from cvxlap.methods.stopping.kinks import Kinks
from cvxlap.methods.stopping.measures import Measures
from cvxlap.methods.sweeps import ROUNDING, Iterate, Model, Sweeps
from cvxlap.stiffness import are_hidden
from cvxlap.termination.gate import DISTANCE

# The oldest marker is from about two thirds of the run, and an earlier one says nothing yet.
_MARKER_GROWTH, _MARKERS, _LEAST_HISTORY = 1.15, 2, 10
_OUTLYING = 3  # Times the usual distance among its like. The allowance has the same margin.
_REACH = 100  # The probe lets a row go this many times as far as is allowed.
_WEAKEST, _FLAT = 1e-12, 1e-3  # Its least weight, over rho, and the least curvature, over that weight.
_TRUSTED = 0.1  # A probe with a larger relative error shows nothing.
_BRIEF_MARGIN = 20  # A brief probe makes blocks seem stiffer than they are.
_BRIEF_TRIES = 2  # After so many that have not found where the blocks go, the probe is exact.
_MOST_PROBES = 4  # If entries still leave their kinks after so many, the test is not passed.
_RESOLVED = 1e-10  # A relative distance below this adds nothing to the gain, however steep the block is.
_STRAYED = 1e-3  # Displaced by its size, an entry that its block does hold comes back to within this share.


class Estimate(NamedTuple):
    """What is still to go, in multiples of what `eps_rel` allows."""

    distance: float
    """Of the column that is furthest off."""
    gain: float
    may_be_flat: bool = False
    """The step stretches no edge, as from one solution to another."""
    drift: Array | None = None
    """Where kinks leave it unsure: a move that stretches no edge, and is worth a line search."""

    @property
    def worst(self) -> float:
        return max(self.distance, self.gain)


UNKNOWN = Estimate(np.inf, np.inf)


class History:
    """How a run's probes have fared, and under links where it has lately been."""

    def __init__(self) -> None:
        self.markers: list[tuple[int, Array]] = []
        self.latest: list[Array] = []
        """The answers of the last two iterations."""
        self.iteration = self.disbelieved = 0

    def follow(self, iterate: Iterate, iteration: int) -> None:
        self.iteration, self.latest = iteration, [*self.latest[-1:], iterate.answer]
        if not self.markers or iteration >= _MARKER_GROWTH * self.markers[-1][0]:
            self.markers = [*self.markers[-_MARKERS:], (iteration, iterate.answer)]


class Distance:
    def __init__(
        self, model: Model, iterate: Iterate, measures: Measures, history: History, is_shared: bool
    ) -> None:
        self._model, self._ties, self._iterate = model, model.ties, iterate
        self._measures, self._history, self._sizes = measures, history, measures.sizes
        may_be_exact = iterate.is_small or not model.graph  # Under a graph, exact sweeps follow a stall.
        self._is_brief = is_shared and (history.disbelieved < _BRIEF_TRIES or not may_be_exact)
        self._margin = _BRIEF_MARGIN if self._is_brief else 1

    @property
    def _allowed(self) -> Array:
        return DISTANCE * self._measures.relative * self._sizes

    @cached_property
    def _noise(self) -> Array:
        """How far off each dual may be."""
        iterate = self._iterate
        return iterate.rho * (self._measures.row_rounding() + iterate.relative_error * np.abs(iterate.u))

    def strays(self) -> Sweeps[bool]:
        """Where rounding in a block hides an entry's edges, the block alone must bring it back."""
        blocks, ties, iterate, size = self._model.blocks, self._ties, self._iterate, self._ties.size
        is_hidden = are_hidden(ties.edge_weights(), blocks.curvature())
        if not is_hidden.any():
            return False
        x, displacement = iterate.u[:size], is_hidden * self._sizes[ties.entry_columns]
        weights = blocks.largest_by_node(
            np.maximum(_WEAKEST * iterate.rho[:size], ROUNDING * blocks.curvature())
        )
        probe = yield from self._model.probe(x + displacement + iterate.y[:size] / weights, weights)
        return probe is None or bool(np.any((np.abs(probe.x - x) > _STRAYED * displacement) & is_hidden))

    def estimate(self) -> Sweeps[Estimate]:
        """An entry on a kink holds its neighbours, but may leave it under the duals that the step predicts.

        So under a graph the probe is repeated with those, until none does.
        """
        graph, iterate = self._model.graph, self._iterate
        if not graph and self._ties.has_only_entries and (alone := (yield from self._of_blocks_alone())):
            return alone
        correction, before = iterate.correction, None
        for _ in range(_MOST_PROBES):
            found, kinks = yield from self._newton_step(correction)
            if kinks is None or found.worst > 1 or not kinks.may_be_left(before):
                return found._replace(drift=kinks.drift if kinks and (before or found.worst > 1) else None)
            correction, before = kinks.correction, kinks
        return found._replace(distance=np.inf, drift=before.drift if before else None)

    def _of_blocks_alone(self) -> Sweeps[Estimate | None]:
        """Links only hold a block back. If none goes far without them, there is nothing to factor."""
        ties, iterate = self._ties, self._iterate
        change = ties.on_entries(ties.dual_residual(iterate.z, iterate.y), iterate.correction[: ties.size])
        if (move := (yield from self._let_go(change, self._weights(change)))) is None:
            return UNKNOWN
        gain = absolute_dot(change, move) / self._measures.allowed_gap
        found = Estimate(
            self._margin * self._furthest(np.abs(ties.on_columns(move))), self._margin * gain, True
        )
        # A kink's dual may still be changing, and take entries along.
        moved = np.max(np.abs(iterate.answer - self._history.latest[0]) / self._allowed) / _OUTLYING
        return found._replace(distance=max(found.distance, moved)) if found.worst <= 1 else None

    def _newton_step(self, correction: Array) -> Sweeps[tuple[Estimate, Kinks | None]]:
        ties, graph, iterate, noise = self._ties, self._model.graph, self._iterate, self._noise
        weights = ties.by_run(self._weights(correction))
        if (move := (yield from self._let_go(correction, weights))) is None:
            return UNKNOWN, None
        curvature = self._secant(correction, move, weights)
        move *= 1 + weights / curvature
        del weights
        if graph and not graph.curvature.all():  # Only the probe shows such entries' units.
            seen = np.nan_to_num(graph.largest(np.abs(correction)) / graph.largest(np.abs(move)), posinf=0)
            self._sizes = self._measures.sizes_for(np.sqrt(np.maximum(seen, graph.largest(graph.curvature))))
        # Errors in the duals that cannot hide the gap are taken for zero. Larger ones add to the distance.
        is_noisy = self._measures.dual_errors > 1
        is_reach_known = is_noisy and ties.has_only_entries
        reach = ties.largest(np.abs(ties.on_columns(move[: ties.size]))) if is_reach_known else np.inf
        move = move if is_noisy else np.where(np.abs(correction) > noise, move, 0)
        rhs = ties.gathered(curvature * (move - iterate.primal_residual))
        del move  # A run's memory peaks here.
        rhs -= ties.dual_residual(iterate.z, iterate.y + correction)
        if graph:  # Neighbours only hold a block back, so if none goes far alone, there is nothing to solve.
            alone = self._judged(
                np.abs(rhs / curvature + iterate.primal_residual), iterate.primal_residual, curvature
            )
            if alone.worst <= 1:
                return alone, None
        solve = ties.inverse(curvature, self._allowed)
        dz = solve(rhs)
        del rhs
        step = iterate.z + dz - iterate.answer
        length = np.abs(step)
        if is_noisy:
            length += np.minimum(np.abs(solve(ties.column_sizes(noise))), reach)
        del solve
        found = self._judged(length, step, curvature)
        del length, step
        if not graph:
            return found, None
        return found, Kinks(
            graph, iterate, correction, curvature, dz, self._allowed, self._measures.allowed_gap
        )

    def _judged(self, length: Array, step: Array, curvature: Array) -> Estimate:
        """If each column has this `length` to go, by this `step`."""
        graph, sizes, measures = self._model.graph, self._sizes, self._measures
        if graph:
            beyond = np.maximum(length - _RESOLVED * sizes, 0)
            gain = float((curvature * beyond) @ np.minimum(beyond, sizes)) / 2
            gain += graph.value(step, step) if np.any(np.abs(step) > ROUNDING * 10 * sizes) else 0
            is_level = bool(
                np.all(graph.largest(step) + graph.largest(-step) <= 2 * _OUTLYING * self._allowed)
            )
        else:
            gain, is_level = float(measures.dual_residual @ np.minimum(length, sizes)), True
        return Estimate(
            self._margin * self._furthest(length), self._margin * gain / measures.allowed_gap, is_level
        )

    def _furthest(self, length: Array) -> float:
        """A few among many like are overestimated by far, so their recent moves judge those."""
        allowed, history = self._allowed, self._history
        shares = length / allowed
        if history.iteration < _LEAST_HISTORY:
            return float(shares.max())
        usual = np.sqrt(self._ties.mean(shares**2))
        moved = np.abs(self._iterate.answer - history.markers[0][1]) / allowed
        return float(np.minimum(shares, np.maximum(_OUTLYING * usual, moved / _OUTLYING)).max())

    def _weights(self, change: Array) -> Array:
        """For so many of the rows as this change in their duals has."""
        at, rho = slice(len(change)), self._iterate.rho[: len(change)]
        weights = (np.abs(change) / _REACH + self._noise[at]) / (
            self._ties.row_sizes(self._allowed)[at] + 1e-300
        )
        return weights.clip(_WEAKEST * rho, rho)

    def _let_go(self, change: Array, weights: Array) -> Sweeps[Array | None]:
        """How far those rows move, if the blocks can tell. It raises the weights, in place, as they need."""
        ties, u, size = self._ties, self._iterate.u, self._ties.size
        alpha = self._model.blocks.largest_by_node(weights[:size]).copy()
        v = u[: len(change)] + (self._iterate.y[: len(change)] + change) / weights
        probe = yield from self._model.probe(v[:size], alpha, self._is_brief)
        if probe is None or not probe.error <= _TRUSTED * norm(alpha * probe.x):
            self._history.disbelieved += 1
            return None
        v[:size] = probe.x
        for chunk, span in enumerate(ties.spans):
            if size <= span.start < len(change):
                v[span] = ties.prox(chunk, v[span], weights[span])
        return np.subtract(v, u[: len(change)], out=v)

    def _secant(self, change: Array, move: Array, weights: Array) -> Array:
        """A dual against a constraint, such as a budget, does no work and says nothing of the curvature."""
        total = self._ties.sum_by_function
        work = np.abs(total((change - weights * move) * move)) + total(self._noise * np.abs(move))
        secant = np.nan_to_num(np.fmin(np.abs(change / move) - weights, work / move**2), nan=np.inf)
        return self._ties.factorable(np.maximum(secant, _FLAT * weights), self._iterate.rho)
