"""A library's word is not taken: a wrong claim fails its check, and the next library tries."""

import re

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from twins import assert_same, chain, simplex_fit, solve_and_compare, targets, written

from cvxlap import Block, Problem
from cvxlap.kernels.conic.piqp_solver import Piqp
from cvxlap.kernels.conic.program import Answer
from cvxlap.kernels.conic.solvers import Clarabel
from cvxlap.methods.single import rescaling
from cvxlap.solving import policy

pytestmark = pytest.mark.with_single

FAULTS = {
    "a moved point": lambda answer: answer._replace(z=answer.z + 0.01 * np.cos(np.arange(len(answer.z)))),
    "wrong duals": lambda answer: answer._replace(y=1.1 * answer.y),
    "NaN": lambda answer: answer._replace(z=answer.z * np.nan),
    "infeasible": lambda answer: answer._replace(status="infeasible"),
    "unbounded": lambda answer: answer._replace(status="unbounded"),
    "nothing": lambda _: Answer("failed"),
    "an exception": lambda _: 1 / 0,
}


def spoil(monkeypatch, fault, *kinds):
    monkeypatch.setattr(rescaling, "polish", lambda *_: Answer("failed"))  # It would mend the fault.
    for kind in kinds:
        monkeypatch.setattr(kind, "solve", lambda *arguments, solve=kind.solve: fault(solve(*arguments)))


@pytest.mark.parametrize("fault", FAULTS)
def test_the_next_library_tries(fault, monkeypatch, libraries):
    spoil(monkeypatch, FAULTS[fault], Piqp)
    solve_and_compare(written(simplex_fit), algorithm="single")
    assert (libraries[0], libraries[-1]) == ("PIQP", "CLARABEL")


def test_if_all_fail_it_is_an_error_or_the_turn_of_the_sweeps(monkeypatch, libraries):
    spoil(monkeypatch, FAULTS["nothing"], Piqp, Clarabel)
    blocks = written(simplex_fit)
    with pytest.raises(cp.SolverError, match="PIQP: failed; CLARABEL: failed"):
        Problem(blocks, chain(3)).solve(algorithm="single")
    libraries.clear()
    x = cp.vstack([block.variable for block in blocks])
    cost = sum(block.objective for block in blocks) + cp.norm1(cp.diff(x))
    model = cp.Problem(cp.Minimize(cost), [each for block in blocks for each in block.constraints])
    value = model.solve(method="cvxlap")
    assert libraries[0] == "PIQP" and model.solver_stats.extra_stats.algorithm != "single"
    assert value == pytest.approx(model.solve(cp.CLARABEL))


def test_an_answer_that_no_library_improves_is_inaccurate(monkeypatch):
    spoil(monkeypatch, FAULTS["wrong duals"], Piqp, Clarabel)
    problem = Problem(written(simplex_fit), chain(3))
    with pytest.warns(UserWarning, match="times what eps_rel allows.*algorithm='auto'"):
        problem.solve(algorithm="single")
    assert problem.status == "optimal_inaccurate"


def test_the_tolerance_that_a_warning_names_is_met(monkeypatch):
    spoil(monkeypatch, lambda answer: answer._replace(y=1.0001 * answer.y), Piqp, Clarabel)
    problem = Problem(written(simplex_fit), chain(3))
    with pytest.warns(UserWarning, match="passes at") as caught:
        problem.solve(algorithm="single")
    problem.solve(algorithm="single", eps_rel=float(re.search(r"eps_rel=(\S+)\.", str(caught[0].message))[1]))
    assert problem.status == "optimal"


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("falls", [lambda x: -cp.log(x), lambda x: -cp.sqrt(x), lambda x: -1e-9 * x])
def test_a_slow_fall_is_never_optimal(falls):
    x = [cp.Variable(nonneg=True) for _ in range(3)]
    problem = Problem([Block(v, falls(v)) for v in x], chain(3))
    try:
        problem.solve(algorithm="single")
    except cp.SolverError:
        return
    assert problem.status in ("unbounded", "optimal_inaccurate")


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 99), st.integers(-8, 8), st.integers(-4, 4), st.sampled_from([0, 1e9]), st.booleans())
def test_units_constants_and_slack_limits_do_not_fool_it(seed, weight, decades, constant, has_far_limit):
    wanted, units = targets(1, 6, seed)[0], 10.0 ** (decades * np.linspace(0, 1, 6))
    x = cp.Variable(6)
    cost = 10.0**weight * (cp.sum_squares(x / units - wanted) + constant)
    problem = Problem([Block(x, cost, [x >= -0.1 * units] + [cp.sum(x) <= 1e15] * has_far_limit)])
    problem.solve(algorithm="single")
    assert problem.status == "optimal"
    assert_same(x.value / units, wanted.clip(min=-0.1))


def test_a_run_that_is_cut_short_gives_the_librarys_near_answer(monkeypatch):
    spoil(monkeypatch, lambda answer: answer._replace(y=1.002 * answer.y), Piqp, Clarabel)
    monkeypatch.setattr(policy, "MOST_STEPS", 0)
    blocks = written(simplex_fit)
    x = cp.vstack([block.variable for block in blocks])
    limits = [each for block in blocks for each in block.constraints] + [cp.norm1(cp.diff(x)) <= 0.1]
    model = cp.Problem(cp.Minimize(sum(block.objective for block in blocks)), limits)
    monkeypatch.setattr(policy.Handovers, "pays_at_once", lambda *_: False)
    with pytest.warns(UserWarning, match="max_iters"):
        value = model.solve(method="cvxlap", max_iters=1)
    assert (model.status, model.solver_stats.extra_stats.algorithm) == ("user_limit", "single")
    assert limits[-1].violation() < 1e-7 and value == pytest.approx(model.solve(cp.CLARABEL))


@pytest.mark.filterwarnings("ignore:Node")
@pytest.mark.parametrize("scale", [1, 1e7, 1e9])
def test_large_data_neither_hides_nor_feigns_infeasibility(scale):
    x, direction = cp.Variable(3), np.array([1, -2, 0.5])
    assert (
        Problem([Block(x, scale * direction @ x, [x >= 0, x <= -1e-3])]).solve(algorithm="single") == np.inf
    )
    ball = Problem([Block(x, cp.sum_squares(x - scale * direction), [cp.norm(x) <= 0.7 * scale])])
    ball.solve(algorithm="single")
    assert ball.status == "optimal"
    assert_same(x.value / scale, 0.7 * direction / np.linalg.norm(direction))
