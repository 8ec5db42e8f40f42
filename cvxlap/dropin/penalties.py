"""The graph's term as a CVXPY expression that remembers its nodes."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import compress
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxlap.arguments import check_strength, suggests_keywords
from cvxlap.arrays import Array
from cvxlap.checking.cvxpy_forms import all_entries, convex_factor, edge_term, twice_the_energy
from cvxlap.compiler.affine import UnreadableError
from cvxlap.compiler.columns import Columns
from cvxlap.compiler.trees import is_constant, show
from cvxlap.coupling.operator import Coupling
from cvxlap.coupling.reading import read_coupling
from cvxlap.errors import ModelError, warn
from cvxlap.limits import listed, require_entries, within_limits
from cvxlap.solving.layout import Layout, as_array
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

    def without_known_nodes(self) -> tuple["Penalty", cp.Expression | None]:
        """The penalty on the other nodes, and the rest of its squares, which tie those to the known ones."""
        is_free = np.array([not is_constant(piece) for piece in self.pieces])
        root, width = self.coupling.root, self.coupling.width
        if is_free.all() or not is_free.any() or root is None:
            return self, None
        columns = np.repeat(is_free, [piece.size // width for piece in self.pieces])
        is_inner = abs(root) @ ~columns == 0
        inner, outer = root[is_inner][:, columns], root[~is_inner]
        free = Penalty(
            list(compress(self.pieces, is_free)),
            list(compress(self.labels, is_free)),
            list(compress(self.shapes, is_free)),
            Coupling(sp.csr_array(inner.T @ inner), width, inner),
            self.edge_cost,
        )
        return free, twice_the_energy(Coupling(outer.T @ outer, width, outer), all_entries(self.pieces))

    def columns(self, numbering: Columns) -> Array:
        """The column of each of its entries, node by node. Only variables and their slices are readable."""
        stacked = not isinstance(self.variables, list)
        pieces = []
        for piece in self.pieces:
            # With a Parameter it may equal a slice now, but not at the next solve.
            if piece.parameters() and numbering.picked(piece) is None:
                raise UnreadableError
            columns = numbering.entries(piece).reshape(piece.shape if stacked else (1, *piece.shape))
            pieces.append(columns.reshape(len(columns), -1, order="F").ravel())
        return np.concatenate(pieces)


@suggests_keywords
@within_limits
def penalty(
    variables: Any,
    graph: Any = None,
    strength: Any = 1.0,
    *,
    laplacian: Any = None,
    edge_cost: str = "squared",
) -> cp.Expression:
    """The graph's term, by default `(strength / 2) * x @ L @ x`, as an ordinary CVXPY expression.

    `variables` is a stacked variable whose row i is node i, or a sequence or mapping of variables. Affine
    expressions work too, and a node may be a known value, such as today's holdings.
    The other arguments are those of `Problem`. `solve(method="cvxlap")` takes these nodes as its blocks.
    """
    strength = check_strength(strength)
    is_stacked = isinstance(variables, cp.Expression) and variables.ndim > 0
    held: Any = variables if is_stacked else _each_node(variables)
    require_entries(sum(math.prod(piece.shape) for piece in ([held] if is_stacked else held)), "the penalty")
    shapes = [held.shape[1:]] * held.shape[0] if is_stacked else [piece.shape for piece in held]
    given = list(variables) if isinstance(variables, Mapping) else range(len(shapes))
    labels, coupling = read_coupling(graph, laplacian, given, shapes, edge_cost, is_stacked)
    # Adding to a sum would merge its terms into a new sum and lose the tag, so the tag goes on a wrapper.
    if edge_cost == "squared":
        term, factor = cp.sum(twice_the_energy(coupling, all_entries(held))), convex_factor(strength) / 2
    else:
        offsets = Layout(labels, shapes, False).offsets
        term = cp.sum(edge_term(coupling, all_entries(held), edge_cost, offsets))
        factor = convex_factor(strength)
    setattr(term, TAG, Penalty(held, labels, shapes, coupling, edge_cost))
    return factor * term


def _each_node(variables: Any) -> list[cp.Expression]:
    """A known value becomes a constant, and a number stands for every entry."""
    is_many = isinstance(variables, Iterable) and not isinstance(variables, cp.Expression)
    given = variables.values() if isinstance(variables, Mapping) else variables
    pieces = listed(given, "variables", may_be_empty=True) if is_many else []
    if not any(isinstance(piece, cp.Expression) for piece in pieces):
        raise ModelError(
            "penalty takes a Variable or an affine expression with a row a node, or a sequence or mapping "
            "with one for each node. Some of those may be known values."
        )
    if hasattr(variables, "iloc") and list(variables.index) != list(range(len(pieces))):
        warn(
            "penalty takes a Series in order, and ignores its index. To match by label, pass its .to_dict()."
        )
    labels = list(variables) if isinstance(variables, Mapping) else range(len(pieces))
    pieces = list(map(_as_expression, pieces, labels))
    shapes = {piece.shape for piece in pieces if not is_constant(piece)}
    if len(shapes) != 1 or shapes == {()}:
        return pieces
    (shape,) = shapes
    return [piece if piece.shape else piece * np.ones(shape) for piece in pieces]


def _as_expression(piece: Any, label: Hashable) -> cp.Expression:
    if isinstance(piece, cp.Expression):
        return piece
    value = as_array(piece)
    if value.dtype.kind not in "biufc" or not np.isfinite(value).all():
        raise ModelError(
            f"Node {label!r} of the penalty must be a CVXPY expression or finite numbers, not {show(piece)}."
        )
    return cp.Constant(1.0 * value)
