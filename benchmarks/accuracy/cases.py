"""From a seed to a case: a model, a way to write it, and the solves to put it through."""

from dataclasses import dataclass, field

import numpy as np
from numpy.random import Generator

from benchmarks.accuracy.chance import log_uniform, pick
from benchmarks.accuracy.families import mixture, planning, regression, signals, statistics
from benchmarks.accuracy.families.family import Family
from benchmarks.accuracy.graphs import Graph, random_graph
from benchmarks.accuracy.ties.tie import Tie

FREQUENCIES = {
    regression.regression: 18,
    planning.portfolio: 12,
    planning.dispatch: 6,
    statistics.distribution: 6,
    statistics.covariance: 6,
    mixture.mixture: 12,
    regression.mixed_units: 6,
    planning.strained: 5,
    signals.clusters: 3,
    regression.underdetermined: 3,
    signals.smoothing: 3,
}


@dataclass(frozen=True)
class Step:
    """One solve. Each but the first is warm-started from the one before."""

    name: str
    data: list[np.ndarray]
    strength: float
    tie_data: list[np.ndarray] = field(default_factory=list)


@dataclass(frozen=True)
class Case:
    family: Family
    graph: Graph
    way: str
    """One of blocks, stack, dropin and dropin-stack or, if linked, unchanged and unchanged-stack."""
    steps: list[Step]
    ties: list[Tie] = field(default_factory=list)

    @property
    def description(self) -> str:
        family, graph = self.family, self.graph
        coupling = {"squared": graph.name, None: "no-graph"}.get(
            graph.cost, f"{graph.name} edge-{graph.cost}"
        )
        ties = "".join(f" +{tie.name}" for tie in self.ties)
        return f"{family.name} {family.nodes}x{family.shape} {coupling}{ties} {self.way}"

    @property
    def unique(self) -> bool:
        connected = self.graph.cost == "squared" and self.graph.connected
        return bool(self.family.unique or (self.family.unique_if_connected and connected))


def draw_plain(seed: int) -> Case:
    rng = np.random.default_rng(seed)
    nodes = pick(rng, 2, 3, 3, 3, 4, 4, 4, 6, 6, 12)
    entries = pick(rng, *[2, 3, 3, 4, 5, 8] * 4, 12, 20, 40, 100)
    nodes = min(nodes, 3) if entries > 20 else min(nodes, 4) if entries > 8 else nodes
    makers = [maker for maker, frequency in FREQUENCIES.items() for _ in range(frequency)]
    family = pick(rng, *makers)(rng, nodes, entries)
    graph = family.graph or random_graph(rng, family.nodes, family.shape)
    strength = family.strength or log_uniform(rng, 1e-3, 1e4) * pick(rng, 1, family.strength_unit)
    way = _way(rng, family)
    return Case(family, graph, way, _steps(rng, family, float(strength), way))


def _way(rng: Generator, family: Family) -> str:
    if family.node is None:
        return "stack"
    if family.symmetric:  # CVXPY has no stack of symmetric matrices.
        return pick(rng, "blocks", "blocks", "blocks", "dropin", "dropin")
    return pick(rng, "blocks", "blocks", "stack", "dropin", "dropin-stack")


def _steps(rng: Generator, family: Family, strength: float, way: str) -> list[Step]:
    data = family.data
    steps = [Step("cold", data, strength)]
    if rng.random() < 0.3:
        amount, everywhere = pick(rng, 0.01, 0.3, 3), rng.random() < 0.6
        data = [
            family.change(datum, amount) if datum.size and (everywhere or index == 0) else datum
            for index, datum in enumerate(data)
        ]
        steps.append(Step("parameter", data, strength))
    if rng.random() < 0.2:
        strength *= pick(rng, 1e-3, 0.1, 0.5, 2, 10, 1e3)
        steps.append(Step("strength", data, strength))
    if rng.random() < 0.07 and "dropin" not in way:
        steps.append(Step("path", data, strength))
    return steps
