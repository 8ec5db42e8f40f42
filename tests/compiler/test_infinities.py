"""An infinite constant or Parameter switches a term or a constraint off."""

import cvxpy as cp
import numpy as np
import pytest
from twins import assert_same, chain, no_warnings, single_problem, smoothing, solve_tightly, targets

import cvxlap
from cvxlap import Block, ModelError, Problem, Stack

pytestmark = pytest.mark.both_ways

INF = np.inf
FORM = np.array([[2.0, 1, 0], [1, 2, 0], [0, 0, 1]])
TARGETS = 1 + np.abs(targets(3))


def blocks_of(write):
    """`write(x)` gives a term, or a list of constraints."""
    blocks = []
    for target in TARGETS:
        x = cp.Variable(3)
        extra, fit = write(x), cp.sum_squares(x - target)
        blocks.append(Block(x, fit, extra) if isinstance(extra, list) else Block(x, fit + extra))
    return blocks


def assert_solves_as(problem, write):
    twins = blocks_of(write)
    with no_warnings():
        problem.solve()
    assert problem.status == "optimal"
    assert_same(problem.value, solve_tightly(single_problem(twins, chain(3))), 1e-5)
    assert_same(np.asarray(problem.solution), np.array([block.variable.value for block in twins]))
    return twins


LIMITS = {
    "norm": lambda x, limit: cp.norm(x) <= limit,
    "norm1": lambda x, limit: cp.norm1(x) <= limit,
    "norm3": lambda x, limit: cp.norm(x, 3) <= limit,
    "norm_inf": lambda x, limit: cp.norm_inf(x) <= limit,
    "squares": lambda x, limit: cp.sum_squares(x) <= limit,
    "form": lambda x, limit: cp.quad_form(x, FORM) <= limit**2,
    "moved": lambda x, limit: 2 * (cp.norm(x) - limit) <= x[0],
    "exp": lambda x, limit: cp.exp(x) <= limit,
    "concave": lambda x, limit: cp.sum(cp.log(x)) - cp.sum_squares(x) >= -3 * limit,
    "nonneg": lambda x, limit: cp.NonNeg(limit - cp.log_sum_exp(x)),
    "cone": lambda x, limit: cp.SOC(limit, x),
}


@pytest.mark.parametrize("name", LIMITS)
def test_a_parameter_switches_a_limit_off_and_on(name):
    limit = cp.Parameter(nonneg=True)
    blocks = blocks_of(lambda x: [LIMITS[name](x, limit)])
    problem = Problem(blocks, chain(3))
    for _ in range(2):
        limit.value = INF
        assert_solves_as(problem, lambda x: [])
        assert all(
            not np.any(dual.value) and dual.value is not None
            for dual in blocks[0].constraints[0].dual_variables
        )
        assert problem.check().ok
        limit.value = 1.5
        twins = assert_solves_as(problem, lambda x: [LIMITS[name](x, cp.Constant(1.5))])
        assert_same(blocks[0].constraints[0].dual_value, twins[0].constraints[0].dual_value, 3e-3)


SOME = np.array([INF, 1.2, INF])
PAIRS = {
    "huber": (lambda x: cp.sum(cp.huber(x, INF)), cp.sum_squares),
    "maximum": (lambda x: cp.sum(cp.maximum(x, -INF)), cp.sum),
    "minimum": (lambda x: -cp.sum(cp.minimum(x, SOME)), lambda x: -x[0] - x[2] - cp.minimum(x[1], 1.2)),
    "three_arguments": (lambda x: cp.maximum(-INF, x[0], x[1]), lambda x: cp.max(x[:2])),
    "hinge": (lambda x: cp.sum(cp.pos(x - INF)), lambda x: 0),
    "squared_hinge": (lambda x: cp.sum_squares(cp.pos(x - SOME)), lambda x: cp.pos(x[1] - 1.2) ** 2),
    "lower_hinge": (lambda x: cp.norm(cp.neg(SOME - x)), lambda x: cp.pos(x[1] - 1.2)),
    "soft_ball": (lambda x: cp.pos(cp.norm(x) - INF), lambda x: 0),
    "exp": (lambda x: cp.sum(cp.exp(x - SOME)), lambda x: cp.exp(x[1] - 1.2)),
    "logistic": (lambda x: cp.sum(cp.logistic(x - SOME)), lambda x: cp.logistic(x[1] - 1.2)),
    "max": (lambda x: cp.max(x - SOME), lambda x: x[1] - 1.2),
    "masked": (lambda x: cp.log_sum_exp(x + np.array([0, -INF, 0])), lambda x: cp.log_sum_exp(x[::2])),
    "divisor": (lambda x: cp.norm(x / SOME), lambda x: cp.abs(x[1]) / 1.2),
    "some_squares": (lambda x: [cp.square(x) <= SOME], lambda x: [cp.square(x[1]) <= 1.2]),
    "some_exps": (lambda x: [cp.exp(x) <= SOME], lambda x: [cp.exp(x[1]) <= 1.2]),
    "some_logs": (lambda x: [cp.log(x) >= 2 - SOME], lambda x: [cp.log(x[1]) >= 0.8]),
    "beside_a_cone": (
        lambda x: [cp.abs(x) <= SOME, cp.norm(x, 3) <= 2],
        lambda x: [x[1] <= 1.2, cp.norm(x, 3) <= 2],
    ),
    "some_cones": (lambda x: [cp.SOC(cp.Constant(SOME), cp.vstack([x, 0 * x]))], lambda x: [x[1] <= 1.2]),
    "some_rows": (lambda x: [np.eye(3) @ (x - SOME) <= 0], lambda x: [x[1] <= 1.2]),
    "domain_stays": (lambda x: [cp.sqrt(1 - x) >= -INF], lambda x: [x <= 1]),
    "huber_limit": (lambda x: [cp.sum(cp.huber(x, INF)) <= 1], lambda x: [cp.sum_squares(x) <= 1]),
    "indicator": (lambda x: cp.transforms.indicator([cp.norm(x) <= INF]), lambda x: 0),
}


@pytest.mark.parametrize("name", PAIRS)
def test_a_function_takes_its_limit(name):
    infinite, finite = PAIRS[name]
    problem = Problem(blocks_of(infinite), chain(3))
    assert_solves_as(problem, finite)
    assert problem.check().ok


def test_a_parameter_switches_terms_off_and_on():
    edge = cp.Parameter(nonneg=True)
    problem = Problem(blocks_of(lambda x: cp.sum(cp.huber(x, edge) + cp.pos(x - edge))), chain(3))
    for value in (0.5, INF, 0.5):
        edge.value = value
        assert_solves_as(
            problem, cp.sum_squares if value == INF else lambda x: cp.sum(cp.huber(x, 0.5) + cp.pos(x - 0.5))
        )


@pytest.mark.parametrize("with_cones", [False, True])
def test_infinite_bounds(with_cones):
    upper = cp.Parameter(3, value=SOME)
    x = cp.Variable(3, bounds=[-INF, upper])
    problem = Problem([Block(x, cp.sum_squares(x - 2), [cp.norm(x, 3) <= 9] * with_cones)])
    for value in (SOME, np.ones(3), np.full(3, INF)):
        upper.value = value
        problem.solve()
        assert_same(x.value, np.minimum(value, 2))


@pytest.mark.parametrize(
    "size",
    [
        lambda x: cp.norm(x, axis=1),
        lambda x: cp.norm1(x, axis=1),
        lambda x: cp.sum(cp.square(x), axis=1),
        lambda x: cp.log_sum_exp(x, axis=1),
    ],
)
@pytest.mark.parametrize("drop_in", [False, True])
def test_some_nodes_of_one_model_have_no_limit(size, drop_in):
    x, limits = cp.Variable((3, 3)), cp.Parameter(3)
    fit, constraint = cp.sum_squares(x - TARGETS), size(x) <= limits
    whole = cp.Problem(cp.Minimize(fit + cvxlap.penalty(x, chain(3))), [constraint])
    problem = whole if drop_in else Problem(Stack(x, fit, [constraint]), chain(3))
    for limits.value in (SOME, np.array([1.0, INF, 2.0])):
        value = problem.solve(method="cvxlap") if drop_in else problem.solve()
        assert problem.status == "optimal"
        on, duals = np.isfinite(limits.value), constraint.dual_value
        finite = size(x[on]) <= limits.value[on]
        assert_same(
            value, solve_tightly(cp.Problem(cp.Minimize(fit + smoothing(x, chain(3))), [finite])), 1e-5
        )
        assert_same(duals[on], finite.dual_value, 3e-3)
        assert not duals[~on].any()


@pytest.mark.parametrize(
    "write",
    [
        lambda x: [cp.norm(x) <= -INF],
        lambda x: [cp.norm(x - INF) <= INF],
        lambda x: [cp.norm(x) <= np.array([INF, np.nan])],
        lambda x: [cp.norm(x) + INF <= INF],
        lambda x: cp.sum(cp.pos(x + SOME)),
        lambda x: cp.sum(cp.exp(x + SOME)),
        lambda x: cp.sum(cp.pos(cp.multiply(SOME, x))),
        lambda x: INF * cp.norm(x),
    ],
)
def test_an_infinity_that_switches_nothing_off_is_refused(write):
    with pytest.raises(ModelError, match=r"Node 0.*(NaN|[Ii]nf)"):
        Problem(blocks_of(write), chain(3)).solve()
