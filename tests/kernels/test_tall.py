"""Blocks with many kinks and few entries, against the single solve."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from twins import assert_agrees, chain, single_problem

from cvxlap import Block, Problem

# From the coefficients, their scores, the targets and the features.
MODELS = {
    "quantile": lambda x, u, y, a: (cp.sum(cp.maximum(0.8 * (y - u), 0.2 * (u - y))), []),
    "svm": lambda x, u, y, a: (cp.sum(cp.pos(1 - cp.multiply(np.sign(y), u))), []),
    "sparse": lambda x, u, y, a: (cp.norm1(u - y) + 4 * cp.norm1(x), [x >= -0.2]),
    "simplex": lambda x, u, y, a: (cp.norm1(u - y), [cp.sum(x) == 1, x >= 0]),
    "polytope": lambda x, u, y, a: (y[:4] @ x, [u <= 1 + np.abs(y)]),
    "mixed": lambda x, u, y, a: (
        cp.norm1(u - y) + cp.sum(cp.huber(u[:5] + y[:5])) + cp.quad_form(x, a.T @ a),
        [],
    ),
    "intercept": lambda x, u, y, a: (cp.norm1(u + cp.Variable() - y), []),
}


def blocks_of(name, seed, units=1.0, worth=1.0):
    rng, blocks = np.random.default_rng(seed), []
    for samples in (15, 21, 40, 17):
        features, scaled = rng.normal(size=(samples, 4)), cp.Variable(4)
        x = scaled / units
        loss, constraints = MODELS[name](x, features @ x, features[:, 0] + rng.normal(size=samples), features)
        blocks.append(Block(scaled, worth * (loss + 0.01 * cp.sum_squares(x)), constraints))
    return blocks


@settings(max_examples=40, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(list(MODELS)), st.integers(0, 999), st.sampled_from([0, 0.01, 1, 1e4]))
def test_random_models(name, seed, strength):
    blocks = blocks_of(name, seed)
    problem = Problem(blocks, chain(4), strength=strength)
    problem.solve()
    assert problem.solver_stats.kernels == {"tall": 4}
    assert_agrees(problem, single_problem(blocks, chain(4), strength))


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize(("units", "worth"), [(1e6, 1), (1e-6, 1), (1, 1e6), (1, 1e-6)])
def test_units(name, units, worth):
    optimum = single_problem(blocks_of(name, 0), chain(4)).solve(cp.CLARABEL)
    problem = Problem(blocks_of(name, 0, units, worth), chain(4), strength=worth / units**2)
    assert problem.solve() == pytest.approx(worth * optimum, rel=1e-6)
    assert problem.status == "optimal"


def test_a_median_with_many_ties():
    counts = np.random.default_rng(0).poisson([[1], [2], [6]], (3, 41))
    blocks = [Block(x, cp.norm1(x - y)) for x, y in zip((cp.Variable() for _ in counts), counts, strict=True)]
    problem = Problem(blocks, chain(3), strength=0.01)
    problem.solve()
    np.testing.assert_allclose(np.asarray(problem.solution), np.median(counts, axis=1), atol=1e-6)
