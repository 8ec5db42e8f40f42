"""Eliminates the columns that one equality defines, such as a trade or a residual, where that makes no fill.

A state of a recursion is in two equalities, so it stays.
"""

from typing import Self

import numpy as np

from cvxlap.arrays import Array, entry_rows, group_mean, maxima
from cvxlap.functions.piecewise import is_inequality
from cvxlap.presolve.substitution import LEAST_PIVOT, Substitution
from cvxlap.presolve.survey import Survey, first_of_each

_SHORT = 3  # Such an equality gives a column as a difference, which links take as cheaply as the column.


class DefinedVariables(Substitution):
    name = "defined variables"

    @classmethod
    def find(cls, survey: Survey) -> Self | None:
        model, rows, variable = survey.model, survey.equalities, survey.variable
        if not survey.is_worth(len(rows)) or survey.pinned.all():
            return None
        equalities, width = model.matrix[rows], len(model.linear)
        row, column, sizes = entry_rows(equalities), equalities.indices, np.abs(equalities.data)
        length = survey.lengths[rows][row]
        is_short = length <= _SHORT
        in_short, in_any = (np.bincount(each, minlength=width) for each in (column[is_short], column))
        is_pivot = (np.where(is_short, in_short[column], in_any[column]) == 1) & ~survey.pinned[column]
        # The compiler has added its own columns to keep rows sparse.
        is_pivot &= (np.bincount(row, variable[column] == 0) == 0)[row]
        if not survey.is_worth(is_pivot.sum()):
            return None
        largest = maxima(row, sizes, len(rows))[row]
        is_pivot &= sizes >= LEAST_PIVOT * largest

        uses, alone = survey.uses, _holding(survey, np.True_)
        bounding = _holding(survey, is_inequality(model.rows))
        # Its other rows must gain no more entries than go with this one. Functions of it alone count as one.
        others = uses[column] - 1 - is_short * (alone[column] - 1).clip(min=0)
        is_sum = (np.bincount(row, sizes < largest) == 0)[row]  # Other factors would spoil those rows' scale.
        is_pivot &= np.where(is_sum, (length - 2) * others <= length, uses[column] <= 2)
        is_pivot &= ((bounding == 0) | (uses > bounding + 1))[column]  # A slack is defined by nothing.
        # Judging by whole variables makes the same choice in the last period as in the others.
        row, column = row[is_pivot], column[is_pivot]
        best = first_of_each(row, *(group_mean(variable, each)[column] for each in (in_short, uses)))
        row, column = row[best], column[best]
        # A few entries of a variable, such as one on each simplex, would only make its blocks unlike.
        own = variable[column]
        is_whole = 2 * np.bincount(own)[own] > np.bincount(variable)[own]
        return cls(model, rows[row[is_whole]], column[is_whole]) if survey.is_worth(is_whole.sum()) else None


def _holding(survey: Survey, is_counted: Array | np.bool_) -> Array:
    """For each column, how many of these rows hold it alone."""
    matrix = survey.model.matrix
    firsts = matrix.indptr[:-1][is_counted & (survey.lengths == 1)]
    return np.bincount(matrix.indices[firsts], minlength=matrix.shape[1])
