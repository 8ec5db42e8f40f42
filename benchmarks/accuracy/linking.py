"""From a seed to a case, which may be linked: the seed's plain case with one to three ties."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from benchmarks.accuracy.cases import Case, Step, draw_plain
from benchmarks.accuracy.chance import log_uniform, pick
from benchmarks.accuracy.graphs import Graph, from_edges
from benchmarks.accuracy.model import Model
from benchmarks.accuracy.surveying import take_survey
from benchmarks.accuracy.ties import costs, rules
from benchmarks.accuracy.ties.tie import Survey, Tie

FREQUENCIES = {
    costs.differences: 3,
    costs.bends: 2,
    costs.centre: 1,
    costs.minimax: 1,
    costs.shared: 2,
    rules.turnover: 2,
    rules.dynamics: 2,
    rules.ordering: 1.5,
    rules.budget: 2,
    rules.norm_budget: 1.5,
    rules.private: 1.5,
}
FAINT = 1e-3
"""A survey needs some of the squared term, to place the nodes that have no data."""


def draw(seed: int, linked: bool = False) -> Case:
    case = draw_plain(seed)
    return _link(np.random.default_rng([seed, 1]), case) if linked else case


def _link(rng: Generator, plain: Case) -> Case:
    family, cold = plain.family, plain.steps[0]
    cost, count = (
        pick(rng, "squared", "squared", "squared", None, None, "l1", "l1", "l2"),
        pick(rng, 1, 1, 2, 3),
    )
    surveyed = cold.strength if cost == "squared" else FAINT * min(cold.strength, family.strength_unit)
    survey = take_survey(rng, plain, replace(cold, strength=surveyed))

    graph, strength, ties = replace(plain.graph, cost=cost), cold.strength if cost else 0.0, []
    if cost in ("l1", "l2"):
        graph, strength = _edge_cost(rng, plain, survey, cost)
        count -= 1
        if count and rng.random() < 0.3:
            ties.append(costs.on_differences(rng, survey, "squared", 1))
    chances = np.array([*FREQUENCIES.values()]) / sum(FREQUENCIES.values())
    ties += [maker(rng, survey) for maker in rng.choice([*FREQUENCIES], count - len(ties), False, chances)]

    way = plain.way
    if rng.random() < 0.25 or (cost is None and "dropin" in way):
        way = "unchanged-stack" if "stack" in way else "unchanged"
    steps, tie_data = [], _data(ties, survey)
    for step in plain.steps:
        if step.name == "parameter" and (rng.random() < 0.7 or _moves_constraints(plain)):
            tie_data = _data(ties, take_survey(rng, plain, replace(step, strength=surveyed)))
        if step.name in ("cold", "parameter") or (cost and not (step.name == "path" and "unchanged" in way)):
            steps.append(Step(step.name, step.data, step.strength * (strength / cold.strength), tie_data))
    return Case(family, graph, way, steps, ties)


def _data(ties: list[Tie], survey: Survey) -> list[np.ndarray]:
    return [np.asarray(tie.datum(survey)) for tie in ties]


def _moves_constraints(case: Case) -> bool:
    """Whether new data may leave the anchor infeasible, so that the ties have to follow."""
    return any(constraint.parameters() for constraint in Model(case, case.steps[0]).constraints)


def _edge_cost(rng: Generator, plain: Case, survey: Survey, cost: str) -> tuple[Graph, float]:
    """The graph under that cost, and a strength at which it competes with the blocks."""
    family, graph, units = plain.family, plain.graph, plain.family.units
    if graph.edges is None:
        graph = from_edges("chain/unit", family.nodes, [(i, i + 1, 1.0) for i in range(family.nodes - 1)])
    if units.ndim == 1 and rng.random() < 0.4:
        scales = rng.uniform(0.3, 3, units.shape) * units.max() / units
        graph = from_edges(
            f"{graph.name}/scaled", family.nodes, [(i, j, w * scales) for i, j, w in graph.edges]
        )
    graph, back = replace(graph, cost=cost), units.ravel() / units.max()
    scatter = survey.spread * rng.normal(size=survey.free.shape)
    energy = max(graph.energy(survey.free * back), 0.1 * graph.energy(scatter * back))
    return graph, float(log_uniform(rng, *costs.WEIGHTS) * survey.gain / energy)
