"""Newton's method on the whole model: its answers, when it takes over, and what follows if it cannot end."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from twins import (
    assert_agrees,
    assert_same,
    chain,
    simplex_fit,
    single_problem,
    solve_and_compare,
    solve_tightly,
    written,
)

from benchmarks.accuracy import trial
from cvxlap import Block, Problem, Stack
from cvxlap.solving.policy import Handovers

pytestmark = pytest.mark.filterwarnings("ignore:Stopped at", "ignore:The solution may be inaccurate")

UNITS = np.array([1e-2, 1, 30, 1e3])
RING = [*chain(5, 0.7), (0, 4, 2.0)]


def raw(rng, rows=12):
    return (rng.normal(size=(rows, 4)) + 3) * UNITS


def fit(loss, penalty=lambda x: 0, constraints=lambda x: []):
    def write(rng):
        x = cp.Variable(4)
        objective = cp.sum(loss(raw(rng) @ x - rng.normal(size=12))) + cp.sum_squares(cp.multiply(UNITS, x))
        return x, objective + penalty(x), constraints(x)

    return write


def multinomial(rng):
    x, labels = cp.Variable((4, 3)), np.eye(3)[rng.integers(3, size=12)]
    scores = raw(rng) @ x
    loss = cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.vdot(labels, scores)
    return x, loss + cp.sum_squares(np.diag(UNITS) @ x) / 10


def with_a_private_variable(rng):
    x, excess = cp.Variable(4), cp.Variable(12)
    objective = cp.sum(excess) + cp.sum_squares(cp.multiply(UNITS, x))
    return x, objective, [excess >= raw(rng) @ x + rng.normal(size=12), excess >= 0]


BLOCKS = {
    "squares": fit(cp.square),
    "logistic": fit(cp.logistic),
    "poisson": fit(lambda u: cp.exp(u) - 2 * u),
    "huber": fit(lambda u: cp.huber(u, 0.3)),
    "absolute": fit(cp.abs),
    "norm": fit(cp.norm),
    "lasso": fit(cp.square, cp.norm1),
    "bounds": fit(cp.logistic, constraints=lambda x: [x >= -0.01, x[0] + x[1] == 0.5]),
    "multinomial": multinomial,
    "simplex": simplex_fit,
    "private": with_a_private_variable,
}
GAPS = {"l1": cp.norm1, "l2": cp.norm}


@pytest.mark.parametrize("strength", [0, 1, 1e4])
@pytest.mark.parametrize("name", BLOCKS)
def test_it_gives_the_values_and_duals_of_the_single_solve(newton_first, name, strength):
    problem = solve_and_compare(written(BLOCKS[name], 5), RING, strength)
    assert problem.solver_stats.algorithm == "newton"


@pytest.mark.parametrize("edge_cost", GAPS)
@pytest.mark.parametrize("name", ["logistic", "absolute", "bounds"])
def test_so_it_does_with_edge_costs_a_shared_variable_and_a_budget(newton_first, name, edge_cost):
    common = cp.Variable()
    blocks = [
        Block(b.variable, b.objective + cp.square(b.variable[0] - common), b.constraints)
        for b in written(BLOCKS[name], 5)
    ]
    x = [block.variable for block in blocks]
    budget = sum(v[1] for v in x) >= 2
    problem = Problem(blocks, RING, edge_cost=edge_cost, links=[budget])
    problem.solve()
    assert problem.solver_stats.algorithm == "newton"
    edges = sum(weight * GAPS[edge_cost](x[i] - x[j]) for i, j, weight in RING)
    constraints = [budget, *(constraint for block in blocks for constraint in block.constraints)]
    single = cp.Problem(cp.Minimize(sum(block.objective for block in blocks) + edges), constraints)
    assert_agrees(problem, single, duals=name != "bounds")  # Fused bounds share their duals freely.


@pytest.mark.parametrize("loss", [cp.square, cp.logistic, cp.abs])
def test_it_ends_where_the_solution_is_not_unique(newton_first, loss):
    def write(rng):
        x, features = cp.Variable(5), raw(rng)
        fitted = np.column_stack([features, features[:, :2].sum(axis=1)]) @ x - rng.normal(size=12)
        return x, cp.sum(loss(fitted) + loss(-fitted))

    blocks = written(write, 5)
    problem = Problem(blocks, RING)
    assert problem.solve() == pytest.approx(solve_tightly(single_problem(blocks, RING)), rel=1e-6)
    assert problem.solver_stats.algorithm == "newton"


def test_it_ends_on_collinear_data_under_firm_kinks_with_empty_nodes(newton_first):
    rng, x = np.random.default_rng(0), cp.Variable((9, 3))
    node, year = rng.choice([0, 1, 2, 6, 7, 8], 300), rng.integers(2012, 2016, 300)
    features = np.column_stack([np.ones(300), year, rng.normal(size=300)])
    scores = cp.sum(cp.multiply(features, x[node]), axis=1)
    loss = cp.sum(cp.logistic(scores)) - (rng.random(300) < 0.1 + 0.1 * node) @ scores
    problem = Problem(Stack(x, loss), chain(9), strength=5, edge_cost="l1")
    value = problem.solve()
    assert problem.solver_stats.algorithm == "newton" and problem.solver_stats.num_iters < 40
    single = cp.Problem(cp.Minimize(loss + 5 * cp.sum(cp.abs(cp.diff(x, axis=0)))))
    assert value == pytest.approx(solve_tightly(single), rel=1e-6)


@pytest.mark.parametrize("penalty", [cp.norm1, cp.norm])
def test_zeros_are_exact(newton_first, penalty):
    blocks = written(fit(cp.square, lambda x: 1e3 * penalty(x[:2])), 5)
    problem = solve_and_compare(blocks, RING)
    assert problem.solver_stats.algorithm == "newton"
    assert not np.asarray(problem.solution)[:, :2].any()


@pytest.mark.parametrize("is_linked", [False, True])
@pytest.mark.parametrize("seed", [7102, 7104, 7106, 7109, 7112, 7124, 7127, 7128, 7134, 7136, 7137, 7138])
def test_optimal_is_true_of_generated_models(newton_first, seed, is_linked):
    first, *later = trial(seed, np.inf, linked=is_linked, max_iters=200)
    assert (first.kind, first.algorithm) == ("ok", "newton")
    assert [str(verdict) for verdict in later if verdict.kind in ("wrong", "error")] == []


HARD = {"stiff_second_differences": 960229, "a_flat_valley": 400967, "faint_edges_and_bounds": 1001492}


@pytest.mark.parametrize("seed", HARD.values(), ids=HARD)
def test_and_of_those_where_rounding_could_fool_it(newton_first, seed):
    assert [str(verdict) for verdict in trial(seed, np.inf) if verdict.kind != "ok"] == []


def deviations(rng):
    x = cp.Variable(4)
    return x, cp.norm1((rng.normal(size=(12, 4)) + 10) @ x - rng.normal(size=12)) + cp.sum_squares(x)


def slow(write=deviations):
    blocks = written(write, 30)
    return blocks, Problem(blocks, chain(30), strength=1e3)


def algorithms(problem, **keywords):
    records = []
    problem.solve(callback=records.append, **keywords)
    return [record.algorithm for record in records]


def test_a_slow_run_is_handed_over_and_a_quick_one_is_not():
    blocks, problem = slow()
    seen = algorithms(problem)
    assert seen[0] != "newton" == seen[-1] and len(seen) < 100
    assert_agrees(problem, single_problem(blocks, chain(30), 1e3))
    assert "newton" not in algorithms(Problem(written(simplex_fit), chain(3), strength=0.1))


@pytest.mark.parametrize(("units", "first"), [(1, "admm"), (np.logspace(-2, 3, 40), "newton")])
def test_raw_features_get_it_from_the_start(units, first):
    def write(rng):
        x, features = cp.Variable(40), rng.normal(size=(60, 40)) * units
        return x, cp.sum(cp.logistic(features @ x)) + cp.sum_squares(x)

    edges = [(k, k + step) for step in (1, 6) for k in range(20 - step)]
    assert algorithms(Problem(written(write, 20), edges), max_iters=1) == [first]


@pytest.mark.parametrize(
    "keywords", [{"algorithm": "admm"}, {"solver": "CLARABEL"}, {"stopping": "frobenius"}, {"eps_rel": 0}]
)
def test_it_leaves_a_users_choice_alone(newton_first, keywords):
    assert "newton" not in algorithms(Problem(written(BLOCKS["logistic"]), chain(3)), max_iters=3, **keywords)


def test_a_smooth_model_that_needed_it_starts_with_it_next_time(monkeypatch):
    blocks, problem = slow(multinomial)
    with monkeypatch.context() as patch:
        patch.setattr(Handovers, "pays_after", lambda pace, residuals, way: True)
        assert algorithms(problem)[-1] == "newton"
    problem.strength = 2e3
    again = algorithms(problem)
    assert set(again) == {"newton"} and len(again) < 8
    assert_agrees(problem, single_problem(blocks, chain(30), 2e3))
    assert pickle.loads(pickle.dumps(problem)).solve() == pytest.approx(problem.value)


def test_short_runs_of_a_smooth_model_add_up(newton_first):
    blocks = written(multinomial, 5)
    problem, values = Problem(blocks, RING), []
    while problem.status != "optimal" and len(values) < 20:
        values.append(problem.solve(max_iters=2))
        assert single_problem(blocks, RING).objective.value == pytest.approx(values[-1])
    assert len(values) > 1 and np.all(np.diff(values) < 1e-9)
    assert_agrees(problem, single_problem(blocks, RING))


@pytest.mark.parametrize("edge_cost", ["squared", *GAPS])
@pytest.mark.parametrize("name", ["absolute", "bounds", "private", "norm"])
def test_sweeps_go_on_from_its_solution(newton_first, name, edge_cost):
    blocks = written(BLOCKS[name], 5)
    links = [] if edge_cost == "squared" else [sum(block.variable[1] for block in blocks) >= 2]
    problem = Problem(blocks, RING, strength=10, edge_cost=edge_cost, links=links)
    best = problem.solve()
    assert problem.solver_stats.algorithm == "newton"
    assert problem.solve(max_iters=3) == pytest.approx(best, rel=1e-4)


def test_an_interrupted_run_under_constraints_is_feasible(newton_first):
    def interrupt(record):
        assert record.algorithm == "newton"
        raise KeyboardInterrupt

    problem = Problem(written(simplex_fit), chain(3))
    with pytest.raises(KeyboardInterrupt):
        problem.solve(callback=interrupt)
    assert problem.status == "user_limit"
    assert_same(np.sum(np.asarray(problem.solution), axis=1), np.ones(3), 1e-6)


@pytest.mark.filterwarnings("ignore:Node")
@pytest.mark.parametrize(
    ("write", "status"),
    [
        (lambda x: (cp.sum_squares(x), [x >= 1, cp.sum(x) <= 1]), "infeasible"),
        (lambda x: (cp.square(x[0] - x[1]) + x[0], []), "unbounded"),
        (lambda x: (cp.logistic(x[0]) + cp.abs(x[1]) - 2 * x[0], []), "unbounded"),
        (lambda x: (cp.sum(x), [x[0] >= x[1]]), "unbounded"),
    ],
)
def test_sweeps_find_the_status_of_a_model_with_no_solution(newton_first, write, status):
    problem = Problem([Block(x, *write(x)) for x in (cp.Variable(2) for _ in range(3))], chain(3))
    problem.solve()
    assert problem.status == status


@pytest.mark.parametrize("slope", [1e-2, 1e-5, 1e-8])
@pytest.mark.parametrize("loss", [cp.square, cp.abs, cp.huber])
def test_a_faint_slope_along_a_valley_is_never_optimal(newton_first, loss, slope):
    rng = np.random.default_rng(0)
    features, x = rng.normal(size=(3, 6)), [cp.Variable(6) for _ in range(3)]
    tilts = slope * rng.normal(size=(3, 6))
    blocks = [Block(v, cp.sum(loss(features @ v - k)) - tilts[k] @ v) for k, v in enumerate(x)]
    problem = Problem(blocks, chain(3))
    problem.solve(max_iters=90)
    assert problem.status in ("unbounded", "user_limit", "optimal_inaccurate")
