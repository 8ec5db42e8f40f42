"""Convex functions of one affine expression `u`, stored as a record a row.

A `PIECEWISE` row is the largest `y * u - delta * y**2 / 2` over `lower <= y <= upper`. That one
formula gives squares, Huber, absolute values, hinges, equalities and inequalities, and `y` is the
row's dual. A `LOG_SUM_EXP` is a run of rows, and so is a cone, with `-u` in it by Clarabel's conventions.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cvxlap.arrays import Array

SMALLEST_POSITIVE = 1e-100


class Kind(IntEnum):
    """The order matters: piecewise, then the smooth functions, then the cones."""

    PIECEWISE = 0
    LOGISTIC = 1
    EXPONENTIAL = 2
    LOG_SUM_EXP = 3
    LOG = 4
    ENTROPY = 5
    SECOND_ORDER_CONE = 6
    SEMIDEFINITE_CONE = 7
    EXPONENTIAL_CONE = 8
    POWER_CONE = 9
    GENERAL_POWER_CONE = 10


ROW = np.dtype(
    [
        ("offset", float),
        ("lower", float),
        ("upper", float),
        ("delta", float),
        ("parameter", float),  # a transcendental row's weight, or a power cone's exponent
        ("kind", np.int8),
        ("continues", bool),  # in the same run as the row before
    ],
    align=True,
)


def make_rows(offset: Array, **fields: ArrayLike) -> Array:
    rows = np.zeros(len(offset), ROW)
    rows["offset"] = offset
    for name, value in fields.items():
        rows[name] = value
    return rows


def join_rows(pieces: Sequence[Array]) -> Array:
    """NumPy joins records field by field, and plain bytes many times faster."""
    return np.concatenate([np.zeros(0, np.uint8), *(piece.view(np.uint8) for piece in pieces)]).view(ROW)


def is_cone(rows: Array) -> Array:
    return rows["kind"] >= Kind.SECOND_ORDER_CONE


def is_transcendental(rows: Array) -> Array:
    return (rows["kind"] > Kind.PIECEWISE) & ~is_cone(rows)


def needs_positive(rows: Array) -> Array:
    return (rows["kind"] == Kind.LOG) | (rows["kind"] == Kind.ENTROPY)


def is_kinked(rows: Array) -> Array:
    """Piecewise linear rows, linear constraints included."""
    return (rows["kind"] == Kind.PIECEWISE) & (rows["delta"] == 0)


def is_square(rows: Array) -> Array:
    return (rows["delta"] > 0) & np.isinf(rows["lower"]) & np.isinf(rows["upper"])


def typical_curvature(rows: Array) -> Array:
    """A rough guess at each row's second derivative. Constraints count as zero."""
    bend = rows["parameter"] * (is_transcendental(rows) & ~needs_positive(rows))
    np.divide(1, rows["delta"], out=bend, where=rows["delta"] > 0)
    # Many kinks at unlike places add up to a curve, as wide as their offsets.
    jump = rows["upper"] - rows["lower"]
    kinks = is_kinked(rows) & np.isfinite(jump) & (rows["offset"] != 0)
    if kinks.any():
        bend[kinks] = jump[kinks] / np.abs(rows["offset"][kinks]).mean()
    return bend


class RowFunctions:
    """Evaluates rows. Constraints count as met, and so as zero."""

    def __init__(self, rows: Array) -> None:
        self.offset = rows["offset"].copy()
        self.quadratic = bool(is_square(rows).all())
        self.positive = np.flatnonzero(needs_positive(rows))
        self.exponential = not len(self.positive) and bool((is_square(rows) | is_transcendental(rows)).all())
        """No curvature changes faster than an exponential does."""
        self.runs: tuple[Array, _LogSumExps] | None = None
        in_runs = np.flatnonzero(rows["kind"] == Kind.LOG_SUM_EXP)
        if len(in_runs):
            self.runs = in_runs, _LogSumExps(rows.take(in_runs))
        self._families: list[tuple[Any, Any]] = [self.runs] if self.runs else []
        for family, members in (
            (_Squares, is_square(rows)),
            (_Hubers, (rows["delta"] > 0) & ~is_square(rows)),
            (_Kinks, is_kinked(rows)),
            (_Logistics, rows["kind"] == Kind.LOGISTIC),
            (_Exponentials, rows["kind"] == Kind.EXPONENTIAL),
            (_NegatedLogs, rows["kind"] == Kind.LOG),
            (_NegatedEntropies, rows["kind"] == Kind.ENTROPY),
        ):
            if members.all():
                self._families.append((slice(None), family(rows)))
                break
            if members.any():
                self._families.append((np.flatnonzero(members), family(rows.compress(members))))

    def derivative(self, u: Array, order: int) -> Array:
        """Each row's value (order 0), slope (1) or curvature (2)."""
        if len(self._families) == 1 and isinstance(self._families[0][0], slice):
            return self._families[0][1].derivative(u, order)
        result = np.zeros(len(u))
        for members, family in self._families:
            result[members] = family.derivative(u[members], order)
        return result


class _Squares:
    def __init__(self, rows: Array) -> None:
        self.curvature = 1 / rows["delta"]

    def derivative(self, u: Array, order: int) -> Array:
        if order == 2:
            return self.curvature
        return self.curvature * u if order == 1 else 0.5 * self.curvature * u * u


class _Hubers:
    def __init__(self, rows: Array) -> None:
        self.lower, self.upper, self.delta = (rows[name].copy() for name in ("lower", "upper", "delta"))

    def derivative(self, u: Array, order: int) -> Array:
        unclipped = u / self.delta
        slope = np.clip(unclipped, self.lower, self.upper)
        if order == 2:
            return (slope == unclipped) / self.delta
        return slope if order == 1 else slope * (u - 0.5 * self.delta * slope)


class _Kinks:
    def __init__(self, rows: Array) -> None:
        self.lower, self.upper = (np.where(np.isinf(rows[end]), 0, rows[end]) for end in ("lower", "upper"))

    def derivative(self, u: Array, order: int) -> Array:
        if order == 0:
            return np.maximum(self.lower * u, self.upper * u)
        return np.where(u > 0, self.upper, self.lower) if order == 1 else np.zeros(len(u))


class _Weighted:
    def __init__(self, rows: Array) -> None:
        self.weight = rows["parameter"].copy()


class _Logistics(_Weighted):
    def derivative(self, u: Array, order: int) -> Array:
        if order == 0:
            return self.weight * (np.maximum(u, 0) + np.log1p(np.exp(-np.abs(u))))
        chance = 1 / (1 + np.exp(-np.maximum(u, -700)))
        return self.weight * (chance if order == 1 else chance * (1 - chance))


class _Exponentials(_Weighted):
    def derivative(self, u: Array, order: int) -> Array:
        # The cap keeps a rejected trial step finite.
        return self.weight * np.exp(np.minimum(u, 300))


class _NegatedLogs(_Weighted):
    def derivative(self, u: Array, order: int) -> Array:
        u = np.maximum(u, SMALLEST_POSITIVE)
        return self.weight * (-np.log(u) if order == 0 else -1 / u if order == 1 else 1 / (u * u))


class _NegatedEntropies(_Weighted):
    def derivative(self, u: Array, order: int) -> Array:
        u = np.maximum(u, SMALLEST_POSITIVE)
        return self.weight * (u * np.log(u) if order == 0 else np.log(u) + 1 if order == 1 else 1 / u)


class _LogSumExps:
    """A run's Hessian is the diagonal of its curvatures, less the outer product of its `bend`."""

    def __init__(self, rows: Array) -> None:
        self.weight = rows["parameter"].copy()
        self.starts, self.run = np.flatnonzero(~rows["continues"]), np.cumsum(~rows["continues"]) - 1

    def derivative(self, u: Array, order: int) -> Array:
        top = np.maximum.reduceat(u, self.starts)
        terms = np.exp(u - top[self.run])
        total = np.add.reduceat(terms, self.starts)
        if order > 0:
            return self.weight * terms / total[self.run]
        values = np.zeros(len(u))
        values[self.starts] = self.weight[self.starts] * (top + np.log(total))
        return values

    def bend(self, curvature: Array) -> Array:
        return curvature / np.sqrt(self.weight)
