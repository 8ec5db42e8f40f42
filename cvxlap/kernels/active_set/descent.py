"""Coordinate descent on many small quadratics with bounds and kinks.

Arrays have the nodes last, so that each of NumPy's calls runs along all of them.
"""

from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array
from cvxlap.model.subdifferential import Subdifferential

_MOST_PASSES = 12
_JUMP_IN_PASSES = 4  # What a solve on the free slots costs.
_FEW, _WORTH_PICKING = 0.1, 200  # When that share of so many nodes is left, they go on by themselves.
_LEAST_PIVOT = 1e-14  # Of the diagonal. Less is rounding.


class Quadratics(NamedTuple):
    """The Hessians are `matrices` plus `added` on their diagonals, which then are `diagonal`."""

    matrices: Array
    added: Array
    diagonal: Array
    subdifferential: Subdifferential
    """It may have one node for all, as `added` may."""

    def of(self, nodes: Array) -> "Quadratics":
        arrays = (
            each if each.shape[-1] == 1 else each.take(nodes, -1)
            for each in (*self[:3], self.subdifferential.breakpoints)
        )
        matrices, added, diagonal, breakpoints = arrays
        return Quadratics(matrices, added, diagonal, Subdifferential(breakpoints))


def descend(
    model: Quadratics, z: Array, gradient: Array, scales: Array, target: Array, jumps: bool = False
) -> tuple[Array, Array]:
    """Move `z`, in place, until each node's error is within its `target`, or passes run out.

    It overwrites the quadratics' `gradient` at `z`. It gives the kinks' subgradients at the end, and for each
    node the largest residual over its slot's scale.
    """
    slopes, spare, last = np.empty_like(z), np.empty_like(z), np.inf
    for count in range(_MOST_PASSES):
        _pass(model, z, gradient, slopes, spare)
        error = np.divide(np.abs(spare, out=spare), scales, out=spare).max(axis=0)
        is_going = error > target
        going = np.count_nonzero(is_going)
        if not going or count == _MOST_PASSES - 1:
            break
        if going < _FEW * len(error) and len(error) > _WORTH_PICKING:
            nodes = np.flatnonzero(is_going)
            own_z, own_gradient, own_scales = (each.take(nodes, 1) for each in (z, gradient, scales))
            found = descend(model.of(nodes), own_z, own_gradient, own_scales, target[nodes], jumps=True)
            z[:, nodes], (slopes[:, nodes], error[nodes]) = own_z, found
            break
        sample = slice(None, None, len(error) // _WORTH_PICKING + 1)
        decades = float(np.log10(np.maximum(error[sample] / target[sample], 1)).mean())
        jumps = jumps or decades > _JUMP_IN_PASSES * (last - decades)
        if jumps:
            _jump(model, z, gradient, slopes)
        last = decades
    return slopes, error


def _pass(model: Quadratics, z: Array, gradient: Array, slopes: Array, dual_residual: Array) -> None:
    """It fills the last two. A slot's dual residual comes from the moves after its own."""
    matrices, _, diagonal, subdifferential = model
    for slot, (old, slope, curvature, move) in enumerate(
        zip(z, gradient, diagonal, dual_residual, strict=True)
    ):
        if slot:
            slope += np.einsum("jn,jn->n", matrices[slot, :slot], dual_residual[:slot])
        new = subdifferential.prox(old - slope / curvature, curvature, slot)
        np.subtract(new, old, out=move)
        old[:] = new
        slope += np.multiply(curvature, move, out=new)
    np.negative(gradient, out=slopes)
    for slot in range(len(z)):
        np.einsum("jn,jn->n", matrices[slot, slot + 1 :], dual_residual[slot + 1 :], out=dual_residual[slot])
    gradient += dual_residual


def _jump(model: Quadratics, z: Array, gradient: Array, slopes: Array) -> None:
    """To the least with the slots on knots held, and back to any knot that this crosses."""
    matrices, added, diagonal, subdifferential = model
    state = subdifferential.states(z)
    is_free, (below, _, above) = state & 1 == 0, subdifferential.around(state)
    # Cholesky's factor, with a column of zeros for a slot that is held.
    factor, inverse, move = np.empty_like(matrices), np.empty_like(z), -(gradient + slopes)
    for slot in range(len(z)):
        row = factor[slot, :slot]
        pivot = diagonal[slot] - np.einsum("jn,jn->n", row, row)
        inverse[slot] = is_free[slot] / np.sqrt(np.maximum(pivot, _LEAST_PIVOT * diagonal[slot]))
        column = matrices[slot, slot + 1 :] - np.einsum("ijn,jn->in", factor[slot + 1 :, :slot], row)
        np.multiply(column, inverse[slot], out=factor[slot + 1 :, slot])
        move[slot] = (move[slot] - np.einsum("jn,jn->n", row, move[:slot])) * inverse[slot]
    for slot in reversed(range(len(z))):
        move[slot] -= np.einsum("jn,jn->n", factor[slot + 1 :, slot], move[slot + 1 :])
        move[slot] *= inverse[slot]
    new = np.where(is_free, (z + move).clip(below, above), z)
    np.subtract(new, z, out=move)
    z[:] = new
    gradient += np.einsum("ijn,jn->in", matrices, move) + added * move
