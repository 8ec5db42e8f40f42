"""Blocks with links, the unchanged model and Clarabel agree in value, solution and duals."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from twins import assert_same, chain, no_warnings, solve_tightly

import cvxlap

NODES, SIZE = 4, 3


def _fit(rng, x):
    return cp.sum_squares(rng.normal(size=(5, SIZE)) @ x - 3 * rng.normal(size=5)) + cp.sum_squares(x)


# Each is strongly convex, and holds at zero with room to spare, as every link does.
BLOCKS = {
    "least squares": lambda rng, x: (_fit(rng, x), []),
    "box": lambda rng, x: (_fit(rng, x), [x <= rng.uniform(0.3, 1, SIZE)]),
    "ball": lambda rng, x: (_fit(rng, x), [cp.norm(x) <= rng.uniform(0.7, 1.5)]),
    "logistic": lambda rng, x: (_fit(rng, x) + cp.sum(cp.logistic(rng.normal(size=(6, SIZE)) @ x)), []),
    "private": lambda rng, x: (_fit(rng, x) + cp.square(t := cp.Variable()), [cp.sum(x) <= t + 0.1]),
}


def _steps(x):
    return [b - a for a, b in pairwise(x)]


def _free_variable(rng, x):
    most = cp.Variable()
    return [cp.square(most), *(rng.normal(size=SIZE) @ v <= most + 0.05 for v in x)]


LINKS = {
    "huber": lambda rng, x: [cp.sum(cp.huber(d, 0.2)) for d in _steps(x)],
    "impact": lambda rng, x: [rng.uniform(0.5, 2, SIZE) @ cp.abs(d) ** 1.5 for d in _steps(x)],
    "bends": lambda rng, x: [cp.sum_squares(d) for d in _steps(_steps(x))],
    "turnover": lambda rng, x: [cp.norm1(d) <= rng.uniform(0.5, 1) for d in _steps(x)],
    "dynamics": lambda rng, x: [b[0] == 0.9 * a[0] + a[1] for a, b in pairwise(x)],
    "ordering": lambda rng, x: [a[2] <= b[2] + 0.05 for a, b in pairwise(x)],
    "budget": lambda rng, x: [sum(x) <= rng.uniform(0.1, 0.5, SIZE)],
    "norm budget": lambda rng, x: [cp.norm(cp.hstack(x)) <= rng.uniform(1, 2)],
    "free variable": _free_variable,
}
EDGES = {
    "squared": lambda w, d: cp.sum(cp.multiply(w, cp.square(d))) / 2,
    "l1": lambda w, d: w @ cp.abs(d),
    "l2": lambda w, d: cp.norm(cp.multiply(w, d)),
}


@settings(max_examples=50, derandomize=True, deadline=None, database=None)
@given(
    st.sampled_from(list(BLOCKS)),
    st.lists(st.sampled_from(list(LINKS)), min_size=1, max_size=2, unique=True),
    st.sampled_from(list(EDGES)),
    st.booleans(),
    st.integers(0, 999),
)
def test_three_ways_agree(block, ties, edge_cost, shares, seed):
    rng, common = np.random.default_rng(seed), cp.Variable(SIZE)
    x = [cp.Variable(SIZE) for _ in range(NODES)]
    parts = [BLOCKS[block](rng, v) for v in x]
    if shares:
        parts = [(cost + _fit(rng, v + common), own) for v, (cost, own) in zip(x, parts, strict=True)]
    links = [link for tie in ties for link in LINKS[tie](rng, x)]
    edges = [(i, j, rng.uniform(0.1, 1, SIZE)) for i, j, _ in chain(NODES)]

    costs = [cost for cost, _ in parts] + [link for link in links if isinstance(link, cp.Expression)]
    costs += [0.5 * EDGES[edge_cost](w, x[i] - x[j]) for i, j, w in edges]
    constraints = [c for _, own in parts for c in own] + [c for c in links if isinstance(c, cp.Constraint)]
    model = cp.Problem(cp.Minimize(sum(costs)), constraints)

    def answer():
        duals = [np.squeeze(constraint.dual_value) for constraint in constraints]
        return [variable.value for variable in model.variables()], duals

    blocks = [cvxlap.Block(v, *part) for v, part in zip(x, parts, strict=True)]
    linked = cvxlap.Problem(blocks, edges, strength=0.5, edge_cost=edge_cost, links=links)
    with no_warnings():
        found = [(linked.solve(algorithm="admm"), linked.status, *answer())]
        found.append((model.solve(method="cvxlap", warm_start=False), model.status, *answer()))
    assert sum(model.solver_stats.extra_stats.kernels.values()) >= NODES
    best, (values, duals) = solve_tightly(model), answer()
    for value, status, own_values, own_duals in found:
        assert (status, value) == (cp.OPTIMAL, pytest.approx(best, rel=1e-6))
        assert_same(own_values, values)
        assert_same(own_duals, duals, 3e-3)
