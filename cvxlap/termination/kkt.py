"""The KKT residuals and the duality gap of a primal-dual point. docs/method.md has the equations.

A model is checked piece by piece. Each piece gives its `Sums`, and its share of the `Gradient` on the
columns that it has in common with others.
"""

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, entry_rows, entrywise_square, maxima
from cvxlap.model.composite import Composite
from cvxlap.stiffness import reciprocal
from cvxlap.termination.gate import Residuals, objective_size
from cvxlap.termination.rows import RowTerms

OF_NEIGHBOURS = 0.1
"""A small column counts as this share of its like, and of what active rows tie it to."""
GUESSED, KNOWN = 1e-6, 1e-2
"""The `noise` where columns are only guessed to be alike, and where a graph or a link shows that they are."""
_ACTIVE = 1e-3  # An inequality with a larger share of its terms to spare ties nothing.
# The share by which a dual may be off, when it weighs a violation. A library also breaks the rows that define
# a nested atom's value, and that costs their whole dual.
_DUAL_ERROR = 0.1
_CANCELLED = 1e-4  # An objective whose terms cancel is measured against this share of them.
ZERO = 1e-12
"""An objective that is below this share of its slope over the columns' sizes counts as zero."""
_FITTED = 10  # That slope, and terms that cancel, count as at most so many times the data under kinks.
_NEAR_DUALS = 1e-4  # The `rho` that leaves the duals as they are, as a share of the natural one.
ROUNDING = 2e-15
"""The relative error of a sum."""
_OUTLYING = 3  # Times the root mean square of its like.

Mean = Callable[[Array], Array]
"""For each column, that over its like."""


class Postsolved(NamedTuple):
    """What a presolved model's point shows in the original."""

    violation: float
    terms: float
    constant: float
    """The part of the presolved model's constant that belongs to the original's other terms."""


class Sums(NamedTuple):
    """The first three are maxima, and the others are in the objective's units."""

    violation: float = 0.0
    stationarity: float = 0.0
    longest: float = 0.0
    """The greatest length that the data shows."""
    value: float = 0.0
    complementarity: float = 0.0
    error_bound: float = 0.0
    """What may add to that, or take from it."""
    dual_gap: float = 0.0
    """What the dual residual can hide, if no column is off by more than its size."""
    terms: float = 0.0
    """The sum of the objective's absolute terms."""
    rounding: float = 0.0
    zero: float = 0.0

    @staticmethod
    def of(pieces: Iterable["Sums"]) -> "Sums":
        table = np.array(list(pieces))
        return Sums(*table[:, :3].max(axis=0), *table[:, 3:].sum(axis=0))

    def residuals(self, value: float, constant: float, original: Postsolved | None = None) -> Residuals:
        """`value` is the whole objective, but for its constant."""
        if original is not None:
            violation, terms = np.maximum(self.violation, original.violation), min(self.terms, original.terms)
            stricter = self._replace(violation=violation, terms=terms)
            return stricter.residuals(value + original.constant, constant - original.constant)
        size = np.fmax(objective_size(value, constant), _CANCELLED * self.terms)
        gap = abs(self.complementarity) + self.error_bound
        rounding = self.rounding + (self.zero if size <= self.zero else 0)
        return Residuals(self.violation, self.stationarity, gap, self.dual_gap, float(size), rounding)


class Gradient(NamedTuple):
    """The Lagrangian's, by column."""

    residual: Array
    cost: Array
    """The sum of its absolute terms from the objective. It is infinite on a column that cannot move."""
    held: Array
    """That of its terms from constraints."""

    @property
    def rounding(self) -> Array:
        """Of a residual whose duals were computed from the point."""
        return ROUNDING * (self.cost + self.held)

    def sums(self, sizes: Array, rounding: Array, mean: Mean | None = None) -> Sums:
        """Of columns that nothing else acts on. Only the gap can judge one that has no cost.

        With a `mean`, a few columns among many of their like are left to the estimate of the distance. Kinks
        that tie them to those can absorb their residuals.
        """
        shares = np.abs(self.residual)
        np.maximum(np.subtract(shares, rounding, out=shares), 0, out=shares)
        dual_gap = float(shares @ sizes)
        shares *= np.where(self.cost > 0, 1 / (self.cost + self.held + 1e-300), 0)
        if mean is not None:
            np.minimum(shares, _OUTLYING * np.sqrt(mean(shares**2)), out=shares)
        return Sums(stationarity=np.max(shares, initial=0), dual_gap=dual_gap)


class Balance(NamedTuple):
    sums: Sums
    gradient: Gradient
    sizes: Array
    """Of the columns."""
    rounding: Array | None = None
    """Of the dual residual, where a library has found the duals apart from the point."""


class Library(NamedTuple):
    """What goes with an interior-point answer."""

    anchor: Array
    """The point that `z` was rounded from. Its duals are kept, since they bound the gap best."""
    least: Array
    """For each column, a size that is no guess."""


class Conditions:
    """Of the models that have this one's matrices and functions."""

    def __init__(self, model: Composite, noise: float) -> None:
        """A row whose own terms vanish is measured against this share of its columns' sizes."""
        self._A, self._P, self._rows, self._noise = model.matrix, model.quadratic, RowTerms(model.rows), noise
        self._absolute_A, self._absolute_P = absolute(self._A), absolute(self._P)
        self._transpose, self._absolute_transpose = self._A.T, self._absolute_A.T
        self._norms = self._absolute_A @ np.ones(self._A.shape[1])
        self._by_row, self._inverse_curvature = reciprocal(self._norms), reciprocal(self._P.diagonal())
        self._has_constraints, self._by_column = bool(self._rows.constrains.any()), None
        # Where floors are known, only private columns need their neighbours for a size.
        if self._has_constraints and not (noise == KNOWN and model.coupled.all()):
            self._by_column = reciprocal(self._absolute_transpose @ self._by_row)

    @cached_property
    def _squares(self) -> sp.csr_array:
        return entrywise_square(self._A)

    def balance(
        self, q: Array, b: Array, z: Array, y: Array, floor: Array, library: Library | None = None
    ) -> Balance:
        """With this linear cost and these offsets. No column's size is below its `floor`."""
        rows, u, offsets = self._rows, self._A @ z + b, np.abs(b)
        values, own, is_active = rows.values(u), offsets, np.True_
        if self._has_constraints:
            own = rows.by_run(rows.limit_sizes(self._absolute_A @ np.abs(z) + offsets, values))
            is_active = ~rows.is_inequality | (u >= -_ACTIVE * own)
        sizes = self._column_sizes(np.maximum(np.abs(z), floor), is_active)
        row_sizes = rows.by_run(self._absolute_A @ sizes + own) + 1e-100

        shift = z - library.anchor if library and not np.array_equal(z, library.anchor) else None
        is_missing, y = y == 0, rows.completed(u if shift is None else u - self._A @ shift, y)
        slopes = rows.slope_sizes(u, y, row_sizes)
        rho = (_NEAR_DUALS * rows.by_run(np.abs(y)) if library else slopes) / row_sizes
        y, gap = rows.subgradient(u, y, values, rho, keeps_duals=bool(library))
        quadratic_gradient, duals, of_rows, values = self._P @ z, np.abs(y), values, values[rows.is_cost]
        slope = q + quadratic_gradient
        if shift is not None:
            unbent = self._P @ shift
            slope, gap = slope - unbent, gap + shift @ unbent / 2

        slopes *= rows.is_cost
        cost, held = np.abs(q) + self._absolute_P @ sizes + self._absolute_transpose @ slopes, 0 * sizes
        longest = self._longest(q, offsets * is_active)
        lengths, row_lengths = sizes.clip(max=longest), np.minimum(row_sizes, longest * self._norms + offsets)
        steepness = (
            np.abs(slope) @ lengths + np.where(rows.is_kinked, slopes, duals * rows.is_cost) @ row_lengths
        )
        # An interior point can run far along an exact fit, and must not be excused by its own size.
        most = (_FITTED * (slopes * rows.is_kinked) @ offsets if library else 0) or np.inf
        own_lengths = np.minimum(own, row_lengths) if self._has_constraints else row_lengths
        sums = Sums(
            longest=longest,
            value=z @ (q + quadratic_gradient / 2) + values.sum(),
            complementarity=gap,
            terms=min(np.abs(slope) @ np.abs(z) + np.abs(values).sum(), most),
            rounding=ROUNDING * (duals @ own_lengths),
            zero=ZERO * (min(steepness, most) + ZERO * (cost @ lengths)),
        )
        if self._has_constraints:
            outside, vanished = rows.outside(u), self._noise * row_sizes
            if library:
                vanished = np.maximum(vanished, KNOWN * rows.by_run(self._absolute_A @ library.least))
            # A long row's terms have both signs, so their sum would overstate it.
            squares = self._squares @ z**2 + b**2 if outside.any() else 0 * b
            own = rows.by_run(rows.limit_sizes(np.sqrt(squares), of_rows))
            violation = self._worst_violation(outside, own, vanished, sizes)
            sums = sums._replace(
                violation=violation, error_bound=(1 if library else _DUAL_ERROR) * (duals @ outside)
            )
            held = self._absolute_transpose @ (duals * ~rows.is_cost)
        found = Balance(sums, Gradient(slope + self._transpose @ y, cost, held), sizes)
        if not library:
            return found
        terms = self._absolute_transpose @ (duals + is_missing * slopes * (row_lengths / row_sizes))
        return found._replace(rounding=ROUNDING * (np.abs(q) + self._absolute_P @ lengths + terms))

    def _worst_violation(self, outside: Array, own: Array, vanished: Array, sizes: Array) -> float:
        """Over each row's own terms. A large coefficient must not make a row seem to have `vanished`."""
        if len(at := np.flatnonzero((outside > ROUNDING * own) & (vanished > own))):
            terms = self._absolute_A[at]
            over_smallest = maxima(entry_rows(terms), reciprocal(terms.data * sizes[terms.indices]), len(at))
            vanished[at] /= (vanished[at] * over_smallest).clip(min=1)
        return np.max(outside / (own + vanished), initial=0)

    def _longest(self, q: Array, offsets: Array) -> float:
        """A point that has run beyond all the data must not be excused by its own rounding."""
        return max(np.max(offsets * self._by_row, initial=1), np.max(np.abs(q) * self._inverse_curvature))

    def undecided(self, b: Array, z: Array, y: Array, sizes: Array, inverse_curvature: Array) -> float:
        """The largest relative move that would put a row on its kink, or else let its dual go.

        An interior point leaves both a slack and a dual. `inverse_curvature` has one entry a row.
        """
        moves = self._rows.moves(self._A @ z + b, y, inverse_curvature)
        return np.max(moves * reciprocal(self._rows.by_run(self._absolute_A @ sizes)), initial=0)

    def _column_sizes(self, sizes: Array, is_active: Array | np.bool_) -> Array:
        """A solver leaves noise in place of a zero, and that must not be its own measure."""
        by_row, by_column, tied = self._by_row, self._by_column, sizes
        if by_column is None:
            return sizes
        for _ in range(2):  # The parts of `abs(u)` are two rows away from what `u` is tied to.
            means = is_active * by_row * (self._absolute_A @ tied)
            tied = np.maximum(tied, by_column * (self._absolute_transpose @ (by_row * means)))
        return np.maximum(sizes, OF_NEIGHBOURS * tied)


def absolute(matrix: sp.csr_array) -> sp.csr_array:
    """It shares the matrix's indices, unless SciPy may yet sort those in place."""
    indices = matrix.indices if matrix.has_canonical_format else matrix.indices.copy()
    return sp.csr_array((np.abs(matrix.data), indices, matrix.indptr.copy()), matrix.shape)
