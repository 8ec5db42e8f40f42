"""The squared graph term's share in the KKT conditions."""

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, entry_rows
from cvxlap.coupling.operator import Coupling
from cvxlap.termination.kkt import ROUNDING, ZERO, Gradient, Mean, Sums

_LAST_DIGIT = 4e-16  # The relative error of a difference of two entries.


class Edges:
    """Their gradients cancel over a component, so they must not set the scale of a residual."""

    def __init__(self, coupling: Coupling, strength: float, is_estimated: bool = True) -> None:
        """A strong edge's rounding can hide a weak one's gradient, unless the distance `is_estimated`."""
        self._coupling, self._strength, self._components = coupling, strength, coupling.components
        matrix, self._is_estimated = sp.csr_array(coupling.matrix), is_estimated
        rows = entry_rows(matrix)
        is_edge, softest = (rows != matrix.indices) & (matrix.data != 0), np.zeros(matrix.shape[0])
        np.maximum.at(softest, rows[is_edge], 1 / np.abs(matrix.data[is_edge]))
        softest = self._components.largest(softest.repeat(coupling.width))[:: coupling.width]
        self._is_tied = softest > 0
        self.weakest = strength / np.where(self._is_tied, softest, np.inf)
        """The least weight in each row's component."""
        self._anchors, self._degrees = (
            strength * np.abs(coupling.own_row_sums),
            strength * coupling.own_diagonal,
        )

    def tie_gradient(self, anchor: Array) -> Array:
        return self._strength * self._coupling.apply_to_differences(anchor)

    def sums(
        self,
        gradient: Gradient,
        z: Array,
        anchor: Array,
        sizes: Array,
        rounding: Array,
        longest: float,
        mean: Mean | None = None,
    ) -> Sums:
        """Of all the columns. The gradient holds the edges' duals, as their `tie_gradient` at `anchor`.

        It overwrites `rounding`, and the gradient's sizes.
        """
        residual, own, held = gradient
        own += self._times(self._anchors, sizes)
        rounding += self._times(ROUNDING * self._anchors, sizes)
        common = self._of_components(residual, own, sizes, rounding)

        # What balances stretched edges is left out too, or it would hide a faint cost.
        own += self._times(self.weakest, sizes)
        held.reshape(len(self._is_tied), -1)[self._is_tied] = 0
        term = self._of_term(z, anchor, sizes, own, longest)
        rounding += self._rounding(z)
        rounding += self._times(ROUNDING * self.weakest, sizes)
        return Sums.of([common, term, gradient.sums(sizes, rounding, mean)])

    def _of_term(self, z: Array, anchor: Array, sizes: Array, own: Array, longest: float) -> Sums:
        energy, rounding = self._energy(z), self._rounding(z)
        unseen = 0 if self._is_estimated else np.max(rounding / own, initial=0, where=own > 0)
        return Sums(
            stationarity=max(self._apart(z, anchor, sizes), unseen),
            value=energy,
            complementarity=0.0 if anchor is z else self._energy(z - anchor),
            error_bound=_LAST_DIGIT * (rounding @ np.abs(z)) / 2,  # Far out, rounding alone stretches edges.
            terms=energy,
            zero=ZERO**2 * np.sum(self._times(self._degrees, np.abs(z).clip(max=longest) ** 2)),
        )

    def _of_components(self, residual: Array, own: Array, sizes: Array, rounding: Array) -> Sums:
        """Moving a whole one gains `error_bound`, if its gradients change in proportion to the move."""
        totals, counts = self._components.totals, self._components.counts
        net, scales = np.fmax(np.abs(totals(residual)) - totals(rounding), 0) * (counts > 1), totals(own)
        drift, gains = np.divide(net, scales, out=0 * net, where=scales > 0), net * totals(sizes) / counts
        return Sums(stationarity=drift.max(), error_bound=np.vdot(gains, drift) / 2, dual_gap=gains.sum())

    def _apart(self, z: Array, anchor: Array, sizes: Array) -> float:
        """Over each component's largest entry, unless that vanishes."""
        largest = self._components.largest(np.abs(z))
        return np.max(np.abs(z - anchor) / largest, initial=0, where=largest >= sizes)

    def _rounding(self, z: Array) -> Array:
        return _LAST_DIGIT * self._times(self._degrees, np.abs(z))

    def _energy(self, z: Array) -> float:
        return self._strength * self._coupling.energy(z)

    def _times(self, by_row: Array, values: Array) -> Array:
        return (by_row[:, None] * values.reshape(-1, self._coupling.width)).ravel()
