"""The counts from which a node's kernel is chosen, and the grouping of like nodes into batches."""

from collections.abc import Iterator

import numpy as np

from cvxlap.arrays import Array, entry_rows, is_uniform
from cvxlap.functions.base import is_smooth, trait
from cvxlap.functions.piecewise import is_kinked, is_square
from cvxlap.kernels.base import SolverChoice
from cvxlap.model.composite import Composite
from cvxlap.model.folding import foldable
from cvxlap.model.lowering import is_elementary


class Profile:
    """Each count is an array with one entry a node. `rows` leaves out those that fold into one column."""

    def __init__(
        self, model: Composite, solver: SolverChoice, is_linked: bool = False, may_level: bool = False
    ) -> None:
        """With `may_level`, a kernel can ask for one `alpha` a node."""
        self.model, self.solver, self.is_linked, self.may_level = model, solver, is_linked, may_level
        rows, owner, quadratic = model.rows, model.row_owner, model.quadratic
        general, is_kink, lengths = ~foldable(model), is_kinked(rows), np.diff(model.matrix.indptr)

        def count(is_counted: Array, owner: Array = owner) -> Array:
            return model.count(owner[is_counted]) if is_counted.any() else np.zeros(len(model.nodes), int)

        self.columns = model.count(model.column_owner)
        self.private_columns = count(~model.coupled, model.column_owner)
        self.rows, self.kinked_rows = count(general), count(general & is_kink)
        curves = np.flatnonzero(general & ~is_kink & (lengths == 1))
        column = model.matrix.indices[model.matrix.indptr[curves]]
        self.lone_curves = model.count(owner[curves[np.bincount(column)[column] == 1]])
        """The rows without a kink that touch one column, which has no other like them."""
        self.squares = count(general & is_square(rows) & ~rows["limited"])
        self.transcendental_rows = count(is_smooth(rows))
        self.logarithms = count(trait(rows, "needs_positive"))
        self.semidefinite_rows = count(trait(rows, "is_spectral"))
        self.nonzeros = model.nonzeros() + self.columns
        crossing = quadratic.indices[quadratic.indices != entry_rows(quadratic)] if quadratic.nnz else []
        self.cross_terms = model.count(model.column_owner[crossing])
        self.integer = count(model.integrality > 0, model.column_owner) > 0
        self.needs_solver = self.integer | (count(~is_elementary(rows)) > 0) | (solver.name is not None)


def similar_batches(owners: Array, work: Array, budget: float, *sizes: Array) -> Iterator[Array]:
    """Groups of about `budget` work whose sizes are alike, so that padding wastes little.

    A larger budget spreads NumPy's cost a call over more nodes. A smaller one keeps a batch in the cache,
    and gives the workers more parts to share.
    """
    if not len(owners):
        return
    classes = np.ceil(2 * np.log2(np.stack(sizes)[:, owners] + 2)).astype(np.int64)
    labels = np.ravel_multi_index(tuple(classes), (128,) * len(sizes))
    for label in labels[:1] if is_uniform(labels) else np.unique(labels):
        members = owners[labels == label]
        pieces = int(np.ceil(work[members].sum() / budget)) or 1
        # An even count shares out better over workers.
        yield from np.array_split(members, min(pieces + (pieces > 1 and pieces % 2), len(members)))
