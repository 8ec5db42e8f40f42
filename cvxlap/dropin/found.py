"""Splits a model that names no nodes."""

from collections.abc import Hashable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from cvxlap.arrays import Array
from cvxlap.compiler.compiled import Checkpoint
from cvxlap.compiler.readings import Readings
from cvxlap.compiler.smoothing import Smoothing, find_smoothing
from cvxlap.compiler.source import Source
from cvxlap.compiler.sources import Sources
from cvxlap.compiler.trees import add_up
from cvxlap.coupling.assembly import from_entries
from cvxlap.coupling.operator import Coupling
from cvxlap.dropin.decomposition import Decomposition, Terms, is_nonnegative
from cvxlap.locks import CVXPY_LOCK
from cvxlap.methods.single.solve import Single
from cvxlap.presolve.chain import Allowed
from cvxlap.solving.engine import Engine
from cvxlap.solving.layout import Layout, Solution
from cvxlap.solving.nodes import check_sources
from cvxlap.solving.options import Options
from cvxlap.structure.discovery import Blocks, Discovery, Places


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
        self._layout = Layout(range(1), [(size,)], self._is_complex)
        pinned = np.concatenate(_joined(self._smoothing, [1.0] * len(self._smoothing))[:2])
        undivided = replace(self._source(self._smoothing), pinned=pinned)
        self._readings = self._read(undivided, self._layout, len(variables))
        self._single = Single(self._readings)

    def _read(self, source: Source, layout: Layout, nodes: int | None = None) -> Readings:
        return Readings(Sources([source], layout.offsets, self._is_complex), nodes)

    def _source(self, without: list[Smoothing]) -> Source:
        taken = {each.position for each in without}
        return replace(
            self._whole, objective=add_up(p for at, p in enumerate(self._terms) if at not in taken)
        )

    @cached_property
    def undivided(self) -> Decomposition:
        """As one node, for the single solve, which needs no blocks."""
        engine = Engine(self._layout, self._readings, {}, convex=True, blocks="unknown", single=self._single)
        squares = self._squares(self._smoothing, self._whole.entry_index, 1)
        return Decomposition(engine, squares, "the whole model")

    def decomposition(self, checkpoint: Checkpoint, options: Options) -> Decomposition:
        """It takes over what has been read, so `undivided` is of no more use."""
        self._readings.refresh(False, options.solver is None, None, checkpoint)
        if self._readings.presolved and (options.x0 is not None or not isinstance(options.majorizer, str)):
            # Those are given for the entries as they were written.
            self._readings.presolved.allow(Allowed(reductions=False))
        _, _, owner = blocks = self._blocks()
        # A term that is within nodes, or on a variable of none, is read as any other.
        kept = [each for each in self._smoothing if _joins_nodes(owner[each.heads], owner[each.tails])]
        order, layout = self._arranged(blocks)
        nodes: dict[str, Any] = {
            "nodes": np.arange(blocks.nodes),
            "entry_index": order,
            "entry_owner": owner[order],
            "are_nodes_found": True,
            "pinned": None,
        }
        readings, single = self._readings, self._single
        if len(kept) == len(self._smoothing):
            (source,) = readings.sources
            divided = replace(source, **nodes)
            vars(divided).update(leaves=source.leaves, nonfinite_data=source.nonfinite_data)
            readings.divide(Sources([divided], layout.offsets, self._is_complex))
        else:
            readings = self._read(replace(self._source(kept), **nodes), layout)
            single = Single(readings)
        engine = Engine(layout, readings, {}, convex=True, blocks="found", single=single)
        squares = self._squares(kept, order, int(layout.offsets[1]) if layout.is_uniform else 1)
        return Decomposition(engine, squares, blocks.description)

    def by_node(self, x: Array) -> Solution:
        """From the entries of `undivided`."""
        with CVXPY_LOCK:
            order, layout = self._arranged(self._blocks(is_presolved=False))
        return Solution(layout, x.view(complex)[order].view(float) if self._is_complex else x[order])

    def _blocks(self, is_presolved: bool = True) -> Blocks:
        compiled = self._readings.presolved
        assert compiled is not None
        heads, tails, _ = _joined(self._smoothing, [1.0] * len(self._smoothing))
        column, sign = (each[:, : len(self._whole.entry_index)] for each in compiled.lift[:2])
        model = compiled.model() if is_presolved else compiled.as_read()
        places = Places(compiled.reduced_columns(column) if is_presolved else column, sign != 0)
        return Discovery(model, places, self._variables, (heads, tails)).blocks()

    def _arranged(self, blocks: Blocks) -> tuple[Array, Layout]:
        order, shapes = _arranged(self._variables, blocks.owner)
        return order, Layout(range(blocks.nodes), shapes, self._is_complex)

    def _squares(self, kept: list[Smoothing], order: Array, width: int) -> list[tuple[Any, Coupling]]:
        """One for each Parameter that is a factor, and one for all numbers."""
        groups: dict[Any, tuple[Any, list[Smoothing], list[float]]] = {}
        for each in kept:
            factor, number = _split(self._terms[each.position][0])
            _, members, numbers = groups.setdefault(id(factor), (factor, [], []))
            members.append(each)
            numbers.append(number)
        place, squares = np.zeros(len(self._whole.entry_index), int), []
        place[order] = np.arange(len(order))
        for factor, members, numbers in groups.values():
            heads, tails, weights = _joined(members, numbers)
            squares.append((factor / 2, from_entries(place[heads], place[tails], weights, len(order), width)))
        return squares


class LazySolution(Mapping[Hashable, Array]):
    """A single solve's, by node. The blocks are looked for only if a plot or a pickle asks."""

    def __init__(self, search: Search, x: Array) -> None:
        self._search, self._x = search, x

    @cached_property
    def _solution(self) -> Solution:
        return self._search.by_node(self._x)

    def __getitem__(self, node: Hashable) -> Array:
        return self._solution[node]

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._solution)

    def __len__(self) -> int:
        return len(self._solution)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return dict, (dict(self),)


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
