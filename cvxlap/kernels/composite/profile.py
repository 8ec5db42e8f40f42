"""The counts from which a node's kernel is chosen, and the grouping of like nodes into batches."""

from collections.abc import Iterator

import numpy as np

from cvxlap.arrays import Array, entry_rows
from cvxlap.functions.base import is_smooth, trait
from cvxlap.functions.piecewise import is_kinked
from cvxlap.kernels.base import SolverChoice
from cvxlap.kernels.composite.folding import foldable
from cvxlap.kernels.composite.lowering import is_elementary
from cvxlap.kernels.composite.model import Composite


class Profile:
    """Each count is an array with one entry a node. `rows` leaves out those that fold into one column."""

    def __init__(
        self, model: Composite, solver: SolverChoice, is_linked: bool = False, may_level: bool = False
    ) -> None:
        """With `may_level`, a kernel can ask for one `alpha` a node."""
        self.model, self.solver, self.is_linked, self.may_level = model, solver, is_linked, may_level
        rows, owner, quadratic = model.rows, model.row_owner, model.quadratic
        general = ~foldable(model)
        self.columns = model.count(model.column_owner)
        self.private_columns = model.count(model.column_owner[~model.coupled])
        self.rows = model.count(owner[general])
        self.kinked_rows = model.count(owner[general & is_kinked(rows)])
        curves = np.flatnonzero(general & ~is_kinked(rows) & (np.diff(model.matrix.indptr) == 1))
        column = model.matrix.indices[model.matrix.indptr[curves]]
        self.lone_curves = model.count(owner[curves[np.bincount(column)[column] == 1]])
        """The rows without a kink that touch one column, which has no other like them."""
        self.transcendental_rows = model.count(owner[is_smooth(rows)])
        self.semidefinite_rows = model.count(owner[trait(rows, "is_spectral")])
        self.nonzeros = model.count(owner, np.diff(model.matrix.indptr)) + self.columns
        crossing = quadratic.indices[quadratic.indices != entry_rows(quadratic)]
        self.cross_terms = model.count(model.column_owner[crossing])
        self.integer = model.count(model.column_owner, model.integrality) > 0
        self.needs_solver = (
            self.integer | (model.count(owner[~is_elementary(rows)]) > 0) | (solver.name is not None)
        )


def similar_batches(owners: Array, work: Array, budget: float, *sizes: Array) -> Iterator[Array]:
    """Groups of about `budget` work whose sizes are alike, so that padding wastes little.

    A larger budget spreads NumPy's cost a call over more nodes. A smaller one keeps a batch in the cache,
    and gives the workers more parts to share.
    """
    classes = np.ceil(2 * np.log2(np.stack(sizes)[:, owners] + 2)).astype(np.int64)
    labels = np.ravel_multi_index(tuple(classes), (128,) * len(sizes))
    for label in np.unique(labels):
        members = owners[labels == label]
        pieces = int(np.ceil(work[members].sum() / budget)) or 1
        # An even count shares out better over workers.
        yield from np.array_split(members, min(pieces + (pieces > 1 and pieces % 2), len(members)))
