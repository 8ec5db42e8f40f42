"""Which method `"auto"` starts with, and when it changes to the single solve."""

import time

import cvxpy as cp
import numpy as np
import pytest
from twins import assert_agrees, chain, nearest, simplex_fit, targets, written

from benchmarks.assorted_models import feeder_voltages
from cvxlap import Block, Problem, limits
from cvxlap.kernels.conic.fill import Work
from cvxlap.methods.single.solve import Single
from cvxlap.solving.policy import Policy

pytestmark = pytest.mark.with_single


def storage(hours=24, units=6):
    """A linear program, whose links hold most of it."""
    rng, flow = np.random.default_rng(0), cp.Variable((hours, units))
    level = cp.cumsum(flow, axis=0)
    cost = cp.sum(cp.multiply(rng.normal(size=flow.shape), flow)) + 0.1 * cp.sum(cp.abs(flow))
    return cp.Problem(
        cp.Minimize(cost), [cp.abs(flow) <= 1, level >= 0, level <= 3, cp.sum(flow, axis=1) <= 2]
    )


def portfolios(periods=16, assets=400):
    """Curved blocks, whose single solve fills in."""
    rng, x = np.random.default_rng(0), cp.Variable((periods, assets), nonneg=True)
    risk = cp.sum_squares(x @ rng.normal(size=(assets, 30))) + cp.sum_squares(x)
    cost = risk - cp.sum(cp.multiply(rng.normal(size=x.shape), x)) + cp.sum_squares(cp.diff(x))
    return cp.Problem(cp.Minimize(cost), [cp.sum(x, axis=1) == 1])


def algorithm_of(model, **keywords):
    model.solve(method="cvxlap", **keywords)
    return model.solver_stats.extra_stats.algorithm


def test_a_linear_program_goes_straight_to_the_single_solve(capsys):
    model = storage()
    assert algorithm_of(model, verbose=True) == "single"
    assert model.solver_stats.num_iters == 1
    (line,) = [line for line in capsys.readouterr().out.splitlines() if line.startswith("method")]
    assert line == "method: the single solve, because few variables have curvature"
    assert_agrees(model, model, duals=False)


def test_so_does_a_sparse_one_whose_only_curvature_is_in_its_constraints(capsys):
    assert algorithm_of(feeder_voltages(np.random.default_rng(0)), verbose=True) == "single"
    assert "method: the single solve, because few variables have curvature" in capsys.readouterr().out


def test_a_winner_iterates(capsys, monkeypatch):
    monkeypatch.setattr(Single, "solve", None)
    assert algorithm_of(portfolios(), verbose=True) != "single"
    assert capsys.readouterr().out.count("method: iterating, because") == 1


def test_a_clear_winner_pays_nothing_for_the_choice(monkeypatch):
    monkeypatch.setattr(Single, "estimate", lambda *_: pytest.fail("It was priced."))
    problem = Problem(nearest(targets(30, 2000)), chain(30))
    problem.solve()
    assert problem.status == "optimal"


def test_the_choice_reads_no_clock(monkeypatch):
    ticks = iter(range(0, 10**9, 1000))
    monkeypatch.setattr(time, "perf_counter", lambda: next(ticks))
    assert algorithm_of(storage()) == "single"
    assert algorithm_of(portfolios()) != "single"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "keywords",
    [
        {"algorithm": "admm", "max_iters": 100},
        {"majorizer": "diagonal"},
        {"callback": lambda _: None},
        {"executor": "processes", "workers": 1},
        {"max_iters": 3},
    ],
)
def test_a_keyword_about_iterations_starts_them(keywords, monkeypatch):
    chosen, first_choice = [], Policy.first_choice
    monkeypatch.setattr(Policy, "first_choice", lambda self: chosen.append(first_choice(self)) or chosen[-1])
    last = algorithm_of(storage(8, 3), **keywords)
    assert chosen and not any(choice.is_single for choice in chosen)
    assert last != "single" or "algorithm" not in keywords


def test_a_solver_takes_named_blocks_one_by_one_and_an_unchanged_model_whole(libraries):
    problem = Problem(written(simplex_fit), chain(3))
    problem.solve(cp.CLARABEL)
    assert "single" not in problem.solver_stats.kernels
    libraries.clear()
    assert (algorithm_of(storage(), solver=cp.HIGHS), libraries) == ("single", ["HIGHS"])


def test_a_small_problem_of_the_papers_form_iterates_until_its_data_changes():
    x, target = [cp.Variable(3) for _ in range(4)], cp.Parameter(3, value=np.ones(3))
    problem = Problem(
        [Block(v, cp.sum_squares(v - k * target), [cp.sum(v) == 1]) for k, v in enumerate(x)], chain(4)
    )
    problem.solve()
    assert problem.solver_stats.algorithm != "single" and problem.solver_stats.num_iters > 1
    target.value = np.arange(3.0)
    problem.solve()
    assert problem.solver_stats.algorithm == "single"


@pytest.mark.filterwarnings("ignore:Stopped")
def test_a_single_solve_that_would_not_fit_in_memory_never_starts(monkeypatch, capsys):
    monkeypatch.setattr(Work, "memory", 2 * max(limits.free_memory(), limits.SURELY_FREE))
    monkeypatch.setattr(Single, "solve", None)
    assert algorithm_of(storage(8, 3), verbose=True, max_iters=100) != "single"
    assert "method: iterating" in capsys.readouterr().out


@pytest.mark.filterwarnings("ignore:Stopped")
def test_nor_one_that_would_not_fit_in_the_time_limit(monkeypatch, capsys):
    monkeypatch.setattr(Single, "solve", None)
    algorithm_of(storage(), verbose=True, time_limit=1e-4)
    assert "would not fit in time_limit" in capsys.readouterr().out


def test_it_takes_over_from_a_slow_run():
    model, records = storage(48), []
    assert algorithm_of(model, callback=records.append) == "single"
    assert records[0].algorithm != "single" and len(records) < 100
    assert_agrees(model, model, duals=False)
