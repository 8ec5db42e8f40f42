"""From the user's blocks to an engine that can solve them."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxlap.arrays import Array, index_type
from cvxlap.blocks import Block, DeferredBlock, ProxBlock, Stack
from cvxlap.compiler.compiled import Compiled
from cvxlap.compiler.deferred import DeferredRecipe
from cvxlap.compiler.partitioned import Partitioned
from cvxlap.compiler.plan import Opaque
from cvxlap.compiler.readings import Readings
from cvxlap.compiler.source import Source
from cvxlap.compiler.sources import Sources
from cvxlap.errors import BlockError, ModelError, UserFunctionError
from cvxlap.kernels.base import Recipe, SolverChoice
from cvxlap.kernels.direct.callback import CallbackRecipe
from cvxlap.limits import require_entries
from cvxlap.locks import CVXPY_LOCK
from cvxlap.solving.engine import Engine
from cvxlap.solving.given_links import links_source
from cvxlap.solving.layout import Layout
from cvxlap.solving.result import Memory

AnyBlock = Block | ProxBlock | DeferredBlock
Written = tuple[cp.Variable, cp.Expression, list[cp.Constraint]]


@dataclass(frozen=True, eq=False)
class Nodes:
    """The blocks of a problem, in order."""

    blocks: Stack | list[AnyBlock]
    labels: Sequence[Hashable]
    shapes: list[tuple[int, ...]]
    convex: bool
    written: dict[int, Written]
    """By position, what each `Block` or the `Stack` held when the problem was made."""
    links: Sequence[cp.Expression | cp.Constraint] = ()
    edge_cost: str = "squared"

    def block(self, position: int) -> Stack | AnyBlock:
        return self.blocks if isinstance(self.blocks, Stack) else self.blocks[position]

    def engine(self, memory: Memory | None = None) -> Engine:
        is_complex = any(variable.is_complex() for variable, _, _ in self.written.values())
        layout = Layout(self.labels, self.shapes, is_complex)
        if isinstance(self.blocks, Stack):
            source = _source(self.written[0], np.arange(len(self.labels)), self.shapes[0])
            return self._engine(layout, [source], {}, memory)
        sources = [_source(model, np.array([at]), self.shapes[at]) for at, model in self.written.items()]
        opaque = {
            at: partial(_recipe, block, at)
            for at, block in enumerate(self.blocks)
            if not isinstance(block, Block)
        }
        if opaque and is_complex:
            raise ModelError(
                f"{layout.name(list(opaque))}: only Blocks can share a problem with complex variables."
            )
        return self._engine(layout, sources, opaque, memory)

    def _engine(self, layout: Layout, sources: list[Source], opaque: Opaque, memory: Memory | None) -> Engine:
        links = links_source(self.links, sources, layout)
        sources = sources if links is None else [*sources, links]
        readings = Readings(Sources(sources, layout.offsets, layout.is_complex))
        return Engine(layout, readings, opaque, self.convex, memory, self.edge_cost)

    def refuse_changes(self, sources: Iterable[Source]) -> None:
        """An edit to a block that is already compiled would otherwise be ignored in silence."""
        for source in (each for each in sources if not each.is_links):
            block: Any = self.block(source.nodes[0])
            now = block.variable, block.objective, *block.constraints
            then = *source.coupled, source.objective, *source.constraints
            if list(map(id, now)) != list(map(id, then)):
                raise source.fault("the block was edited after the Problem was made. Make a new Problem.")


def read_blocks(blocks: Any) -> Nodes:
    """The labels are a range if the user gave none."""
    if hasattr(blocks, "iloc") and blocks.ndim == 1 and blocks.index.is_unique:  # A pandas Series.
        blocks = dict(blocks.items())
    if isinstance(blocks, Stack):
        count, *shape = blocks.variable.shape
        return Nodes(
            blocks, blocks.nodes or range(count), [tuple(shape)] * count, True, {0: _written(blocks)}
        )
    if not isinstance(blocks, Iterable) or isinstance(blocks, set | str | cp.Expression):
        raise ModelError("blocks must be a sequence of blocks, a mapping from node to block, or a Stack.")
    listed = list(blocks.values() if isinstance(blocks, Mapping) else blocks)
    labels = list(blocks) if isinstance(blocks, Mapping) else range(len(listed))
    if not listed:
        raise ModelError("There are no blocks. A problem needs at least one Block.")
    for label, block in zip(labels, listed, strict=True):
        if not isinstance(block, AnyBlock):
            remedy = (
                "Pass a Stack alone, in place of the list." if isinstance(block, Stack) else "Use Block(...)."
            )
            raise ModelError(f"Node {label!r} is a {type(block).__name__}, not a block. {remedy}")
    convex = all(getattr(block, "convex", True) for block in listed)
    written = {at: _written(block) for at, block in enumerate(listed) if isinstance(block, Block)}
    shapes = [block.shape for block in listed]
    require_entries(sum(map(math.prod, shapes)), "the blocks")
    return Nodes(listed, labels, shapes, convex, written)


def check_sources(sources: Iterable[Source], layout: Layout) -> None:
    with layout.naming(), CVXPY_LOCK:
        for source in sources:
            require_entries(sum(math.prod(v.shape) for v in source.leaves.variables), "a model's variables")
            if source.has_nan() and all(p.value is not None for p in source.leaves.parameters):
                compiled = Compiled(source, layout.is_complex)
                compiled.refresh(closed_forms=True, own_kernels=True)
                Partitioned(
                    compiled
                ).with_parametric()  # It names the node of any NaN that no mask leaves out.
            with source.within_depth():
                source.check_convex()


def _written(block: Block | Stack) -> Written:
    return block.variable, block.objective, list(block.constraints)


def _source(written: Written, nodes: Array, shape: tuple[int, ...]) -> Source:
    variable, objective, constraints = written
    index = np.arange(variable.size).reshape(len(nodes), *shape).reshape(len(nodes), -1, order="F")
    owner = np.arange(len(nodes), dtype=index_type(len(nodes))).repeat(index.shape[1])
    return Source(objective, constraints, [variable], nodes, index.ravel(), owner)


def _recipe(block: ProxBlock | DeferredBlock, node: int, solver: SolverChoice) -> Recipe:
    if isinstance(block, ProxBlock):
        return CallbackRecipe(node, block.shape, block.prox, block.value)
    return DeferredRecipe(partial(_deferred_source, block, node), solver)


def _deferred_source(deferred: DeferredBlock, node: int) -> Source:
    return _source(_written(build(deferred, node)), np.array([node]), deferred.shape)


def build(deferred: DeferredBlock, node: int) -> Block:
    try:
        block = deferred.build()
    except Exception as error:
        reason = f"its build function raised {type(error).__name__}: {error}. Fix that function."
        raise BlockError(node, reason, UserFunctionError) from error
    if not isinstance(block, Block):
        raise BlockError(
            node, f"its build function must return a Block, not a {type(block).__name__}.", ModelError
        )
    if block.shape != deferred.shape:
        raise BlockError(
            node, f"its build function must give shape {deferred.shape}, not {block.shape}.", ModelError
        )
    return block
