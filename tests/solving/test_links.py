"""Edge costs, links and shared variables on a `Problem`."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from clusters import local_cluster
from twins import assert_agrees, chain, laplacian_of, nearest, no_warnings, solve_tightly, targets

from cvxlap import Block, DeferredBlock, ModelError, Problem, ProxBlock, Stack, penalty
from cvxlap.solving.policy import Choice, Handovers, Policy, SingleCost
from cvxlap.ties import link_system

pytestmark = pytest.mark.both_ways

DATA = targets(5)


def with_a_budget(limit=-1.0, **keywords):
    """Its price and its solution have closed forms, whatever the edges cost."""
    blocks = nearest(DATA)
    budget = cp.sum(sum(block.variable for block in blocks)) <= limit + DATA.sum()
    return Problem(blocks, chain(5), links=[budget], **keywords), budget


def solved(problem, **keywords):
    with no_warnings():
        problem.solve(**keywords)
    assert problem.status == "optimal"
    return np.asarray(problem.solution)


@pytest.mark.parametrize("edge_cost", ["l1", "l2"])
@pytest.mark.parametrize("strength", [0, 0.5, 10])
def test_two_nodes_have_a_closed_form(edge_cost, strength):
    half = (DATA[0] - DATA[1]) / 2
    length = np.abs(half) if edge_cost == "l1" else np.linalg.norm(half)
    left = half * np.maximum(1 - 0.4 * strength / length, 0)
    problem = Problem(nearest(DATA[:2]), [(0, 1, 0.4)], strength=strength, edge_cost=edge_cost)
    np.testing.assert_allclose(solved(problem), DATA[:2].mean(axis=0) + np.array([left, -left]), atol=1e-4)


@pytest.mark.parametrize(("edge_cost", "order"), [("l1", 1), ("l2", 2)])
@pytest.mark.parametrize("is_complex", [False, True])
def test_an_edge_costs_what_is_documented(edge_cost, order, is_complex):
    shapes, rng = [(2, 2), (2, 2), (3,), (3,), (3,)], np.random.default_rng(0)
    points = [rng.normal(size=s) + (1j * rng.normal(size=s) if is_complex else 0) for s in shapes]
    x = [cp.Variable(point.shape, complex=is_complex, value=point) for point in points]
    edges = [(0, 1, np.array([[1, 0], [2, 3]])), (2, 3, 0.5), (4, 2, np.array([1, 2, 0]))]
    expected = sum(np.linalg.norm((w * (points[i] - points[j])).ravel(), order) for i, j, w in edges)
    term = penalty(x, edges, 0.1, edge_cost=edge_cost)
    assert term.value == pytest.approx(0.1 * expected)
    blocks = [Block(v, cp.sum(cp.abs(v - point) ** 2)) for v, point in zip(x, points, strict=True)]
    problem = Problem(blocks, edges, strength=0.1, edge_cost=edge_cost)
    problem.solve()
    assert_agrees(problem, cp.Problem(cp.Minimize(sum(block.objective for block in blocks) + term)))


def test_a_laplacian_gives_the_edges_of_its_graph():
    by_edges, by_matrix = (
        Problem(nearest(DATA), **given, edge_cost="l2")
        for given in ({"graph": chain(5, 0.3)}, {"laplacian": laplacian_of(chain(5, 0.3), 5)})
    )
    np.testing.assert_allclose(solved(by_matrix), solved(by_edges), atol=1e-4)


@pytest.mark.parametrize("edge_cost", ["squared", "l1", "l2"])
def test_the_price_of_a_budget_follows_its_parameter(edge_cost):
    limit = cp.Parameter()
    problem, budget = with_a_budget(limit, edge_cost=edge_cost)
    for limit.value, price in [(-3, 0.2), (-1.5, 0.1), (1, 0), (np.inf, 0), (-3, 0.2)]:
        assert solved(problem).sum() == pytest.approx(DATA.sum() - 15 * price, abs=1e-4)
        assert budget.dual_value == pytest.approx(price, abs=1e-4)
    assert problem.check().ok
    limit.value = -2
    assert problem.check().status == "outdated"


def test_a_price_in_a_link_changes_between_solves():
    blocks, price, spare = nearest(DATA), cp.Parameter(3), cp.Variable(3)
    total = sum(block.variable for block in blocks)
    problem = Problem(blocks, links=[price @ (total + spare), cp.sum_squares(spare) / 2])
    for price.value in targets(3, seed=1):
        np.testing.assert_allclose(solved(problem), DATA - price.value, atol=1e-4)
        np.testing.assert_allclose(spare.value, -price.value, atol=1e-4)


@pytest.mark.no_single
def test_a_second_solve_starts_from_the_duals():
    problem, _ = with_a_budget(edge_cost="l1", strength=0.3)
    solved(problem)
    assert problem.solver_stats.num_iters > 2
    solved(problem)
    assert problem.solver_stats.num_iters == 1


def test_a_path_and_the_cvxpy_form():
    problem, _ = with_a_budget(edge_cost="l2", strength=cp.Parameter(nonneg=True, value=1))
    path, single = problem.path([3, 0, 0.1, 0.2, 0.4]), problem.to_cvxpy()
    assert set(path.statuses) == {"optimal"}
    for problem.strength.value, value in zip(path.strengths, path.values, strict=True):
        assert value == pytest.approx(solve_tightly(single), rel=1e-6)


def test_a_shared_variable_is_the_mean():
    common = cp.Variable(3, nonneg=True)
    problem = Problem([Block(cp.Variable(), cp.sum_squares(common - row)) for row in DATA])
    solved(problem)
    np.testing.assert_allclose(common.value, DATA.mean(axis=0).clip(0), atol=1e-4)


def test_a_stack_takes_links_on_its_private_variables():
    x, spare = cp.Variable((5, 3)), cp.Variable(5, nonneg=True)
    stack = Stack(x, cp.sum_squares(x - DATA), [cp.sum(x, axis=1) <= spare - 1])
    links = [cp.sum(spare) <= 1, cp.normNuc(x)]
    problem = Problem(stack, links=links)
    solved(problem)
    whole = cp.Problem(cp.Minimize(stack.objective + links[1]), [*stack.constraints, links[0]])
    assert_agrees(problem, whole)


def test_blocks_given_as_functions_take_an_edge_cost():
    def prox(v, alpha):
        assert np.ptp(alpha) == 0
        return (DATA[0] + alpha * v) / (1 + alpha)

    blocks = [ProxBlock(3, prox), DeferredBlock(3, lambda: nearest(DATA)[1]), *nearest(DATA)[2:]]
    found, expected = (Problem(each, chain(5, 0.3), edge_cost="l1") for each in (blocks, nearest(DATA)))
    np.testing.assert_allclose(solved(found), solved(expected), atol=1e-4)


def test_every_executor_gives_one_answer():
    x = [cp.Variable(3) for _ in DATA]
    blocks = [Block(v, cp.sum_squares(v - row), [cp.norm(v) <= 1]) for v, row in zip(x, DATA, strict=True)]
    problem = Problem(blocks, chain(5, 0.2), edge_cost="l1", links=[sum(x) == 0.5])
    with local_cluster(processes=False) as client:
        for executor in ("threads", "processes", client):
            solved(problem, executor=executor, workers=2, warm_start=False)
            assert_agrees(problem, problem.to_cvxpy())
        solved(problem, executor="serial")


@pytest.mark.filterwarnings("ignore:Stopped")
def test_a_run_that_is_cut_short_goes_on():
    problem, _ = with_a_budget(edge_cost="l1", strength=0.3)
    problem.solve(max_iters=1)
    assert problem.status == "user_limit" and np.isfinite(problem.solution[0]).all()
    solved(problem)
    assert problem.check().ok


@pytest.mark.parametrize("unit", [1e-4, 1, 1e5])
@pytest.mark.with_single
def test_the_single_solve_finishes_a_slow_run(monkeypatch, unit):
    x, common, spare = [cp.Variable(3) for _ in DATA], cp.Variable(), [cp.Variable() for _ in DATA]
    blocks = [
        Block(v, cp.sum_squares(v / unit + common - row) + t, [cp.norm1(v) / unit <= t])
        for v, row, t in zip(x, 3 * DATA, spare, strict=True)
    ]
    budget = sum(spare) <= 2
    problem = Problem(blocks, chain(5), strength=unit**-2, links=[budget, x[0] / unit == x[4] / unit])

    def answer(algorithm):
        value = problem.solve(algorithm=algorithm, warm_start=False)
        assert (problem.status, value) == ("optimal", pytest.approx(problem.to_cvxpy().objective.value))
        return [common.value, budget.dual_value, *np.ravel(problem.solution) / unit]

    expected = answer("admm")
    monkeypatch.setattr(Policy, "first_choice", lambda _: Choice(False, ""))
    monkeypatch.setattr(Handovers, "pays_at_once", lambda *_: False)
    monkeypatch.setattr(
        Handovers, "pays_after", lambda _, seen, way: len(seen) == 2 and isinstance(way, SingleCost)
    )
    np.testing.assert_allclose(answer("auto"), expected, atol=1e-3)
    assert (problem.solver_stats.algorithm, problem.solver_stats.num_iters) == ("single", 3)


@pytest.mark.parametrize("levels_cost", [-1, np.inf], ids=["multigrid", "diagonal"])
def test_conjugate_gradients_stand_in_for_a_factor(monkeypatch, levels_cost):
    monkeypatch.setattr(link_system, "_LEVELS_IN_STEPS", levels_cost)
    monkeypatch.setattr(link_system, "_can_factor", lambda _: False)
    problem, budget = with_a_budget(-3, edge_cost="l1")
    solved(problem, algorithm="admm")
    assert budget.dual_value == pytest.approx(0.2, abs=1e-4)


def test_a_row_with_unsorted_columns_is_factored():
    matrix = sp.csr_array(([1.0, 2, 3, 4, 5], [2, 0, 1, 2, 0], [0, 2, 4, 5]))
    gram, solver = (matrix.T @ matrix).toarray(), link_system.LinkSystem(matrix, sp.csr_array((3, 3)))
    for rho in (1.0, 2.0):
        solver.factor(np.full(3, rho))
        np.testing.assert_allclose(rho * gram @ solver.solve(np.ones(3)), 1)


def test_a_stiff_graph_beside_a_high_level_keeps_its_value():
    blocks = nearest(DATA + 1e6)
    problem = Problem(blocks, chain(5), strength=1e9, links=[blocks[0].variable >= 0])
    solved(problem)
    assert problem.value == pytest.approx(np.sum((DATA - DATA.mean(axis=0)) ** 2) / 2, rel=1e-6)


CLASHES = {
    "budget": lambda x: [cp.sum(sum(x)) >= 16],
    "with each other": lambda x: [x[0][0] + x[1][0] >= 0.5, x[0][0] + x[1][0] <= 0],
    "bounds": lambda x: [x[0] >= 0.5, x[0] <= 0],
    "dynamics": lambda x: [x[1] == x[0] + 1.5, x[2] == x[1] + 1.5],
    "ball": lambda x: [cp.norm(x[0] + x[1] - 5) <= 1],
}


@pytest.mark.parametrize("algorithm", ["auto", "admm"])
@pytest.mark.parametrize("clash", CLASHES)
def test_links_that_cannot_be_met_are_named(clash, algorithm):
    x = [cp.Variable(3, name=f"x{node}") for node in range(5)]
    blocks = [Block(v, cp.sum_squares(v - row), [cp.abs(v) <= 1]) for v, row in zip(x, DATA, strict=True)]
    innocent, guilty = x[3] - x[4] <= 0.123, CLASHES[clash](x)
    problem = Problem(blocks, chain(5), links=[innocent, *guilty])
    with pytest.warns(UserWarning, match="The links .* cannot be met") as caught:
        assert problem.solve(algorithm=algorithm) == np.inf
    assert (problem.status, problem.solver_stats.failed_nodes, x[0].value) == ("infeasible", (), None)
    assert problem.solver_stats.num_iters < 200
    message = str(caught[0].message)
    assert all(str(link)[:20] in message for link in guilty) and "0.123" not in message


def test_a_block_that_is_infeasible_alone_is_named():
    blocks, y = nearest(DATA[:2]), cp.Variable(3)
    problem = Problem([*blocks, Block(y, 0, [cp.norm(y) <= 1, y >= 2])], links=[y == blocks[0].variable])
    with pytest.warns(UserWarning, match="Node 2"):
        problem.solve()
    assert (problem.status, problem.solver_stats.failed_nodes) == ("infeasible", (2,))


@pytest.mark.parametrize(("slope", "value"), [(-3, -np.inf), (-1, 0)])
@pytest.mark.with_single
def test_links_may_or_may_not_bound_the_blocks(slope, value):
    x, y = cp.Variable(), cp.Variable()
    problem = Problem([Block(x, slope * x), Block(y, cp.abs(y))], [(0, 1, 2)], edge_cost="l1")
    assert problem.solve() == pytest.approx(value, abs=1e-7)
    assert problem.status == ("unbounded" if value else "optimal")


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        (lambda x: {"edge_cost": "huber"}, ModelError, "'huber'.*'squared', 'l1', 'l2'"),
        (lambda x: {"edge_cost": "l1", "laplacian": np.eye(2)}, ModelError, "not that of a graph"),
        (lambda x: {"links": [cp.norm1(x[0]), -cp.norm1(x[0] - x[1])]}, cp.DCPError, "links.*left.*right"),
        (lambda x: {"links": [cp.norm1(x[0] - x[1]) >= 1]}, cp.DCPError, "links.*1.0 <= norm1"),
        (lambda x: {"links": [x[0] == x[1], x[0] - x[1]]}, ModelError, r"links\[1\].*cp.sum"),
        (lambda x: {"links": [[x[0] == x[1]]]}, ModelError, "flat"),
        (lambda x: {"links": [x[0] <= np.nan]}, ModelError, "links.*NaN"),
        (lambda x: {"links": [x[0] <= cp.Parameter(name="cap")]}, ModelError, "links.*cap has no value"),
        (lambda x: {"links": [x[0] <= cp.Variable(integer=True)]}, ModelError, "integer.*plain CVXPY"),
    ],
)
def test_bad_links(keywords, error, message):
    x = [cp.Variable(3, name=name) for name in ("left", "right")]
    with pytest.raises(error, match=message):
        Problem([Block(v, cp.sum_squares(v)) for v in x], **keywords(x)).solve()


@pytest.mark.parametrize(
    "call",
    [
        lambda problem: problem.solve(algorithm="mm"),
        lambda problem: problem.solve(algorithm="anderson"),
        lambda problem: problem.solve(stopping="frobenius"),
        lambda problem: problem.subproblem(0),
    ],
)
def test_what_needs_the_squared_cost_says_so_and_changes_nothing(call):
    for problem in (with_a_budget()[0], Problem(nearest(DATA), chain(5), edge_cost="l1")):
        before = solved(problem)
        with pytest.raises(ModelError, match=r"squared edge cost alone.* Use "):
            call(problem)
        assert problem.status == "optimal" and np.array_equal(problem.solution, before)


@pytest.mark.parametrize(
    "links",
    [
        lambda x, t: [t[0]],
        lambda x, t: [t[0], cp.square(t[0] - t[1] - x[0] - x[1])],
        lambda x, t: [t[0], cp.sum(t) == x[0] + x[1]],
    ],
)
@pytest.mark.with_single
def test_a_variable_of_no_block_can_be_unbounded(links):
    blocks = nearest(DATA)
    problem = Problem(blocks, links=links([block.variable[0] for block in blocks], cp.Variable(3)))
    assert (problem.solve(), problem.status) == (-np.inf, "unbounded")


def test_a_shared_variable_lands_on_its_kink():
    blocks, common = nearest(DATA), cp.Variable(3)
    blocks = [Block(b.variable, b.objective + cp.sum_squares(common - b.variable)) for b in blocks]
    problem = Problem([*blocks, Block(cp.Variable(), 1e9 * cp.norm(common))])
    assert problem.solve() == pytest.approx(np.sum(DATA**2) / 3) and not common.value.any()


@pytest.mark.parametrize("is_fitted", [False, True])
def test_an_objective_of_zero_is_optimal_cold_and_warm(is_fitted):
    x, total = [cp.Variable(3) for _ in DATA], cp.Parameter(value=1)
    blocks = [Block(v, cp.square(v[0] - row[0]) if is_fitted else 0) for v, row in zip(x, DATA, strict=True)]
    problem = Problem(blocks, links=[cp.sum(sum(x)) == total, x[0][1] >= x[1][1] + 1])
    for total.value in (1, 1, 2):
        assert solved(problem, algorithm="admm").sum() == pytest.approx(total.value)
        assert problem.value == pytest.approx(0, abs=1e-12) and problem.solver_stats.num_iters < 100
