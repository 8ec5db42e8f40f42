"""Eliminates balances, such as a cash account: columns that nothing but their own equalities holds.

They can meet those whatever the other columns are, so the equalities go and leave only a linear cost.
"""

from typing import Self

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import entry_rows, maxima
from cvxlap.presolve.substitution import LEAST_PIVOT, Substitution, spanning_forest
from cvxlap.presolve.survey import Survey


class Balances(Substitution):
    name = "free balances"

    @classmethod
    def find(cls, survey: Survey) -> Self | None:
        model, rows = survey.model, survey.equalities
        if not len(rows) or survey.pinned.all():
            return None
        equalities, width = model.matrix[rows], len(model.linear)
        degree = np.bincount(equalities.indices, minlength=width)
        is_free = (degree == survey.uses) & (degree > 0) & (degree <= 2) & ~survey.pinned
        if not is_free.any():
            return None
        # Each such column is an edge between its two equalities, or from its only one to the root.
        columns = np.flatnonzero(is_free)
        largest = maxima(entry_rows(equalities), abs(equalities.data), len(rows))
        own = sp.csc_array(equalities[:, columns])
        ends = np.stack([own.indptr[:-1], own.indptr[1:] - 1])
        (heads, tails), sizes = own.indices[ends], np.abs(own.data[ends])
        is_edge = (sizes[0] == sizes[1]) & (
            sizes[0] >= LEAST_PIVOT * np.maximum(largest[heads], largest[tails])
        )
        tails = np.where(heads == tails, len(rows), tails)
        edges, reached = spanning_forest(heads[is_edge], tails[is_edge], len(rows))
        return cls(model, rows[reached], columns[is_edge][edges]) if len(edges) else None
