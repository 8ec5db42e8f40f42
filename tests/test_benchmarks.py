"""What the benchmarks report: bounds for stopped runs, refusals, and no credit for a wrong answer."""

from argparse import Namespace
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from benchmarks import estimators, field, limits, portfolio, records, resolves, steps, suite
from benchmarks.harness.case import Contender, Model
from benchmarks.harness.measure import Run, run_here
from benchmarks.harness.race import Race, Row
from benchmarks.harness.replay import Replay
from benchmarks.harness.report import Report, ratio


def row(seconds, status="optimal", accurate=True):
    answer = np.zeros(1) if status == "optimal" else None
    return Row(
        Contender("SCS", print), [Run(seconds, status, answer)], accurate=accurate and answer is not None
    )


@pytest.mark.parametrize(
    ("ours", "rival", "shown"),
    [
        (row(2), row(10), "5x"),
        (row(2), row(30, "stopped"), "over 15x"),
        (row(30, "stopped"), row(6), "slow, under 0.2x"),
        (row(30, "stopped"), row(30, "stopped"), "slow, both stopped"),
        (row(0, "refused"), None, "refused"),
        (row(2, accurate=False), row(10), "inaccurate (optimal)"),
    ],
)
def test_the_ratio_claims_no_more_than_was_measured(ours, rival, shown):
    assert ratio(ours, rival) == shown


def report():
    return Report(Namespace(quick=True, solvers=None, time_limit=30, repeats=1))


def test_only_the_recorded_solver_runs_and_is_tightened_until_it_is_accurate(monkeypatch):
    case = portfolio.case(assets=30, periods=5, factors=4)
    monkeypatch.setitem(records.FASTEST, case.key, records.Winner("CLARABEL", 1e-3, "differences"))
    singles = report().race(case).singles
    assert {single.contender.label.rpartition(",")[0] for single in singles} == {"CLARABEL, differences"}
    assert len(singles) > 1 and [single.accurate for single in singles] == [False] * len(singles[1:]) + [True]


def test_a_wrong_optimal_sets_the_exit_code(monkeypatch):
    case, judge = (
        replace(portfolio.case(assets=5, periods=3, factors=1), singles=[], must_finish=False),
        report(),
    )
    monkeypatch.setitem(records.OPTIMA, case.key, 123.0)
    judge.race(case)
    assert judge.exit_code == 1


def test_a_case_that_ran_alone_still_gets_its_rival():
    case, judge = portfolio.case(assets=5, periods=3, factors=1), report()
    alone = replace(case, singles=[])
    assert not judge.race(alone).singles
    raced = judge.race(case)
    assert raced.singles and judge.race(case) is judge.race(alone) is raced


def test_a_stopped_rival_neither_meets_nor_misses_a_target_beyond_its_bound(capsys):
    judge, stopped = report(), row(30, "stopped")
    judge.settings.quick = False
    race = Namespace(ours=row(1), singles=[stopped], rival=lambda: stopped)
    judge.speedup(race, 10)
    judge.speedup(race, 50, "SCS")
    met, undecided = capsys.readouterr().out.splitlines()[-2:]
    assert met.startswith("- met") and undecided.startswith("- undecided") and "over 30x" in met


def test_every_field_model_is_in_the_suite_and_on_record():
    assert set(field.BUILDERS) <= set(suite.MODELS) & set(records.OPTIMA) & set(records.FASTEST)


def test_no_two_models_share_a_name():
    names = [name for family in suite.FAMILIES.values() for name in family]
    assert len(names) == len(set(names)) and set(names) <= set(suite.MODELS)


@pytest.mark.parametrize("name", ["practice", "assorted", "resolves", "limits"])
def test_the_default_run_leaves_out(name):
    assert not set(suite.FAMILIES.get(name, [name])) & set(suite.DEFAULT)


@pytest.mark.parametrize("name", resolves.BUILDERS)
def test_a_resolved_model_is_dpp_and_every_parameter_changes_at_every_solve(name):
    problem, values = resolves.BUILDERS[name](np.random.default_rng(0), resolves.SOLVES)
    assert problem.is_dpp() and len(values) == len(problem.parameters()) and name in records.FASTEST
    assert all(np.diff(rows, axis=0).any(axis=1).all() for rows in values.values())


def test_each_resolve_is_judged_by_itself(monkeypatch):
    case = replace(resolves.case("resolve_lp", solves=3), singles=[])
    answers = case.reference(case.data())
    objectives = case.data().objective(answers)

    def is_accurate(errors):
        monkeypatch.setitem(records.OPTIMA, case.key, objectives * (1 + np.array(errors)))
        return Race(case, report().settings).ours.accurate

    monkeypatch.setattr("benchmarks.harness.race.run_here", lambda *_: Run(1, "optimal", answers))
    assert is_accurate([0, 0, 0]) and not is_accurate([0, 2e-6, 0])


def test_a_replay_ends_at_a_solve_that_has_no_answer():
    x, least = cp.Variable(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(x), [x >= least, x <= 1])
    replay = Replay(Model(problem, lambda: x.value, lambda step: setattr(least, "value", step)), [0, 2, 0])
    replay.solve(solver=cp.CLARABEL)
    assert replay.status == "infeasible" and len(replay.answer()) == 1


def test_highs_takes_the_tolerance_that_the_harness_gives_it():
    case = resolves.case("resolve_lp", solves=1)
    highs = next(contender for contender in case.singles if contender.solver == cp.HIGHS)
    assert run_here(case, replace(highs, tolerance=1e-8)).status == "optimal"


@pytest.mark.parametrize(
    ("run", "verdict"),
    [
        (Run(1, "user_limit"), "- met"),
        (Run(5, "user_limit"), "- MISSED"),
        (Run(12, "stopped"), "- MISSED"),
        (Run(0, "raised ValueError"), "- MISSED"),
    ],
)
def test_a_time_limit_is_met_only_by_a_solve_that_returns_in_time(run, verdict, monkeypatch, capsys):
    judge = report()
    judge.settings.quick = False
    monkeypatch.setattr(limits, "run_isolated", lambda *_: run)
    limits.run(judge)
    assert capsys.readouterr().out.count(verdict) == len(limits.SOLVES)


def test_a_field_model_is_judged_on_its_attributes_too():
    data = field.Field("correlations")
    identities = np.tile(np.eye(30).ravel(), 60)
    assert data.violation(identities) == 0
    assert data.objective(identities) > records.OPTIMA["correlations"]
    assert data.violation(np.tile((2 * np.eye(30) - 1).ravel(), 60)) > 1


def test_the_race_with_gglasso_poses_the_objective_that_judges_it():
    samples = estimators.regimes(0, periods=4, dim=4)
    covariances = samples.mT @ samples / estimators.SAMPLES
    answer, moves = (
        estimators.fused_by_cvxlap(covariances),
        np.random.default_rng(0).normal(size=(50, 4, 4, 4)),
    )
    moves = np.concatenate([moves + moves.mT, moves * np.eye(4), np.multiply.outer([1, -1], answer)])
    nearby = [estimators.fused_objective(covariances, answer + 1e-3 * move) for move in moves]
    assert estimators.fused_objective(covariances, answer) < min(nearby)


def test_the_limits_shrink_so_that_the_suite_keeps_its_budget():
    left = suite.BUDGET_SECONDS
    for after in reversed(range(len(suite.DEFAULT))):
        left -= 2 * (suite.affordable_limit(left, after) + suite.START_UP_SECONDS)
    assert left >= 0


def test_the_bare_loops_solve_the_models_that_they_are_timed_against():
    assert not steps.main(["--quick"])
