"""Puts the columns and the constraints near one. The factors are powers of two, so they cause no rounding."""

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
    """Their units."""
    rows: Array
    """The factor on each row's argument, which is one but for constraints."""
    terms: Array
    """That on each row's function, which is one but for the terms of limits."""
    constraints: Array
    """For each row, the number of its constraint. It is negative for a limit's term, and zero for a cost."""
    cost: float
    """A usual term of the objective."""

    def fits(self, model: Composite) -> bool:
        """Any factors are valid, if the constraints are in the same places."""
        return np.array_equal(self.constraints, _constraint_numbers(model.rows))

    def apply(self, model: Composite) -> Composite:
        rows = model.rows if np.all(self.terms == 1) else _weighted(model.rows, self.terms)
        return replace(
            model,
            linear=self.columns * model.linear,
            quadratic=scale(model.quadratic, self.columns, self.columns),
            matrix=scale(model.matrix, self.rows, self.columns),
            rows=rows.changed(offset=self.rows * rows.offset),
        )


@np.errstate(all="ignore")
def equilibrate(model: Composite, like: Array) -> Scaling:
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
    is_term, cost = rows["limited"], float(np.median(costs)) if len(costs) else 1.0
    return Scaling(columns, np.where(is_term, 1, factors), np.where(is_term, factors, 1), _constraint_numbers(rows), cost)


def _sizes(rows: Rows, arguments: Array) -> Array:
    """Of the functions' values at such arguments."""
    slopes = np.maximum(rows["upper"], -rows["lower"])
    return np.where(_constrains(rows), 0, np.fmin(slopes + rows["weight"], arguments / rows["delta"]) * arguments)


def _constrains(rows: Rows) -> Array:
    return is_constraint(rows) | is_cone(rows) | (rows["kind"] == Limit.kind)


def _constraint_numbers(rows: Rows) -> Array:
    return (1 + ties(rows)) * np.where(rows["limited"], -1, _constrains(rows))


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
