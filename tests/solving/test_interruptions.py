"""The time limit and Ctrl-C, once a solver or a sweep is under way."""

import signal
import subprocess
import time
from functools import partial

import cvxpy as cp
import highspy
import numpy as np
import pytest
from twins import assert_same, ball_fit, chain, simplex_fit, solve_and_compare, targets, written

import cvxlap
from cvxlap import Block, Problem, interruption
from cvxlap.kernels.conic import piqp_solver, solvers
from cvxlap.kernels.conic.residents import Residents
from cvxlap.kernels.conic.time_limits import with_time_limit
from cvxlap.kernels.splitting.kernel import SplittingKernel

pytestmark = pytest.mark.with_single


class Clock:
    """It moves only when a test says so."""

    def __init__(self, monkeypatch):
        self.now = 0.0
        monkeypatch.setattr(time, "perf_counter", lambda: self.now)


@pytest.fixture
def clock(monkeypatch):
    return Clock(monkeypatch)


def on_clarabels_steps(monkeypatch, act):
    """Gives the list of the steps that it has taken."""
    steps, has_arrived = [], solvers.Clarabel._has_arrived

    def step(self, info):
        steps.append(info.iterations)
        act(len(steps))
        return has_arrived(self, info)

    monkeypatch.setattr(solvers.Clarabel, "_has_arrived", step)
    return steps


@pytest.mark.parametrize("keywords", [{"algorithm": "single"}, {"solver": cp.CLARABEL, "executor": "serial"}])
def test_clarabel_stops_at_the_limit(keywords, clock, monkeypatch):
    problem = Problem(written(ball_fit), chain(3))
    with monkeypatch.context() as patch:
        steps = on_clarabels_steps(patch, lambda _: setattr(clock, "now", clock.now + 4))
        with pytest.warns(UserWarning, match="time_limit"):
            problem.solve(time_limit=10, **keywords)
    assert (problem.status, len(steps)) == ("user_limit", 3)
    problem.solve(**keywords)
    assert problem.check().ok


@pytest.mark.parametrize("keywords", [{"algorithm": "single"}, {"solver": cp.CLARABEL, "executor": "serial"}])
def test_ctrl_c_stops_clarabel_and_leaves_the_last_solution(keywords, monkeypatch, request):
    problem, handler = solve_and_compare(written(ball_fit), **keywords), signal.default_int_handler
    request.addfinalizer(partial(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, handler)))
    before = np.asarray(problem.solution)
    steps = on_clarabels_steps(monkeypatch, lambda count: count == 2 and signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt):
        problem.solve(**keywords, warm_start=False)
    assert len(steps) == 2 and signal.getsignal(signal.SIGINT) is handler
    assert np.array_equal(problem.solution, before)


@pytest.mark.parametrize("algorithm", ["single", "admm"])
@pytest.mark.parametrize("solver", ["HIGHS", "SCS", "OSQP"])
def test_a_solver_is_told_the_time_that_is_left(solver, algorithm, clock, monkeypatch):
    told, set_option = [], highspy.Highs.setOptionValue

    def to_highs(self, name, value):
        told.extend([value - self.getRunTime()] * (name == "time_limit"))
        return set_option(self, name, value)

    def to_others(*arguments):
        told.extend(value for name, value in with_time_limit(*arguments).items() if "time_limit" in name)
        return with_time_limit(*arguments)

    monkeypatch.setattr(highspy.Highs, "setOptionValue", to_highs)
    monkeypatch.setattr(solvers, "with_time_limit", to_others)
    solve_and_compare(written(simplex_fit), solver=solver, algorithm=algorithm, time_limit=100)
    assert told and all(100 <= seconds <= 106 for seconds in told)


def test_a_long_solve_of_piqp_has_its_own_process(monkeypatch, libraries):
    monkeypatch.setattr(piqp_solver, "_LONGEST_WAIT", 0)
    monkeypatch.setattr(piqp_solver.piqp_call, "set_up", None)
    problem = solve_and_compare(written(simplex_fit), algorithm="single")
    assert set(libraries) == {"PIQP"}

    def outlast(command, timeout, **_):
        assert timeout <= 106
        raise subprocess.TimeoutExpired(command, timeout)

    monkeypatch.setattr(subprocess, "run", outlast)
    with pytest.warns(UserWarning, match="Raise time_limit"):
        problem.solve(algorithm="single", time_limit=100)
    assert problem.status == "user_limit" and problem.solution is not None


def turnover_limited():
    x = [cp.Variable(40, name=f"x{t}") for t in range(4)]
    costs = [cp.norm(rows @ v - 1) for v, rows in zip(x, targets(120, 40).reshape(4, 30, 40), strict=True)]
    links = [cp.norm1(x[t + 1] - x[t]) <= 0.01 for t in range(3)]
    return Problem([Block(v, cost, [v >= 0]) for v, cost in zip(x, costs, strict=True)], links=links), links


def test_no_solver_starts_once_the_time_is_up(clock, monkeypatch):
    (problem, _), late, build = turnover_limited(), [], Residents._build
    monkeypatch.setattr(Residents, "_build", lambda *given: late.append(clock.now > 99) or build(*given))
    prox = SplittingKernel.prox

    def slow_prox(*arguments):
        clock.now += 100
        return prox(*arguments)

    monkeypatch.setattr(SplittingKernel, "prox", slow_prox)
    with pytest.warns(UserWarning, match="time_limit"):
        problem.solve(algorithm="admm", time_limit=3, callback=lambda _: setattr(clock, "now", clock.now + 2))
    assert problem.status == "user_limit" and np.isfinite(np.asarray(problem.solution)).all()
    assert clock.now > 99 and not any(late)


def test_a_run_that_is_cut_short_says_how_far_its_links_are_from_holding():
    problem, links = turnover_limited()
    with pytest.warns(UserWarning, match="links and constraints do not all hold yet") as caught:
        problem.solve(max_iters=2)
    worst = max(links, key=lambda link: link.violation())
    assert worst.violation() > 1e-4
    assert f"violation is {worst.violation():.3g}, in norm1({worst.variables()[0].name()}" in str(
        caught[0].message
    )


def test_threads_share_the_limit(clock, monkeypatch):
    seen = []

    def prox(v, alpha):
        seen.append(interruption.remaining())
        return alpha * v / (alpha + 1)

    Problem([cvxlap.ProxBlock(2, prox) for _ in range(4)], chain(4)).solve(executor="threads", time_limit=100)
    assert seen and max(seen) <= 106


def schedule(edge_cost=None):
    on, price = cp.Variable((6, 2), boolean=True), targets(6, 2)
    switches = cvxlap.penalty(on, chain(6), 0.4, edge_cost=edge_cost) if edge_cost else 0
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(price, on)) + switches), [cp.sum(on, axis=0) == 3])


@pytest.mark.parametrize("edge_cost", [None, "l1"])
@pytest.mark.parametrize("solver", [None, cp.HIGHS])
def test_an_integer_model_goes_to_cvxpy_with_its_limit_and_options(solver, edge_cost, clock, monkeypatch):
    best, model, told = schedule(edge_cost).solve(cp.HIGHS), schedule(edge_cost), {}
    set_option = highspy.Highs.setOptionValue
    monkeypatch.setattr(highspy.Highs, "setOptionValue", lambda *a: told.update([a[1:]]) or set_option(*a))
    with pytest.warns(UserWarning, match="plain CVXPY"):
        assert_same(model.solve(method="cvxlap", solver=solver, time_limit=77, mip_rel_gap=1e-9), best)
    assert (told["time_limit"], told["mip_rel_gap"]) == (77, 1e-9)


def test_a_solvers_own_shorter_limit_stays():
    own = {"scip_params": {"limits/time": 2, "limits/gap": 0.1}}
    assert with_time_limit("SCIP", own, 5) == own
    assert with_time_limit("SCIP", own, 1) == {"scip_params": {"limits/time": 1, "limits/gap": 0.1}}
    assert own["scip_params"]["limits/time"] == 2
