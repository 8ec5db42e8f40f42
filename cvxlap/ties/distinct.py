"""The entries of `x` without those that a block holds equal to another, as it does a symmetric matrix's."""

import numpy as np

from cvxlap.arrays import Array, as_index
from cvxlap.model.composite import Composite


class Distinct:
    def __init__(self, links: Composite, owners: Array) -> None:
        column, sign, every = links.entry_column, links.entry_sign, np.arange(len(owners))
        first = np.empty(len(links.linear), np.intp)
        first[column[::-1]] = every[::-1]
        first = first[column]
        first = np.where((owners[first] == owners) & (sign[first] == sign), first, every)
        self.kept = np.flatnonzero(first == every)
        self.place = as_index((np.cumsum(first == every) - 1)[first])
        """Of each entry, among those."""
        self.counts = np.bincount(first)[self.kept].astype(float)
        """How many entries each stands for."""
