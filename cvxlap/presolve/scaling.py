"""Puts the columns and the rows near one. The factors are powers of two, so they cause no rounding."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array, totals
from cvxlap.functions.base import is_cone, trait
from cvxlap.functions.limit import Limit
from cvxlap.functions.piecewise import Piecewise
from cvxlap.functions.rows import Rows, run_numbers, ties
from cvxlap.model.composite import Composite
from cvxlap.model.equilibration import scale
from cvxlap.presolve.units import column_sizes, values_at
from cvxlap.termination.kkt import absolute


class Scaling(NamedTuple):
    columns: Array
    """Their units."""
    rows: Array
    """The factor on each row's argument, which its function takes back. The original's dual has it too."""
    terms: Array
    """For each term of a limit, the factor on its head. It is one for other rows."""
    fitted: Rows
    cost: float
    """A usual term of the objective."""

    def fits(self, rows: Rows) -> bool:
        """Any factors are valid while each row keeps its kind and its ties."""
        return all(np.array_equal(rows[name], self.fitted[name]) for name in ("kind", "continues", "limited"))

    def apply(self, model: Composite) -> Composite:
        return replace(
            model,
            linear=self.columns * model.linear,
            quadratic=scale(model.quadratic, self.columns, self.columns),
            matrix=scale(model.matrix, self.rows, self.columns),
            rows=self._rescaled(model.rows) if len(model.rows) else model.rows,
        )

    def _rescaled(self, rows: Rows) -> Rows:
        """Rows with one record and the same factors go on sharing a record."""
        key = rows.code.astype(np.int64)
        for factors in self.rows, self.terms:
            powers = np.frexp(factors)[1]
            key = key * (np.ptp(powers) + 1) + powers - powers.min()
        is_new = np.append(True, key[1:] != key[:-1])  # Sorting is quicker with neighbours merged.
        _, firsts, code = np.unique(key[is_new], return_index=True, return_inverse=True)
        firsts = np.flatnonzero(is_new)[firsts]
        table, argument, term = rows.table.take(rows.code[firsts]), self.rows[firsts], self.terms[firsts]
        for name in ("lower", "upper", "weight"):
            table[name] *= term / argument
        table["delta"] *= argument**2 / term
        return Rows(self.rows * rows.offset, code.astype(np.uint32)[np.cumsum(is_new) - 1], table)


@np.errstate(all="ignore")
def equilibrate(model: Composite, like: Array) -> Scaling:
    """Columns with one number in `like` get one factor, so that their differences stay differences."""
    rows, columns = model.rows, _power_of_two(column_sizes(model, like))
    sums, lengths = absolute(model.matrix) @ columns, np.diff(model.matrix.indptr)
    values, is_term = values_at(rows, sums + np.abs(rows.offset)), rows["limited"]
    is_head = rows["kind"] == Limit.kind
    of_limits = _over_mean(
        ties(rows), np.where(is_term, values, sums), np.where(is_term, values > 0, lengths)
    )
    may_scale = (rows["kind"] == Piecewise.kind) | trait(rows, "is_homogeneous") | is_cone(rows)
    factors = np.where(
        is_head, of_limits, np.where(may_scale, _over_mean(run_numbers(rows), sums, lengths), 1)
    )
    costs = [np.abs(model.linear) * columns, model.quadratic.diagonal() * columns**2, values[~is_term]]
    costs = [each[each > 0] for each in costs]
    cost = float(np.median(np.concatenate(costs))) if any(map(len, costs)) else 1.0
    return Scaling(columns, factors, np.where(is_term, of_limits, 1), rows, cost)


def _over_mean(group: Array, sums: Array, counts: Array) -> Array:
    """For each row, the factor that puts the mean term of its group near one."""
    return _power_of_two(totals(group, counts, len(group)) / totals(group, sums, len(group)))[group]


def _power_of_two(factors: Array) -> Array:
    powers = np.exp2(np.rint(np.log2(factors)))
    return np.where((powers > 0) & (powers < np.inf), powers, 1.0)
