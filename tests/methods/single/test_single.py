"""`algorithm="single"` gives the values, duals and statuses of plain CVXPY, whichever library runs."""

import pickle

import cvxpy as cp
import models
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from twins import (
    assert_agrees,
    assert_same,
    ball_fit,
    chain,
    held,
    nearest,
    no_warnings,
    simplex_fit,
    smoothed,
    solve_and_compare,
    solve_tightly,
    targets,
    written,
)

import cvxlap
from cvxlap import Block, DeferredBlock, ModelError, Problem, ProxBlock, Stack

pytestmark = pytest.mark.with_single


def assert_ran(stats, nodes):
    assert (stats.algorithm, stats.kernels, stats.num_iters) == ("single", {"single": nodes}, 1)


@pytest.mark.parametrize("family", models.FAMILIES)
@settings(max_examples=4, derandomize=True, deadline=None, database=None)
@given(
    graph=st.sampled_from(models.GRAPHS),
    strength=st.sampled_from([0.01, 1, 100]),
    units=st.sampled_from([(1, 1), (1e-6, 1), (1e6, 1e3), (1, 1e-3)]),
)
def test_varied_models_in_any_units(family, graph, strength, units):
    model = models.build(family, graph, 0, strength, *units)
    problem = model.problem()
    problem.solve(algorithm="single")
    assert_ran(problem.solver_stats, len(model.nodes))
    models.assert_matches(model, problem)


@pytest.mark.parametrize("solver", ["PIQP", "CLARABEL", "HIGHS", "OSQP", "SCS"])
def test_a_named_library_alone_solves_it(solver, libraries):
    x = cp.Variable((3, 4), nonneg=True)
    cost = cp.sum(cp.multiply(targets(3, 4), x)) + 0.1 * cp.norm1(cp.diff(x))
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(x, axis=1) == 1])
    problem.solve(method="cvxlap", algorithm="single", solver=solver)
    assert_agrees(problem, problem, duals=False)
    assert set(libraries) == {solver}


@pytest.mark.parametrize(("write", "library"), [(simplex_fit, "PIQP"), (ball_fit, "CLARABEL")])
def test_the_library_suits_the_model(write, library, libraries):
    solve_and_compare(written(write), algorithm="single")
    assert set(libraries) == {library}


def test_scs_takes_a_wide_semidefinite_cone(libraries):
    target = targets(24, 24)
    x, target = cp.Variable((24, 24), PSD=True), target + target.T
    cp.Problem(cp.Minimize(cp.sum_squares(x - target))).solve(method="cvxlap", algorithm="single")
    values, vectors = np.linalg.eigh(target)
    assert_same(x.value, vectors * values.clip(min=0) @ vectors.T, 1e-5)
    assert libraries == ["SCS"]


@pytest.mark.parametrize("solver", ["PIQP", "HIGHS"])
def test_bounds_and_ranges_keep_their_duals(solver):
    x, rows = cp.Variable(6), targets(2, 6)
    limits = [-3 * x <= 1, x[:3] <= 0.2, x <= 0.4, cp.abs(rows @ x) <= 0.1, rows[0] @ x <= 5, x[5] == 0.3]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - [3, -3, 0.1, 3, -2, 1])), limits)
    problem.solve(method="cvxlap", algorithm="single", solver=solver)
    assert x.value.max() <= 0.4 and x.value[5] == 0.3
    assert_agrees(problem, problem)


@pytest.mark.parametrize("edge_cost", ["squared", "l1", "l2"])
def test_links_edges_and_a_shared_variable(edge_cost):
    x, common, data = [cp.Variable(3) for _ in range(4)], cp.Variable(3), targets()
    costs = [cp.sum_squares(v + common - t) + cp.sum_squares(v) for v, t in zip(x, data, strict=True)]
    links = [cp.sum(sum(x)) == 1, cp.norm(x[0] - x[3]) <= 0.1]
    problem = Problem(list(map(Block, x, costs)), chain(4, 0.3), edge_cost=edge_cost, links=links)
    problem.solve(algorithm="single")
    assert_ran(problem.solver_stats, 4)
    edge = {"squared": lambda d: cp.sum_squares(d) / 2, "l1": cp.norm1, "l2": cp.norm}[edge_cost]
    edges = sum(0.3 * edge(x[i] - x[i + 1]) for i in range(3))
    assert_agrees(problem, cp.Problem(cp.Minimize(sum(costs) + edges), links))


def test_a_complex_stack():
    x, data = cp.Variable((4, 3), complex=True), targets() + 1j * targets(seed=1)
    problem = Problem(Stack(x, cp.sum_squares(x - data) / 2), chain(4))
    problem.solve(algorithm="single")
    assert_same(np.asarray(problem.solution), smoothed(data, chain(4)), 1e-6)


def test_a_lasso_has_exact_zeros():
    x = cp.Variable(3)
    problem = Problem([Block(x, cp.sum_squares(x - [0.2, -0.4, 2]) + cp.norm1(x))])
    problem.solve(algorithm="single")
    assert x.value.tolist() == [0, 0, pytest.approx(1.5)]


def test_an_integer_model_gets_its_optimum():
    x = [cp.Variable(integer=True) for _ in range(3)]
    blocks = [Block(v, cp.abs(v - target)) for v, target in zip(x, [0.4, 2.4, 0.7], strict=True)]
    problem = Problem(blocks, chain(3, 0.3), edge_cost="l1")
    assert problem.solve(algorithm="single") == pytest.approx(0.6 + 0.4 + 0.3 + 0.3 * 2)
    assert (problem.status, [v.value for v in x]) == ("optimal", [1, 2, 1])


def test_paths_checks_pickles_and_other_algorithms_go_on_from_it():
    data = targets()
    problem = Problem(nearest(data), chain(4))
    value, path = problem.solve(algorithm="single"), problem.path([0, 3], algorithm="single")
    for strength, solution in zip([0, 3], path.solutions, strict=True):
        assert_same(np.asarray(solution), smoothed(data, chain(4), strength), 1e-6)
    assert problem.check().ok and problem.history.objective.tolist() == [value]
    copy = pickle.loads(pickle.dumps(problem))
    assert_ran(copy.solver_stats, 4)
    assert_same(np.asarray(copy.solution), smoothed(data, chain(4)), 1e-6)
    assert copy.solve(algorithm="mm", max_iters=3) == pytest.approx(value)


def test_an_unchanged_model_finds_its_blocks_only_for_a_plot_or_a_pickle():
    x, data = cp.Variable((5, 3)), targets(5)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - data) + cp.sum_squares(cp.diff(x))), [x[:, 0] >= -9])
    problem.solve(method="cvxlap")
    assert_ran(problem.solver_stats.extra_stats, 1)
    stored = pickle.loads(pickle.dumps(problem.solution)).opt_val
    assert stored == problem.solution.opt_val == pytest.approx(problem.value, rel=1e-15)  # CVXPY's own sum.
    (line,) = cvxlap.plots.coefficient(problem, 1, Figure().subplots()).lines
    assert_same(line.get_ydata(), smoothed(data, chain(5))[:, 1], 1e-6)


@pytest.mark.parametrize(
    "opaque", [ProxBlock(3, lambda v, _: v), DeferredBlock(3, lambda: nearest(targets())[0])]
)
def test_a_block_that_is_a_function_is_named(opaque):
    problem = Problem({"a": nearest(targets())[0], "b": opaque}, [("a", "b")])
    with pytest.raises(ModelError, match=r"'b'.*Block or a Stack"):
        problem.solve(algorithm="single")


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"solver": "PIQP"}, cp.SolverError, "PIQP cannot solve this kind of model"),
        ({"solver": "CLARABEL", "solver_opts": {"nonsense": 1}}, ModelError, "rejected solver_opts"),
    ],
)
def test_a_bad_choice_of_solver_leaves_the_last_solution(keywords, error, message):
    problem = solve_and_compare(written(ball_fit), algorithm="single")
    before = np.asarray(problem.solution)
    with pytest.raises(error, match=message):
        problem.solve(algorithm="single", **keywords)
    assert problem.status == "optimal" and np.array_equal(problem.solution, before)


def test_an_infeasible_block_is_named():
    blocks = nearest(targets())
    x = blocks[2].variable
    blocks[2] = Block(x, cp.sum_squares(x), [x >= 1, cp.sum(x) <= 2])
    problem = Problem(blocks, chain(4))
    with pytest.warns(UserWarning, match="Node 2.*infeasible"):
        assert problem.solve(algorithm="single") == np.inf
    assert (problem.solver_stats.algorithm, problem.solver_stats.failed_nodes) == ("single", (2,))


def test_only_the_links_that_conflict_are_shown():
    x = [cp.Variable(name=name) for name in "abc"]
    links = [x[0] + x[1] >= 1, x[0] + x[1] <= 0, x[1] - x[2] <= 7]
    problem = Problem([Block(v, cp.square(v)) for v in x], links=links)
    with pytest.warns(UserWarning, match="cannot be met") as caught:
        assert problem.solve(algorithm="single") == np.inf
    assert "a + b" in str(caught[0].message) and "7" not in str(caught[0].message)


def test_a_model_that_falls_along_its_edges_is_unbounded():
    x = [cp.Variable() for _ in range(3)]
    problem = Problem([Block(v, slope * v) for v, slope in zip(x, [1, 1, -1], strict=True)], chain(3))
    assert problem.solve(algorithm="single") == -np.inf
    assert (problem.status, problem.solver_stats.algorithm) == ("unbounded", "single")


def test_a_model_that_does_not_split_needs_no_warning():
    x, rows = cp.Variable(8), targets(12, 8)
    problem = cp.Problem(cp.Minimize(cp.norm(rows @ x - 1) + cp.norm1(x) / 9), [cp.sum(x) == 1])
    with no_warnings():
        value = problem.solve(method="cvxlap")
    assert_ran(problem.solver_stats.extra_stats, 1)
    ours = held(problem)
    assert value == pytest.approx(solve_tightly(problem))
    assert_same(ours, held(problem))
