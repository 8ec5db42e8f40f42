"""Opens the pickles of earlier formats. Nothing else knows their names or their shapes.

Format 0, of commit 14aa1d3, has no number. It holds each object's private attributes, under the module and
class names of that commit. Format 1 has no links and no edge costs.
"""

import importlib
import pkgutil
import sys
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any

State = dict[str, Any]

# Where each public object of format 0 is now. The estimators are still under their old names.
_PUBLIC = {
    "cvxlap.baseline:Check": "cvxlap.checking.comparison:Check",
    "cvxlap.coupling.edges:Graph": "cvxlap.graphs.edges:Graph",
    "cvxlap.coupling.product:product": "cvxlap.graphs.product:product",
    "cvxlap.dropin:_Penalty": "cvxlap.dropin.penalties:Penalty",
    "cvxlap.layout:Solution": "cvxlap.solving.layout:Solution",
}
# Its machinery. Pickle sets the old attributes on whatever class has such a name, and only those are read.
_PRIVATE = (
    "cvxlap.algorithms.base:Start",
    "cvxlap.compiler.source:Source",
    "cvxlap.compiler.trees:Leaves",
    "cvxlap.coupling.components:Components",
    "cvxlap.coupling.edges:Edges",
    "cvxlap.coupling.operator:Coupling",
    "cvxlap.engine:Engine",
    "cvxlap.layout:Layout",
    "cvxlap.nodes:Nodes",
    "cvxlap.nodes:_program",
    "cvxlap.plain:PlainForms",
    "cvxlap.results:Result",
)


class _Shell:
    """Stands in for a class that is gone. It takes any attributes, or a named tuple's items."""

    _items: tuple[Any, ...]

    def __new__(cls, *items: Any) -> "_Shell":
        shell = super().__new__(cls)
        shell._items = items
        return shell

    def __iter__(self) -> Iterator[Any]:
        return iter(self._items)


def provide_old_names() -> None:
    """Let pickle find each old name that the package no longer has."""
    targets = {old: pkgutil.resolve_name(new) for old, new in _PUBLIC.items()}
    for old, target in (dict.fromkeys(_PRIVATE, _Shell) | targets).items():
        module, name = old.split(":")
        try:
            importlib.import_module(module)
        except ModuleNotFoundError:
            sys.modules[module] = ModuleType(module, "Names that old pickles use.")
        vars(sys.modules[module]).setdefault(name, target)


def flat_state(state: Any) -> State:
    """A copy of Python's default state, which is a pair for a subclass with `__slots__`."""
    attributes, slots = state if isinstance(state, tuple) else (state, None)
    return {**(attributes or {}), **(slots or {})}


def from_format_0(stored_as: str, state: Any) -> tuple[State, State]:
    """The object's attributes and its contents, as format 1 has them."""
    if stored_as == "Problem":
        attributes = dict(state[0])
        return attributes, _problem(attributes) | {"next_id": state[1]}
    attributes = flat_state(state)
    return attributes, _CONTENTS[stored_as](attributes) if stored_as in _CONTENTS else {}


def from_format_1(stored_as: str, contents: State) -> State:
    """The object's contents, as format 2 has them."""
    if stored_as == "Problem":
        contents = contents | {"links": ()}
    return contents | {"edge_cost": "squared"} if stored_as in ("Problem", "penalty") else contents


def _problem(attributes: State) -> State:
    nodes, engine, forms = (attributes.pop(name) for name in ("_nodes", "_engine", "_plain"))
    result = None
    if engine.result is not None:
        result = {name: getattr(engine.result, name) for name in ("status", "value", "history", "stats")}
        result |= {"has_solution": engine.result.end is not None, "checksum": engine._solved_for}
    return {
        "blocks": nodes.blocks if nodes.stack is None else nodes.stack,
        "written": {int(s.nodes[0]): (s.coupled[0], s.objective, s.constraints) for s in engine.sources},
        "nodes": engine.layout.labels,
        "shapes": nodes.shapes,
        "convex": engine.convex,
        "laplacian": _laplacian(forms.coupling),
        "strength": attributes.pop("_strength"),
        "result": result,
        "start": engine._resume and dict(zip(("x", "force", "base_rho"), engine._resume, strict=False)),
    }


def _laplacian(coupling: Any) -> State:
    return {name: vars(coupling)[name] for name in ("matrix", "width", "root")}


def _penalty(attributes: State) -> State:
    return {"laplacian": _laplacian(attributes.pop("coupling"))}


def _solution(attributes: State) -> State:
    layout, x = attributes.pop("_layout"), attributes.pop("_x")
    return {"nodes": layout.labels, "shapes": layout.shapes, "is_complex": layout.is_complex, "x": x}


def _graph(attributes: State) -> State:
    edges = attributes.pop("arrays")
    return {name: getattr(edges, name) for name in ("nodes", "heads", "tails", "weights")}


_CONTENTS: dict[str, Callable[[State], State]] = {
    "penalty": _penalty,
    "solution": _solution,
    "graph": _graph,
}
