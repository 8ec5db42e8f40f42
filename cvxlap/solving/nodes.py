"""From the user's blocks to an engine that can solve them."""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from cvxlap.blocks import Block, DeferredBlock, ProxBlock, Stack
from cvxlap.compiler.compiled import Compiled
from cvxlap.compiler.deferred import DeferredRecipe
from cvxlap.compiler.source import Source
from cvxlap.errors import BlockError, ModelError, UserFunctionError
from cvxlap.kernels.base import Recipe
from cvxlap.kernels.composite.kernel import SolverChoice
from cvxlap.kernels.direct.callback import CallbackRecipe
from cvxlap.locks import CVXPY_LOCK
from cvxlap.solving.engine import Engine
from cvxlap.solving.layout import Layout

AnyBlock = Block | ProxBlock | DeferredBlock


class Nodes:
    """The blocks of a problem, in order. `positional` says that their labels are only positions."""

    def __init__(self, blocks: Any) -> None:
        self.stack: Stack | None = None
        self.blocks: list[AnyBlock] = []
        self.labels: Sequence[Hashable]
        self._sources: list[Source] = []
        if hasattr(blocks, "iloc") and blocks.ndim == 1 and blocks.index.is_unique:  # A pandas Series.
            blocks = dict(blocks.items())
        if isinstance(blocks, Stack):
            count, *shape = blocks.variable.shape
            self.stack, self.positional = blocks, blocks.nodes is None
            self.labels, self.shapes = blocks.nodes or range(count), [tuple(shape)] * count
            return
        if not isinstance(blocks, Iterable) or isinstance(blocks, set | str | cp.Expression):
            raise ModelError("blocks must be a sequence of blocks, a mapping from node to block, or a Stack.")
        self.positional = not isinstance(blocks, Mapping)
        self.blocks = list(blocks if self.positional else blocks.values())  # type: ignore[attr-defined]
        self.labels = range(len(self.blocks)) if self.positional else list(blocks)
        if not self.blocks:
            raise ModelError("There are no blocks. A problem needs at least one Block.")
        for label, block in zip(self.labels, self.blocks, strict=True):
            if not isinstance(block, AnyBlock):
                remedy = (
                    "Pass a Stack alone, in place of the list."
                    if isinstance(block, Stack)
                    else "Use Block(...)."
                )
                raise ModelError(f"Node {label!r} is a {type(block).__name__}, not a block. {remedy}")
        self.shapes = [block.shape for block in self.blocks]

    def engine(self, labels: Sequence[Hashable]) -> Engine:
        if self.stack is not None:
            sources = [_source(self.stack, np.arange(len(labels)))]
        else:
            sources = [_source(b, np.array([at])) for at, b in enumerate(self.blocks) if isinstance(b, Block)]
        layout = Layout(labels, self.shapes, any(source.coupled[0].is_complex() for source in sources))
        opaque: dict[int, Callable[[SolverChoice], Recipe]] = {
            at: partial(_recipe, block, at)
            for at, block in enumerate(self.blocks)
            if not isinstance(block, Block)
        }
        if opaque and layout.is_complex:
            raise ModelError(
                f"{layout.name(list(opaque))}: only Blocks can share a problem with complex variables."
            )
        check_sources(sources, layout)
        self._sources = sources
        return Engine(layout, sources, opaque, all(getattr(block, "convex", True) for block in self.blocks))

    def refuse_changes(self) -> None:
        """An edit to a block that is already compiled would otherwise be ignored in silence."""
        for source in self._sources:
            block: Any = self.stack or self.blocks[source.nodes[0]]
            now = block.variable, block.objective, *block.constraints
            then = *source.coupled, source.objective, *source.constraints
            if list(map(id, now)) != list(map(id, then)):
                raise source.fault("the block was edited after the Problem was made. Make a new Problem.")


def check_sources(sources: Sequence[Source], layout: Layout) -> None:
    users: dict[int, Source] = {}
    with layout.naming(), CVXPY_LOCK:
        for source in sources:
            for variable in source.leaves.variables:
                other = users.setdefault(id(variable), source)
                if other is not source:
                    raise ModelError(
                        f"{layout.name([other.nodes[0], source.nodes[0]])} share the variable "
                        f"{variable.name()}. Give each block its own: only the graph may couple nodes."
                    )
            if source.has_nan():
                if len(source.nodes) > 1 and all(p.value is not None for p in source.leaves.parameters):
                    Compiled(source, layout.is_complex).evaluate(closed_forms=True)  # It finds the node.
                raise source.fault("the data holds NaN. Drop or fill the missing values.")
            source.check_convex()


def _source(block: Block | Stack, nodes: np.ndarray) -> Source:
    shape = block.variable.shape if isinstance(block, Stack) else (1, *block.shape)
    index = np.arange(math.prod(shape)).reshape(shape).reshape(len(nodes), -1, order="F")
    owner = np.repeat(np.arange(len(nodes)), index.shape[1])
    return Source(block.objective, list(block.constraints), [block.variable], nodes, index.ravel(), owner)


def _recipe(block: ProxBlock | DeferredBlock, node: int, solver: SolverChoice) -> Recipe:
    if isinstance(block, ProxBlock):
        return CallbackRecipe(node, block.shape, block.prox, block.value)
    return DeferredRecipe(partial(_deferred_source, block, node), solver)


def _deferred_source(deferred: DeferredBlock, node: int) -> Source:
    return _source(build(deferred, node), np.array([node]))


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
