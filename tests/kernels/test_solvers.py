"""A solver that the user forces, and solvers that fail."""

from unittest.mock import Mock

import cvxpy as cp
import numpy as np
import pytest
from twins import ball_fit, chain, simplex_fit, solve_and_compare, written

import cvxlap
from cvxlap.kernels.conic import solvers
from cvxlap.kernels.conic.program import Answer


def unconstrained(rng):
    x = cp.Variable(3)
    return x, cp.sum_squares(x - rng.normal(size=3)), []


def piecewise_linear(rng):
    x = cp.Variable(3)
    return x, cp.norm1(rng.normal(size=(5, 3)) @ x - 1) + cp.sum(cp.huber(x - 1)), [x <= 0.4]


def exponential(rng):
    x = cp.Variable(3)
    return x, cp.sum(cp.logistic(rng.normal(size=(5, 3)) @ x) + cp.exp(x[0])) - cp.sum(cp.log(x + 1)), []


def precision(rng):
    x = cp.Variable((2, 2), symmetric=True)
    return x, cp.trace(np.diag(rng.uniform(1, 2, 2)) @ x) + x[0, 1] - cp.log_det(x), []


@pytest.mark.parametrize("write", [simplex_fit, unconstrained, piecewise_linear])
@pytest.mark.parametrize("solver", ["OSQP", "SCS", "clarabel", "PIQP", "HIGHS"])
def test_qp_blocks(solver, write, capfd):
    problem = solve_and_compare(written(write), solver=solver)
    assert problem.solver_stats.kernels == {solver.upper(): 3}
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("write", [ball_fit, exponential, precision])
@pytest.mark.parametrize("solver", [cp.SCS, cp.CLARABEL])
def test_cone_blocks(solver, write):
    assert solve_and_compare(written(write), solver=solver).solver_stats.kernels == {solver: 3}


@pytest.mark.parametrize("solver", ["OSQP", "PIQP", "HIGHS"])
def test_a_solver_without_the_cone_is_refused_with_the_node(solver):
    problem = cvxlap.Problem(written(simplex_fit, 2) + written(ball_fit, 1), chain(3))
    with pytest.raises(cp.SolverError, match=f"Node 2: {solver} cannot"):
        problem.solve(solver)


def test_the_solver_can_change_between_solves():
    problem = cvxlap.Problem(written(simplex_fit), chain(3))
    value = problem.solve()
    for solver in ("OSQP", "SCS", None):
        assert problem.solve(solver, warm_start=False) == pytest.approx(value)
        assert (solver in problem.solver_stats.kernels) == (solver is not None)


def test_solver_opts_reach_the_solver(capfd):
    cvxlap.Problem(written(simplex_fit, 1)).solve("CLARABEL", solver_opts={"verbose": True})
    assert "Clarabel" in capfd.readouterr().out


@pytest.mark.parametrize("solver", ["OSQP", "SCS", "CLARABEL", "PIQP"])
def test_a_misspelt_solver_option_is_not_passed_over(solver):
    with pytest.raises((cp.SolverError, cvxlap.ModelError, TypeError), match="max_itres"):
        cvxlap.Problem(written(simplex_fit), chain(3)).solve(solver, solver_opts={"max_itres": 5})


@pytest.mark.parametrize(("solver", "options"), [("OSQP", {"max_iter": 2}), ("SCS", {"eps": 0.1})])
def test_a_solver_that_is_set_too_loose_is_backed_up(solver, options):
    solve_and_compare(written(simplex_fit), solver=solver, solver_opts=options)


def crash(answer):
    raise RuntimeError("out of order")


FAULTS = {
    "raises": crash,
    "gives_up": lambda answer: Answer("failed"),
    "inaccurate": lambda answer: answer._replace(z=answer.z + 0.3),
    "nan": lambda answer: answer._replace(z=answer.z * np.nan),
    "claims_infeasible": lambda answer: Answer("infeasible"),
    "claims_unbounded": lambda answer: Answer("unbounded"),
}


def spoil(monkeypatch, kind, fault):
    calls, solve = [], kind.solve
    monkeypatch.setattr(kind, "solve", lambda *args: calls.append(1) or FAULTS[fault](solve(*args)))
    return calls


@pytest.mark.parametrize("fault", FAULTS)
def test_a_bad_answer_is_retried_on_another_solver(fault, monkeypatch):
    calls = spoil(monkeypatch, solvers.Scs, fault)
    solve_and_compare(written(ball_fit), solver="SCS", executor="serial")
    assert calls


@pytest.mark.parametrize("fault", ["raises", "gives_up", "inaccurate", "nan"])
def test_when_every_solver_fails_the_error_names_the_node(fault, monkeypatch):
    blocks = {"oak": written(simplex_fit, 1)[0], "elm": written(ball_fit, 1)[0]}
    problem = cvxlap.Problem(blocks, [("oak", "elm")])
    with monkeypatch.context() as patch:
        for kind in (solvers.Scs, solvers.Clarabel):
            spoil(patch, kind, fault)
        with pytest.raises(cp.SolverError, match="'elm'"):
            problem.solve(solver=None, algorithm="mm", executor="serial")
    assert problem.status is None
    problem.solve()
    assert problem.check().ok


def test_a_panic_of_clarabel_is_a_failure_like_any_other(monkeypatch):
    panic = type("PanicException", (BaseException,), {})
    monkeypatch.setattr(solvers.Clarabel, "_build", lambda *_: Mock(solve=Mock(side_effect=panic)))
    solve_and_compare(written(ball_fit), solver="CLARABEL", executor="serial")
