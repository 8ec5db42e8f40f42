"""The general kernel, alone: it keeps every promise with no finisher to fall back on."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from clusters import local_cluster
from twins import assert_agrees, assert_same, chain, single_problem, solve_tightly, written

from benchmarks.accuracy import trial
from cvxlap import Block, Problem
from cvxlap.kernels import routing
from cvxlap.kernels.splitting import cells, kernel, sparse_cells
from cvxlap.kernels.splitting.finish import Finisher


@pytest.fixture
def everywhere(monkeypatch):
    monkeypatch.setattr(routing, "SPLIT_STRAGGLERS", np.inf)


@pytest.fixture
def alone(everywhere, monkeypatch):
    monkeypatch.setattr(kernel.SplittingRecipe, "exact_cost", np.inf)
    monkeypatch.setattr(Finisher, "solve", lambda *_: pytest.fail("It needed a finisher."))


def tall(rng):
    x, level = cp.Variable(8, nonneg=True), cp.Variable()
    losses = cp.pos(rng.normal(size=(60, 8)) @ x - level)
    return x, level + cp.sum(losses) / 6, [cp.sum(x) == 1, x <= 0.3]


def wide(rng, loadings=None, limit=0.3):
    x, loadings = cp.Variable(40), rng.normal(size=(3, 40)) if loadings is None else loadings
    risk = cp.norm(cp.hstack([loadings @ x, x]))
    return x, -rng.normal(size=40) @ x, [cp.sum(x) == 1, risk <= limit, cp.norm1(x) <= 1.3]


def banded(rng):
    x = cp.Variable(150)
    charge = cp.cumsum(x)
    return x, rng.normal(size=150) @ x + 0.1 * cp.sum_squares(x), [cp.abs(charge) <= 2, cp.abs(x) <= 1]


def scattered(rng):
    x, words = cp.Variable(400), sp.random_array((300, 400), density=0.015, rng=rng, format="csr")
    signs = rng.choice([-1, 1], 300)
    return x, cp.sum(cp.logistic(cp.multiply(signs, words @ x))) + 0.05 * cp.norm1(x), []


def classes(rng):
    x, data = cp.Variable((5, 3)), rng.normal(size=(30, 5))
    label = np.eye(3)[rng.integers(3, size=30)]
    loss = cp.sum(cp.log_sum_exp(data @ x, axis=1)) - cp.sum(cp.multiply(label, data @ x))
    return x, loss + cp.sum(cp.norm(x, axis=1)), []


def correlation(rng):
    x, rough = cp.Variable((9, 9), symmetric=True), rng.uniform(-0.5, 1, (9, 9))
    return x, cp.sum_squares(x - rough - rough.T), [x >> 0, cp.diag(x) == 1]


STORAGE = {
    tall: cells.DenseCells,
    wide: cells.LowRankCells,
    banded: sparse_cells.SparseCells,
    scattered: sparse_cells.SparseCells,
    classes: cells.DenseCells,
}


@pytest.mark.parametrize("strength", [0.1, 10])
@pytest.mark.parametrize("write", [*STORAGE, correlation])
def test_each_shape_of_block(write, strength, alone, monkeypatch):
    used, begin = set(), cells.Cells.__init__
    monkeypatch.setattr(
        cells.Cells, "__init__", lambda self, members: used.add(type(self)) or begin(self, members)
    )
    blocks = written(write)
    problem = Problem(blocks, chain(3), strength=strength)
    problem.solve()
    assert used == {STORAGE[write]} if write in STORAGE else not used
    assert_agrees(problem, single_problem(blocks, chain(3), strength), duals=write is not banded)


@pytest.mark.parametrize("algorithm", ["mm", "anderson", "admm"])
def test_each_algorithm(algorithm, alone):
    blocks = written(classes)
    problem = Problem(blocks, chain(3))
    problem.solve(algorithm=algorithm)
    assert_agrees(problem, single_problem(blocks, chain(3)))


def test_every_executor_takes_the_same_steps():
    def history(executor):
        problem = Problem(written(wide) + written(wide, 2, seed=1), chain(5))
        problem.solve(executor=executor)
        assert problem.status == "optimal"
        return problem.history.objective

    with local_cluster(processes=False) as client:
        for executor in ("threads", "processes", client):
            np.testing.assert_allclose(history(executor), history("serial"), rtol=1e-9)


@pytest.mark.parametrize("changed", ["loadings", "limit"])
def test_it_is_warm_after_a_parameter_changes(changed, alone):
    given = {"loadings": np.random.default_rng(5).normal(size=(3, 40)), "limit": np.array(0.3)}[changed]
    parameter = cp.Parameter(given.shape, value=given)
    blocks = written(lambda rng: wide(rng, **{changed: parameter}))
    problem = Problem(blocks, chain(3))
    problem.solve()
    cold, parameter.value = problem.solver_stats.num_iters, (1 + 1e-4) * given
    problem.solve()
    assert problem.solver_stats.num_iters < 0.75 * cold
    assert_agrees(problem, single_problem(blocks, chain(3)))


def test_a_path(alone):
    blocks, strengths = written(classes), [0.01, 0.1, 1, 10, 100]
    path = Problem(blocks, chain(3)).path(strengths)
    assert set(path.statuses) == {"optimal"}
    assert_same(
        path.values, [solve_tightly(single_problem(blocks, chain(3), each)) for each in strengths], 1e-6
    )


@pytest.mark.parametrize("ending", ["max_iters", "ctrl_c"])
def test_a_run_that_is_cut_short_is_feasible(ending):
    def interrupt(record):
        if record.iteration == 2 and ending == "ctrl_c":
            raise KeyboardInterrupt

    blocks = written(wide)
    problem, single = Problem(blocks, chain(3)), single_problem(blocks, chain(3))
    with pytest.raises(KeyboardInterrupt) if ending == "ctrl_c" else pytest.warns(match="max_iters"):
        problem.solve(max_iters=3, callback=interrupt)
    assert problem.value == pytest.approx(single.objective.value)
    assert max(constraint.violation().max() for constraint in single.constraints) < 1e-6


def test_a_solution_of_zero_is_exact(alone):
    def write(rng):
        x = cp.Variable(10)
        return x, cp.norm(rng.normal(size=(20, 10)) @ x) + 0.01 * rng.normal(size=10) @ x, [cp.sum(x) == 0]

    problem = Problem(written(write), chain(3))
    assert (problem.solve(), problem.status) == (0, "optimal")
    assert not np.any(problem.solution)


def test_blocks_that_are_only_sets_with_a_common_point():
    x = [cp.Variable(4) for _ in range(3)]
    problem = Problem([Block(v, 0, [cp.norm(v - 3 - 0.1 * k) <= 1]) for k, v in enumerate(x)], chain(3))
    assert (problem.solve(), problem.status) == (pytest.approx(0, abs=1e-15), "optimal")


HARD = {
    "rho_runs_away_on_kinks": 910015,
    "a_faint_slope_under_strain": 910034,
    "rho_runs_away_under_strain": 910334,
    "kinks_make_up_a_tiny_value": 910815,
    "a_test_at_a_point_of_zero": 910796,
    "a_flat_way_that_is_too_long": 954564,
    "a_slow_way_that_a_brief_probe_misjudges": 920560,
}


@pytest.mark.parametrize("seed", [*range(50, 62), *HARD.values()], ids=[*range(50, 62), *HARD])
def test_optimal_is_true_when_every_block_is_split(seed, everywhere):
    assert [str(verdict) for verdict in trial(seed, np.inf) if verdict.failed] == []


@pytest.mark.parametrize(
    "seed", [952293, 952431], ids=["all_rows_on_their_kinks", "costs_far_below_the_edges"]
)
def test_nor_is_it_false_where_a_finisher_is_the_last_resort(seed, everywhere, monkeypatch):
    monkeypatch.setattr(kernel.SplittingRecipe, "exact_cost", 0.2)
    assert {verdict.kind for verdict in trial(seed, np.inf, max_iters=500)} <= {"ok", "status"}


@pytest.mark.filterwarnings("ignore:The solution may be inaccurate", "ignore:Stopped at")
def test_a_single_feasible_point_is_found_or_not_called_optimal():
    x, targets = [cp.Variable(3) for _ in range(2)], np.random.default_rng(0).normal(size=(2, 3))
    blocks = [
        Block(v, cp.sum_squares(v - c), [cp.norm(v) <= 1, v[0] >= 1]) for v, c in zip(x, targets, strict=True)
    ]
    problem = Problem(blocks, chain(2))
    value = problem.solve(max_iters=700)
    assert problem.status != "optimal" or value == pytest.approx(np.sum((targets - [1, 0, 0]) ** 2), rel=1e-6)


def test_a_geometric_mean_in_large_units():
    def write(rng):
        x = cp.Variable(3)
        return x, -cp.geo_mean(x), [rng.uniform(0.5, 2, 3) @ x <= 1000]

    blocks = written(write, 6)
    problem = Problem(blocks, chain(6))
    assert problem.solve() == pytest.approx(solve_tightly(single_problem(blocks, chain(6))), rel=1e-6)


@pytest.mark.filterwarnings("ignore:The solution may be inaccurate")
def test_an_optimum_at_which_cvxpy_cannot_evaluate_the_objective():
    """It is a multiple of `outer(a, a)`, whose size `t` minimizes `t**2 + 14 / t`."""
    x = [cp.Variable((3, 3), PSD=True) for _ in range(2)]
    blocks = [Block(v, cp.sum_squares(v) + cp.matrix_frac(np.array([1.0, 2, 3]), v)) for v in x]
    assert Problem(blocks, chain(2)).solve() == pytest.approx(6 * 7 ** (2 / 3), rel=1e-6)
