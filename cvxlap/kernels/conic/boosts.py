"""Rescales the entries of a cone against one another, which leaves the cone as it is.

The cone of `sqrt(x) >= t` holds `x`, 1 and `t`. Far from `x = 1` these are so unlike that a solver's
tolerance hides the small ones, and no scale for the whole cone helps. A *boost* by `k` makes them `k * x`,
`1 / k` and `t`. Exponential and power cones allow the like.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import SuperLU, splu

from cvxlap.arrays import Array, Sparse, entry_rows
from cvxlap.functions.exponential_cone import ExponentialCone
from cvxlap.functions.piecewise import Piecewise
from cvxlap.functions.power_cone import PowerCone
from cvxlap.functions.rows import run_numbers
from cvxlap.functions.second_order_cone import SecondOrderCone
from cvxlap.model.composite import Composite

# An inequality may be slack, so its limit says little about a size. The ridge settles what nothing does.
_LIMIT_WEIGHT, _RIDGE = 1e-3, 1e-9
_TRIAL_SIZES = np.exp2(np.arange(-48, 49, 4))


class Boosts:
    """Finds each cone's boost, in octaves, from the size of its node's coupled columns.

    Every row and private column gets a scale too, by least squares on the coefficients' logarithms.
    """

    def __init__(self, cones: Composite) -> None:
        self._cones, kind = cones, cones.rows["kind"]
        heads = np.flatnonzero(~cones.rows["continues"])
        self._rotated = _rotated(cones, heads[kind[heads] == SecondOrderCone.kind])
        self._exponential = heads[kind[heads] == ExponentialCone.kind]
        power = heads[kind[heads] == PowerCone.kind]
        self.owner = cones.row_owner[np.concatenate([self._rotated, self._exponential, power])]
        share, ones = cones.rows["parameter"][power], np.ones(len(self._rotated))
        first, middle, last = np.split(
            np.arange(len(self.owner)), np.cumsum([len(self._rotated), len(self._exponential)])
        )
        rows = np.concatenate([self._rotated, self._rotated + 1, self._exponential + 2, power, power + 1])
        octaves = np.concatenate([ones, -ones, np.ones(len(middle)), 1 - share, -share])
        boost = np.concatenate([first, first, middle, last, last])
        self._row_octaves = sp.csr_array((octaves, (rows, boost)), (len(kind), len(self.owner)))

    def for_sizes(self, sizes: Array, z: Array | None = None) -> Array:
        """The columns `z` show which offsets only subtract a level."""
        return np.round(self._fit(sizes, z)[0][: len(self.owner)])

    def likeliest_size(self) -> float:
        """The size that agrees best with the constraints' limits, or else one."""
        misfits = np.array([self._fit(np.full(len(self._cones.nodes), size))[1] for size in _TRIAL_SIZES])
        return float(_TRIAL_SIZES[np.argmin(misfits + 1e-5 * np.abs(np.log2(_TRIAL_SIZES)))])

    def apply(self, boosts: Array) -> tuple[Composite, Sparse]:
        """The boosted program, and the map from its duals to the original's."""
        cones, count = self._cones, len(self._cones.rows)
        if not boosts.any():
            return cones, sp.eye_array(count, format="csr")
        shifts = np.log(2) * boosts[len(self._rotated) :][: len(self._exponential)]
        stretch = sp.diags_array(np.exp2(self._row_octaves @ boosts)) + sp.csr_array(
            (shifts, (self._exponential, self._exponential + 1)), (count, count)
        )
        # Factor by factor, since their product would cancel the smaller entry away.
        turn = self._turn
        rows = cones.rows.changed(offset=turn.back @ (stretch @ (turn.forth @ cones.rows.offset)))
        matrix = sp.csr_array(turn.back @ (stretch @ (turn.forth @ cones.matrix)))
        return replace(cones, matrix=matrix, rows=rows), sp.csr_array((turn.back @ stretch @ turn.forth).T)

    @cached_property
    def _turn(self) -> "_Turn":
        return _Turn(len(self._cones.rows), self._rotated)

    def _fit(self, sizes: Array, z: Array | None = None) -> tuple[Array, float]:
        """The boosts, followed by the other scales; and the misfit."""
        equations, weights, private_sizes, (known, link, offset) = self._system
        cones, owner = self._cones, self._cones.row_owner[known]
        if z is not None:
            arguments = self._turn.forth @ (cones.matrix @ (z * cones.coupled) + cones.rows["offset"])
            offset = np.where(link > 0, np.minimum(offset, np.abs(arguments[known])), offset)
        targets = -np.log2(np.concatenate([private_sizes, np.maximum(link * sizes[owner], offset)]))
        scales = self._factor.solve(equations.T @ (weights * targets))
        return scales, float(weights @ (equations @ scales - targets) ** 2)

    @cached_property
    def _system(self) -> tuple[Sparse, Array, Array, tuple[Array, Array, Array]]:
        """An equation for each private coefficient, and one for the rest of each row."""
        cones, turn = self._cones, self._turn.forth
        rows, matrix, offset = (
            cones.rows,
            sp.csr_array(turn @ cones.matrix),
            np.abs(turn @ cones.rows["offset"]),
        )
        matrix.eliminate_zeros()
        row, size, coupled = entry_rows(matrix), np.abs(matrix.data), cones.coupled[matrix.indices]
        link, telling = np.zeros(len(rows)), np.ones(len(rows), bool)
        np.maximum.at(link, row[coupled], size[coupled])
        telling[self._exponential] = False  # A boost shifts an exponent, whatever its size.
        private = np.flatnonzero(~coupled & telling[row])
        known = np.flatnonzero(telling & (link + offset > 0))

        cone = run_numbers(rows)
        row_scales = sp.hstack([self._row_octaves, _picks(cone, cone[-1] + 1)], format="csr")
        column_scales = _picks(matrix.indices[private], matrix.shape[1])
        equations = sp.block_array([[row_scales[row[private]], column_scales], [row_scales[known], None]])
        limit = (rows["kind"] == Piecewise.kind) & (rows["lower"] == 0) & (link == 0)
        weights = np.r_[1 / np.bincount(row[private])[row[private]], np.where(limit, _LIMIT_WEIGHT, 1)[known]]
        rest = known, link[known], offset[known]
        return sp.csr_array(equations), weights, size[private], rest

    @cached_property
    def _factor(self) -> SuperLU:
        equations, weights = self._system[:2]
        normal = equations.T @ sp.diags_array(weights) @ equations
        ridge = np.where(np.arange(normal.shape[0]) < len(self.owner), 1e3 * _RIDGE, _RIDGE)
        return splu(sp.csc_array(normal + sp.diags_array(ridge)), "MMD_AT_PLUS_A", diag_pivot_thresh=0)


class _Turn:
    """Replaces the first two rows of these cones by half their sum and half their difference, and back."""

    def __init__(self, count: int, heads: Array) -> None:
        diagonal, halves = np.ones(count), np.ones(count)
        diagonal[heads + 1], halves[heads], halves[heads + 1] = -1, 0.5, 0.5
        across = sp.csr_array((np.ones(len(heads)), (heads, heads + 1)), (count, count))
        self.back = sp.csr_array(sp.diags_array(diagonal) + across + across.T)
        self.forth = sp.csr_array(sp.diags_array(halves) @ self.back)


def _rotated(cones: Composite, heads: Array) -> Array:
    """Of these second-order cones, those that were written as `u + v` and `u - v`."""
    heads = heads[np.append(cones.rows["continues"], False)[heads + 1]]
    if not len(heads):
        return heads
    first, second = (
        sp.hstack([cones.matrix[at], sp.csr_array(cones.rows["offset"][at, None])], format="csr")
        for at in (heads, heads + 1)
    )
    written, turned = (
        sum((m != 0).sum(axis=1) for m in pair)
        for pair in ((first, second), (first + second, first - second))
    )
    return heads[turned < written]


def _picks(columns: Array, width: int) -> Sparse:
    return sp.csr_array((np.ones(len(columns)), columns, np.arange(len(columns) + 1)), (len(columns), width))
