"""One vectorized model, split by node."""

import tracemalloc

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from twins import assert_agrees, assert_same, chain, no_warnings, smoothed, smoothing, targets

from cvxlap import ModelError, Problem, Stack

pytestmark = pytest.mark.both_ways

rng = np.random.default_rng(0)
DATA = targets(4)
# Node 2 has no samples, and the samples are in no order.
OWNER = rng.permutation(np.repeat(np.arange(4), [9, 1, 0, 5]))
FEATURES, RESPONSE = rng.normal(size=(15, 3)), rng.normal(size=15)


def scores(x):
    return cp.sum(cp.multiply(FEATURES, x[OWNER]), axis=1)


def solve_and_compare(stack, edges, **keywords):
    with no_warnings():
        problem = Problem(stack, edges)
        problem.solve(**keywords)
    x = stack.variable
    assert_same(np.asarray(problem.solution), x.value, 1e-12)
    objective = stack.objective + smoothing([x[i] for i in range(x.shape[0])], edges)
    assert_agrees(problem, cp.Problem(cp.Minimize(objective), stack.constraints))
    return problem


LOSSES = {
    "squared": lambda u: cp.sum_squares(u - RESPONSE),
    "huber": lambda u: cp.sum(cp.huber(u - RESPONSE, 0.5)),
    "logistic": lambda u: cp.sum(cp.logistic(-cp.multiply(np.sign(RESPONSE), u))),
    "poisson": lambda u: cp.sum(cp.exp(u)) - np.round(RESPONSE**2) @ u,
}
REGULARIZERS = {
    "ridge": lambda x: (0.1 * cp.sum_squares(x), []),
    "l1": lambda x: (0.2 * cp.sum(cp.abs(x)), []),
    "box": lambda x: (0, [x >= -0.3, x <= 0.2]),
}


@pytest.mark.parametrize("regularizer", REGULARIZERS)
@pytest.mark.parametrize("loss", LOSSES)
def test_losses_with_uneven_samples_run_on_a_batched_kernel(loss, regularizer):
    x = cp.Variable((4, 3))
    term, constraints = REGULARIZERS[regularizer](x)
    problem = solve_and_compare(Stack(x, LOSSES[loss](scores(x)) + term, constraints), chain(4))
    assert "conic" not in problem.solver_stats.kernels


SEPARABLE = {
    "simplex": lambda x: (0, [cp.sum(x, axis=1) == 1, x >= 0]),
    "group_lasso": lambda x: (0.5 * cp.sum(cp.norm(x, axis=1)), []),
    "balls": lambda x: (0, [cp.norm(x.T, axis=0) <= 0.5]),
    "softmax": lambda x: (cp.sum(cp.log_sum_exp(x, axis=1)), []),
    "largest": lambda x: (cp.sum(cp.max(x, axis=1)), []),
    "private_by_node": lambda x: (cp.sum(t := cp.Variable(4)), [x <= t[:, None]]),
    "private_by_sample": lambda x: (cp.sum(t := cp.Variable(15, nonneg=True)), [t >= 1 - scores(x)]),
    "private_of_no_node": lambda x: (cp.norm(t := cp.Variable(2)), [t >= 1]),
    "one_node_differs": lambda x: (cp.norm(x[1]), [x[3] @ np.ones(3) == 2]),
    "zero_coefficients": lambda x: (0, [np.diag([1.0, 2, 3, 4]) @ x <= 0.5]),
    "constant": lambda x: (7, []),
    "loose_cone": lambda x: (0, [cp.SOC(np.ones(4), x, axis=1)]),
    "scaled_squares": lambda x: (cp.quad_over_lin(x, 4) + cp.sum(cp.entr(x + 3) * -1), []),
    "squares_beside_a_cone": lambda x: (
        cp.sum(cp.square(cp.norm(x, axis=1))) + cp.sum_squares(cp.pos(x)),
        [],
    ),
}


@pytest.mark.parametrize("kind", SEPARABLE)
def test_models_that_separate(kind):
    x = cp.Variable((4, 3))
    term, constraints = SEPARABLE[kind](x)
    solve_and_compare(Stack(x, cp.sum_squares(x - DATA) + term, constraints), chain(4, np.array([1, 0, 2])))


@pytest.mark.filterwarnings("ignore:.*CPP backend")
@pytest.mark.parametrize(
    ("shape", "attributes"),
    [
        ((4,), {}),
        ((1, 3), {}),
        ((4, 2, 3), {}),
        ((4, 3), {"nonneg": True}),
        ((4, 3), {"complex": True}),
        ((3, 2, 2), {"symmetric": True}),
        ((3, 2, 2), {"PSD": True}),
    ],
)
def test_shapes_and_attributes(shape, attributes):
    x, rng = cp.Variable(shape, **attributes), np.random.default_rng(1)
    stack = Stack(x, cp.sum_squares(x - rng.normal(size=shape) * (1 + 1j if x.is_complex() else 1)))
    problem = solve_and_compare(stack, chain(shape[0], rng.uniform(0.5, 2, shape[1:])))
    assert problem.check().ok


@pytest.mark.parametrize(
    ("write", "shown"),
    [
        (lambda x: (cp.sum_squares(x[1] - x[3]), []), "term"),
        (lambda x: (cp.norm(x[[1, 3], 0]), []), "term"),
        (lambda x: (cp.maximum(x[1, 0], x[3, 2]), []), "maximum"),
        (lambda x: (0, [x[1, 0] + x[3, 1] <= 1]), "constraint"),
        (lambda x: (0, [x[1] <= (t := cp.Variable(name="cap")), x[3] <= t]), "cap"),
    ],
)
def test_a_tie_is_refused_with_both_nodes(write, shown):
    x = cp.Variable((4, 3))
    term, constraints = write(x)
    with pytest.raises(ModelError, match=f"'[bd]' and '[bd]'.*{shown}"):
        Problem(Stack(x, cp.sum_squares(x) + term, constraints, nodes="abcd")).solve()


def test_a_parameter_that_comes_to_tie_two_nodes():
    x, mix = cp.Variable(2), cp.Parameter(2, value=np.array([1.0, 0]))
    problem = Problem(Stack(x, cp.sum_squares(x), [mix @ x == 1]))
    assert problem.solve() == pytest.approx(1)
    mix.value = np.ones(2)
    with pytest.raises(ModelError, match="does not separate"):
        problem.solve()


@pytest.mark.parametrize("loss", [cp.sum_squares, lambda u: cp.sum(cp.norm(u, axis=1))])
def test_nan_is_traced_to_its_node(loss):
    x, data = cp.Variable((4, 3)), DATA.copy()
    data[2, 1] = np.nan
    with pytest.raises(ModelError, match=r"'c'.*NaN"):
        Problem(Stack(x, loss(x - data), nodes="abcd"))


def test_infeasible_nodes_are_named():
    x = cp.Variable((4, 3))
    limits = [x >= 0, cp.sum(x, axis=1) == np.array([1, -1, 1, -1])]
    problem = Problem(Stack(x, cp.sum_squares(x), limits, nodes="abcd"), nx.path_graph("abcd"))
    with pytest.warns(UserWarning, match="'b', 'd'"):
        problem.solve()
    assert problem.solver_stats.failed_nodes == ("b", "d")


DAYS = pd.date_range("2024-01-01", periods=4, unit="ns")


@pytest.mark.parametrize(
    ("nodes", "labels"),
    [
        (np.array(list("dcba")), "dcba"),
        (np.array([[0, 0], [0, 1], [1, 0], [1, 1]]), [(0, 0), (0, 1), (1, 0), (1, 1)]),
        (DAYS, DAYS),
        (DAYS.to_numpy(), DAYS),
    ],
)
def test_labels(nodes, labels):
    x = cp.Variable((4, 3))
    problem = Problem(Stack(x, cp.sum_squares(x - DATA) / 2, nodes=nodes), nx.path_graph(labels[::-1]))
    problem.solve()
    assert_same(problem.solution[labels[1]], smoothed(DATA, chain(4))[1])


@pytest.mark.parametrize("nodes", ["abc", "abca", 4, set("abcd"), [[0], [1], [2], [3]]])
def test_bad_labels(nodes):
    with pytest.raises(ModelError, match="nodes"):
        Stack(cp.Variable((4, 3)), nodes=nodes)


def test_one_node_with_very_many_samples_does_not_inflate_the_others():
    rng = np.random.default_rng(0)
    owner = np.concatenate([np.repeat(np.arange(1000), 2), np.zeros(20_000, int)])
    x, features = cp.Variable((1000, 3)), rng.normal(size=(len(owner), 3))
    loss = cp.sum(cp.logistic(cp.sum(cp.multiply(features, x[owner]), axis=1)))
    problem = Problem(Stack(x, loss + cp.sum_squares(x)), chain(1000))
    tracemalloc.start()
    try:
        problem.solve(executor="serial")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert problem.status == "optimal"
    assert peak < 50e6  # Padding every node to the largest would take 480 MB.
