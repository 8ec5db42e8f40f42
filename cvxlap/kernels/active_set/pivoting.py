"""Block principal pivoting (Judice and Pires) on a batch of small optimality systems."""

from typing import NamedTuple, Protocol

import numpy as np

from cvxlap.arrays import Array
from cvxlap.interruption import check_time
from cvxlap.model.subdifferential import Subdifferential, Subset

_PATIENCE = 3


class LinearSystem(Protocol):
    """One square matrix `K` a node, whose symmetric part is positive definite."""

    def multiply(self, w: Array, nodes: Subset) -> Array: ...

    def solve(self, rhs: Array, free: Array, nodes: Subset) -> Array:
        """Solve with the rows and columns marked `free`; the other slots, zero in `rhs`, stay zero."""


class Linearization:
    """The condition `0 in residual + K (u - w) + stairs'(u)`, met once within `noise`."""

    def __init__(self, subdifferential: Subdifferential, w: Array, residual: Array, noise: Array) -> None:
        self.subdifferential, self.w, self.residual, self.noise = subdifferential, w, residual, noise


class Step(NamedTuple):
    end: Array
    move: Array
    """`end - w`, but without its rounding, which weak curvature elsewhere would magnify."""
    unsettled: Array
    """The nodes for which no step was found. They keep `w`."""


def subset(nodes: Array, total: int) -> Subset:
    """An index for sorted `nodes` that copies nothing when it means all of them."""
    return slice(None) if len(nodes) == total else nodes


def pivot(system: LinearSystem, at: Linearization, nodes: Array, limit: int) -> Step:
    """Solve for `u` at these nodes."""
    answer, moves = at.w.copy(), np.zeros_like(at.w)
    if at.subdifferential.is_flat:
        here = subset(nodes, len(answer))
        moves[here] -= system.solve(at.residual[here], np.ones((len(nodes), answer.shape[1]), bool), here)
        return Step(answer + moves, moves, nodes[:0])
    state = at.subdifferential.states(at.w[nodes], subset(nodes, len(answer)))
    fewest, patience = np.full(len(nodes), np.inf), np.full(len(nodes), _PATIENCE)
    for _ in range(limit):
        check_time()
        here = subset(nodes, len(answer))
        w, residual = at.w[here], at.residual[here]
        below, anchor, above = at.subdifferential.around(state, here)
        free = (state & 1) == 0
        move = np.where(free, 0, anchor - w)
        pushed = residual + system.multiply(move, here) if move.any() else residual
        move += system.solve(np.where(free, -pushed - anchor, 0), free, here)
        loose = np.where(free, w + move, -residual - system.multiply(move, here))
        slack = np.where(free, 0, at.noise[here])
        change = (loose > above + slack).astype(np.int8) - (loose < below - slack)
        faults = np.bincount(np.flatnonzero(change) // change.shape[1], minlength=len(nodes))
        settled = faults == 0
        answer[here], moves[here] = np.where(free, loose, anchor), move
        if settled.all():
            return Step(answer, moves, nodes[:0])

        # Changing every slot at once is fast but can cycle; Murty's single change cannot.
        patience = np.where(faults < fewest, _PATIENCE, patience - 1)
        fewest = np.minimum(fewest, faults)
        if (careful := patience < 0).any():
            change[careful] *= np.cumsum(change[careful] != 0, axis=1) == 1
        state = state + change
        if settled.any():
            nodes, state, fewest, patience = (a[~settled] for a in (nodes, state, fewest, patience))
    answer[nodes], moves[nodes] = at.w[nodes], 0
    return Step(answer, moves, nodes)
