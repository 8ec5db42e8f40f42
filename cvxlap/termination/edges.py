"""The squared graph term's share in the KKT conditions."""

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, entry_rows
from cvxlap.coupling.operator import Coupling, row_sums
from cvxlap.termination.kkt import ROUNDING, ZERO, Gradient, Sums

_LAST_DIGIT = 4e-16  # The relative error of a difference of two entries.


class Edges:
    """Their forces cancel over a component, so they must not set the scale of a residual."""

    def __init__(self, coupling: Coupling, strength: float) -> None:
        self._coupling, self._strength, self._components = coupling, strength, coupling.components
        matrix = sp.csr_array(coupling.matrix)
        rows = entry_rows(matrix)
        is_edge, softest = (rows != matrix.indices) & (matrix.data != 0), np.zeros(matrix.shape[0])
        np.maximum.at(softest, rows[is_edge], 1 / np.abs(matrix.data[is_edge]))
        softest = self._components.largest(softest.repeat(coupling.width))[:: coupling.width]
        self._is_tied = softest > 0
        self._weakest = strength / np.where(self._is_tied, softest, np.inf)
        self._anchors = strength * np.abs(row_sums(matrix))

    def force(self, anchor: Array) -> Array:
        return self._strength * self._coupling.apply_to_differences(anchor)

    def sums(self, gradient: Gradient, z: Array, anchor: Array, sizes: Array, rounding: Array) -> Sums:
        """Of all the columns. The gradient holds the edges' duals, as their `force` at `anchor`."""
        coupling, totals = self._coupling, self._components.totals

        def times(by_row: Array, values: Array) -> Array:
            return (by_row[:, None] * values.reshape(-1, coupling.width)).ravel()

        # What strained edges pull against is left out too, or it would hide a faint cost.
        own, strain = gradient.cost + times(self._anchors, sizes), times(self._is_tied, gradient.held)
        rounding = rounding + ROUNDING * times(self._anchors, sizes)
        net = np.fmax(np.abs(totals(gradient.residual)) - totals(rounding), 0)
        forces, counts = totals(own), self._components.counts
        drift = np.divide(net, forces, out=np.zeros_like(net), where=(forces > 0) & (counts > 1))
        gains = net * totals(sizes) / counts * (counts > 1)
        degrees = times(self._strength * coupling.own_diagonal, np.abs(z))
        rounding += _LAST_DIGIT * degrees + ROUNDING * times(self._weakest, sizes)
        own += times(self._weakest, sizes)
        energy = self._strength * coupling.energy(z)
        common = Sums(
            stationarity=max(drift.max(), self._apart(z, anchor, sizes)),
            value=energy,
            # Moving a whole component gains this much, if its forces change in proportion to the move.
            doubt=float(np.sum(gains * drift)) / 2,
            complementarity=0.0 if anchor is z else self._strength * coupling.energy(z - anchor),
            dual_gap=gains.sum(),
            terms=energy,
            zero=ZERO**2 * (degrees @ np.abs(z)),
        )
        return Sums.of(
            [common, Gradient(gradient.residual, own, gradient.held - strain).sums(sizes, rounding)]
        )

    def _apart(self, z: Array, anchor: Array, sizes: Array) -> float:
        """Over each component's largest entry, unless that vanishes."""
        largest = self._components.largest(np.abs(z))
        return np.max(np.abs(z - anchor) / largest, initial=0, where=largest >= sizes)
