"""What `optimal` promises, on the kinds of model whose residual looks small far from the solution.

Each is solved under `"auto"`, with and without the single solve, and under `"admm"`. Each of those runs
again with a link that cannot bind.
"""

import warnings
from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from twins import chain, single_problem, solve_tightly

from cvxlap import Block, Problem, Stack
from cvxlap.solving.policy import SingleCost


@pytest.fixture(
    params=["decomposed", "default", "admm", "decomposed-link", "default-link", "admm-link"],
)
def way(request):
    return request.param


@pytest.fixture
def has_single(way, monkeypatch):
    if not way.startswith("default"):
        monkeypatch.setattr(SingleCost, "cost", np.inf)


@pytest.fixture
def solved(way, has_single):
    """Gives a `Problem` that has ended optimal. A run with one method and no rescue may be left open."""

    def solve(blocks, *edges, max_iters=10_000, may_be_open=False, **keywords):
        own = [blocks] if isinstance(blocks, Stack) else blocks
        first, last = (cp.vec(block.variable, order="C") for block in (own[0], own[-1]))
        problem = Problem(blocks, *edges, links=[first[0] + last[-1] <= 1e10] * ("link" in way), **keywords)
        may_be_open |= way in ("admm", "decomposed-link", "admm-link")
        with warnings.catch_warnings(action="ignore" if may_be_open else "error", category=UserWarning):
            algorithm = "admm" if "admm" in way else "auto"
            problem.solve(algorithm=algorithm, max_iters=min(max_iters, 300) if may_be_open else max_iters)
        if may_be_open and problem.status in ("optimal_inaccurate", "user_limit"):
            pytest.skip("It is left open, which promises nothing.")
        assert problem.status == "optimal"
        return problem

    return solve


exactly = np.vectorize(Fraction, otypes=[object])


def exact_fit(features, responses, edges, strength):
    """The least squares solution on a graph and its value, by elimination in rational numbers."""
    count, width = len(features), features[0].shape[1]
    system = exactly(np.zeros((count * width, count * width + 1)))
    for node, (rows, response) in enumerate(zip(features, responses, strict=True)):
        own = slice(node * width, (node + 1) * width)
        if len(rows):
            system[own, own] = exactly(rows).T @ exactly(rows)
            system[own, -1] = exactly(rows).T @ exactly(response)
    for i, j, weight in edges:
        for a, b in zip(range(i * width, (i + 1) * width), range(j * width, (j + 1) * width), strict=True):
            system[[a, b, a, b], [a, b, b, a]] += (
                Fraction(strength) * Fraction(weight) / 2 * exactly([1, 1, -1, -1])
            )
    right = system[:, -1].copy()
    for k in range(len(system)):
        pivot = system[k] / system[k, k]
        system -= np.outer(system[:, k], pivot)
        system[k] = pivot
    value = sum(Fraction(y) ** 2 for y in np.concatenate(responses)) - right @ system[:, -1]
    return system[:, -1].astype(float).reshape(count, width), float(value)


def fits(features, responses):
    blocks = []
    for rows, response in zip(features, responses, strict=True):
        x = cp.Variable(rows.shape[1])
        blocks.append(Block(x, cp.sum_squares(rows @ x - response) if len(rows) else 0))
    return blocks


def assert_fits(solved, features, responses, edges, strength, **options):
    problem = solved(fits(features, responses), edges, strength=strength, **options)
    assert_keeps_promise(problem, *exact_fit(features, responses, edges, strength))


def assert_keeps_promise(problem, solution, value):
    assert problem.value == pytest.approx(value, rel=1e-6, abs=0)
    errors = np.abs(np.reshape(np.asarray(problem.solution), solution.shape) - solution)
    assert np.all(errors <= 1e-3 * np.abs(solution).max(axis=0))


@pytest.mark.parametrize(
    ("wealths", "strength"),
    [([1e6, 1.01e6], 1), ([1e6, 1.5e6, 2e6], 1), ([1e6, 0.9e6, 1e6, 1.2e6], 30), ([1e9, 1.01e9], 1e-3)],
)
@pytest.mark.parametrize("seed", range(2))
def test_a_portfolio_whose_inflows_strain_the_edges(solved, seed, wealths, strength):
    returns = [np.random.default_rng(10 * seed + t).normal(5e-4, 5e-4, 5) for t in range(len(wealths))]
    unit, x = wealths[0], [cp.Variable(5) for _ in wealths]
    blocks = [
        Block(v, 1e-3 / unit * cp.sum_squares(v) - r @ v, [cp.sum(v) == wealth, v >= 0])
        for v, r, wealth in zip(x, returns, wealths, strict=True)
    ]
    problem = solved(blocks, chain(len(x)), strength=strength)

    # Trades cost a billion times more than risk, so inflows are spread evenly and all periods share one tilt.
    tilt = cp.Variable(5)
    weights = [wealth / unit / 5 + tilt for wealth in wealths]
    cost = sum(cp.sum_squares(w) - 1e3 * r @ w for w, r in zip(weights, returns, strict=True))
    own = solve_tightly(cp.Problem(cp.Minimize(cost), [cp.sum(tilt) == 0, *(w >= 0 for w in weights)]))
    assert problem.value == pytest.approx(1e-3 * unit * own + strength * np.sum(np.diff(wealths) ** 2) / 10)
    np.testing.assert_allclose(np.asarray(problem.solution) / unit, [w.value for w in weights], atol=2e-4)


def unlike_features(scales, seed=0):
    rng = np.random.default_rng(seed)
    features = [rng.normal(size=(50, len(scales))) * scales / 50**0.5 for _ in range(3)]
    truths = [np.r_[1, np.full(len(scales) - 1, node)] / scales for node in range(3)]
    return features, [a @ t + 0.015 * rng.normal(size=50) for a, t in zip(features, truths, strict=True)]


@pytest.mark.parametrize("strength", [1e-3, 1, 1e3, 1e6])
@pytest.mark.parametrize("scales", [(1e-5, 1e2), (1e-7, 1), (1e-3, 1e4, 1), (1e-6, 1e-2, 1e3)])
def test_a_small_feature_is_fitted(solved, scales, strength):
    model = (*unlike_features(np.array(scales)), chain(3), strength)
    assert_fits(solved, *model)


@pytest.mark.parametrize("algorithm", ["mm", "anderson"])
def test_an_algorithm_that_cannot_fit_a_small_feature_says_so(algorithm):
    model = (*unlike_features(np.array([1e-7, 1e2])), chain(3), 1e3)
    problem = Problem(fits(*model[:2]), chain(3), strength=1e3)
    with pytest.warns(UserWarning, match="inaccurate|Stopped"):
        problem.solve(algorithm=algorithm, max_iters=200)
    assert problem.value > 2 * exact_fit(*model)[1]
    assert problem.status in ("optimal_inaccurate", "user_limit")


def measured(readings):
    """One reading or none on each node."""
    features = [np.full((int(y is not None), 1), 10.0) for y in readings]
    return features, [np.zeros(0) if y is None else np.array([10.0 * y]) for y in readings]


@pytest.mark.parametrize("level", [0, 1e3])
@pytest.mark.parametrize(("strong", "weak"), [(1e3, 1e-3), (1e3, 1e-6), (1, 1e-9), (1e6, 1e-3)])
def test_an_unmeasured_cluster_follows_its_weak_edge(solved, strong, weak, level):
    edges = [(0, 1, strong), (1, 2, weak), (2, 3, strong)]
    model = (*measured([level + 5, level + 15, None, None]), edges, 1)
    assert_fits(solved, *model)


@pytest.mark.parametrize("seed", range(12))
def test_interpolation_on_a_gaussian_kernel_graph(solved, seed):
    rng = np.random.default_rng(seed)
    places = np.repeat(np.cumsum(rng.uniform(2, 4.5, 3)), 4) + rng.normal(0, 0.2, 12)
    edges = [(i, j, np.exp(-((places[i] - places[j]) ** 2))) for i in range(12) for j in range(i)]
    readings = [rng.normal(3) if node < 3 else None for node in range(12)]
    model = (*measured(readings), edges, 10.0 ** rng.integers(-1, 4))
    assert_fits(solved, *model)


@pytest.mark.parametrize("seed", range(6))
def test_an_underdetermined_raw_fit_reaches_zero(solved, seed):
    rng, x = np.random.default_rng(seed), [cp.Variable(8) for _ in range(3)]
    scale, weight = 10 ** rng.uniform(-2, 4, 8), (np.arange(8) % 4 > 0) * 10 ** rng.uniform(-1, 1, 8)
    costs = [cp.sum_squares((rng.normal(size=(4, 8)) + 1) * scale @ v - rng.normal(2, 1, 4)) for v in x[:2]]
    blocks = [Block(v, cost, [cp.sum(v) == 1]) for v, cost in zip(x, [*costs, 0], strict=True)]
    problem = solved(blocks, chain(3, weight), strength=0.1, max_iters=300)
    # Twelve free values meet the eleven equations, so an exact fit stretches no edge.
    assert problem.value == pytest.approx(0, abs=1e-8)
    assert sum(cost.value for cost in costs) <= 1e-8


@pytest.mark.parametrize("seed", range(4))
def test_nodes_that_only_together_determine_a_raw_fit(solved, seed):
    rng = np.random.default_rng(seed)
    scale = 10 ** rng.uniform(-2, 4, 5)
    features = [(rng.normal(size=(count, 5)) + 2) * scale for count in (3, 0, 2, 3)]
    model = (features, [rng.normal(2, 1, len(rows)) for rows in features], chain(4), 0.5)
    assert_fits(solved, *model, max_iters=500)


GAPS = {
    "weekends": lambda day: day % 7 < 5,
    "a_long_break": lambda day: (day < 0.3 * len(day)) | (day > 0.6 * len(day)),
    "a_forecast": lambda day: day < 0.9 * len(day),
}


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize(("order", "length", "weight"), [(2, 1000, 1.1e11), (2, 300, 1600), (3, 200, 1e8)])
def test_stiff_smoothing_across_gaps(solved, order, length, weight, gaps):
    y = 100 + np.cumsum(np.random.default_rng(0).normal(size=length))
    seen, differences = GAPS[gaps](np.arange(length)) * 1.0, np.diff(np.eye(length), order, axis=0)
    x, root = cp.Variable(length), sp.csr_array(differences)
    problem = solved(
        Stack(x, seen @ cp.square(x - y)), laplacian=root.T @ root, strength=2 * weight, max_iters=300
    )

    rows, right = (
        np.vstack([weight**0.5 * differences, np.diag(seen)]),
        np.r_[np.zeros(length - order), seen * y],
    )
    orthogonal, triangle = np.linalg.qr(rows)
    trend = np.linalg.solve(triangle, orthogonal.T @ right)
    assert_keeps_promise(problem, trend, np.sum((rows @ trend - right) ** 2))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("unit", [1e-5, 1e5])
def test_other_units_for_one_entry_give_the_same_answer(solved, seed, unit):
    """A robust fit with a sign limit, for which there is no closed form."""
    rng, units = np.random.default_rng(seed), np.array([unit, 1, 1])
    data = [(rng.normal(size=(8, 3)), rng.normal(1, 2, 8)) for _ in range(4)]

    def written_in(units):
        x = [cp.Variable(3) for _ in data]
        costs = [cp.sum(cp.huber(a / units @ v - y)) for v, (a, y) in zip(x, data, strict=True)]
        return x, costs, [v[1] >= 0 for v in x]

    x, costs, limits = written_in(np.ones(3))
    single = cp.Problem(cp.Minimize(sum(costs) + 5 * cp.sum_squares(cp.diff(cp.vstack(x)))), limits)
    value, solution = solve_tightly(single), np.array([v.value for v in x]) * units
    blocks = [Block(v, cost, [limit]) for v, cost, limit in zip(*written_in(units), strict=True)]
    problem = solved(blocks, chain(4, 1 / units**2), strength=10)
    assert_keeps_promise(problem, solution, value)


@pytest.mark.parametrize("bound", [0, 1e-6])
@pytest.mark.parametrize("strength", [1e2, 1e4])
def test_a_bound_that_gives_way_does_not_hold_its_neighbours(solved, bound, strength):
    # The first entry is nearly flat. One node leans on its bound, but less than the others pull away.
    units, targets = np.array([1e-6, 1e2]), 1e-4 * np.array([[-4, 1, 1, 1, 1, 1], [1, 4, 2, 5, 1, 3]]).T
    x = [cp.Variable(2) for _ in targets]
    costs = [cp.sum_squares(cp.multiply(units, v) - target) for v, target in zip(x, targets, strict=True)]
    blocks = [Block(v, cost, [v[0] >= bound]) for v, cost in zip(x, costs, strict=True)]
    solved(blocks, chain(6), strength=strength)
    assert [v.value[0] for v in x] == pytest.approx(np.full(6, 100 / 6), rel=1e-3)


@pytest.mark.parametrize(("level", "strength"), [(3e5, 1), (1e3, 1e-3)])
@pytest.mark.parametrize("seed", range(3))
def test_a_high_level_does_not_hide_a_small_slope_on_a_node_without_data(solved, seed, level, strength):
    rng = np.random.default_rng(seed)
    features = np.c_[np.ones(30), rng.normal(6e5, 2e5, 30), rng.uniform(0, 0.1, 30)]
    y, units = level + features @ [1, 1e-6, 20] + 0.1 * rng.normal(size=30), features.max(axis=0)
    x, unmeasured = cp.Variable(3), cp.Variable(3)
    solved([Block(x, cp.sum_squares(features @ x - y)), Block(unmeasured)], chain(2), strength=strength)
    assert unmeasured.value == pytest.approx(np.linalg.lstsq(features / units, y)[0] / units, rel=1e-3)


@pytest.mark.parametrize("strength", [1e-2, 1, 1e3])
def test_a_power_of_millions_beside_a_small_entry(solved, strength):
    x = [cp.Variable(2) for _ in range(3)]
    blocks = [Block(v, 1e-4 * v[0] - cp.sqrt(v[0]) + cp.square(v[1] - k)) for k, v in enumerate(x)]
    solved(blocks, chain(3), strength=strength)
    assert x[0].value[0] == pytest.approx(2.5e7, rel=1e-3)
    assert x[0].value[1] == pytest.approx(strength / (2 + strength), abs=2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_an_edge_that_a_blocks_rounding_hides_gives_no_false_optimum(solved, seed):
    """The second node has one sample, so only the edge says where it lies along that sample's plane."""
    rng, units = np.random.default_rng(seed), np.array([1, 1e7, 1e5])
    features, truth = rng.normal(3, 1, (9, 3)) * units, rng.normal(size=3) / units
    x = [cp.Variable(3) for _ in range(2)]
    errors = [features[:8] @ (x[0] - truth), features[8:] @ (x[1] - truth)]
    blocks = [Block(v, cp.sum_squares(error)) for v, error in zip(x, errors, strict=True)]
    solved(blocks, chain(2), strength=1e-10, may_be_open=True)
    assert x[1].value == pytest.approx(truth, rel=1e-3)


@pytest.mark.parametrize("start", [1e3, 1e12, 1e25])
@pytest.mark.parametrize("seed", range(3))
def test_counts_in_mixed_units_recover_from_a_start_that_overflows(solved, seed, start):
    rng, units = np.random.default_rng(seed), np.logspace(-4, 4, 5)
    data = [(rng.uniform(0, 1, (20, 5)), rng.poisson(3, 20)) for _ in range(3)]

    def blocks(units):
        for features, counts in data:
            x = cp.Variable(5, nonneg=True)
            yield Block(x, cp.sum(cp.exp(features * units @ x)) - counts @ (features * units @ x))

    edges = [(i, i + 1, units**2) for i in range(2)]
    far_out = list(blocks(units))
    for block in far_out:
        block.variable.value = start * (units < 1)
    optimum = solve_tightly(single_problem(list(blocks(np.ones(5))), chain(3)))
    assert solved(far_out, edges).value == pytest.approx(optimum, rel=1e-6)
