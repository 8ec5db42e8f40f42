"""Eliminates the columns that one equality defines, such as a trade or a residual, where that makes no fill.

A state of a recursion is in two equalities, so it stays.
"""

from typing import Self

import numpy as np

from cvxlap.arrays import Array, entry_rows, group_mean, maxima
from cvxlap.presolve.substitution import LEAST_PIVOT, Substitution
from cvxlap.presolve.survey import Survey, first_of_each, is_inequality

_SHORT = 3  # Such an equality gives a column as a difference, which links take as cheaply as the column.


class DefinedVariables(Substitution):
    name = "defined variables"

    @classmethod
    def find(cls, survey: Survey) -> Self | None:
        model, rows, variable = survey.model, survey.equalities, survey.variable
        if not len(rows) or survey.pinned.all():
            return None
        equalities, width = model.matrix[rows], len(model.linear)
        row, column, sizes = entry_rows(equalities), equalities.indices, np.abs(equalities.data)
        length = survey.lengths[rows][row]
        is_short = length <= _SHORT
        in_short, in_any = (np.bincount(each, minlength=width) for each in (column[is_short], column))
        is_pivot = (np.where(is_short, in_short[column], in_any[column]) == 1) & ~survey.pinned[column]
        # The compiler has added its own columns to keep rows sparse.
        is_pivot &= (np.bincount(row, variable[column] == 0) == 0)[row]
        if not is_pivot.any():
            return None
        is_pivot &= sizes >= LEAST_PIVOT * maxima(row, sizes, len(rows))[row]

        uses, alone, bounding = survey.uses, _holding(survey, np.True_), _holding(survey, is_inequality(model.rows))
        others = uses[column] - 1 - is_short * (alone[column] - 1).clip(min=0)
        is_pivot &= (length - 2) * others <= length  # What the other rows gain, and what goes with this one.
        is_pivot &= ((bounding == 0) | (uses > bounding + 1))[column]  # A slack is defined by nothing.
        if not is_pivot.any():
            return None
        # Judging by whole variables makes the same choice in the last period as in the others.
        row, column = row[is_pivot], column[is_pivot]
        best = first_of_each(row, *(group_mean(variable, each)[column] for each in (in_short, uses)))
        return cls(model, rows[row[best]], column[best])


def _holding(survey: Survey, is_counted: Array | np.bool_) -> Array:
    """For each column, how many of these rows hold it alone."""
    matrix = survey.model.matrix
    firsts = matrix.indptr[:-1][is_counted & (survey.lengths == 1)]
    return np.bincount(matrix.indices[firsts], minlength=matrix.shape[1])
