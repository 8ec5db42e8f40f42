"""A model as a cone program, whose cones are kept boosted to suit the size of its answer."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array
from cvxlap.functions.base import is_smooth
from cvxlap.functions.rows import make_rows
from cvxlap.kernels.base import SolverChoice
from cvxlap.kernels.conic.attempts import Attempts
from cvxlap.kernels.conic.boosts import Boosts
from cvxlap.kernels.conic.normalized import NormalizedCones, Solution
from cvxlap.kernels.conic.program import to_cones
from cvxlap.kernels.conic.residents import UnsolvedError
from cvxlap.model.composite import Composite

_REBALANCINGS = 6
_DRIFT = 2
# Most models are fine as they are written. Once one is boosted, it is followed closely.
_FIRST_OCTAVES, _FURTHER_OCTAVES = 4, 1
_RESIZE, _EXTREME = 1e6, 1e15
_UNSETTLED_ERROR = 1e-2
# New units cost the solvers' warm start, so a guess at the curvature stands until it is this far off.
_MISJUDGED = 1e3


class BalancedCones:
    def __init__(self, model: Composite, choice: SolverChoice) -> None:
        self.nodes, self._shape = model.nodes, model.matrix.shape
        cones, self._to_own_duals, _ = to_cones(replace(model, linear=np.zeros(len(model.linear))))
        if not len(cones.rows):  # SCS rejects a program with no rows.
            rows = make_rows(np.zeros(1), lower=-np.inf, upper=np.inf)
            matrix = sp.csr_array((1, len(cones.linear)))
            cones = replace(cones, rows=rows, matrix=matrix, row_owner=np.zeros(1, int))
            self._to_own_duals = sp.csr_array((len(model.rows), 1))
        self._cones, self._padding = cones, (0, len(cones.linear) - len(model.linear))
        self._linear = np.pad(model.linear, self._padding)
        self._model, self._curvature = model, np.pad(model.typical_curvature() * model.coupled, self._padding)
        self._is_unknown = model.coupled & (self._curvature[: self._shape[1]] == 0)
        self._may_flatten = self._curvature.any() and (is_smooth(model.rows).any() or self._is_unknown.any())
        self._attempts, self._boosts = Attempts(choice, cones.row_owner), Boosts(cones)
        self._adapts = bool(len(self._boosts.owner)) and not cones.integrality.any()
        self.forget()

    def forget(self) -> None:
        """Start the next solve cold, at the scales of the data."""
        self._sizes = self._last_clear_sizes = np.ones(len(self.nodes))
        self._boost(np.zeros(len(self._boosts.owner)))

    def _boost(self, octaves: Array) -> None:
        boosted, self._to_duals = self._boosts.apply(octaves)
        self._octaves = octaves
        self._normalized = NormalizedCones(boosted, self._linear, self._curvature, self._attempts)

    def update_linear(self, linear: Array) -> None:
        self._linear = np.pad(linear, self._padding)
        self._normalized.update_linear(self._linear)

    def resume(self, other: "BalancedCones") -> None:
        if other._cones.matrix.shape != self._cones.matrix.shape or len(other._octaves) != len(self._octaves):
            return
        self._sizes, self._last_clear_sizes = other._sizes, other._last_clear_sizes
        if other._octaves.any():
            self._boost(other._octaves)
        self._normalized.resume(other._normalized)

    def solve(self, weight: Array, rhs: Array, tolerance: float) -> tuple[Array, Array, float]:
        """The columns, the rows' duals, and the error relative to the coupled columns."""
        weight, rhs = (np.pad(part, self._padding) for part in (weight, rhs))
        failures: list[UnsolvedError] = []
        guesses, feasible = self._other_sizes(), self._attempts.feasible
        for _ in range(_REBALANCINGS):
            self._attempts.feasible = feasible  # An answer proves that only if its cones are in balance.
            try:
                found = self._normalized.solve(weight, rhs, tolerance)
            except UnsolvedError as unsolved:
                if not self._adapts or len(self.nodes) > 1:
                    raise
                failures.append(unsolved)
                if not any(self._suit(np.array([size])) for size in guesses):
                    break
                continue
            answer, error = (found.z[: self._shape[1]], self._duals(found.y)), found.error
            if self._may_flatten:
                self._follow_curvature(answer[0], weight)
            if not self._adapts or not self._follow(found):
                return *answer, error
        if not failures:
            return *answer, max(error, _UNSETTLED_ERROR)
        # A wrong balance can cause a false claim. One stands if it recurs, or if no solver disputes it.
        claims = Counter(claim for failure in failures for claim in failure.claims)
        claims.update("infeasible" for failure in failures if failure.claims == {"infeasible"})
        failures[0].claims = {claim for claim, count in claims.items() if count >= min(len(failures), 2)}
        raise failures[0]

    def _follow_curvature(self, z: Array, weight: Array) -> None:
        """Units that suit the data mislead where a logistic loss or a power has gone flat far out."""
        model, owner = self._model, self._model.column_owner
        curvature = model.typical_curvature(z) * model.coupled
        # Over its own length, an entry in a cone can change the cost by no more than about all of it.
        cost, length = (
            model.count(owner, np.abs(model.linear * z)),
            model.largest(owner, z * self._is_unknown),
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            faint = cost / length**2
        faint[~(faint < model.largest(owner, curvature) / _MISJUDGED**2)] = 0
        curvature = np.pad(np.where(self._is_unknown, faint[owner], curvature), self._padding)
        new, old = curvature + weight, self._curvature + weight
        if np.any((new > _MISJUDGED * old) | (old > _MISJUDGED * new)):
            self._curvature = self._normalized.guess = curvature

    def _duals(self, y: Array) -> Array:
        return self._to_own_duals @ (self._to_duals @ y if self._octaves.any() else y)

    def _other_sizes(self) -> Iterator[float]:
        """To try after a failure, which cones of the wrong balance can cause."""
        size = float(self._sizes[0])
        yield from (self._boosts.likeliest_size(), 1.0, size * _RESIZE, size / _RESIZE)

    def _follow(self, found: Solution) -> bool:
        """Suit the boosts to this answer, and say whether they changed."""
        cones, magnitude = self._cones, np.abs(found.z) * self._cones.coupled
        owner = cones.column_owner
        counts = magnitude > 1e-4 * cones.largest(owner, magnitude)[owner]
        logs = cones.count(owner[counts], np.log(magnitude[counts]))
        sizes = np.exp(logs / np.maximum(cones.count(owner[counts]), 1)) * (cones.count(owner[counts]) > 0)
        sizes = np.minimum(sizes, found.spread * cones.largest(owner, magnitude))
        # An answer that is lost in the solver's noise may be tiny or zero. One closer look tells which.
        clear = sizes > 1e-3 * found.length
        self._last_clear_sizes = np.where(clear, sizes, self._last_clear_sizes)
        sizes = np.maximum(sizes, self._last_clear_sizes / _RESIZE).clip(1 / _EXTREME, _EXTREME)
        drifted = (sizes > _DRIFT * self._sizes) | (self._sizes > _DRIFT * sizes)
        return bool(drifted.any()) and self._suit(sizes, found.z)

    def _suit(self, sizes: Array, z: Array | None = None) -> bool:
        self._sizes, octaves = sizes, self._boosts.for_sizes(sizes, z)
        present, change = (
            self._cones.largest(self._boosts.owner, o) for o in (self._octaves, octaves - self._octaves)
        )
        changed = change > np.where(present > 0, _FURTHER_OCTAVES, _FIRST_OCTAVES)
        if changed.any():
            self._boost(np.where(changed[self._boosts.owner], octaves, self._octaves))
        return bool(changed.any())
