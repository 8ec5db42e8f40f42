"""What a family says about the model that it drew."""

from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import numpy as np

from benchmarks.accuracy.graphs import Graph

Terms = tuple[cp.Expression | float, list[cp.Constraint]]
"""A cost and its constraints."""
Datum = cp.Expression | None
"""A node's data as a Parameter or a constant, or None if it has none."""


@dataclass(frozen=True, kw_only=True)
class Family:
    name: str
    nodes: int
    shape: tuple[int, ...]
    data: list[np.ndarray]
    """An array for each node, empty if it has no data. A model with no `node` may group them otherwise."""
    change: Callable[[np.ndarray, float], np.ndarray]
    """Moves one array of the data by about the given relative amount."""
    node: Callable[[int, cp.Expression, Datum], Terms] | None = None
    vectorized: Callable[[cp.Variable, list[Datum]], Terms] | None = None
    """All nodes at once, on a variable with a row for each."""

    cost_unit: float
    """A typical objective."""
    entry_unit: float | np.ndarray
    """The natural size of each entry."""
    inner_unit: float = 1.0
    """The natural size of what the atoms act on, such as residuals."""
    strength_unit: float = 1.0
    """The strength at which the coupling is about as stiff as the blocks."""

    unique: bool = False
    """Whether the solution is sure to be unique on any graph."""
    unique_if_connected: bool = False
    symmetric: bool = False
    nonnegative_data: bool = False
    graph: Graph | None = None
    """The graph and the strength are drawn at random unless the family has its own."""
    strength: float | None = None

    @property
    def units(self) -> np.ndarray:
        return np.broadcast_to(np.asarray(self.entry_unit, float), self.shape)
