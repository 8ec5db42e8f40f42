"""Blocks, a Stack, the drop-in and plain CVXPY agree on one random model."""

import cvxpy as cp
import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from twins import assert_same, smoothing, solve_tightly

import cvxlap

# Each takes a matrix with one row a node, so that it serves for one node or for all.
TERMS = {
    "l1": lambda x, a: cp.sum(cp.abs(x - a)),
    "hinge": lambda x, a: cp.sum(cp.pos(1 - cp.sum(cp.multiply(a, x), axis=1))),
    "huber": lambda x, a: cp.sum(cp.huber(x + a, 0.3)),
    "logistic": lambda x, a: cp.sum(cp.logistic(cp.sum(cp.multiply(a, x), axis=1))),
    "exp": lambda x, a: cp.sum(cp.exp(cp.multiply(a / 2, x))),
    "linear": lambda x, a: cp.sum(cp.multiply(a, x)),
    "norm": lambda x, a: cp.sum(cp.norm(x - a, axis=1)),
    "max": lambda x, a: cp.sum(cp.max(x + a, axis=1)),
}
CONSTRAINTS = {
    "budget": lambda x, a: cp.sum(x, axis=1) == 0.1,
    "floor": lambda x, a: x >= -np.abs(a) / 2,
    "cut": lambda x, a: cp.sum(cp.multiply(a, x), axis=1) <= 0.1 * np.abs(a).sum(axis=1) + 0.01,
    "ball": lambda x, a: cp.norm(x, axis=1) <= 0.8,
}


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(
    seed=st.integers(0, 10**6),
    count=st.integers(1, 5),
    size=st.integers(2, 4),
    terms=st.lists(st.sampled_from(list(TERMS)), max_size=3, unique=True),
    limits=st.lists(st.sampled_from(list(CONSTRAINTS)), max_size=3, unique=True),
    strength=st.sampled_from([1, 0, 0.01, 20, 1e3]),
)
def test_four_ways_to_one_answer(seed, count, size, terms, limits, strength):
    rng = np.random.default_rng(seed)
    data = {name: rng.normal(size=(count, size)) for name in ["target", *terms, *limits]}
    pairs = [(i, j) for j in range(count) for i in range(j) if rng.random() < 0.6]
    edges = [(i, j, rng.uniform(0.2, 2, size) * (rng.random(size) < 0.8)) for i, j in pairs]

    def model(x, rows=slice(None)):
        objective = cp.sum_squares(x - data["target"][rows]) + sum(TERMS[t](x, data[t][rows]) for t in terms)
        return objective, [CONSTRAINTS[name](x, data[name][rows]) for name in limits]

    def answer(variables, constraints):
        duals = [np.concatenate([c.dual_value for c in same]) for same in zip(*constraints, strict=True)]
        return [np.concatenate([x.value for x in variables]), *duals]

    x = cp.Variable((count, size))
    objective, constraints = model(x)
    value = solve_tightly(cp.Problem(cp.Minimize(objective + smoothing(x, edges, strength)), constraints))
    expected = answer([x], [constraints])

    rows = [cp.Variable((1, size)) for _ in range(count)]
    blocks = [cvxlap.Block(row, *model(row, [i])) for i, row in enumerate(rows)]
    assert_same(cvxlap.Problem(blocks, edges, strength=strength).solve(), value, 1e-5)
    assert_same(answer(rows, [block.constraints for block in blocks]), expected, 2e-3)

    stack = cvxlap.Problem(cvxlap.Stack(x, objective, constraints), edges, strength=strength)
    drop_in = cp.Problem(cp.Minimize(objective + cvxlap.penalty(x, edges, strength)), constraints)
    for problem, keywords in ((stack, {}), (drop_in, {"method": "cvxlap"})):
        assert_same(problem.solve(warm_start=False, **keywords), value, 1e-5)
        assert problem.status == "optimal"
        assert_same(answer([x], [constraints]), expected, 2e-3)
