"""Puts the columns, the constraints and the objective near one: `z = columns * scaled + centre`.

The factors are powers of two, so they cause no rounding.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array, totals
from cvxlap.functions.base import is_cone
from cvxlap.functions.limit import Limit
from cvxlap.functions.piecewise import is_constraint
from cvxlap.functions.rows import Rows, ties
from cvxlap.kernels.composite.equilibration import scale
from cvxlap.kernels.composite.model import Composite
from cvxlap.presolve.units import column_sizes
from cvxlap.stiffness import reciprocal
from cvxlap.termination.kkt import absolute


class Scaling(NamedTuple):
    columns: Array
    centre: Array
    rows: Array
    """The factor on each constraint, or on its limit. It is one for a cost."""
    cost: float

    def apply(self, model: Composite) -> Composite:
        is_term, rows = model.rows["limited"], model.rows
        arguments = np.where(is_term, 1, self.rows)
        weights = np.where(is_term, self.rows, np.where(_constrains(rows), 1, self.cost))
        offset = arguments * (rows.offset + model.matrix @ self.centre)
        return replace(
            model,
            linear=self.linear(model.linear + model.quadratic @ self.centre),
            quadratic=scale(model.quadratic, self.cost * self.columns, self.columns),
            matrix=scale(model.matrix, arguments, self.columns),
            rows=_weighted(rows, weights).changed(offset=offset),
        )

    def linear(self, linear: Array) -> Array:
        return self.cost * self.columns * linear

    def primal(self, z: Array) -> Array:
        return self.columns * z + self.centre

    def dual(self, y: Array, is_term: Array) -> Array:
        return y * np.where(is_term, 1, self.rows) / self.cost


@np.errstate(all="ignore")
def equilibrate(model: Composite, like: Array) -> Scaling | None:
    """Columns with one number in `like` get one factor, so that their differences stay differences."""
    rows, tie = model.rows, ties(model.rows)
    columns = _power_of_two(column_sizes(model, like))
    arguments = absolute(model.matrix) @ columns
    values = np.abs(_sizes(rows, arguments + np.abs(rows.offset)))
    terms = np.where(rows["limited"], values, arguments * _constrains(rows))
    counts = totals(tie, np.where(rows["limited"], values > 0, np.diff(model.matrix.indptr)), len(tie))
    factors = _power_of_two(counts * reciprocal(totals(tie, terms, len(tie))))[tie]
    costs = np.concatenate(
        [np.abs(model.linear) * columns, model.quadratic.diagonal() * columns**2, values[~rows["limited"]]]
    )
    costs = costs[(costs > 0) & (costs < np.inf)]
    cost = _power_of_two(1 / np.median(costs)) if len(costs) else 1.0
    return Scaling(columns, np.zeros(len(columns)), factors, float(cost))


def _sizes(rows: Rows, arguments: Array) -> Array:
    """Of the functions' values at such arguments."""
    slopes = np.maximum(rows["upper"], -rows["lower"])
    return np.where(_constrains(rows), 0, np.fmin(slopes + rows["weight"], arguments / rows["delta"]) * arguments)


def _constrains(rows: Rows) -> Array:
    return is_constraint(rows) | is_cone(rows) | (rows["kind"] == Limit.kind)


def _weighted(rows: Rows, weights: Array) -> Rows:
    """With each function multiplied by its weight. Few differ, so the table stays short."""
    kinds, which = np.unique(weights, return_inverse=True)
    keys, code = np.unique(rows.code.astype(np.intp) * len(kinds) + which, return_inverse=True)
    table, weights = rows.table[keys // len(kinds)], kinds[keys % len(kinds)]
    for name in ("lower", "upper", "weight"):
        table[name] *= weights
    table["delta"] /= weights
    return Rows(rows.offset, code.astype(np.uint32), table)


def _power_of_two(factors: Array) -> Array:
    powers = np.exp2(np.rint(np.log2(factors)))
    return np.where((powers > 0) & (powers < np.inf), powers, 1.0)
