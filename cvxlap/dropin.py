"""`penalty`, and `solve(method="cvxlap")` for the CVXPY problems that hold one."""

import time
import weakref
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxlap.arguments import check_strength, strength_value, suggests_keywords
from cvxlap.arrays import Array
from cvxlap.blocks import to_minimize
from cvxlap.checking.cvxpy_forms import all_entries, convex_factor, twice_the_energy
from cvxlap.compiler.affine import UnreadableError
from cvxlap.compiler.columns import Columns
from cvxlap.compiler.source import Source
from cvxlap.compiler.trees import add_up, find_leaves, show, summands
from cvxlap.compiler.unpacking import unpack
from cvxlap.coupling.assembly import from_edges
from cvxlap.coupling.operator import Coupling
from cvxlap.errors import ModelError
from cvxlap.graphs.reading import read_graph
from cvxlap.locks import CVXPY_LOCK
from cvxlap.solving.display import warn
from cvxlap.solving.engine import Engine
from cvxlap.solving.layout import Layout
from cvxlap.solving.nodes import check_sources
from cvxlap.solving.options import Options
from cvxlap.stored import Stored

_TAG = "_cvxlap_penalty"  # Pickles of a user's expression hold this name.


@dataclass(frozen=True, eq=False)
class _Penalty(Stored):
    _stored_as = "penalty"
    _not_stored = ("coupling",)

    variables: cp.Expression | list[cp.Expression]
    labels: Sequence[Hashable]
    shapes: list[tuple[int, ...]]
    coupling: Coupling

    def _stored_contents(self) -> dict[str, Any]:
        return {"laplacian": self.coupling.to_stored()}

    def _restore_contents(self, contents: dict[str, Any]) -> None:
        vars(self)["coupling"] = Coupling(**contents["laplacian"])

    @property
    def pieces(self) -> list[cp.Expression]:
        return self.variables if isinstance(self.variables, list) else [self.variables]

    def columns(self, numbering: Columns) -> Array:
        """The column of each of its entries, node by node."""
        stacked = not isinstance(self.variables, list)
        pieces = []
        for piece in self.pieces:
            try:
                columns = numbering.entries(piece).reshape(piece.shape if stacked else (1, *piece.shape))
            except UnreadableError:
                raise ModelError(
                    f"method='cvxlap' needs a penalty on variables or their slices, not on {show(piece)}. "
                    "Make a new Variable and constrain it to equal that expression."
                ) from None
            pieces.append(columns.reshape(len(columns), -1, order="F").ravel())
        return np.concatenate(pieces)


@suggests_keywords
def penalty(variables: Any, graph: Any, strength: Any = 1.0) -> cp.Expression:
    """`(strength / 2) * x @ L @ x` as an ordinary CVXPY expression.

    `variables` is a stacked variable whose row i is node i, or a sequence or mapping of variables.
    A `cp.Problem` whose objective adds it can be solved with `solve(method="cvxlap")`.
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
    edges = read_graph(graph, list(variables) if labelled else range(len(shapes)), positional=not labelled)
    coupling = from_edges(edges, shapes)
    # Adding to a sum would merge its terms into a new sum and lose the tag, so the tag goes on a wrapper.
    term = cp.sum(twice_the_energy(coupling, all_entries(held)))
    setattr(term, _TAG, _Penalty(held, edges.nodes, shapes, coupling))
    return convex_factor(strength) / 2 * term


class _Decomposition:
    """A CVXPY problem, split into its penalties and a model that separates."""

    def __init__(self, problem: cp.Problem) -> None:
        terms = list(summands(to_minimize(problem.objective), whole=lambda term: hasattr(term, _TAG)))
        self._factors = [factor for factor, term in terms if hasattr(term, _TAG)]
        penalties: list[_Penalty] = [getattr(term, _TAG) for _, term in terms if hasattr(term, _TAG)]
        if not penalties:
            raise ModelError(
                "method='cvxlap' needs cvxlap.penalty(variables, graph) as a term of the objective, "
                "times at most a constant. Put it in place of the smoothing term of "
                f"{show(problem.objective)}."
            )
        rest = add_up(pair for pair in terms if not hasattr(pair[1], _TAG))
        coupled = find_leaves(piece for each in penalties for piece in each.pieces).variables
        if not coupled:
            raise ModelError("The penalty holds no Variable. Pass it the variables to smooth.")
        numbering = Columns(coupled)
        columns = [each.columns(numbering) for each in penalties]
        order, owner, labels = _merge_nodes(penalties, columns, numbering.width)
        alike = len(order) == len(columns[0]) and np.array_equal(order, columns[0])
        shapes = penalties[0].shapes if alike else [(int(size),) for size in np.bincount(owner)]
        layout = Layout(labels, shapes, any(variable.is_complex() for variable in coupled))
        source = Source(rest, problem.constraints, coupled, np.arange(len(labels)), order, owner)
        check_sources([source], layout)
        self.engine = Engine(layout, [source], {}, convex=True)

        place = np.empty(numbering.width, int)
        place[order] = np.arange(len(order))
        embedded = [
            p.coupling.embedded(place[own], len(order)) for p, own in zip(penalties, columns, strict=True)
        ]
        self._couplings = [coupling.doubled() if layout.is_complex else coupling for coupling in embedded]

    def coupling(self) -> tuple[Coupling, float]:
        strengths = []
        for factor in self._factors:
            if not (factor.is_nonneg() if isinstance(factor, cp.Expression) else factor >= 0):
                raise cp.DCPError(
                    "The penalty has the wrong sign. Add it when minimizing, subtract it when maximizing."
                )
            strengths.append(2 * strength_value(factor))
        largest = int(np.argmax(strengths))
        total = self._couplings[largest]
        for at, (coupling, strength) in enumerate(zip(self._couplings, strengths, strict=True)):
            if at != largest and strength > 0:
                total = total.plus(coupling, strength / strengths[largest])
        return total, strengths[largest]


def _merge_nodes(
    penalties: list[_Penalty], columns: list[Array], width: int
) -> tuple[Array, Array, list[Hashable]]:
    """The penalized columns node by node, each one's node, and the nodes' labels.

    Nodes of different penalties are one if they share an entry, or else if they share a label.
    """
    owner, order = np.full(width, -1), []
    labels: list[Hashable] = []
    for each, own in zip(penalties, columns, strict=True):
        local = np.repeat(
            np.arange(len(each.shapes)), np.diff(Layout(each.labels, each.shapes, False).offsets)
        )
        nodes = np.full(len(each.shapes), -1)
        np.maximum.at(nodes, local, owner[own])
        if labels and nodes.max() < 0:
            positions = {label: position for position, label in enumerate(labels)}
            nodes = np.array([positions.get(label, -1) for label in each.labels])
        new = np.sort(np.unique(own, return_index=True)[1])
        new = new[owner[own[new]] < 0]
        fresh = np.flatnonzero((nodes < 0) & (np.bincount(local[new], minlength=len(nodes)) > 0))
        nodes[fresh] = len(labels) + np.arange(len(fresh))
        labels += [each.labels[at] for at in fresh.tolist()]
        owner[own[new]] = nodes[local[new]]
        order.append(own[new])
    whole = np.concatenate(order)
    whole = whole[np.argsort(owner[whole], kind="stable")]
    return whole, owner[whole], labels


_DECOMPOSITIONS: weakref.WeakKeyDictionary[cp.Problem, _Decomposition] = weakref.WeakKeyDictionary()


def _solve(problem: cp.Problem, solver: str | None = None, **keywords: Any) -> float:
    options = Options.from_keywords({"solver": solver, **keywords})
    began = time.perf_counter()
    with CVXPY_LOCK:
        if problem not in _DECOMPOSITIONS:
            _DECOMPOSITIONS[problem] = _Decomposition(problem)
    decomposition = _DECOMPOSITIONS[problem]
    if options.time_limit is not None:
        options = replace(options, time_limit=max(options.time_limit - (time.perf_counter() - began), 0.0))
    engine, before = decomposition.engine, decomposition.engine.result
    try:
        status = engine.solve(*decomposition.coupling(), options).status
    finally:
        # Ctrl-C leaves a result too.
        if engine.result is not None and engine.result is not before:
            unpack(problem, engine.result.status, engine.result.value, engine.result.stats)
    if status == "stationary":
        warn("The model has integer variables, so this is a stationary point and may not be the optimum.")
    return problem.value


cp.Problem.register_solve("cvxlap", _solve)
