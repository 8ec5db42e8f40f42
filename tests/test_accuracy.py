"""The accuracy run: its references are right, its judge can fail, and its command counts what it finds."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest

from benchmarks.accuracy import Model, Verdict, command, draw, find_reference, judge, measures, trial
from benchmarks.accuracy.cases import Case, Step
from benchmarks.accuracy.families.family import Family
from benchmarks.accuracy.graphs import from_edges
from benchmarks.accuracy.ties.tie import Piece, Tie
from cvxlap.kernels import routing
from cvxlap.kernels.active_set import tall

UNITS = np.array([1e6, 1e-6])
SOLUTION = np.array([[2, 0], [3, 0], [3, 0], [3, 0]]) * UNITS


@pytest.fixture(scope="module")
def case():
    """Two entries, twelve decades apart. The small one is held at zero, and two nodes hang on a weak edge."""

    def node(index, x, target):
        return (0 if target is None else cp.sum_squares(x / UNITS - target)), [x >= 0]

    data = [np.array([1.0, -1.0]), np.array([4.0, -1.0]), np.zeros(0), np.zeros(0)]
    family = Family(
        name="toy",
        nodes=4,
        shape=(2,),
        data=data,
        change=None,
        node=node,
        cost_unit=1,
        entry_unit=UNITS,
        unique_if_connected=True,
    )
    edges = [(i, i + 1, weight / UNITS**2) for i, weight in enumerate([1, 1e-9, 1])]
    return Case(family, from_edges("chain", 4, edges), "blocks", [Step("cold", data, 2.0)])


@pytest.fixture(scope="module")
def reference(case):
    return find_reference(case, case.steps[0])


def faults(case, reference, shift=0.0, misreport=0.0):
    """What the judge says of the solution, once it is shifted in natural units."""
    model = Model(case, case.steps[0])
    model.x = SOLUTION + shift * UNITS
    reported = measures.objective(model)[0] * (1 + misreport)
    return [fault.split()[0] for fault in judge(model, reported, reference)]


def test_the_reference_is_exact_across_units_and_weak_edges(reference):
    assert reference.exact
    assert reference.value == pytest.approx(5, rel=1e-12)
    assert reference.x / UNITS == pytest.approx(SOLUTION / UNITS, abs=1e-8)


def test_the_solution_passes(case, reference):
    assert faults(case, reference) == []
    assert faults(case, reference, shift=np.array([1e-4, -1e-9]), misreport=1e-8) == []


def test_a_perturbed_answer_is_caught(case, reference):
    assert faults(case, reference, shift=np.array([2.5e-3, 0])) == ["objective"]


@pytest.mark.parametrize("entry", [0, 1])
def test_a_shift_that_the_objective_cannot_see_is_caught(case, reference, entry):
    shift = np.zeros((4, 2))
    shift[2:, entry] = 1e-2
    assert faults(case, reference, shift) == ["solution"]


def test_an_infeasible_answer_is_caught_in_its_own_units(case, reference):
    shift = np.zeros((4, 2))
    shift[2:, 1] = -1e-5
    assert faults(case, reference, shift) == ["violation"]


@pytest.mark.parametrize("misreport", [1e-5, -1e-5, np.nan])
def test_a_misreported_value_is_caught(case, reference, misreport):
    assert faults(case, reference, misreport=misreport) == ["reported"]


def test_a_missing_answer_is_caught(case, reference):
    assert judge(Model(case, case.steps[0]), 5.0, reference)
    assert faults(case, reference, shift=np.nan)


def test_a_poor_reference_convicts_nobody(case, reference):
    poor = replace(reference, x=1.1 * reference.x, exact=False)
    assert faults(case, replace(poor, value=5.1)) == []
    assert faults(case, replace(poor, value=5 - 1e-8, spread=0.1)) == []
    assert faults(case, replace(poor, value=5 - 1e-8, doubt=1e-7)) == []
    assert faults(case, replace(poor, value=5 - 1e-8)) == ["solution"]


def test_a_lower_value_without_constraints_convicts_the_reference(case):
    free = replace(case, family=replace(case.family, node=lambda *given: (case.family.node(*given)[0], [])))
    best = find_reference(free, free.steps[0])
    poor, model = replace(best, x=1.1 * best.x, value=1.01 * best.value), Model(free, free.steps[0])
    model.x = best.x
    assert poor.exact and judge(model, best.value, poor) == []


def test_a_seed_always_draws_the_same_case():
    for seed in range(100):
        first, second = draw(seed), draw(seed)
        assert first.description == second.description
        assert np.array_equal(first.steps[-1].data[0], second.steps[-1].data[0])


def test_a_spoiled_linked_answer_is_caught(case):
    """A link caps the first entry at 2 by a variable of no block, which pays for any excess."""

    def write(nodes, price):
        extra = cp.Variable(nonneg=True)
        return [Piece(price * extra), Piece(0, [x[0] <= 2e6 + extra for _, x in nodes.each()])]

    step = replace(case.steps[0], tie_data=[np.array(1e-6)])
    case = replace(case, steps=[step], ties=[Tie("cap", None, write)])
    reference, model = find_reference(case, step), Model(case, step)

    def faults(first, extra, reported=None):
        model.x = np.c_[first, np.zeros(4)] * UNITS
        model.private[0].value = 1e6 * extra
        return [f.split()[0] for f in judge(model, reported or measures.objective(model)[0], reference)]

    best = np.array([11 / 6, 8 / 3, 8 / 3, 8 / 3])
    assert faults(best, 2 / 3) == []
    assert faults(best, 1) == ["objective"]
    assert faults(best, 2 / 3, reported=reference.value - 2 / 3) == ["reported"]
    assert faults(best + 1e-4 * np.array([0, 0, 1, 1]), 2 / 3) == ["violation"]


def test_linked_models_have_references_and_their_ties_matter():
    binding = []
    for case in (draw(seed, linked=True) for seed in range(12)):
        step = case.steps[0]
        strength = step.strength * (1 if case.graph.cost == "squared" else 1e-3)
        tied = find_reference(case, step)
        untied = find_reference(replace(case, ties=[]), replace(step, strength=strength, tie_data=[]))
        assert tied is not None
        binding.append(untied is not None and tied.value - untied.value > 1e-5 * tied.size)
    assert sum(binding) >= 9


HARD_LINKED = {
    "a_private_variable_in_other_units": 11,
    "squares_with_unsorted_columns": 243,
    "a_stiff_graph_at_a_high_level": 569,
    "a_pull_against_a_budget": 1089,
    "a_small_entry_beside_a_shared_bound": 1241,
    "a_faint_pull_beside_a_strained_edge": 1564,
    "rows_that_hold_a_warm_start_still": 1595,
    "an_equality_that_drowns_the_probe": 1840,
    "a_first_objective_that_dwarfs_the_last": 2917,
    "a_stiff_graph_that_dwarfs_the_blocks": 4771,
    "a_gap_that_the_probe_misses": 40075,
    "an_entry_under_a_strained_edge": 41278,
    "weights_twenty_decades_apart": 60004,
    "a_re_solve_that_is_flatter_than_the_first": 1810348,
    "a_variable_for_each_column": 1910193,
    "a_re_solve_after_a_refined_first": 2012215,
    "a_re_solve_between_kinks": 3103482,
    "a_gain_that_is_lost_in_rounding": 3110592,
    "a_re_solve_after_a_long_polish": 2110881,
}


@pytest.mark.parametrize("seed", [*range(8), *HARD_LINKED.values()], ids=[*range(8), *HARD_LINKED])
@pytest.mark.both_ways
def test_optimal_is_true_of_linked_models(seed):
    assert [str(verdict) for verdict in trial(seed, np.inf, linked=True) if verdict.kind != "ok"] == []


@pytest.mark.parametrize(
    "seed",
    [1101127, 1101361, 1200494, 2030596],
    ids=["stiff_squares", "a_brief_probe", "faint_edges", "long_rows"],
)
def test_and_under_admm(seed):
    verdicts = list(trial(seed, np.inf, linked=True, algorithm="admm", max_iters=600))
    assert verdicts and {verdict.kind for verdict in verdicts} <= {"ok", "status"}


@pytest.mark.with_single
@pytest.mark.parametrize(
    ("seed", "linked"), [(1401041, False), (1410277, True)], ids=["empty_node", "strain"]
)
def test_a_librarys_answer_that_only_the_distance_refutes(seed, linked):
    assert next(trial(seed, np.inf, linked=linked)).kind == "ok"


def test_refinements_that_disagree_on_a_strictly_convex_cost_prove_nothing():
    verdict = next(trial(3131571, np.inf, linked=True, algorithm="single"))
    assert verdict.kind in ("ok", "status") and verdict.algorithm == "single"


@pytest.mark.with_single
@pytest.mark.parametrize(("seed", "linked"), [(2200799, False), (2210979, True)], ids=["norm", "quantile"])
def test_an_exact_fit_is_not_excused_by_a_point_that_has_run_off(seed, linked):
    assert next(trial(seed, np.inf, linked=linked, algorithm="single")).kind in ("ok", "status")


@pytest.mark.with_single
def test_a_single_solve_from_far_off():
    assert {verdict.kind for verdict in trial(6107, np.inf, linked=True)} == {"ok"}


HARD_FOR_SINGLE = {
    "a_free_component_that_drifts_far_off": (50141, True),
    "a_faint_ridge_under_counts": (50157, True),
    "a_kink_that_a_strained_row_forbids": (50328, True),
    "the_same_without_links": (970485, False),
    "a_ball_that_barely_binds": (970835, False),
    "too_few_samples_far_from_zero": (971177, False),
    "a_false_verdict_of_the_first_library": (1100290, True),
    "a_faint_ridge_under_a_monotone_hinge": (50103, True),
    "a_bound_that_barely_binds_on_an_empty_node": (1300927, False),
    "a_flat_valley_in_a_box": (973372, False),
    "stiff_edges_on_mixed_units": (1101261, False),
    "a_stiff_square_beside_a_bound": (1101120, False),
    "a_faint_pull_onto_an_ordering": (3111180, True),
    "counts_with_a_raw_feature_near_zero": (3020222, False),
    "small_entries_under_a_log_det": (3123031, True),
    "a_quartic_at_a_high_level": (3133086, True),
    "a_refinement_that_is_worse": (2000514, False),
    "a_bound_that_pushes_nodes_with_no_data": (3000589, False),
}
FOR_SINGLE = {f"{seed}-{linked}": (seed, linked) for seed in range(10, 22) for linked in (False, True)}
FOR_SINGLE |= HARD_FOR_SINGLE


@pytest.mark.parametrize(("seed", "linked"), FOR_SINGLE.values(), ids=FOR_SINGLE)
def test_optimal_is_true_of_the_single_solve(seed, linked):
    first, *later = trial(seed, np.inf, linked=linked, algorithm="single")
    assert (first.kind, first.algorithm) == ("ok", "single")
    assert {verdict.kind for verdict in later} <= {"ok", "status", "skipped"}


SLICE = [seed for seed in range(40) if seed not in (6, 8, 13)]  # No reference, and two that rounding decides.
HARD = {
    "empty_nodes_hide_a_small_entry": 100149,
    "a_bound_gives_way": 100846,
    "a_row_of_mixed_units": 100591,
    "a_group_gives_way": 201216,
    "a_bound_gives_way_under_strain": 203258,
    "kinks_give_way_in_turn": 211106,
    "squares_that_cancel": 212959,
    "a_budget_bears_most_of_the_pull": 300873,
    "slow_but_still_moving": 302539,
    "kinks_hold_all_nodes_short_of_the_solution": 413523,
    "a_strained_slope_that_looks_flat": 414021,
    "a_bound_bears_an_overflowing_exponential": 501834,
    "a_slack_cone_at_a_solution_of_zero": 502700,
    "a_slack_cone_at_a_value_of_zero": 502555,
    "bounds_stiffen_a_stiff_cycle": 601422,
    "a_maximum_beside_a_high_level": 703037,
    "a_maximum_beside_a_high_level_again": 702988,
    "a_first_cone_solve_far_from_zero": 702277,
}


@pytest.mark.parametrize("seed", [*SLICE, *HARD.values()], ids=[*SLICE, *HARD])
def test_optimal_is_true_of_generated_models(sweeps_alone, seed):
    verdicts = list(trial(seed, time_limit=np.inf))
    assert [str(verdict) for verdict in verdicts if verdict.kind != "ok"] == []


def test_and_of_raw_features_on_the_splitting(sweeps_alone, monkeypatch):
    monkeypatch.setattr(routing, "SPLIT_STRAGGLERS", np.inf)
    assert [(verdict.kind, verdict.kernels) for verdict in trial(956550, np.inf)] == [
        ("ok", ("splitting",))
    ] * 2


UNRESOLVED = {
    "an_exact_vertex_that_the_test_may_not_confirm": (8, 1500),
    "an_estimate_that_rounding_keeps_from_its_margin": (13, 1500),
    "a_record_set_by_rounding": (400967, 1500),
    "far_out_in_a_valley": (102511, 1500),
    "under_great_strain": (212493, 1500),
    "flat_only_to_a_noisy_solver": (601598, 1500),
    "a_near_miss_at_a_beaten_point": (602485, 3500),
    "noise_at_a_steep_tip": (700589, 1500),
}


@pytest.mark.parametrize(("seed", "max_iters"), UNRESOLVED.values(), ids=UNRESOLVED)
def test_a_point_that_cannot_be_resolved_is_not_called_optimal(sweeps_alone, seed, max_iters):
    assert {verdict.kind for verdict in trial(seed, np.inf, max_iters=max_iters)} <= {"ok", "status"}


def test_a_rough_first_cone_solve(sweeps_alone):
    assert next(trial(302737, np.inf)).kind == "ok"


def test_a_flat_logistic_loss_does_not_hide_the_cone_solvers_error():
    assert next(trial(400301, np.inf)).kind == "ok"


@pytest.mark.filterwarnings("ignore:Stopped at")
@pytest.mark.parametrize(("seed", "sweeps"), [(1371, 7), (5306, 12)])
def test_going_back_to_the_best_point_loses_nothing(seed, sweeps):
    case = draw(seed)
    model = Model(case, case.steps[0])
    problem = model.problem()
    model.move_to(case.steps[0])
    assert problem.solve(max_iters=sweeps) <= problem.history.objective.min() * (1 + 1e-7)


def test_a_reserve_solver_cannot_call_a_solved_block_unbounded():
    (verdict,) = trial(213431, np.inf, max_iters=10)
    assert verdict.detail.startswith("user_limit")


def test_a_trial_reports_other_statuses_and_errors():
    assert [verdict.kind for verdict in trial(0, max_iters=1)] == ["status"]
    assert [verdict.kind for verdict in trial(0, algorithm="none such")] == ["error"]


@pytest.mark.parametrize(
    ("kinds", "code", "totals"),
    [
        (["skipped"], 0, "0 false status, 0 errors, 0 left open, 1 skipped"),
        (["wrong"], 1, "1 false status, 0 errors, 0 left open, 0 skipped"),
        (["error"], 1, "0 false status, 1 errors, 0 left open, 0 skipped"),
        (["status"], 0, "0 false status, 0 errors, 1 left open, 0 skipped"),
        (["status", "status"], 1, "0 false status, 0 errors, 2 left open, 0 skipped"),
    ],
)
def test_the_exit_code_follows_the_totals(monkeypatch, capsys, kinds, code, totals):
    def run(seed, **_):
        return [Verdict(kinds[seed] if seed < len(kinds) else "ok", seed, "cold", "toy", "", sweeps=3)]

    monkeypatch.setattr(command, "_run", run)
    assert command.main(["0", "200"]) == code
    assert f"200 tried, {totals}; sweeps: median 3" in capsys.readouterr().out


def test_the_command_runs():
    arguments = ["0", "2", "--verbose", "--workers", "2", "--only", r"^regression\(ls,standard"]
    run = subprocess.run(
        [sys.executable, "-m", "benchmarks.accuracy", *arguments],
        cwd=Path(__file__).parents[1],
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    *solves, totals = run.stdout.splitlines()
    assert totals.startswith("2 tried, 0 false status, 0 errors")
    assert solves and all(line.startswith("OK seed") and "regression(ls,standard" in line for line in solves)


def test_rounding_does_not_carry_a_step_among_many_kinks_beyond_a_bound(monkeypatch):
    newton, outside = tall._newton, []

    def rounded(system, at):
        outside.append(np.any(at.w < at.subdifferential.breakpoints[1]))
        aim, move, unsettled = newton(system, at)
        return aim, move - 1e-15, unsettled

    monkeypatch.setattr(tall, "_newton", rounded)
    assert next(trial(702515, np.inf, max_iters=20)).kind in ("ok", "status")
    assert outside
    assert not any(outside)


@pytest.mark.with_single
@pytest.mark.parametrize(
    ("seed", "linked"),
    [(1501742, False), (1511248, True), (2002603, False)],
    ids=["stiff_term", "nested_atom", "form_about_a_far_point"],
)
def test_the_value_is_that_of_the_model_as_written(seed, linked):
    assert {verdict.kind for verdict in trial(seed, np.inf, linked=linked)} == {"ok"}


@pytest.mark.with_single
def test_an_inaccurate_single_solve_is_not_written_to_another_reading():
    """Its smoothing term lies within the blocks that are then found, so the model is read again."""
    assert {verdict.kind for verdict in trial(1710507, np.inf, linked=True)} <= {"ok", "status"}
