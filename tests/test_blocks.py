"""Any DCP model is a block: its values and duals are CVXPY's, in sign and in shape."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from twins import assert_same, chain, nearest, smoothed, solve_and_compare, targets, written

import cvxlap

M = np.array([[1.0, 0.3, 0, -0.5], [0.2, -1, 0.4, 0], [0, 0.5, 1, 1]])


def square(x):
    return cp.reshape(x, (2, 2), order="F")


CONSTRAINTS = {
    "equality": lambda x: [M @ x == 1],
    "equality_reversed": lambda x: [cp.Constant(1) == cp.sum(x)],
    "scalar_inequality": lambda x: [cp.sum(x) >= 3],
    "one_entry": lambda x: [x[:1] <= -2],
    "vector_inequality": lambda x: [M @ x <= -0.5],
    "matrix_inequality": lambda x: [square(x) >= np.array([[0, 1], [-1, 0.5]])],
    "matrix_equality": lambda x: [square(x)[:, :1] == np.array([[1], [2]])],
    "broadcast": lambda x: [x[0] <= np.array([0.5, -1, 2])],
    "box": lambda x: [x >= -0.1, x <= 0.2],
    "infinite_limit": lambda x: [x <= np.array([np.inf, -1, np.inf, 0])],
    "Zero": lambda x: [cp.Zero(M @ x - 1)],
    "NonNeg": lambda x: [cp.NonNeg(M @ x - 1)],
    "abs": lambda x: [cp.abs(x) <= 0.3],
    "norm1": lambda x: [cp.norm1(x) <= 0.5],
    "norm2": lambda x: [cp.norm(x) <= 0.5],
    "norm_inf": lambda x: [cp.norm_inf(x) <= 0.2],
    "quadratic": lambda x: [cp.quad_form(x, M.T @ M + np.eye(4)) <= 0.2],
    "concave": lambda x: [cp.sum(cp.log(x)) >= 0],
    "SOC": lambda x: [cp.SOC(x[0], x[1:] + 1)],
    "SOC_by_column": lambda x: [cp.SOC(x[:2] + 0.2, square(x) / 4 + 1, axis=0)],
    "SOC_by_row": lambda x: [cp.SOC(x[:2] + 0.2, square(x) / 4 + 1, axis=1)],
    "PSD": lambda x: [square(x) >> np.eye(2)],
    "NSD": lambda x: [square(x) << -np.eye(2)],
    "ExpCone": lambda x: [cp.ExpCone(x[0] + 1, x[1] + 1, x[2])],
    "ExpCones": lambda x: [cp.ExpCone(x[:2], np.ones(2), x[2:])],
    "PowCone3D": lambda x: [cp.PowCone3D(x[0], x[1], x[2] + 3, 0.3)],
    "PowCones3D": lambda x: [cp.PowCone3D(x[:2], x[2:], np.array([2.0, 3]), np.array([0.3, 0.6]))],
    "PowConeND": lambda x: [cp.PowConeND(x[:3], x[3] + 3, np.array([0.2, 0.3, 0.5]))],
    "several_cones": lambda x: [cp.exp(x[0]) <= 0.5, square(x) + 2 * np.eye(2) >> 0, cp.norm(x) <= 1.5],
    "constant": lambda x: [cp.Constant(1) >= 0, x >= 0],
}

TERMS = {
    "linear": lambda x: M[0] @ x + 3,
    "norm1": lambda x: cp.norm1(M @ x - 1),
    "norm2": lambda x: cp.norm(M @ x - 1),
    "norm_inf": lambda x: cp.norm_inf(x),
    "pnorm": lambda x: cp.pnorm(x, 3),
    "exact_pnorm": lambda x: cp.pnorm(x, 2.5, approx=False),
    "power": lambda x: cp.sum(cp.power(x, 1.5)),
    "exact_power": lambda x: cp.sum(cp.power(x, 1.7, approx=False)),
    "geo_mean": lambda x: -cp.geo_mean(x),
    "huber": lambda x: cp.sum(cp.huber(M @ x - 2, 0.4)),
    "hinge": lambda x: cp.sum(cp.pos(1 - M @ x)),
    "maximum": lambda x: cp.sum(cp.maximum(x, -2 * x, 0.1)),
    "max": lambda x: cp.max(M @ x),
    "sum_largest": lambda x: cp.sum_largest(x, 2),
    "logistic": lambda x: cp.sum(cp.logistic(M @ x)),
    "poisson": lambda x: cp.sum(cp.exp(M @ x) - 2 * M @ x),
    "entropy": lambda x: -cp.sum(cp.entr(x)),
    "log": lambda x: -cp.sum(cp.log(x)),
    "kl_div": lambda x: cp.sum(cp.kl_div(x, 0.5)),
    "log_sum_exp": lambda x: cp.log_sum_exp(M @ x),
    "inv_pos": lambda x: cp.sum(cp.inv_pos(x)),
    "quad_form": lambda x: cp.quad_form(x - 1, M.T @ M),
    "sparse_quad_form": lambda x: cp.quad_form(x, sp.csc_array(M.T @ M), assume_PSD=True),
    "concave_quad_form": lambda x: -cp.quad_form(x, -np.eye(4)),
    "quad_over_lin": lambda x: cp.quad_over_lin(x[1:], x[0] + 2),
    "square_of_a_norm": lambda x: cp.square(cp.norm1(x)),
    "nuclear_norm": lambda x: cp.normNuc(square(x)),
    "lambda_max": lambda x: cp.lambda_max(square(x) + square(x).T),
    "tv": lambda x: cp.tv(x),
    "indicator": lambda x: cp.transforms.indicator([x >= 0.1]),
    "zero_times_a_loss": lambda x: 0 * cp.norm1(x),
    "support_function": lambda x: cp.suppfunc(y := cp.Variable(4), [cp.norm(y) <= 0.5])(x),
}


def near_a_target(term=lambda x: 0, constraints=lambda x: []):
    def write(rng):
        x = cp.Variable(4)
        return x, cp.sum_squares(x - rng.normal(size=4)) + term(x), constraints(x)

    return written(write, 2)


@pytest.mark.parametrize("kind", CONSTRAINTS)
def test_constraints_and_their_duals(kind):
    solve_and_compare(near_a_target(constraints=CONSTRAINTS[kind]))


@pytest.mark.parametrize("kind", TERMS)
def test_terms(kind):
    solve_and_compare(near_a_target(term=TERMS[kind]))


def test_private_variables_of_a_factor_model():
    def write(rng):
        x, exposure, short = cp.Variable(5), cp.Variable(2), cp.Variable(5, nonneg=True)
        cost = cp.sum_squares(exposure) + 0.1 * cp.sum_squares(x) - rng.normal(size=5) @ x + cp.sum(short)
        return x, cost, [exposure == rng.normal(size=(2, 5)) @ x, short >= -x, cp.sum(x) == 1]

    solve_and_compare(written(write, 4), chain(4, np.array([1, 2, 0.5, 1, 0])))


def test_complex_constraints():
    def write(rng):
        x = cp.Variable(3, complex=True)
        target = rng.normal(size=3) + 1j * rng.normal(size=3)
        return x, cp.sum_squares(x - target), [cp.sum(x) == 1j, cp.abs(x) <= 0.6]

    solve_and_compare(written(write))


def test_an_objective_can_be_minimized_maximized_or_bare():
    x = [cp.Variable(name=f"x{i}") for i in range(3)]
    objectives = [cp.Minimize((x[0] - 1) ** 2 / 2), cp.Maximize(5 - (x[1] - 2) ** 2 / 2), (x[2] - 6) ** 2 / 2]
    value = cvxlap.Problem(list(map(cvxlap.Block, x, objectives)), chain(3)).solve()
    best = smoothed(np.array([1.0, 2, 6]), chain(3))
    assert_same([v.value for v in x], list(best))
    assert value == pytest.approx((np.sum((best - [1, 2, 6]) ** 2) + np.sum(np.diff(best) ** 2)) / 2 - 5)


@pytest.mark.parametrize("wrap", [lambda c: c, lambda c: (c,), lambda c: iter([c]), lambda c: [c, True, c]])
def test_ways_to_give_constraints(wrap):
    x = cp.Variable()
    floor = x >= 1
    assert cvxlap.Problem([cvxlap.Block(x, x**2, wrap(floor))]).solve() == pytest.approx(1)
    assert floor.dual_value == pytest.approx(2)


@pytest.mark.parametrize("kind", [dict, pd.Series])
def test_nodes_with_labels(kind):
    data, names = targets(3), ["a", ("b", 1), 7]
    blocks = dict(zip(names, nearest(data), strict=True))
    problem = cvxlap.Problem(kind(blocks), [("a", ("b", 1)), (("b", 1), 7)])
    problem.solve()
    assert list(problem.solution) == names
    assert_same([problem.solution[name] for name in names], list(smoothed(data, chain(3))))
    with pytest.raises(KeyError):
        problem.solution[0]


def test_a_caller_cannot_change_the_solution_by_writing_into_what_it_got():
    data = targets()
    blocks = nearest(data)
    problem = cvxlap.Problem(blocks, chain(4))
    problem.solve()
    for array in (problem.solution[0], np.asarray(problem.solution), blocks[0].variable.value):
        array[:] = 99
    assert_same(np.asarray(problem.solution), smoothed(data, chain(4)))


def test_an_objective_built_one_term_at_a_time():
    x, data = cp.Variable(), np.linspace(0, 2, 400)
    objective = 0
    for value in data:
        objective = objective + cp.square(x - value)
    cvxlap.Problem([cvxlap.Block(x, objective)]).solve()
    assert x.value == pytest.approx(1)
