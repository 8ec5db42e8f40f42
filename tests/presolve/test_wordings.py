"""Other words for one model give the same answer, in about as many iterations."""

import copy
import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
from judged import assert_solved, removed
from twins import no_warnings, solve_tightly, targets

import cvxlap
from benchmarks.accuracy.medium.families import inventory, worst_case
from benchmarks.accuracy.medium.wording import Wording
from cvxlap.results import BY_NODE
from cvxlap.structure import scaled

DATA = targets(60, 3) + 1


def ramped(level=0):
    x = cp.Variable(DATA.shape)
    rules = [x >= level, cp.sum(x, axis=0) <= 60 * (level + 0.6), cp.norm(x[1:] - x[:-1], axis=1) <= 0.5]
    return x, cp.sum_squares(x - (DATA + level)), rules


def minimize(cost, rules=()):
    return cp.Problem(cp.Minimize(cost), list(rules))


def solved(cost, rules=(), **keywords):
    problem = minimize(cost, rules)
    problem.solve(method="cvxlap", **keywords)
    return problem


def unrelated(size, level):
    v = cp.Variable(size)
    return cp.sum_squares(v - level) + cp.norm1(v - level), [cp.sum(v) == size * level]


@pytest.mark.parametrize(
    "change",
    [
        lambda x: (0, [cp.norm(x[1:] - x[:-1], axis=1) <= 1e9]),
        lambda x: (0, [cp.sum(x) <= 1e30, x >= -1e30]),
        lambda x: (0, [cp.sum(x, axis=0) / 60 <= 0.6]),
        lambda x: unrelated(10, 1e9),
        lambda x: unrelated(1000, 1e6),
    ],
)
def test_the_iteration_does_not_notice(change):
    x, cost, rules = ramped()
    usual = solved(cost, rules, algorithm="admm").solver_stats.num_iters
    value, (more, others) = solve_tightly(minimize(cost, rules)), change(x)
    problem = solved(cost + more, rules + others, algorithm="admm", warm_start=False, max_iters=2 * usual)
    assert (problem.status, problem.value) == ("optimal", pytest.approx(value, rel=1e-6))


@pytest.mark.parametrize(
    ("family", "seed", "dress"),
    [
        (inventory, 7053, ["rows", "units"]),
        (inventory, 7098, ["cost", "global"]),
        (worst_case, 7000, ["global", "rows"]),
    ],
)
def test_columns_without_curvature_may_have_any_units(family, seed, dress):
    plain, dressed = Wording(family, seed).problem, Wording(family, seed, dress)
    dressed.problem.solve(method="cvxlap", algorithm="admm", max_iters=400)
    assert dressed.problem.status == "optimal"
    assert dressed.problem.value / dressed.factor == pytest.approx(solve_tightly(plain), rel=1e-6)


def ramped_fit(level):
    x = cp.Variable(DATA.shape)
    rules = [cp.abs(x[1:] - x[:-1]) <= 0.25, cp.sum(x, axis=1) == 3 * level]
    errors = x - (np.round(1024 * DATA) / 1024 + level)
    return x, cp.sum(cp.abs(errors)) + 0.1 * cp.sum_squares(errors), rules


@pytest.mark.parametrize("algorithm", ["single", "admm"])
@pytest.mark.parametrize("model", [ramped, ramped_fit])
@pytest.mark.parametrize("level", [1e6, 1e9])
def test_a_large_level_is_taken_out(algorithm, model, level):
    value = solve_tightly(minimize(*model(0)[1:]))
    problem = solved(*model(level)[1:], algorithm=algorithm, max_iters=500)
    assert (problem.status, problem.value) == ("optimal", pytest.approx(value, rel=1e-6))


def test_a_scaled_problem_keeps_the_users_units_between_solves():
    x, price = [cp.Variable(3) for _ in range(5)], cp.Parameter(3, value=[1e-6, -2e-6, 1e-6])
    blocks = [cvxlap.Block(v, (k - 2) * price @ v, [cp.abs(v) <= 1e6 * (k + 1)]) for k, v in enumerate(x)]
    budget = sum(cp.sum(v) for v in x) == 1e6
    problem = cvxlap.Problem(blocks, [(k, k + 1) for k in range(4)], strength=1e-12, links=[budget])
    for factor in (1, 2):
        price.value = factor * price.value
        problem.solve(algorithm="admm")
        assert problem.check().ok and np.allclose(problem.solution, [v.value for v in x], atol=10)


@pytest.mark.with_single
@pytest.mark.filterwarnings("ignore:.*(cannot be met|infeasible|unbounded)")
@pytest.mark.parametrize(
    ("cap", "slope", "status"),
    [(1, 0, "optimal"), (-1, 0, "infeasible"), (1, -1, "unbounded"), (-1, -1, "infeasible")],
)
def test_independent_parts_share_one_status(capsys, cap, slope, status):
    (x, cost, rules), free, capped = ramped(), cp.Variable(nonneg=True), cp.Variable(2, nonneg=True)
    problem = cp.Problem(cp.Maximize(3 - cost - slope * free + cp.sum(capped)), [*rules, capped <= cap])
    problem.solve(method="cvxlap", verbose=True)
    assert "3 independent parts" in removed(capsys) and problem.status == status
    if status == "optimal":
        for twin in (copy.deepcopy(problem), pickle.loads(pickle.dumps(problem))):
            assert twin.solve(method="cvxlap") == pytest.approx(problem.value)
        assert_solved(problem)
    else:
        assert x.value is None and problem.value == (np.inf if status == "unbounded" else -np.inf)


def test_parts_whose_objectives_cancel_are_solved_more_closely():
    (_, cost, rules), other = ramped(), cp.Variable(2)
    value = solve_tightly(minimize(cost, rules))
    problem = solved(cost + cp.sum(other), [*rules, other >= (0.1 - value) / 2], algorithm="admm")
    assert (problem.status, problem.value) == ("optimal", pytest.approx(0.1, rel=1e-6))


@pytest.mark.with_single
def test_bad_input_in_one_part_leaves_the_others_solution():
    small, large, aim, other = cp.Variable(2), cp.Variable(5), cp.Parameter(value=1), cp.Parameter(value=1)
    problem = solved(cp.sum_squares(small - aim) + cp.sum_squares(large - other))
    aim.value, other.value = 2, None
    with pytest.raises(cvxlap.ModelError, match="has no value"):
        problem.solve(method="cvxlap")
    np.testing.assert_allclose(small.value, 1)


def test_blocks_are_found_in_one_flat_variable():
    rng, x = np.random.default_rng(0), cp.Variable(304)
    own, common = np.split(rng.permutation(304), [300])
    fits = [rng.normal(size=(15, 14)) @ x[np.append(each, common)] - 1 for each in own.reshape(30, 10)]
    problem = solved(sum(map(cp.sum_squares, fits)), [cp.norm1(x) <= 20], algorithm="admm")
    assert sum(problem.solver_stats.extra_stats.kernels.values()) == 30
    assert_solved(problem)


def test_blocks_are_found_along_an_axis_that_variables_share():
    rng, plants = np.random.default_rng(0), [cp.Variable(24, nonneg=True) for _ in range(12)]
    cost = sum(rng.uniform(1, 2) * cp.sum(p) + rng.uniform(0.1, 1) * cp.sum_squares(p) for p in plants)
    lines = [sum(rng.normal() * p for p in plants) <= 3 for _ in range(3)]
    ramps = [cp.abs(cp.diff(p)) <= 0.3 for p in plants]
    problem = solved(cost, [sum(plants) == 10 + np.sin(np.arange(24)), *lines, *ramps], algorithm="admm")
    assert sum(problem.solver_stats.extra_stats.kernels.values()) == 24
    assert_solved(problem)


DEVIATIONS = {
    "sum": lambda x: cp.sum(cp.abs(x[:, 0] - cp.sum(x[:, 0]) / x.shape[0])),
    "mean": lambda x: cp.sum(cp.huber(x - cp.mean(x, axis=0, keepdims=True))),
    "outer": lambda x: cp.sum_squares(x - np.ones((x.shape[0], 1)) @ cp.mean(x, axis=0, keepdims=True)),
    "var": lambda x: 50 * cp.var(x),
}


@pytest.mark.both_ways
@pytest.mark.filterwarnings("ignore:Stopped")
@pytest.mark.parametrize("name", DEVIATIONS)
def test_a_broadcast_sum_stays_sparse(name):
    def cost(nodes):
        x = cp.Variable((nodes, 3))
        return cp.sum_squares(x - targets(nodes, 3)) + DEVIATIONS[name](x)

    def peak(nodes):
        tracemalloc.start()
        try:
            solved(cost(nodes), max_iters=1)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert_solved(solved(cost(60)))
    assert peak(1200) < 8 * peak(300)


MASKS = {
    "index": lambda x, y, seen: cp.sum_squares((x - y)[seen]),
    "index of costs": lambda x, y, seen: cp.sum(cp.square(x - y)[seen]),
    "product": lambda x, y, seen: cp.sum_squares(cp.multiply(seen, x - y)),
}


@pytest.mark.both_ways
@pytest.mark.parametrize("name", MASKS)
def test_nan_is_an_error_only_where_no_mask_leaves_it_out(name):
    x, seen = cp.Variable(DATA.shape), targets(60, 3, seed=1) > -0.8
    y, smooth = np.where(seen, DATA, np.nan), cp.sum(cp.abs(cp.diff(x, axis=0)))
    with no_warnings():
        value = solved(MASKS[name](x, y, seen) + smooth).value
    assert value == pytest.approx(solve_tightly(minimize(MASKS[name](x, DATA, seen) + smooth, [])), rel=1e-6)
    with pytest.raises(cvxlap.ModelError, match="NaN"):
        solved(MASKS[name](x, y, np.roll(seen, 1)) + smooth)


def stepped(levels):
    x, copy = cp.Variable((10, 3)), cp.Variable((10, 3))
    levels, data = np.tile(levels, (10, 1)), np.round(64 * DATA[:10]) / 64
    cost = cp.sum(cp.huber(x - (data + levels))) + cp.sum(cp.pos(copy - levels))
    return cost + cp.sum_squares(cp.diff(x, 2, axis=0)), [cp.diff(x, axis=0) >= 0, copy == x + 1]


@pytest.mark.parametrize("algorithm", ["single", "admm"])
@pytest.mark.parametrize("levels", [[1e7, 2e7, 4e7], [0, 3e8, 1e9]])
def test_each_coefficient_may_have_a_level_of_its_own(algorithm, levels):
    problem = solved(*stepped(levels), algorithm=algorithm)
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(solve_tightly(minimize(*stepped([0, 0, 0]))), rel=1e-6)


@pytest.mark.parametrize("attribute", [{"diag": True}, {"sparsity": ([0, 1, 2], [1, 2, 0])}])
@pytest.mark.filterwarnings("ignore:Reading from a sparse")
def test_entries_that_are_always_zero_keep_their_columns(attribute):
    x, steps = [cp.Variable((3, 3), **attribute) for _ in range(5)], [cp.Variable((3, 3)) for _ in range(4)]
    cost = sum(cp.sum_squares(v - k) for k, v in enumerate(x)) + sum(cp.sum(cp.abs(u)) for u in steps)
    problem = solved(cost, [u == x[t + 1] - x[t] for t, u in enumerate(steps)], algorithm="admm")
    assert problem.value == pytest.approx(solve_tightly(problem), rel=1e-6)


@pytest.mark.both_ways
def test_the_plots_show_the_part_that_has_the_users_nodes():
    x, other = cp.Variable((8, 3)), cp.Variable(50)
    smooth = cvxlap.penalty(x, [(t, t + 1) for t in range(7)])
    problem = solved(cp.sum_squares(x - DATA[:8]) + smooth + cp.sum_squares(other - 1))
    np.testing.assert_allclose(list(problem.solution.attr[BY_NODE].values()), x.value)


@pytest.mark.parametrize("seed", [2, 3])
@pytest.mark.filterwarnings("ignore:Stopped")
def test_a_start_that_is_far_off_does_not_make_the_objective_seem_zero(monkeypatch, seed):
    def model(levels):
        x, lifted = cp.Variable((24, 3)), np.tile(levels, (24, 1))
        fit = cp.sum(cp.huber(x - (np.round(64 * targets(24, 3, seed)) / 64 + lifted)))
        return fit + cp.sum_squares(cp.diff(x, 2, axis=0)) + cp.sum(cp.pos(x + 1 - lifted)), [x[0] == levels]

    monkeypatch.setattr(scaled, "find_levels", lambda *_: None)
    problem = solved(*model([4e8, 1e8, 3e8]), algorithm="admm", max_iters=300)
    best = solve_tightly(minimize(*model([0, 0, 0])))
    assert problem.status != "optimal" or problem.value == pytest.approx(best, rel=1e-5)  # It rounds at 1e-7.


def test_a_graph_term_that_is_switched_on_later_may_join_two_levels():
    def model(level):
        x, y, weight = cp.Variable(60), cp.Variable(60), cp.Parameter(nonneg=True, value=0)
        cost = cp.sum_squares(x - (level + DATA[:, 0])) + cp.sum_squares(y - (level + 8 + DATA[:, 1]))
        smooth = cp.sum_squares(cp.diff(x)) + cp.sum_squares(cp.diff(y)) + weight * cp.sum_squares(x - y)
        return minimize(cost + smooth + cp.tv(x) + cp.tv(y)), weight

    (problem, weight), (plain, same) = model(1e7), model(0)
    for weight.value, same.value in [(0, 0), (1, 1)]:
        assert problem.solve(method="cvxlap", algorithm="admm") == pytest.approx(
            solve_tightly(plain), rel=1e-6
        )
