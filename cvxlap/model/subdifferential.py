"""The subdifferentials of convex piecewise linear functions of single coordinates."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cvxlap.arrays import Array, totals

Subset = Array | slice


@dataclass(frozen=True, eq=False)
class Subdifferential:
    """One function for each slot of a (nodes, slots) array.

    Along its first axis `breakpoints` runs `-inf, knot, slope, knot, ..., knot, inf`, padded with `inf`.
    The outer knots are the bounds. A coordinate's `state` is its place there: odd on a knot, even on a
    segment. The breakpoints beside it limit what is left free: the subgradient or the value.
    """

    breakpoints: Array

    @cached_property
    def _slots(self) -> Array:
        return np.arange(self.breakpoints[0].size).reshape(self.breakpoints.shape[1:])

    @cached_property
    def is_flat(self) -> bool:
        """There is no bound and no kink."""
        return (
            len(self.breakpoints) == 5
            and bool(np.isinf(self.breakpoints[1::2]).all())
            and not self.breakpoints[2].any()
        )

    @cached_property
    def _is_bounded(self) -> tuple[bool, bool]:
        return bool(np.isfinite(self.breakpoints[1]).any()), bool(np.isfinite(self.breakpoints[-2]).any())

    @cached_property
    def _is_sloped(self) -> list[bool]:
        return [bool(slope.any()) for slope in self.breakpoints[2:-1:2]]

    def states(self, w: Array, nodes: Subset = slice(None)) -> Array:
        below, above = self._is_bounded
        state = np.full(w.shape, 0 if below else 2, np.int8)
        for knot in self.breakpoints[1 if below else 3 : None if above else -2 : 2]:
            state += (w > knot[nodes]).view(np.int8)
            state += (w >= knot[nodes]).view(np.int8)
        return state

    def around(self, state: Array, nodes: Subset = slice(None)) -> tuple[Array, Array, Array]:
        """The breakpoints just below, at and just above each state."""
        step = self._slots.size
        flat, below = self.breakpoints.ravel(), np.multiply(state - 1, step, dtype=np.intp)
        below += self._slots[nodes]
        return flat.take(below), flat[step:].take(below), flat[2 * step :].take(below)

    def prox(
        self,
        v: Array,
        curvature: Array | float,
        nodes: Subset | int = slice(None),
        then: Callable[[Array], None] | None = None,
    ) -> Array:
        """Minimize `g(w) + curvature * (w - v)**2 / 2` in every slot.

        To add another function of each slot, give `then`, which overwrites its argument with that one's prox.
        """
        (below, above), slopes = self._is_bounded, self.breakpoints[2:-1:2]
        w = self.breakpoints[1][nodes]
        for level, (slope, knot) in enumerate(zip(slopes, self.breakpoints[3::2], strict=True)):
            reach = v - slope[nodes] / curvature if self._is_sloped[level] else v.copy()
            if then is not None:
                then(reach)
            if above or level < len(slopes) - 1:
                np.minimum(reach, knot[nodes], out=reach)
            w = np.maximum(w, reach, out=reach) if below or level else reach
        return w

    def residual_from(self, w: Array, dual: Array) -> Array:
        """How far `dual` is from being a subgradient at `w`."""
        if self.is_flat:
            return np.abs(dual)
        # On a knot these are the slopes on either side, and on a segment its own slope twice.
        state, step, flat = self.states(w), self._slots.size, self.breakpoints.ravel()
        left, right = (
            np.multiply(side & ~1, step, dtype=np.intp) + self._slots for side in (state, state + 1)
        )
        return np.maximum(np.maximum(flat.take(left) - dual, dual - flat.take(right)), 0)

    def slots(self, which: slice) -> "Subdifferential":
        breakpoints = self.breakpoints[:, :, which]
        while len(breakpoints) > 5 and np.all(
            breakpoints[-3] == np.inf
        ):  # Only other slots have that many knots.
            breakpoints = breakpoints[:-2]
        return Subdifferential(np.ascontiguousarray(breakpoints))


def build_breakpoints(lower: Array, upper: Array, kinks: tuple[Array, Array, Array, Array]) -> Array:
    """The ladders of flat slots, from bounds and each kink's slot, knot, and slopes on either side."""
    slot, knot, left, right = kinks
    first_slope = totals(slot, np.where(knot <= lower[slot], right, left), len(lower))
    inside = np.flatnonzero((knot > lower[slot]) & (knot < upper[slot]))
    slot, knot, jump = slot[inside], knot[inside], (right - left)[inside]
    if np.any(slot[1:] <= slot[:-1]):
        order = np.lexsort((knot, slot))
        slot, knot, jump = slot[order], knot[order], jump[order]
    distinct = np.ones(len(slot), bool)
    distinct[1:] = (np.diff(slot) != 0) | (np.diff(knot) != 0)
    slot, knot, jump = slot[distinct], knot[distinct], np.bincount(np.cumsum(distinct) - 1, jump)
    counts = np.bincount(slot, minlength=len(lower))
    depth = counts.max(initial=0)
    rank = np.arange(len(slot)) - (np.cumsum(counts) - counts)[slot]

    breakpoints = np.full((2 * depth + 5, len(lower)), np.inf)
    breakpoints[0], breakpoints[1] = -np.inf, lower
    breakpoints[2] = np.where(lower < upper, first_slope, np.inf)
    for level in range(depth):
        here = rank == level
        breakpoints[2 * level + 3, slot[here]] = knot[here]
        breakpoints[2 * level + 4, slot[here]] = breakpoints[2 * level + 2, slot[here]] + jump[here]
    breakpoints[2 * counts + 3, np.arange(len(lower))] = np.where(lower < upper, upper, np.inf)
    return breakpoints
