"""A `cp.Problem` that holds a `penalty` solves either way, and is left in the same state."""

import copy
import gc
import pickle
import signal
import weakref

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
from twins import assert_agrees, assert_same, chain, no_warnings, smoothed, smoothing, solve_tightly, targets

from cvxlap import ModelError, penalty

pytestmark = pytest.mark.both_ways

DATA, EDGES = targets(4), [(0, 1, 1.0), (1, 2, np.array([2, 0, 0.5])), (2, 3, 3.0)]


def solve_both_ways(problem, **keywords):
    with no_warnings():
        value = problem.solve(method="cvxlap", **keywords)
    assert value == problem.value
    assert problem.solver_stats.solver_name == "CVXLAP"
    assert problem.solver_stats.num_iters > 0
    assert_agrees(problem, problem)


def fit(x):
    return cp.sum_squares(x - DATA) / 2


def test_its_value_is_the_documented_one():
    x = cp.Variable((4, 3), value=DATA)
    expected = smoothing(x, EDGES, 3).value
    rows = [cp.Variable(3, value=row) for row in DATA]
    for variables in (x, rows, dict(list(enumerate(rows))[::-1])):
        assert penalty(variables, EDGES, 3).value == pytest.approx(expected)


OBJECTIVES = {
    "plain": lambda x: cp.Minimize(fit(x) + penalty(x, EDGES)),
    "maximize": lambda x: cp.Maximize(3 - fit(x) - penalty(x, EDGES, 2)),
    "scaled": lambda x: cp.Minimize(0.1 * (fit(x) + penalty(x, EDGES) * 8) / 2),
    "negated_twice": lambda x: cp.Maximize(-(penalty(x, EDGES) + fit(x))),
    "objectives_added": lambda x: cp.Minimize(fit(x)) + 2 * cp.Minimize(penalty(x, EDGES)),
    "zero": lambda x: cp.Minimize(fit(x) + 0 * penalty(x, EDGES)),
    "no_edges": lambda x: cp.Minimize(fit(x) + penalty(x, [])),
    "two_graphs": lambda x: cp.Minimize(fit(x) + penalty(x, EDGES) + penalty(x, [(0, 3)], 5)),
    "one_used_twice": lambda x: cp.Minimize((term := penalty(x, EDGES)) + fit(x) + 2 * term),
    "some_columns": lambda x: cp.Minimize(fit(x) + penalty(x[:, :2], chain(4))),
    "columns_apart": lambda x: cp.Minimize(fit(x) + penalty(x[:, 0], chain(4)) + penalty(x[:, 1:], [(0, 2)])),
    "some_rows": lambda x: cp.Minimize(fit(x) + penalty(x[:2], chain(2)) + penalty(x[2:], chain(2), 3)),
    "overlapping_rows": lambda x: cp.Minimize(fit(x) + penalty(x[:3], chain(3)) + penalty(x[1:], chain(3))),
    "list_of_rows": lambda x: cp.Minimize(fit(x) + penalty([x[i] for i in (2, 0, 3, 1)], chain(4))),
    "summed_from_a_list": lambda x: cp.Minimize(cp.sum([fit(x), penalty(x, EDGES)])),
    "cones": lambda x: cp.Minimize(fit(x) + cp.sum(cp.norm(x, axis=1)) + penalty(x, EDGES)),
    "only_the_penalty": lambda x: cp.Minimize(penalty(x, chain(4)) + cp.sum_squares(x[0])),
}


@pytest.mark.parametrize("kind", OBJECTIVES)
def test_a_stacked_variable(kind):
    x = cp.Variable((4, 3))
    solve_both_ways(cp.Problem(OBJECTIVES[kind](x), [cp.sum(x, axis=1) == np.arange(4), x >= -0.2]))


def test_nodes_in_columns():
    x = cp.Variable((4, 3))
    solve_both_ways(cp.Problem(cp.Minimize(fit(x) + penalty(x.T, chain(3))), [cp.sum(x, axis=0) == 1]))


def test_smoothing_along_both_axes():
    x = cp.Variable((4, 3))
    solve_both_ways(cp.Problem(cp.Minimize(fit(x) + penalty(x, chain(4)) + penalty(x.T, chain(3), 2))))


@pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression")
@pytest.mark.parametrize(
    "attributes", [{}, {"PSD": True}, {"diag": True}, {"hermitian": True}, {"sparsity": ([0, 1], [1, 1])}]
)
def test_many_variables_with_private_ones(attributes):
    rng = np.random.default_rng(0)
    x, t = {name: cp.Variable((2, 2), **attributes) for name in "abc"}, cp.Variable(3)
    limits = [cp.norm(v - rng.normal(size=(2, 2)), "fro") <= t[i] for i, v in enumerate(x.values())]
    solve_both_ways(cp.Problem(cp.Minimize(cp.sum_squares(t) + penalty(x, nx.path_graph("cab"))), limits))


def test_two_variables_of_the_same_nodes():
    slope, level = cp.Variable((4, 3)), cp.Variable(4)
    loss = cp.sum_squares(cp.sum(cp.multiply(DATA, slope), axis=1) + level - np.arange(4)) + fit(slope)
    solve_both_ways(
        cp.Problem(cp.Minimize(loss + penalty(slope, EDGES) + penalty(level, [(0, 2), (1, 3)], 4)))
    )


def test_parameters():
    x, target, limit = cp.Variable((4, 3)), cp.Parameter((4, 3)), cp.Parameter()
    first, second = cp.Parameter(), cp.Parameter(nonneg=True)
    objective = cp.sum_squares(x - target) + penalty(x, EDGES, first) + second * penalty(x, [(0, 3)])
    problem = cp.Problem(cp.Minimize(objective), [x <= limit])
    with pytest.raises(cp.error.ParameterError):
        problem.solve(method="cvxlap")
    for target.value, limit.value, first.value, second.value in ((DATA, 0.5, 1, 0), (-DATA, 0, 0.1, 50)):
        solve_both_ways(problem)


def test_keywords_pass_through():
    x = cp.Variable((4, 3))
    problem = cp.Problem(cp.Minimize(fit(x) + penalty(x, chain(4))))
    with pytest.warns(UserWarning, match="max_iters") as caught:
        problem.solve(method="cvxlap", max_iters=2)
    assert [warning.filename for warning in caught] == [__file__]
    assert (problem.status, problem.value) == (cp.USER_LIMIT, pytest.approx(problem.objective.value))
    solve_both_ways(problem, solver=cp.OSQP, algorithm="admm", x0=DATA)
    with pytest.raises(TypeError, match="max_iters"):
        problem.solve(method="cvxlap", maxiter=2)


@pytest.mark.parametrize("columns", [2, 3])
def test_ctrl_c_leaves_no_stale_status_and_no_made_up_values(columns):
    x = cp.Variable((4, 3))
    problem = cp.Problem(cp.Minimize(fit(x) + penalty(x[:, :columns], chain(4))))
    best = problem.solve(method="cvxlap")
    with pytest.raises(KeyboardInterrupt):
        problem.solve(
            method="cvxlap", warm_start=False, callback=lambda _: signal.default_int_handler(2, None)
        )
    assert (problem.status, x.value is None) == (cp.USER_LIMIT, columns < 3)
    assert problem.value > best
    solve_both_ways(problem)


@pytest.mark.filterwarnings("ignore:Node")
@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("status", [cp.INFEASIBLE, cp.UNBOUNDED])
def test_no_solution(status, sense):
    x = cp.Variable(3, value=np.ones(3))
    cost = cp.sum(x) + penalty(x, chain(3))
    limits = [x >= 1, x[1] <= 0] if status == cp.INFEASIBLE else [x <= 1]
    problem = cp.Problem(cp.Minimize(cost) if sense > 0 else cp.Maximize(-cost), limits)
    value = problem.solve(method="cvxlap")
    assert (problem.status, x.value) == (status, None)
    assert value == problem.solve(cp.CLARABEL)


@pytest.mark.parametrize(
    "write",
    [
        lambda x: (fit(x), []),
        lambda x: (fit(x) + cp.exp(penalty(x, EDGES)), []),
        lambda x: (fit(x), [penalty(x, EDGES) <= 1]),
        lambda x: (fit(x) + penalty(x, EDGES) + cp.normNuc(x), []),
        lambda x: (fit(x) + penalty(x, EDGES), [cp.sum(x) == 1]),
        lambda x: (fit(x) + penalty(2 * x + 1, EDGES), []),
        lambda x: (penalty(DATA + 0 * cp.Parameter(value=1), EDGES) + fit(x), []),
        lambda x: (fit(x) + penalty(x, laplacian=nx.laplacian_matrix(nx.cycle_graph(4)), strength=2), []),
        lambda x: (fit(x) + penalty(x, EDGES, 0.2, edge_cost="l2") + penalty(x, chain(4)), []),
    ],
)
def test_a_penalty_may_stand_anywhere_or_nowhere(write):
    objective, constraints = write(cp.Variable((4, 3)))
    solve_both_ways(cp.Problem(cp.Minimize(objective), constraints))


@pytest.mark.parametrize(
    ("write", "error", "message"),
    [
        (lambda x: (fit(x) - penalty(x, EDGES), []), cp.DCPError, "sign"),
        (lambda x: (penalty(x, EDGES) - fit(x), []), cp.DCPError, "DCP"),
        (lambda x: (penalty(x, [(0, 9)]), []), ModelError, "9"),
        (lambda x: (penalty(x, EDGES, -1), []), ModelError, "strength"),
        (lambda x: (penalty(DATA, EDGES), []), ModelError, "Variable"),
    ],
)
def test_errors(write, error, message):
    with pytest.raises(error, match=message):
        objective, constraints = write(cp.Variable((4, 3)))
        cp.Problem(cp.Minimize(objective), constraints).solve(method="cvxlap")


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda problem: pickle.loads(pickle.dumps(problem))])
@pytest.mark.parametrize("solved", [False, True])
def test_copies_solve_on_their_own(clone, solved):
    x, strength = cp.Variable((4, 3)), cp.Parameter(nonneg=True, value=1)
    problem = cp.Problem(cp.Minimize(fit(x) + penalty(x, chain(4), strength)), [cp.norm(x, axis=1) <= 9])
    if solved:
        problem.solve(method="cvxlap")
    before, twin = x.value, clone(problem)
    twin.parameters()[0].value = 3
    twin.solve(method="cvxlap")
    assert_same(twin.variables()[0].value, smoothed(DATA, chain(4), 3))
    assert_same(x.value, before, 0)
    assert twin.value == pytest.approx(solve_tightly(twin))


def test_a_solved_problem_is_freed():
    x = cp.Variable((4, 3))
    problem = cp.Problem(cp.Minimize(fit(x) + penalty(x, EDGES)), [cp.norm(x, axis=1) <= 1])
    problem.solve(method="cvxlap")
    references = [weakref.ref(problem), weakref.ref(x)]
    del problem, x
    gc.collect()
    gc.collect()
    assert [reference() for reference in references] == [None, None]


def test_a_chance_of_zero_for_an_unseen_outcome_leaves_the_value_finite():
    counts, x = np.array([[3.0, 0, 1], [3, 0, 1]]), cp.Variable((2, 3))
    objective = penalty(x, [(0, 1)]) - cp.sum(cp.multiply(counts, cp.log(x)))
    problem = cp.Problem(cp.Minimize(objective), [cp.sum(x, axis=1) == 1])
    assert problem.solve(method="cvxlap") == pytest.approx(-6 * np.log(0.75) - 2 * np.log(0.25))
