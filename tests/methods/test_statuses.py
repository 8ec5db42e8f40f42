"""Problems with no solution say so, and degenerate ones simply work."""

import cvxpy as cp
import numpy as np
import pytest
from twins import (
    assert_same,
    ball_fit,
    chain,
    nearest,
    no_warnings,
    simplex_fit,
    smoothed,
    solve_and_compare,
    targets,
    written,
)

from cvxlap import Block, Problem

pytestmark = pytest.mark.both_ways

each_algorithm = pytest.mark.parametrize("algorithm", ["auto", "mm", "anderson", "admm"])

IMPOSSIBLE = {
    "box": lambda x: [x >= 1, x <= 0],
    "barely": lambda x: [cp.sum(x) >= 1 + 1e-4, x <= 1 / 3],
    "equalities": lambda x: [cp.sum(x) == 1, cp.sum(x) == 2],
    "simplex": lambda x: [cp.sum(x) == -1, x >= 0],
    "cone": lambda x: [cp.norm(x) <= 1, x[0] >= 2],
    "private": lambda x: [cp.Variable(nonneg=True) <= -1],
    "constant": lambda x: [False],
}


@pytest.mark.parametrize("strength", [0, 1])
@pytest.mark.parametrize("kind", IMPOSSIBLE)
def test_an_infeasible_block_is_named(kind, strength):
    oak, elm = nearest(targets(2))
    elm = Block(elm.variable, elm.objective, IMPOSSIBLE[kind](elm.variable))
    oak.variable.value = np.ones(3)
    problem = Problem({"oak": oak, "elm": elm}, [("oak", "elm")], strength=strength)
    with pytest.warns(UserWarning, match="Node 'elm'.*infeasible") as caught:
        assert problem.solve() == np.inf
    assert [warning.filename for warning in caught] == [__file__]
    assert (problem.status, problem.solver_stats.failed_nodes) == ("infeasible", ("elm",))
    assert problem.solution is oak.variable.value is elm.variable.value is None


def test_every_infeasible_block_is_named():
    x = [cp.Variable(3) for _ in range(5)]
    kinds = {1: "cone", 3: "simplex", 4: "box"}
    blocks = [Block(v, 0, IMPOSSIBLE[kinds[i]](v) if i in kinds else [v >= 0]) for i, v in enumerate(x)]
    problem = Problem(blocks, chain(5))
    for _ in range(3):
        with pytest.warns(UserWarning, match="Nodes 1, 3, 4"):
            problem.solve()


@each_algorithm
@pytest.mark.parametrize(
    "constraints", [lambda x: [], lambda x: [x <= 1], lambda x: [cp.norm(x[1:]) <= -x[0]]]
)
def test_unbounded_overall_though_each_subproblem_is_bounded(algorithm, constraints):
    x = [cp.Variable(3) for _ in range(3)]
    problem = Problem(
        [Block(v, c * v[0], constraints(v)) for v, c in zip(x, [2, -1, 1], strict=True)], chain(3)
    )
    assert problem.solve(algorithm=algorithm, max_iters=500) == -np.inf
    assert (problem.status, problem.solution, x[0].value) == ("unbounded", None, None)


@pytest.mark.parametrize("edges", [[], chain(2, np.array([1, 0]))])
def test_unbounded_in_an_entry_on_no_edge(edges):
    x = [cp.Variable(2) for _ in range(2)]
    problem = Problem([Block(v, cp.square(v[0] - i) + v[1]) for i, v in enumerate(x)], edges)
    assert problem.solve(max_iters=500) == -np.inf


@pytest.mark.parametrize(
    "limits", [lambda x, t: [], lambda x, t: [t <= x[0]], lambda x, t: [cp.norm(x) <= -t]]
)
def test_unbounded_in_a_private_variable(limits):
    blocks, t = nearest(targets(3)), cp.Variable()
    x = blocks[1].variable
    blocks[1] = Block(x, blocks[1].objective + t, limits(x, t))
    problem = Problem(blocks, chain(3))
    with pytest.warns(UserWarning, match="Node 1.*unbounded"):
        assert problem.solve() == -np.inf
    assert (problem.status, problem.solver_stats.failed_nodes) == ("unbounded", (1,))


@pytest.mark.parametrize("strength", [0, 1])
@pytest.mark.parametrize("far", [1e3, 1e6, 1e9])
@pytest.mark.parametrize("wall", ["constraint", "curvature"])
def test_bounded_but_far_away(wall, far, strength):
    x = [cp.Variable() for _ in range(3)]
    if wall == "constraint":
        blocks, best = [Block(v, v, [v >= -far]) for v in x], -3 * far
    else:
        blocks, best = [Block(v, v + v**2 / (2 * far)) for v in x], -1.5 * far
    problem = Problem(blocks, chain(3), strength=strength)
    assert problem.solve(max_iters=1000) == pytest.approx(best, rel=1e-5)
    assert problem.status == "optimal"


@each_algorithm
def test_slopes_that_cancel_are_bounded(algorithm):
    x, y = cp.Variable(), cp.Variable()
    assert Problem([Block(x, x), Block(y, -y)], chain(2)).solve(algorithm=algorithm) == pytest.approx(-0.5)


@pytest.mark.parametrize("write", [simplex_fit, ball_fit])
@pytest.mark.parametrize(
    ("count", "edges", "strength"),
    [(1, [], 1), (3, [], 1), (3, chain(2), 1), (3, chain(3), 0), (3, chain(3, 0), 1), (2, [(0, 0, 1)], 1)],
    ids=["one_block", "no_edges", "isolated", "zero_strength", "zero_weights", "self_loop"],
)
def test_little_or_no_coupling(write, count, edges, strength):
    solve_and_compare(written(write, count), edges, strength)


@each_algorithm
@pytest.mark.parametrize("write", [simplex_fit, ball_fit])
def test_identical_blocks(write, algorithm):
    solve_and_compare([written(write, 1)[0] for _ in range(3)], algorithm=algorithm, max_iters=1000)


@each_algorithm
@pytest.mark.parametrize("start", [0.0, 1.0])
@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1, cp.norm])
def test_a_solution_of_zero(loss, start, algorithm):
    x = [cp.Variable(3) for _ in range(3)]
    problem = Problem([Block(v, loss(v)) for v in x], chain(3))
    with no_warnings():
        problem.solve(algorithm=algorithm, x0=start * targets(3), max_iters=1000)
    assert problem.status == "optimal"
    assert_same(np.asarray(problem.solution), np.zeros((3, 3)), 1e-7)


@pytest.mark.parametrize("edges", [[], chain(3)])
def test_constant_objectives(edges):
    blocks = [Block(cp.Variable(3), constant) for constant in (1, cp.Constant(2.5), np.float64(-0.5))]
    problem = Problem(blocks, edges)
    assert problem.solve(x0=targets(3)) == pytest.approx(3)
    assert problem.status == "optimal"


@each_algorithm
def test_empty_blocks_interpolate(algorithm):
    x = [cp.Variable() for _ in range(6)]
    blocks = [Block(x[0], 0, x[0] == 0), *map(Block, x[1:-1]), Block(x[-1], 0, x[-1] == 5)]
    assert Problem(blocks, chain(6)).solve(algorithm=algorithm) == pytest.approx(2.5)
    assert_same(np.array([v.value for v in x]), np.arange(6))


def test_components_of_very_different_size_each_converge():
    data, edges = (
        targets(6) * np.repeat([1e4, 1e-2], 3)[:, None],
        [(0, 1, 1), (1, 2, 1), (3, 4, 50), (4, 5, 50)],
    )
    problem = Problem(nearest(data), edges)
    problem.solve()
    assert_same(100 * np.asarray(problem.solution)[3:], 100 * smoothed(data, edges)[3:])


def test_before_any_solve():
    problem = Problem(nearest(targets()), chain(4))
    assert problem.status is problem.value is problem.solution is problem.history is None
    assert problem.solver_stats is None
