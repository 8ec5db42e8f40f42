"""Every family of blocks, on every graph, matches an independent single solve."""

import cvxpy as cp
import pytest
from models import FAMILIES, GRAPHS, assert_matches, build

each_family = pytest.mark.parametrize("family", FAMILIES)


def solve_and_compare(model, **keywords):
    problem = model.problem()
    problem.solve(**keywords)
    assert_matches(model, problem)


def some_graph(family, shift):
    """Spreads the graphs over the families where the full cross would be slow."""
    return GRAPHS[(list(FAMILIES).index(family) + shift) % len(GRAPHS)]


@each_family
@pytest.mark.parametrize("graph", GRAPHS)
def test_defaults(family, graph):
    solve_and_compare(build(family, graph))


@each_family
@pytest.mark.parametrize("graph", ["chain", "grid", "disconnected", "per_entry"])
def test_stiff_coupling(family, graph):
    solve_and_compare(build(family, graph, strength=1e4))


@each_family
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_of_the_objective(family, scale):
    solve_and_compare(build(family, some_graph(family, 1 + (scale > 1)), objective_scale=scale))


@each_family
@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_units_of_the_variables(family, scale):
    solve_and_compare(build(family, some_graph(family, 3 + (scale > 1)), variable_scale=scale))


@each_family
@pytest.mark.parametrize(("shift", "algorithm"), list(enumerate(["mm", "anderson", "admm"])))
def test_algorithms(family, shift, algorithm):
    solve_and_compare(build(family, some_graph(family, shift), seed=1), algorithm=algorithm)


@each_family
@pytest.mark.parametrize("executor", ["serial", "threads"])
def test_executors_in_one_process(family, executor):
    solve_and_compare(build(family, some_graph(family, 5), seed=2), executor=executor, workers=2)


@pytest.mark.parametrize("family", ["qp", "semidefinite", "mixed"])
def test_processes(family):
    solve_and_compare(build(family, some_graph(family, 5), seed=2), executor="processes", workers=2)


@each_family
def test_the_comparison_accepts_another_solver_and_refuses_wrong_duals(family):
    model = build(family, "ring")
    problem = model.single_problem()
    problem.solve(solver=cp.SCS, eps=1e-9)
    assert_matches(model, problem)
    for constraint in problem.constraints:
        for dual in constraint.dual_variables:
            dual.save_value(1.01 * dual.value)
    with pytest.raises(AssertionError, match="a dual is off"):
        assert_matches(model, problem)
