"""Eliminates each column that an equality holds alone."""

from typing import Self

import numpy as np

from cvxlap.presolve.substitution import Substitution
from cvxlap.presolve.survey import Survey


class FixedVariables(Substitution):
    name = "fixed variables"

    @classmethod
    def find(cls, survey: Survey) -> Self | None:
        matrix, rows = survey.model.matrix, survey.equalities[survey.lengths[survey.equalities] == 1]
        columns, firsts = np.unique(matrix.indices[matrix.indptr[rows]], return_index=True)
        is_free = ~survey.pinned[columns]
        return (
            cls(survey.model, rows[firsts[is_free]], columns[is_free])
            if survey.is_worth(is_free.sum())
            else None
        )
