"""Keeps one of all the columns that equalities such as `y == x + c` or `y == -x` join."""

from typing import Self

import numpy as np

from cvxlap.arrays import components
from cvxlap.presolve.substitution import Substitution, spanning_forest
from cvxlap.presolve.survey import Survey, first_of_each


class CopiedVariables(Substitution):
    """Other factors would multiply along a chain."""

    name = "copied variables"

    @classmethod
    def find(cls, survey: Survey) -> Self | None:
        matrix, rows = survey.model.matrix, survey.equalities[survey.lengths[survey.equalities] == 2]
        places = matrix.indptr[rows] + np.arange(2)[:, None]
        ends, width = matrix.indices[places], matrix.shape[1]
        is_copy = np.equal(*np.abs(matrix.data[places])) & survey.variable[ends].all(axis=0)
        is_copy &= ~survey.pinned[ends].all(axis=0)
        if not survey.is_worth(is_copy.sum()):
            return None
        rows, (heads, tails) = rows[is_copy], ends[:, is_copy]

        # What stays is in the most equalities, as a state is beside what is derived from it.
        joined, label = np.union1d(heads, tails), components(heads, tails, width)
        degree = np.bincount(matrix[survey.equalities].indices, minlength=width)
        best = joined[first_of_each(label[joined], ~survey.pinned[joined], -degree[joined])]
        roots = np.union1d(best, joined[survey.pinned[joined]])
        edges, reached = spanning_forest(np.append(heads, roots), np.append(tails, 0 * roots + width), width)
        return cls(survey.model, rows[edges[edges < len(rows)]], reached[edges < len(rows)])
