"""Convex functions of one affine expression `u`, stored as a record a row.

A `PIECEWISE` row is the largest `y * u - delta * y**2 / 2` over `lower <= y <= upper`. That one
formula gives squares, Huber, absolute values, hinges, equalities and inequalities, and `y` is the
row's dual. A cone is a run of rows with `-u` in the cone, in Clarabel's conventions.
"""

from enum import IntEnum

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from cvxlap.arrays import Array


class Kind(IntEnum):
    PIECEWISE = 0
    LOGISTIC = 1
    EXPONENTIAL = 2
    SECOND_ORDER_CONE = 3
    SEMIDEFINITE_CONE = 4
    EXPONENTIAL_CONE = 5
    POWER_CONE = 6
    GENERAL_POWER_CONE = 7


ROW = np.dtype(
    [
        ("offset", float),
        ("lower", float),
        ("upper", float),
        ("delta", float),
        ("parameter", float),  # the weight of a logistic or exponential row, a power cone's exponent
        ("kind", np.int8),
        ("continues", bool),  # in the same cone as the row before
    ],
    align=True,
)


def make_rows(offset: Array, **fields: ArrayLike) -> Array:
    rows = np.zeros(len(offset), ROW)
    rows["offset"] = offset
    for name, value in fields.items():
        rows[name] = value
    return rows


def is_cone(rows: Array) -> Array:
    return rows["kind"] >= Kind.SECOND_ORDER_CONE


def is_transcendental(rows: Array) -> Array:
    return (rows["kind"] == Kind.LOGISTIC) | (rows["kind"] == Kind.EXPONENTIAL)


def is_kinked(rows: Array) -> Array:
    """Piecewise linear rows, linear constraints included."""
    return (rows["kind"] == Kind.PIECEWISE) & (rows["delta"] == 0)


def is_square(rows: Array) -> Array:
    return (rows["delta"] > 0) & np.isinf(rows["lower"]) & np.isinf(rows["upper"])


class RowFunctions:
    """Evaluates rows. Constraints count as met, and so as zero."""

    def __init__(self, rows: Array) -> None:
        self.offset = rows["offset"].copy()
        self.quadratic = bool(is_square(rows).all())
        self._families = []
        for family, members in (
            (_Squares, is_square(rows)),
            (_Hubers, (rows["delta"] > 0) & ~is_square(rows)),
            (_Kinks, is_kinked(rows)),
            (_Logistics, rows["kind"] == Kind.LOGISTIC),
            (_Exponentials, rows["kind"] == Kind.EXPONENTIAL),
        ):
            if members.all():
                self._families.append((slice(None), family(rows)))
                break
            if members.any():
                self._families.append((np.flatnonzero(members), family(rows[members])))  # type: ignore[arg-type]

    def derivative(self, u: Array, order: int) -> Array:
        """Each row's value (order 0), slope (1) or curvature (2)."""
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


class _Logistics:
    def __init__(self, rows: Array) -> None:
        self.weight = rows["parameter"].copy()

    def derivative(self, u: Array, order: int) -> Array:
        if order == 0:
            return self.weight * (np.maximum(u, 0) + np.log1p(np.exp(-np.abs(u))))
        chance = expit(u)
        return self.weight * (chance if order == 1 else chance * (1 - chance))


class _Exponentials:
    def __init__(self, rows: Array) -> None:
        self.weight = rows["parameter"].copy()

    def derivative(self, u: Array, order: int) -> Array:
        # The cap keeps a rejected trial step finite.
        return self.weight * np.exp(np.minimum(u, 300))
