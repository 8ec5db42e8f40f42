"""Parameters that only move offsets spare the reading. Any other use of one must be seen."""

import cvxpy as cp
import numpy as np
import pytest
from twins import assert_agrees

from cvxlap.compiler.compiled import Compiled

pytestmark = pytest.mark.both_ways

# Each gives a cost and constraints, from a variable of three rows and a positive Parameter for one.
OFFSETS = {
    "a target": lambda x, p: (cp.sum_squares(x[0] - 2 * p), []),
    "a limit": lambda x, p: (0, [x[1] <= p / 4, cp.sum(x) == cp.sum(p)]),
    "turnover": lambda x, p: (0.1 * cp.norm1(x[0] - p), [cp.norm1(x[0] - p) <= 0.2]),
    "a ball": lambda x, p: (0, [cp.norm(x[2] + p[::-1]) <= p[0]]),
    "a maximum": lambda x, p: (cp.sum(cp.maximum(x[0], p)), []),
    "also a price": lambda x, p: (p @ x[1] + cp.sum(p), [x[0] >= p]),
}
OTHERS = {
    "a factor": lambda x, p: (p[0] * cp.norm1(x), [x[0] >= p]),
    "a matrix": lambda x, p: (0, [p @ x[0] == 1]),
    "a curve": lambda x, p: (0, [x[0] >= cp.square(p)]),
    "a product": lambda x, p: (0, [x[0] >= p[0] * p]),
    "a quadratic form": lambda x, p: (cp.quad_form(x[0] - p, np.eye(4) + 1), []),
    "a bound": lambda x, p: (cp.sum_squares(x[0] - cp.Variable(4, bounds=[p, 9])), [x[1] >= p]),
}


@pytest.mark.filterwarnings("ignore:You are solving a parameterized")
@pytest.mark.parametrize("name", OFFSETS | OTHERS)
def test_every_change_is_followed(name, monkeypatch):
    rng, reads, read = np.random.default_rng(0), [], Compiled._read
    monkeypatch.setattr(Compiled, "_read", lambda *arguments: reads.append(1) or read(*arguments))
    x, p, weight = cp.Variable((3, 4)), cp.Parameter(4, pos=True), cp.Parameter(pos=True, value=1.0)
    cost, constraints = (OFFSETS | OTHERS)[name](x, p)
    objective = cp.Minimize(cp.sum_squares(x - 1) + weight * cp.sum(cp.huber(cp.diff(x) - 1)) + cost)
    model, twin, was_read = cp.Problem(objective, constraints), cp.Problem(objective, constraints), []
    for solve in range(8):
        p.value, weight.value = rng.uniform(0.5, 1.5, 4), 1 + (solve >= 6)
        reads.clear()
        model.solve(method="cvxlap")
        was_read.append(bool(reads))
        assert_agrees(model, twin, duals=False)
    assert was_read == [True] * 5 + [name in OTHERS, True, True]


def test_a_limit_may_become_infinite_and_come_back():
    x, cap = cp.Variable((2, 2)), cp.Parameter()
    model = cp.Problem(cp.Minimize(cp.sum_squares(x - 9) + cp.sum_squares(cp.diff(x))), [x <= cap])
    for cap.value in (1, 2, 3, 4, 5, 6, np.inf, 7, 8):
        model.solve(method="cvxlap")
        assert x.value == pytest.approx(min(cap.value, 9), abs=1e-3)
