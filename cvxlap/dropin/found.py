"""Splits a model that names no nodes."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxlap.arrays import Array
from cvxlap.compiler.compiled import Compiled
from cvxlap.compiler.links.discovery import Blocks, Discovery
from cvxlap.compiler.links.smoothing import Smoothing, find_smoothing
from cvxlap.compiler.plan import MANY_NODES
from cvxlap.compiler.source import Source
from cvxlap.compiler.trees import add_up
from cvxlap.coupling.assembly import from_entries
from cvxlap.coupling.operator import Coupling
from cvxlap.dropin.decomposition import Decomposition, Terms, is_nonnegative
from cvxlap.solving.engine import Engine
from cvxlap.solving.layout import Layout
from cvxlap.solving.nodes import check_sources


class Search:
    """It reads the model once, and goes on from where a time limit stopped it."""

    def __init__(self, terms: Terms, constraints: list[cp.Constraint]) -> None:
        none = np.zeros(0, int)
        whole = Source(add_up(terms), constraints, [], np.zeros(1, int), none, none, may_link=True)
        # In the order of their making, separate variables follow one another as the user's nodes do.
        self._variables = variables = sorted(whole.leaves.variables, key=lambda variable: variable.id)
        self._is_complex = any(variable.is_complex() for variable in variables)
        self.can_split = bool(variables) and not whole.is_integer
        check_sources([whole], Layout(range(1), [()], False))
        size = sum(variable.size for variable in variables)
        self._terms = terms
        self._whole = replace(
            whole, coupled=variables, entry_index=np.arange(size), entry_owner=np.zeros(size, int)
        )
        found = [] if self._is_complex else find_smoothing(terms, variables)
        self._smoothing = [each for each in found if is_nonnegative(terms[each.position][0])]
        self._compiled = Compiled(
            self._source(self._smoothing), self._is_complex, len(variables) > MANY_NODES
        )

    def _source(self, without: list[Smoothing]) -> Source:
        taken = {each.position for each in without}
        return replace(
            self._whole, objective=add_up(p for at, p in enumerate(self._terms) if at not in taken)
        )

    def decomposition(self, checkpoint: Callable[[], None] | None, own_kernels: bool) -> Decomposition:
        blocks = self._blocks(checkpoint, own_kernels)
        _, _, owner = blocks = blocks or Blocks("the whole model", 1, self._whole.entry_owner)
        # A term that is within nodes, or on a variable of none, is read as any other.
        kept = [each for each in self._smoothing if _joins_nodes(owner[each.heads], owner[each.tails])]
        surveyed = self._compiled if len(kept) == len(self._smoothing) else None
        source = surveyed.source if surveyed else self._source(kept)
        order, shapes = _arranged(self._variables, owner)
        source.nodes, source.entry_index, source.entry_owner = np.arange(blocks.nodes), order, owner[order]
        layout = Layout(range(blocks.nodes), shapes, self._is_complex)
        engine = Engine(layout, [source], {}, convex=True, surveyed=surveyed)
        return Decomposition(engine, self._squares(kept, order, layout), blocks.description)

    def _blocks(self, checkpoint: Callable[[], None] | None, own_kernels: bool) -> Blocks | None:
        model, lifted = self._compiled.survey(checkpoint, own_kernels)
        heads, tails, _ = _joined(self._smoothing, [1.0] * len(self._smoothing))
        return Discovery(model, lifted, self._variables, (heads, tails)).blocks()

    def _squares(self, kept: list[Smoothing], order: Array, layout: Layout) -> list[tuple[Any, Coupling]]:
        """One for each Parameter that is a factor, and one for all numbers."""
        groups: dict[Any, tuple[Any, list[Smoothing], list[float]]] = {}
        for each in kept:
            factor, number = _split(self._terms[each.position][0])
            _, members, numbers = groups.setdefault(id(factor), (factor, [], []))
            members.append(each)
            numbers.append(number)
        place, squares = np.zeros(len(self._whole.entry_index), int), []
        place[order] = np.arange(len(order))
        width = int(layout.offsets[1]) if layout.is_uniform else 1
        for factor, members, numbers in groups.values():
            heads, tails, weights = _joined(members, numbers)
            squares.append((factor / 2, from_entries(place[heads], place[tails], weights, len(order), width)))
        return squares


def _split(factor: Any) -> tuple[Any, float]:
    """As an expression or 1, times a positive number."""
    number = 1.0
    while isinstance(factor, cp.multiply):
        numbers = [arg for arg in factor.args if isinstance(arg, cp.Constant) and np.all(arg.value > 0)]
        if len(numbers) != 1:
            break
        factor, number = factor.args[factor.args[0] is numbers[0]], number * numbers[0].value.item()
    return (factor, number) if isinstance(factor, cp.Expression) else (1, number * factor)


def _joined(found: list[Smoothing], factors: list[float]) -> tuple[Array, Array, Array]:
    edges = [
        (each.heads, each.tails, factor * each.weights) for each, factor in zip(found, factors, strict=True)
    ]
    heads, tails, weights = map(np.concatenate, zip((np.zeros(0, int),) * 3, *edges, strict=True))
    return heads, tails, weights


def _joins_nodes(heads: Array, tails: Array) -> bool:
    return bool(min(heads.min(), tails.min()) >= 0 and np.any(heads != tails))


def _arranged(variables: list[cp.Variable], owner: Array) -> tuple[Array, list[tuple[int, ...]]]:
    """The coupled entries node by node, each flattened by columns, and the nodes' shapes."""
    starts = np.cumsum([0] + [variable.size for variable in variables])
    by_columns = [
        start + np.arange(v.size).reshape(v.shape).ravel("F")
        for start, v in zip(starts, variables, strict=False)
    ]
    order = np.concatenate(by_columns)
    order = order[owner[order] >= 0]
    order = order[np.argsort(owner[order], kind="stable")]
    sizes = np.bincount(owner[order])
    shapes: list[tuple[int, ...]] = [(size,) for size in sizes.tolist()]
    for start, variable in zip(starts, variables, strict=False):
        own = owner[start : start + variable.size]
        if own.min() == own.max() >= 0 and sizes[own[0]] == variable.size:
            shapes[own[0]] = variable.shape
    return order, shapes
