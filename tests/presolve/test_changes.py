"""What presolve has removed must not change how a solve ends, now or after the Parameters change."""

import cvxpy as cp
import numpy as np
import pytest
from judged import assert_solved, removed
from twins import chain, nearest, targets

import cvxlap
from benchmarks.practice_models import trading_with_impact
from cvxlap.presolve.defined_variables import DefinedVariables

DATA = targets(8, 3)
BOTH = pytest.mark.parametrize("algorithm", ["single", "admm"])


@BOTH
@pytest.mark.parametrize("curvature", [0, 1e-12])
def test_a_far_limit_that_binds_is_kept(capsys, algorithm, curvature):
    x = cp.Variable(4)
    cost = cp.sum_squares(x[:3] - 1) - x[3] + curvature * cp.sum_squares(x[3] - x[0])
    limit = x[3] <= 1e7
    problem = cp.Problem(cp.Minimize(cost), [limit, x[:3] <= 0.5])
    problem.solve(method="cvxlap", algorithm=algorithm, verbose=True)
    assert "far limits" in (said := removed(capsys)) and "undone" in said
    assert (problem.status, x.value[3], limit.dual_value) == (
        "optimal",
        pytest.approx(1e7),
        pytest.approx(1, 1e-3),
    )


@pytest.mark.parametrize(("level", "is_far"), [(1, True), (1e6, False)])
def test_a_link_is_far_only_beside_the_blocks_data(capsys, level, is_far):
    blocks = nearest(level * (DATA + 5))
    budget = sum(cp.sum(block.variable) for block in blocks) <= 5e7
    problem = cvxlap.Problem(blocks, chain(8), links=[budget])
    problem.solve(algorithm="admm", verbose=True)
    assert removed(capsys) == "presolve: removed far limits (1)" * is_far
    assert problem.check().ok and (budget.dual_value == 0) == is_far


@BOTH
@pytest.mark.filterwarnings("ignore:.*(cannot be met|infeasible)")
def test_rows_that_contradict_each_other_only_by_rounding_do_not(algorithm):
    x, y, total = cp.Variable(3), cp.Variable(3), cp.Parameter()
    rules = [x == [0.1, 0.2, 0.4], cp.sum(x) == total]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(y - x) + cp.tv(y)), rules)
    for total.value, status in [(0.7, "optimal"), (0.8, "infeasible"), (0.7, "optimal")]:
        problem.solve(method="cvxlap", algorithm=algorithm)
        assert problem.status == status


def parametric():
    x, trade = cp.Variable(DATA.shape), cp.Variable((7, 3))
    gain, cap, other = (cp.Parameter(value=value) for value in (1.0, 0.5, 0.8))
    weight, price = cp.Parameter(nonneg=True, value=1), cp.Parameter((7, 3), value=targets(7, 3, 1))
    cost = cp.sum_squares(x - DATA) + weight * cp.sum_squares(trade) + cp.sum(cp.multiply(price, trade))
    rules = [x[1:] - x[:-1] == gain * trade, cp.sum(x, axis=1) <= cap, 2 * cp.sum(x, axis=1) <= 2 * other]
    return cp.Problem(cp.Minimize(cost + cp.sum(cp.abs(trade))), [*rules, cp.abs(trade) <= 2]), locals()


@BOTH
@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("gain", [1, 0.5, 0, -1, 1e-3, 1]),
        ("gain", [0, 1]),
        ("cap", [0.5, 0.8, 1, 1e9, 0, -0.5]),
        ("weight", [1, 0, 2]),
        ("price", [np.ones((7, 3)), np.zeros((7, 3)), targets(7, 3, 2)]),
    ],
)
def test_parameters_may_pass_through_zero(algorithm, name, values):
    problem, parameters = parametric()
    for parameters[name].value in values:
        problem.solve(method="cvxlap", algorithm=algorithm)
        assert_solved(problem)


@BOTH
def test_the_analysis_is_kept(monkeypatch, algorithm):
    (problem, parameters), searches, find = parametric(), [], DefinedVariables.find
    monkeypatch.setattr(DefinedVariables, "find", lambda survey: searches.append(1) or find(survey))
    for parameters["gain"].value, parameters["cap"].value in [(1, 0.5), (2, 0.4), (-1, 0.6)]:
        problem.solve(method="cvxlap", algorithm=algorithm)
        assert_solved(problem)
    assert len(searches) == 1


def test_a_run_that_is_interrupted_gives_eliminated_variables_their_values():
    problem, named = parametric()

    def interrupt(record):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        problem.solve(method="cvxlap", callback=interrupt)
    np.testing.assert_allclose(named["trade"].value, np.diff(named["x"].value, axis=0).clip(-2, 2))


def test_the_nodes_that_a_penalty_names_stay(capsys):
    x, copy = cp.Variable(DATA.shape), cp.Variable(DATA.shape)
    cost = cp.sum_squares(copy - DATA) + cvxlap.penalty(x, chain(8))
    problem = cp.Problem(cp.Minimize(cost), [copy == x, x[:4] == 0.5])
    problem.solve(method="cvxlap", algorithm="anderson", verbose=True)
    assert "copied variables (24)" in (said := removed(capsys)) and "fixed" not in said
    assert sum(problem.solver_stats.extra_stats.kernels.values()) == 8
    assert_solved(problem)


def test_a_trading_plan_has_a_block_a_period_and_exact_zeros():
    problem = trading_with_impact(np.random.default_rng(0), assets=60, periods=4)
    problem.solve(method="cvxlap", algorithm="admm")
    assert sum(problem.solver_stats.extra_stats.kernels.values()) == 4
    first_trades = min(problem.variables(), key=lambda variable: variable.id).value
    assert 0 < np.count_nonzero(first_trades) < 30 and np.abs(first_trades[first_trades != 0]).min() > 1e-7
    assert_solved(problem)


def test_holdings_that_a_solver_has_left_near_zero_do_not_stall_the_next_plan():
    rng, x, held = np.random.default_rng(0), cp.Variable((5, 200)), cp.Parameter(200)
    trades, signal = cp.abs(x - cp.vstack([held[None], x[:-1]])), rng.normal(0, 1e-3, 200)
    risk = cp.sum_squares(x @ rng.normal(0, 3e-3, (200, 5))) + 1e-4 * cp.sum_squares(x)
    cost = risk - cp.sum(x @ signal) + 3e-4 * cp.sum(trades) + 2e-4 * cp.sum(cp.neg(x))
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(cp.abs(x), axis=1) <= 3, cp.sum(trades, axis=1) <= 0.2])
    counts = []
    for noise in (0, 1e-10):
        held.value = np.where(np.abs(signal) > 1.2e-3, np.sign(signal) / 16, noise * rng.normal(size=200))
        problem.solve(method="cvxlap", algorithm="admm", warm_start=False)
        counts.append(problem.solver_stats.num_iters)
        assert_solved(problem)
    assert counts[1] <= 1.5 * counts[0]


@pytest.mark.with_single
@pytest.mark.parametrize("algorithm", ["auto", "single", "admm"])
@pytest.mark.filterwarnings("ignore:.*(cannot be met|infeasible)")
def test_a_far_limit_hides_no_contradiction(algorithm):
    x = cp.Variable(DATA.shape)
    cost = cp.sum_squares(x - DATA) + cp.sum(cp.norm(cp.diff(x, axis=0), axis=1))
    problem = cp.Problem(cp.Minimize(cost), [x[0] == 1, x[1] == 0, x[0] == x[1], x <= 1e9])
    assert problem.solve(method="cvxlap", algorithm=algorithm) == np.inf


@pytest.mark.with_single
@pytest.mark.filterwarnings("ignore:.*unbounded")
def test_a_line_that_keeps_every_equality_is_a_ray():
    x = cp.Variable(6)
    problem = cp.Problem(cp.Minimize(targets(1, 6)[0] @ x), [cp.sum(x) == 1])
    assert (problem.solve(method="cvxlap"), problem.status) == (-np.inf, "unbounded")


def test_cash_that_rests_on_its_bound_keeps_a_sound_rho_through_a_back_test(libraries):
    rng, x = np.random.default_rng(0), cp.Variable((5, 201), nonneg=True)
    held, forecast = cp.Parameter(201, value=np.append(np.full(200, 1 / 200), 0)), cp.Parameter(200)
    trades, risky = x - cp.vstack([held[None], x[:-1]]), x[:, :-1]
    risk = cp.sum_squares(risky @ rng.normal(0, 3e-3, (200, 5))) + 1e-3 * cp.sum_squares(risky)
    cost = risk - cp.sum(risky @ forecast) + 3e-4 * cp.sum(cp.abs(trades[:, :-1]))
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(trades, axis=1) == 0])
    for forecast.value in rng.normal(1e-3, 1e-3, (6, 200)):
        problem.solve(method="cvxlap", algorithm="admm")
        held.value = x.value[0]
        assert problem.status == "optimal" and not libraries  # No block has needed a rescue.


@pytest.mark.filterwarnings("ignore:.*(cannot be met|infeasible)")
def test_blocks_that_were_found_on_an_infeasible_day_keep_their_entries():
    x, copy, cap = cp.Variable(DATA.shape), cp.Variable(DATA.shape), cp.Parameter(value=-1)
    cost = cp.sum_squares(x - DATA) + cp.sum(cp.abs(cp.diff(copy, axis=0)))
    problem = cp.Problem(cp.Minimize(cost), [copy == x, x >= 0, copy <= cap])
    assert problem.solve(method="cvxlap", algorithm="admm") == np.inf
    cap.value = 1
    problem.solve(method="cvxlap", algorithm="admm")
    assert_solved(problem)
