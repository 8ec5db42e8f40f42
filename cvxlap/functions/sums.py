"""The sum of the functions that a model's rows describe."""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array, as_index, is_uniform, where
from cvxlap.functions.base import FUNCTIONS, Function, is_smooth, trait
from cvxlap.functions.limit import Limit
from cvxlap.functions.piecewise import is_kinked, is_square
from cvxlap.functions.rows import Rows, run_numbers


class Batch(NamedTuple):
    function: Function
    members: Array | slice
    firsts: Array | slice
    """Each run's first row."""
    shape: tuple[int, ...]

    def of(self, values: Array) -> Array:
        return values[self.members].reshape(self.shape)

    def rho_of(self, rho: Array) -> Array:
        """`rho`, as its function's prox takes it."""
        if self.function.takes_uneven_rho:
            return self.of(rho)
        return (
            self.of(rho)[:, 0]
            if isinstance(self.members, slice) and len(self.shape) > 1
            else rho[self.firsts]
        )


def batches(rows: Rows, is_wanted: Array | None = None) -> Iterator[Batch]:
    """The wanted rows, in as few batches as their functions allow."""
    table = rows.table
    for kind in np.flatnonzero(np.bincount(table["kind"])):
        function, is_own = FUNCTIONS[kind], table["kind"] == kind
        variant = function.variant(table) if function.scalar else None
        for each in [None] if variant is None else np.unique(variant[is_own]):
            is_member = rows.spread(is_own if each is None else is_own & (variant == each))
            members = where(is_member if is_wanted is None else is_member & is_wanted)
            own = rows[members]
            if len(own) and function.scalar:
                yield Batch(function(own.records()), members, members, (-1,))
            elif len(own):
                yield from _by_length(function, own, np.arange(len(rows))[members])


def _by_length(function: type[Function], rows: Rows, members: Array) -> Iterator[Batch]:
    run, records = run_numbers(rows), rows.records()
    lengths, variant = np.bincount(run)[run], function.variant(records)
    keys = lengths if variant is None else lengths + variant * (lengths.max() + 1)
    for key in keys[:1] if is_uniform(keys) else np.unique(keys):
        picked = where(keys == key)
        places, length = members[picked], int(lengths[picked][0])
        own = records[picked].reshape(-1, length)
        yield Batch(function(own), as_index(places), as_index(places[::length]), (-1, length))


class RowFunctions:
    """Constraints count as met. Results have an entry a row, and a run's value is on its first."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.offset = rows, rows.offset
        self._has_terms = bool(rows.table["limited"].any() and rows["limited"].any())
        self.batches = list(batches(rows, ~rows["limited"] if self._has_terms else None))

    @cached_property
    def quadratic(self) -> bool:
        return bool(is_square(self.rows).all())

    @cached_property
    def positive(self) -> Array:
        """The rows that must stay positive."""
        return np.flatnonzero(trait(self.rows, "needs_positive"))

    @cached_property
    def exponential(self) -> bool:
        """No curvature changes faster than an exponential does."""
        return not len(self.positive) and bool((is_square(self.rows) | is_smooth(self.rows)).all())

    def values(self, u: Array) -> Array:
        return self._each("value", u, by_run=True)

    def slopes(self, u: Array) -> Array:
        return self._each("slope", u)

    def curvatures(self, u: Array) -> Array:
        return self._each("curvature", u)

    def _each(self, method: str, u: Array, by_run: bool = False) -> Array:
        if (
            len(self.batches) == 1
            and self.batches[0].function.scalar
            and len(self.batches[0].of(u)) == len(u)
        ):
            return getattr(self.batches[0].function, method)(u)
        result = np.zeros(len(u))
        for batch in self.batches:
            found = getattr(batch.function, method)(batch.of(u))
            result[batch.firsts if by_run else batch.members] = found.ravel()
        return result

    def typical_curvature(self, u: Array | None = None) -> Array:
        """A rough guess at each row's second derivative. `u` shows where a smooth function is flat."""
        result = np.zeros(len(self.offset))
        for batch in self.batches:
            function, offset = batch.function, batch.of(self.offset)
            guess = np.broadcast_to(np.transpose(function.typical_curvature(offset)), offset.T.shape).T
            if u is not None and function.is_smooth:
                guess = np.minimum(guess, function.curvature(batch.of(u)))
            result[batch.members] = guess.ravel()
        return result

    def prox(self, v: Array, rho: Array) -> Array:
        """Minimize the sum plus `sum(rho * (u - v)**2) / 2`. Most functions need `rho` level within a run."""
        if len(self.batches) == 1 and not self._has_terms:
            return self.batches[0].function.prox(self.batches[0].of(v), self.batches[0].rho_of(rho)).ravel()
        u = np.empty(len(v))
        for batch in self.batches:
            if isinstance(batch.function, Limit) and self._has_terms:
                u[batch.members] = self._project(batch.function, batch.members, v, rho, u)
            else:
                u[batch.members] = batch.function.prox(batch.of(v), batch.rho_of(rho)).ravel()
        return u

    @cached_property
    def _terms(self) -> list[tuple[Batch, Array, Array, Array]]:
        """Of the limits. With each batch come the limits that it is in, their first runs and their counts."""
        limit = np.cumsum(self.rows["kind"] == Limit.kind) - 1
        return [
            (batch, *np.unique(limit[batch.firsts], return_index=True, return_counts=True))
            for batch in batches(self.rows, self.rows["limited"])
        ]

    def _project(self, limit: Limit, heads: Array | slice, v: Array, rho: Array, u: Array) -> Array:
        """Gives the heads, and writes the terms' rows into `u`."""
        given = [(batch.of(v), batch.rho_of(rho).T) for batch, *_ in self._terms]
        found: list[Array] = []

        def sums(multipliers: Array) -> Array:
            found.clear()
            total = np.zeros(len(multipliers))
            for (batch, owners, firsts, counts), (point, own) in zip(self._terms, given, strict=True):
                found.append(batch.function.prox(point, (own / multipliers[owners].repeat(counts)).T))
                total[owners] += np.add.reduceat(batch.function.value(found[-1]), firsts)
            return total

        projected = limit.project(v[heads], rho[heads], sums)
        for (batch, *_), terms in zip(self._terms, found, strict=True):
            u[batch.members] = terms.ravel()
        return projected

    def write_multipliers(self, y: Array) -> None:
        """The duals of the limits' heads, from the last prox. Those of other rows are `rho * (v - u)`."""
        for batch in self.batches:
            if isinstance(batch.function, Limit) and self._has_terms:
                y[batch.members] = batch.function.multiplier


def steepest_slopes(rows: Rows) -> Array:
    return np.maximum(rows["weight"], np.maximum(rows["upper"], -rows["lower"]))


def squared_slopes(rows: Rows) -> Array:
    """A rough guess at that of each limit's term, on each of its rows. It is one for any other row."""
    run, slopes = run_numbers(rows), steepest_slopes(rows)
    is_known = rows["limited"] & (is_kinked(rows) | trait(rows, "is_homogeneous"))
    return np.where(is_known, slopes**2 / np.bincount(run)[run], 1)
