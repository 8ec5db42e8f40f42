"""The graph's term as a CVXPY expression that remembers its nodes."""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from cvxlap.arguments import check_strength, suggests_keywords
from cvxlap.arrays import Array
from cvxlap.checking.cvxpy_forms import all_entries, convex_factor, edge_term, twice_the_energy
from cvxlap.compiler.columns import Columns
from cvxlap.coupling.operator import Coupling
from cvxlap.coupling.reading import read_coupling
from cvxlap.errors import ModelError
from cvxlap.solving.layout import Layout
from cvxlap.stored import Stored

TAG = "_cvxlap_penalty"  # Pickles of a user's expression hold this name.


@dataclass(frozen=True, eq=False)
class Penalty(Stored):
    _stored_as = "penalty"
    _not_stored = ("coupling", "edge_cost")

    variables: cp.Expression | list[cp.Expression]
    labels: Sequence[Hashable]
    shapes: list[tuple[int, ...]]
    coupling: Coupling
    edge_cost: str

    def _stored_contents(self) -> dict[str, Any]:
        return {"laplacian": self.coupling.to_stored(), "edge_cost": self.edge_cost}

    def _restore_contents(self, contents: dict[str, Any]) -> None:
        vars(self).update(coupling=Coupling(**contents["laplacian"]), edge_cost=contents["edge_cost"])

    @property
    def pieces(self) -> list[cp.Expression]:
        return self.variables if isinstance(self.variables, list) else [self.variables]

    def columns(self, numbering: Columns) -> Array:
        """The column of each of its entries, node by node. Only variables and their slices are readable."""
        stacked = not isinstance(self.variables, list)
        pieces = []
        for piece in self.pieces:
            columns = numbering.entries(piece).reshape(piece.shape if stacked else (1, *piece.shape))
            pieces.append(columns.reshape(len(columns), -1, order="F").ravel())
        return np.concatenate(pieces)


@suggests_keywords
def penalty(
    variables: Any,
    graph: Any = None,
    strength: Any = 1.0,
    *,
    laplacian: Any = None,
    edge_cost: str = "squared",
) -> cp.Expression:
    """The graph's term, by default `(strength / 2) * x @ L @ x`, as an ordinary CVXPY expression.

    `variables` is a stacked variable whose row i is node i, or a sequence or mapping of variables.
    The other arguments are those of `Problem`. `solve(method="cvxlap")` takes these nodes as its blocks.
    """
    strength, labelled = check_strength(strength), isinstance(variables, Mapping)
    if isinstance(variables, cp.Expression) and variables.ndim:
        held, shapes = variables, [variables.shape[1:]] * variables.shape[0]
    else:
        many = isinstance(variables, Iterable) and not isinstance(variables, cp.Expression)
        held = list(variables.values() if labelled else variables) if many else []
        if not held or not all(isinstance(variable, cp.Expression) for variable in held):
            raise ModelError(
                "penalty takes a Variable with a row a node, or a sequence or mapping of Variables. "
                "For a node with a known value, use a Variable and constrain it to equal that value."
            )
        shapes = [variable.shape for variable in held]
    given = list(variables) if labelled else range(len(shapes))
    labels, coupling = read_coupling(graph, laplacian, given, shapes, edge_cost)
    # Adding to a sum would merge its terms into a new sum and lose the tag, so the tag goes on a wrapper.
    if edge_cost == "squared":
        term, factor = cp.sum(twice_the_energy(coupling, all_entries(held))), convex_factor(strength) / 2
    else:
        offsets = Layout(labels, shapes, False).offsets
        term = cp.sum(edge_term(coupling, all_entries(held), edge_cost, offsets))
        factor = convex_factor(strength)
    setattr(term, TAG, Penalty(held, labels, shapes, coupling, edge_cost))
    return factor * term
