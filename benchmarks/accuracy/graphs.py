"""The couplings: random graphs, Gaussian kernels and higher-order differences."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from benchmarks.accuracy.chance import log_uniform, pick

Edge = tuple[int, int, float | np.ndarray]
WEAKEST_KERNEL_WEIGHT = 1e-9


@dataclass(frozen=True)
class Graph:
    """The term `sum(weights * (differences @ x) ** 2) / 2`, where `x` has a row for each node."""

    name: str
    differences: sp.csr_array
    weights: np.ndarray
    """A row for each difference, with one column or one for each entry."""
    edges: list[Edge] | None
    """None if the differences are of higher order."""
    cost: str | None = "squared"
    """With "l1" or "l2", the term sums that norm of each weighted difference instead. None is no term."""

    @property
    def connected(self) -> bool:
        """Whether every entry is tied across all nodes."""
        links = abs(self.differences)
        return bool(self.weights.all()) and connected_components(links.T @ links)[0] == 1

    def energy(self, x: np.ndarray) -> float:
        if self.cost is None:
            return 0.0
        rows = x.reshape(len(x), -1).astype(np.longdouble)
        if self.cost in ("l1", "l2"):
            weighted = self.weights * (self.differences @ rows)
            return float(np.linalg.norm(weighted, 1 if self.cost == "l1" else 2, axis=1).sum())
        return float(np.sum(self.weights * (self.differences @ rows) ** 2) / 2)


def from_edges(name: str, nodes: int, edges: list[Edge]) -> Graph:
    identity = sp.eye_array(nodes, format="csr")
    tails, heads, weights = zip(*edges, strict=True)
    differences = identity[list(tails)] - identity[list(heads)]
    return Graph(name, differences, np.reshape(weights, (len(edges), -1)), edges)


def random_graph(rng: Generator, nodes: int, shape: tuple[int, ...]) -> Graph:
    kind = pick(rng, "chain", "chain", "grid", "star", "random", "disconnected", "cycle")
    style = "decades" if rng.random() < 0.12 else pick(rng, "unit", "unit", "mild", "wide", "entry")
    pairs = _pairs(rng, kind, nodes)
    weights = _weights(rng, style, len(pairs), shape)
    edges = [(*pair, weight) for pair, weight in zip(pairs, weights, strict=True)]
    return from_edges(f"{kind}/{style}", nodes, edges)


def _pairs(rng: Generator, kind: str, nodes: int) -> list[tuple[int, int]]:
    chain = [(i, i + 1) for i in range(nodes - 1)]
    if kind == "grid":
        width = max(2, int(nodes**0.5))
        return [(i, j) for i, j in chain if j % width] + [(i, i + width) for i in range(nodes - width)]
    if kind == "star":
        return [(0, i) for i in range(1, nodes)]
    if kind == "random":
        tree = {(int(rng.integers(i)), i) for i in range(1, nodes)}
        return sorted(tree | {pair for pair in combinations(range(nodes), 2) if rng.random() < 2 / nodes})
    if kind == "disconnected":
        return [(i, j) for i, j in chain if i == 0 or rng.random() > 0.3]
    return [*chain, (0, nodes - 1)] if kind == "cycle" and nodes > 2 else chain


def _weights(rng: Generator, style: str, count: int, shape: tuple[int, ...]) -> list:
    if style == "entry" and len(shape) == 1:
        base = log_uniform(rng, 0.1, 10, shape) * (rng.random(shape) > 0.25)
        base[0] = 1.0
        return [base * rng.uniform(0.5, 2) for _ in range(count)]
    if style == "decades":  # Both ends are always there, or a few edges would seldom span the range.
        return rng.permutation([1e-6, 1e3, *log_uniform(rng, 1e-6, 1e3, max(count - 2, 0))])[:count].tolist()
    span = {"unit": 1, "wide": 1e3}.get(style, 3)
    return log_uniform(rng, 1 / span, span, count).tolist()


def gaussian_kernel(points: np.ndarray, bandwidth: float) -> Graph:
    """Negligible weights are dropped, except along a spanning tree, which keeps the graph connected."""
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    weights = np.exp(-((distances / bandwidth) ** 2) / 2)
    tree = minimum_spanning_tree(distances).toarray() > 0
    kept = np.triu((weights > WEAKEST_KERNEL_WEIGHT) | tree | tree.T, 1)
    weights = np.maximum(weights, WEAKEST_KERNEL_WEIGHT)
    edges = [(i, j, float(weights[i, j])) for i, j in np.argwhere(kept).tolist()]
    return from_edges(f"kernel/{bandwidth:.2g}", len(points), edges)


def higher_differences(nodes: int, order: int) -> Graph:
    differences = sp.csr_array(np.diff(np.eye(nodes), order, axis=0))
    return Graph(f"differences/{order}", differences, np.ones((nodes - order, 1)), None)
