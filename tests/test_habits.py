"""What CVXPY's users already pass to `solve`, write in a model, and read afterwards."""

import itertools
import pickle

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from twins import chain

import cvxlap
from cvxlap import ModelError, penalty

pytestmark = [pytest.mark.both_ways, pytest.mark.filterwarnings("error::UserWarning")]
DATA = np.random.default_rng(0).normal(size=(4, 3))


def smoothed(smooth=lambda x: penalty(x, chain(4)), limits=lambda x: [x >= 0]):
    x = cp.Variable((4, 3))
    return cp.Problem(cp.Minimize(cp.sum_squares(x - DATA) + smooth(x)), limits(x))


def by_hand(rows, cost=cp.sum_squares, factor=0.5):
    return factor * sum(cost(after - before) for before, after in itertools.pairwise(rows))


BEST = pytest.approx(smoothed(lambda x: by_hand(list(x))).solve(cp.CLARABEL), rel=1e-6)


@pytest.mark.parametrize(
    "keywords",
    [
        {"ignore_dpp": True, "canon_backend": cp.SCIPY_CANON_BACKEND, "bibtex": True},
        {"enforce_dpp": True, "gp": False, "qcp": True, "requires_grad": False, "solver_verbose": False},
        {"solver": "SCS", "eps": 1e-6, "use_indirect": False, "use_quad_obj": True},
        {"solver": "SCS", "acceleration_lookback": 0, "solver_opts": {"alpha": 1.2}},
        {"solver": cp.OSQP, "max_iter": 100_000, "polishing": True, "eps_rel": 1e-6},
        {"solver": cp.CLARABEL, "tol_gap_abs": 1e-9, "accept_unknown": True},
        {"solver": cp.PIQP, "delta_init": 1e-3},
        {"solver_path": [("SCS", {"eps": 1e-8}), "CLARABEL"]},
    ],
)
def test_keywords_of_cvxpy_and_of_a_solver(keywords):
    problem = smoothed()
    assert problem.solve(method="cvxlap", **keywords) == BEST
    assert (problem.status, problem.solver_stats.solver_name) == ("optimal", "CVXLAP")


def test_positional_arguments():
    assert smoothed().solve(cp.OSQP, False, False, method="cvxlap") == BEST


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "keywords", [{"solver": "SCS", "eps": 0.3}, {"solver": "CLARABEL", "tol_gap_rel": 0.3}]
)
def test_a_loose_setting_gives_no_wrong_optimum(keywords):
    problem = smoothed()
    value = problem.solve(method="cvxlap", max_iters=200, **keywords)
    assert problem.status != "optimal" or value == BEST


def test_settings_that_cannot_apply():
    with pytest.warns(UserWarning, match="no effect without solver=: eps, max_iter.*max_iters"):
        assert smoothed().solve(method="cvxlap", eps=1e-3, max_iter=1) == BEST
    with pytest.raises(ModelError, match=r"SCS rejected.*tol_feas"):
        smoothed().solve(method="cvxlap", solver="SCS", tol_feas=1e-3)
    for solver in (None, "SCS"):
        with pytest.raises(TypeError, match="Did you mean 'algorithm'"):
            smoothed().solve(method="cvxlap", solver=solver, algoritm="mm")
    p = cp.Parameter(value=1.0)
    with pytest.raises(cp.error.DPPError):
        smoothed(limits=lambda x: [p * p * x >= 0]).solve(method="cvxlap", enforce_dpp=True)


def test_other_disciplines_go_to_cvxpy():
    x = cp.Variable(pos=True)
    for keyword, objective in (("gp", x + 4 / x), ("qcp", cp.ceil(x + 3.2))):
        with pytest.warns(UserWarning, match=f"no {keyword}=True"):
            value = cp.Problem(cp.Minimize(objective), [x <= 9]).solve(method="cvxlap", **{keyword: True})
        assert value == pytest.approx(4)


@pytest.mark.parametrize(
    "limit",
    [
        lambda x: x >= 0,
        lambda x: cp.sum(x, axis=1) == 1,
        lambda x: cp.sum(x) <= -9,
        lambda x: cp.SOC(x[:, 0], x[:, 1:], axis=1),
        lambda x: cp.SOC(x[:, 0], x[:, 1:].T),
        lambda x: cp.SOC(x[1, 0] - 1, x[1, 1:]),
        lambda x: cp.ExpCone(x[:, 0], np.ones(4), x[:, 1]),
        lambda x: cp.PowCone3D(x[:, 0], x[:, 1], x[:, 2] + 2, 0.3),
        lambda x: cp.PowConeND(x[:, :2], x[:, 2] + 2, np.tile([0.3, 0.7], (4, 1)), axis=1),
        lambda x: cp.bmat([[x[0, 0], x[0, 1] + 2], [x[0, 1] + 2, x[0, 2]]]) >> 0,
    ],
)
def test_the_solution_holds_the_duals_as_cvxpys_does(limit):
    problem = smoothed(limits=lambda x: [limit(x)])
    (constraint,) = problem.constraints
    problem.solve(cp.CLARABEL)
    expected = problem.solution.dual_vars[constraint.id]
    problem.solve(method="cvxlap")
    assert np.abs(expected).max() > 0.1
    np.testing.assert_allclose(problem.solution.dual_vars[constraint.id], expected, atol=2e-3, strict=True)


TODAY = np.array([1.0, -2.0, 0.5])


@pytest.mark.parametrize("edge_cost", ["squared", "l1"])
@pytest.mark.parametrize(
    "nodes",
    [
        lambda x: [TODAY, *x],
        lambda x: [x[0], x[1], list(TODAY), x[2], x[3], pd.Series(-TODAY)],
        lambda x: [0, *x, cp.Parameter(value=0.3)],
        lambda x: [cp.Parameter(3, value=TODAY), *x],
        lambda x: cp.vstack([TODAY, x]),
        lambda x: x - DATA[::-1],
        lambda x: cp.multiply(DATA, x),
        lambda x: x @ DATA[:2].T,
        lambda x: [TODAY, *(k * row + 1 for k, row in enumerate(x))],
    ],
)
def test_a_penalty_on_affine_expressions_and_known_values(has_single, nodes, edge_cost):
    def plain(x):
        rows = [row if isinstance(row, cp.Expression) else np.asarray(row) for row in nodes(x)]
        return by_hand(rows) if edge_cost == "squared" else by_hand(rows, cp.norm1, 1)

    problem = smoothed(lambda x: penalty(nodes(x), chain(len(list(nodes(x)))), edge_cost=edge_cost))
    assert problem.solve(method="cvxlap") == pytest.approx(smoothed(plain).solve(cp.CLARABEL), rel=1e-6)
    assert has_single or sum(problem.solver_stats.extra_stats.kernels.values()) > 1


@pytest.mark.parametrize("weight", [2.0, np.array([1.0, 0, 3])])
def test_a_known_node_leaves_the_others_their_labels_and_mm(weight):
    edges = [("today", "a", weight), ("a", "b", weight), ("b", "c"), ("c", "d")]
    problem = smoothed(lambda x: penalty({"today": TODAY} | dict(zip("abcd", x, strict=True)), edges))
    best = problem.solve(cp.CLARABEL)
    assert problem.solve(method="cvxlap", algorithm="mm", x0={"b": 1}) == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    ("nodes", "first"),
    [(lambda x, p: [p[0], *x[1:]], 0), (lambda x, p: x - p, 0), (lambda x, p: cp.multiply(p, x), 1)],
)
def test_a_parameter_in_a_penalty_is_followed_from_any_first_value(nodes, first):
    p = cp.Parameter((4, 3))
    problem = smoothed(lambda x: penalty(nodes(x, p), chain(4)))
    with pytest.raises(cp.error.ParameterError):
        problem.solve(method="cvxlap")
    for p.value in (np.full((4, 3), first), 2 * DATA[::-1]):
        best = smoothed(lambda x: by_hand(list(nodes(x, p)))).solve(cp.CLARABEL)
        assert problem.solve(method="cvxlap") == pytest.approx(best, rel=1e-6)


def test_a_parameter_in_a_variables_bounds_leaves_it_its_nodes():
    x = cp.Variable((4, 3), bounds=[cp.Parameter(value=0), None])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - DATA) + penalty(x, nx.path_graph("abcd"))))
    assert problem.solve(method="cvxlap", x0={"b": 1}) == BEST


@pytest.mark.parametrize("value", [None, "cash", [1, np.nan, 0], [[1], [2, 3]]])
def test_a_known_node_must_be_numbers(value):
    with pytest.raises(ModelError, match="Node 'today'"):
        penalty({"today": value, "next": cp.Variable(3)}, [("today", "next")])


@pytest.mark.parametrize("clone", [lambda p: p, lambda p: pickle.loads(pickle.dumps(p))])
@pytest.mark.parametrize("smooth", [lambda x: penalty(x, chain(4)), lambda x: by_hand(list(x))])
def test_the_plots_take_a_solved_problem(clone, smooth):
    problem = smoothed(smooth, lambda x: [cp.sum(x, axis=1) == 1])
    problem.solve(method="cvxlap")
    problem = clone(problem)
    for given in (problem, {"run": problem}):
        (line,) = cvxlap.plots.residuals(given, Figure().subplots()).lines
        assert len(line.get_ydata()) == problem.solver_stats.num_iters
    for given in (problem, problem.solution):
        (line,) = cvxlap.plots.coefficient(given, 1, Figure().subplots()).lines
        np.testing.assert_allclose(line.get_ydata(), problem.variables()[0].value[:, 1])


def test_the_plots_refuse_a_problem_that_cvxlap_did_not_solve_last():
    problem = smoothed()
    for plot in (cvxlap.plots.residuals, cvxlap.plots.coefficient):
        with pytest.raises(ValueError, match='method="cvxlap"'):
            plot(problem)
        problem.solve(method="cvxlap")
        problem.solve()
