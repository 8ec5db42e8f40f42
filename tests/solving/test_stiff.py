"""Stiff graphs with cheap blocks take a few of Newton's steps, with no factor of the whole Hessian."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from twins import (
    assert_agrees,
    assert_same,
    chain,
    nearest,
    no_warnings,
    smoothed,
    solve_and_compare,
    targets,
)

from cvxlap import Block, Problem, Stack
from cvxlap.coupling import resolvent
from cvxlap.methods.newton import method, unlinked
from cvxlap.solving.policy import Handovers

GRAPHS = {
    "chain": lambda: nx.path_graph(500),
    "grid": lambda: nx.grid_2d_graph(22, 22),
    "islands": lambda: nx.disjoint_union(nx.grid_graph((5, 6, 7)), nx.barabasi_albert_graph(200, 2, 0)),
}


@pytest.fixture(autouse=True)
def as_on_a_large_graph(monkeypatch):
    monkeypatch.setattr(Handovers, "pays_at_once", lambda _, candidate: candidate.cost < np.inf)
    monkeypatch.setattr(method.BandedNewton, "cost", np.inf)
    monkeypatch.setattr(method, "_MANY_NODES", 0)
    monkeypatch.setattr(resolvent, "ITERATES_FIRST", 0)


def twins(graph, x, objective, constraints, strength):
    steps = sp.csr_array(nx.incidence_matrix(graph, oriented=True).T)
    single = cp.Problem(cp.Minimize(objective + strength / 2 * cp.sum_squares(steps @ x)), constraints)
    problem = Problem(Stack(x, objective, constraints), nx.to_scipy_sparse_array(graph), strength=strength)
    with no_warnings():
        problem.solve()
    return problem, single


def assert_by_newton(problem, most_steps=30):
    assert problem.solver_stats.algorithm == "newton"
    assert problem.solver_stats.num_iters <= most_steps


FIELDS = {
    "squares": lambda x, at, y: (cp.sum_squares(at - y), []),
    "bounds": lambda x, at, y: (cp.sum_squares(at - y), [x >= 0.8, x <= 1.3]),
    "exact readings": lambda x, at, y: (0, [at == y]),
    "absolute": lambda x, at, y: (cp.norm1(at - y) + cp.sum_squares(x) / 1e3, []),
    "huber and l1": lambda x, at, y: (cp.sum(cp.huber(at - y, 0.3)) + 0.01 * cp.norm1(x), []),
    "counts": lambda x, at, y: (cp.sum(cp.exp(at)) - np.round(3 * y**2) @ at, []),
}


@pytest.mark.parametrize("kind", FIELDS)
@pytest.mark.parametrize("graph", GRAPHS)
def test_a_field_from_few_readings(graph, kind):
    graph, rng = GRAPHS[graph](), np.random.default_rng(0)
    x, seen = cp.Variable(len(graph)), np.arange(0, len(graph), 17)
    readings = 1 + np.sin(seen / 40) + rng.normal(size=len(seen)) / 3
    problem, single = twins(graph, x, *FIELDS[kind](x, x[seen], readings), strength=20)
    assert_by_newton(problem, 5 if kind == "squares" else 30)
    assert_agrees(problem, single)


def regressions(graph, loss, features=lambda normal: normal + np.array([1, 0, 2])):
    rng, x = np.random.default_rng(0), cp.Variable((len(graph), 3))
    node = np.arange(0, len(graph), 11).repeat(4)
    scores = cp.sum(cp.multiply(features(rng.normal(size=(len(node), 3))), x[node]), axis=1)
    return x, loss(x, scores, np.sin(node / 50) + rng.normal(size=len(node)))


LOSSES = {
    "squares": lambda x, scores, y: cp.sum_squares(scores - y),
    "lasso": lambda x, scores, y: cp.sum_squares(scores - y) + 0.05 * cp.sum(cp.abs(x)),
    "logistic": lambda x, scores, y: cp.sum(cp.logistic(scores)) - (y > 0) @ scores,
}


@pytest.mark.parametrize("loss", LOSSES)
@pytest.mark.parametrize("graph", ["grid", "islands"])
def test_regressions_on_few_nodes(graph, loss):
    graph = GRAPHS[graph]()
    problem, single = twins(graph, *regressions(graph, LOSSES[loss]), [], strength=10)
    assert_by_newton(problem)
    assert_agrees(problem, single)


def test_sweeps_go_on_where_conjugate_gradients_give_out(monkeypatch):
    monkeypatch.setattr(unlinked, "_MOST_CG_STEPS", 2)
    graph = nx.grid_2d_graph(8, 8)
    problem, single = twins(graph, *regressions(graph, LOSSES["squares"]), [], strength=1)
    assert problem.solver_stats.algorithm != "newton"
    assert_agrees(problem, single)


@pytest.mark.parametrize("strength", [1e3, 1e9, 1e15])
def test_any_stiffness_at_a_high_level(strength):
    graph, x = GRAPHS["grid"](), cp.Variable(484)
    data = 1e3 + targets(484, 1)[:, 0]
    problem, _ = twins(graph, x, cp.sum_squares(x - data) / 2, [], strength)
    values, vectors = np.linalg.eigh(nx.laplacian_matrix(graph).toarray())
    kept = 1 / (1 + strength * values * (values > 1e-9))
    np.testing.assert_allclose(x.value, vectors @ (kept * (data @ vectors)), rtol=1e-7)
    assert problem.value == pytest.approx((1 - kept) @ ((data - 1e3) @ vectors) ** 2 / 2, rel=1e-7)
    assert problem.status == "optimal"


def test_an_island_and_a_lone_node_without_readings():
    graph = nx.disjoint_union_all([nx.grid_2d_graph(9, 9), nx.cycle_graph(20), nx.empty_graph(1)])
    x = cp.Variable(102)
    problem, single = twins(graph, x, cp.sum_squares(x[[0, 80]] - [1, 3]), [], strength=5)
    found = x.value
    assert_by_newton(problem)
    assert problem.value == pytest.approx(single.solve(cp.CLARABEL), rel=1e-6)
    assert_same(found[:81], x.value[:81])
    assert np.ptp(found[81:101]) < 1e-6


def test_matrices_whose_parts_are_out_of_order():
    rng, blocks = np.random.default_rng(0), []
    for node in range(12):
        x = cp.Variable((2, 3))
        scores = x - rng.normal(size=(2, 3)) if node % 3 else rng.normal(size=(4, 2)) @ x - 1
        blocks.append(Block(x, cp.sum_squares(scores), [x >= -0.1]))
    problem = solve_and_compare(blocks, [*chain(12), (0, 7, 2.0), (3, 11, 0.5)], strength=3)
    assert len(problem.solver_stats.kernels) == 2
    assert_by_newton(problem)


def test_a_faint_edge_is_left_to_the_sweeps():
    data, edges = targets(6), [(0, 1, 1.0), (1, 2, 1e-12), (2, 3, 1.0), (3, 4, 1.0), (4, 5, 1.0)]
    blocks = nearest(data[:2]) + [Block(cp.Variable(3)) for _ in range(4)]
    problem = Problem(blocks, edges)
    problem.solve()
    assert problem.solver_stats.algorithm != "newton"
    assert_same(problem.solution[5], smoothed(data[:2], edges[:1])[1])


@pytest.mark.parametrize(
    ("write", "status"),
    [
        (lambda x: (cp.sum_squares(x), [x[3] >= 1, x[3] <= 0]), "infeasible"),
        (lambda x: (x[0], [x <= 1]), "unbounded"),
    ],
)
@pytest.mark.filterwarnings("ignore:Node")
def test_no_solution(write, status):
    x = cp.Variable(40)
    problem = Problem(Stack(x, *write(x)), chain(40), strength=1e3)
    problem.solve()
    assert problem.status == status


class TestRoundingOfStiffEdges:
    """With every choice left to `"auto"`."""

    @pytest.fixture(autouse=True)
    def as_on_a_large_graph(self):
        """Not here."""

    @pytest.mark.parametrize(
        ("level", "strength", "algorithm"),
        [(1e3, 1e9, "auto"), (1e5, 1e9, "auto"), (20, 1e10, "auto"), (1e3, 1e9, "anderson")],
    )
    def test_a_few_readings_lift_a_chain_off_its_bound(self, level, strength, algorithm):
        x, readings = cp.Variable(1000), np.array([0.3, -0.5, 1, 0.2, 0.4])
        fit = cp.sum_squares(x[100::200] - level - readings)
        problem = Problem(Stack(x, fit, [x >= level - 0.1, x <= level + 0.6]), chain(1000), strength=strength)
        assert problem.solve(algorithm=algorithm) == pytest.approx(5 * readings.var(), rel=1e-6)
        assert problem.status == "optimal"

    @pytest.mark.parametrize("algorithm", ["auto", "admm"])
    @pytest.mark.filterwarnings("ignore:Stopped at", "ignore:The solution may be inaccurate")
    def test_a_long_straight_fall_is_not_unbounded(self, algorithm):
        rng, graph, x = np.random.default_rng(0), nx.grid_2d_graph(20, 20), cp.Variable(400)
        nx.set_edge_attributes(graph, {edge: 10 ** rng.uniform(-3, 3) for edge in graph.edges}, "weight")
        readings = 1e5 + rng.normal(size=20)
        stack = Stack(x, cp.norm1(x[::20] - readings))
        problem = Problem(stack, nx.to_scipy_sparse_array(graph), strength=1e10)
        value, least = (
            problem.solve(algorithm=algorithm, max_iters=300),
            np.abs(readings - np.median(readings)).sum(),
        )
        assert value == pytest.approx(least, rel=1e-6) if algorithm == "auto" else value > 0

    @pytest.mark.parametrize("samples", [0, 2])
    def test_a_piece_with_too_little_data_does_not_spoil_the_others(self, samples):
        rng, x = np.random.default_rng(0), cp.Variable((1500, 3))
        node = np.append(np.arange(0, 1000, 100).repeat(4), np.full(samples, 1200))
        design, y = (
            rng.normal(size=(len(node), 1)) + rng.normal(size=(len(node), 3)) / 10,
            rng.normal(size=len(node)),
        )
        edges = [(i, i + 1, 10 ** rng.uniform(-3, 3)) for i in range(1499) if i != 999]
        fit = cp.sum_squares(cp.sum(cp.multiply(design, x[node]), axis=1) - y)
        problem = Problem(Stack(x, fit), edges, strength=1e13)
        problem.solve()
        pooled, least = np.linalg.lstsq(design[:40], y[:40])[:2]
        assert (problem.status, problem.value) == ("optimal", pytest.approx(least[0], rel=1e-6))
        assert_same(x.value[:1000], np.tile(pooled, (1000, 1)))
