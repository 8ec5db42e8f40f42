"""Blocks with one curve on each entry, beside its kinks and bounds."""

import cvxpy as cp
import numpy as np
import pytest
from twins import chain, solve_and_compare, written

from cvxlap import Block, Problem

CURVES = {
    "huber": lambda u: cp.huber(u, 0.3),
    "squared_hinge": lambda u: cp.square(cp.pos(u)),
    "logistic": cp.logistic,
    "exp": cp.exp,
    "log": lambda u: -cp.log(u + 2),
    "entropy": lambda u: -cp.entr(u + 2),
    "sqrt": lambda u: -cp.sqrt(u + 2),
}


@pytest.mark.parametrize("name", CURVES)
def test_each_curve(name):
    def write(rng):
        x = cp.Variable(8)
        curve = CURVES[name](cp.multiply(rng.choice([-2, 0.5, 3], 6), x[:6]) + 0.3 * rng.normal(size=6))
        kinks = 0.2 * cp.norm1(x) + 0.3 * cp.sum(cp.pos(x[::2] - 0.2))
        return (
            x,
            cp.sum(curve) + kinks + 0.1 * cp.sum_squares(x - 5 * rng.normal(size=8)),
            [x >= -0.5, x[2:] <= 0.4],
        )

    assert solve_and_compare(written(write)).solver_stats.kernels == {"separable": 3}


@pytest.mark.parametrize(
    ("curve", "top", "value"), [(cp.log, 0, np.inf), (cp.entr, -1, np.inf), (cp.entr, 0, 0)]
)
@pytest.mark.filterwarnings("ignore:.*infeasible")
def test_a_bound_at_the_edge_of_a_domain(curve, top, value):
    x = [cp.Variable(2) for _ in range(2)]
    problem = Problem([Block(v, -cp.sum(curve(v)), [v <= top]) for v in x], chain(2))
    assert problem.solve() == pytest.approx(value)
