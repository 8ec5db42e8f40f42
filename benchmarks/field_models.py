"""Models as people write them in plain CVXPY. They stand for the many that nobody tuned for.

Each builder takes a random generator and gives a `cp.Problem`. Those in `SMOOTHED` also take the
function that writes their quadratic graph term: `plain`, or `cvxlap.penalty`. Those in `LINKED` tie
their nodes together in some other way.
"""

from collections.abc import Callable, Iterable, Iterator

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.random import Generator
from scipy.spatial import KDTree

Nodes = cp.Expression | list[cp.Variable]
Smooth = Callable[[Nodes, sp.csr_array, float], cp.Expression]
Part = tuple[cp.Variable, cp.Expression, list[cp.Constraint]]


def chain(nodes: int) -> sp.csr_array:
    return sp.eye_array(nodes, k=1, format="csr")


def grid(side: int) -> sp.csr_array:
    return sp.csr_array(sp.kronsum(chain(side), chain(side)))


def nearest(points: np.ndarray, k: int) -> sp.csr_array:
    near = KDTree(points).query(points, k + 1)[1][:, 1:]
    ends = np.repeat(np.arange(len(points)), k), near.ravel()
    one_way = sp.csr_array((np.ones(near.size), ends), (len(points),) * 2)
    return sp.csr_array(sp.triu(one_way.maximum(one_way.T), 1))


def differences(x: Nodes, adjacency: sp.csr_array) -> cp.Expression:
    rows = cp.vstack([cp.vec(each, order="F") for each in x]) if isinstance(x, list) else x
    first, second = adjacency.nonzero()
    return rows[first] - rows[second]


def plain(x: Nodes, adjacency: sp.csr_array, strength: float) -> cp.Expression:
    return strength / 2 * cp.sum_squares(differences(x, adjacency))


def minimize(objective: cp.Expression, constraints: Iterable[cp.Constraint] = ()) -> cp.Problem:
    return cp.Problem(cp.Minimize(objective), list(constraints))


def joined(parts: Iterable[Part], coupling: Callable[[Nodes], cp.Expression]) -> cp.Problem:
    """`parts` has one (variable, objective, constraints) a node."""
    variables, objectives, constraints = zip(*parts, strict=True)
    return minimize(cp.sum(list(objectives)) + coupling(list(variables)), sum(constraints, []))


def samples(
    rng: Generator, side: int, features: int, each: int
) -> tuple[cp.Variable, cp.Expression, np.ndarray]:
    """A linear model for each grid node: the variable, its scores and the true scores."""
    node = np.sort(rng.integers(side**2, size=side**2 * each))
    row, column = np.divmod(np.arange(side**2), side)
    true = np.c_[np.sin(3 * row / side), np.cos(4 * column / side)] @ rng.normal(size=(2, features))
    data, x = rng.normal(size=(len(node), features)), cp.Variable((side**2, features))
    return x, cp.sum(cp.multiply(data, x[node]), axis=1), np.sum(data * true[node], axis=1)


def market(rng: Generator, assets: int, factors: int, periods: int) -> tuple[np.ndarray, ...]:
    """Factor loadings, specific volatilities, and a forecast for each period."""
    forecasts = rng.normal(0.03, 0.05, assets) + rng.normal(0, 0.02, (periods, assets))
    return rng.normal(0, 0.15 / factors**0.5, (assets, factors)), rng.uniform(0.1, 0.3, assets), forecasts


def volatility(x: cp.Variable, loadings: np.ndarray, specific: np.ndarray) -> cp.Expression:
    return cp.norm(cp.hstack([loadings.T @ x, cp.multiply(specific, x)]))


def precisions(rng: Generator, periods: int, dim: int) -> Iterator[Part]:
    root = np.eye(dim) + 0.4 * rng.normal(size=(dim, dim)) * (rng.random((dim, dim)) < 0.06)
    for _ in range(periods):
        data, x = rng.normal(size=(30, dim)) @ root, cp.Variable((dim, dim), symmetric=True)
        sparsity = 0.1 * cp.sum(cp.abs(cp.multiply(1 - np.eye(dim), x)))
        yield x, cp.trace(data.T @ data / 30 @ x) - cp.log_det(x) + sparsity, []


def storage(rng: Generator, units: int) -> Iterator[Part]:
    for _ in range(units):
        x, price = cp.Variable(96), 1 + np.sin(np.arange(96) / 15) + 0.3 * rng.normal(size=96)
        charge = 2 + cp.cumsum(x) / 4
        limits = [charge >= 0, charge <= rng.uniform(3, 6), cp.abs(x) <= 1, cp.sum(x) == 0]
        yield x, price @ x + 0.05 * cp.norm1(x), limits


# Nodes tied by the quadratic graph term


def graphical_lasso(rng: Generator, smooth: Smooth) -> cp.Problem:
    return joined(precisions(rng, 60, 25), lambda x: smooth(x, chain(60), 2.0))


def group_lasso(rng: Generator, smooth: Smooth, side: int = 45) -> cp.Problem:
    x, score, true = samples(rng, side, 12, 15)
    groups = sum(cp.sum(cp.norm(x[:, k : k + 3], axis=1)) for k in range(0, 12, 3))
    loss = cp.sum_squares(score - true - rng.normal(size=len(true))) / 2
    return minimize(loss + 4 * groups + smooth(x, grid(side), 5.0))


def mean_deviation(rng: Generator, smooth: Smooth) -> cp.Problem:
    loadings, specific, forecasts = market(rng, 500, 25, 24)
    parts = []
    for forecast in forecasts:
        x = cp.Variable(500)
        parts.append((x, 2 * volatility(x, loadings, specific) - forecast @ x, [cp.sum(x) == 1, x >= -0.01]))
    return joined(parts, lambda x: smooth(x, chain(24), 2.0))


def two_limits(rng: Generator, smooth: Smooth) -> cp.Problem:
    loadings, specific, forecasts = market(rng, 500, 25, 24)
    parts = []
    for forecast in forecasts:
        x = cp.Variable(500)
        limits = [cp.sum(x) == 1, cp.norm1(x) <= 2, volatility(x, loadings, specific) <= 0.04]
        parts.append((x, -forecast @ x, limits))
    return joined(parts, lambda x: smooth(x, chain(24), 2.0))


def worst_case_risk(rng: Generator, smooth: Smooth) -> cp.Problem:
    loadings, specific, forecasts = market(rng, 500, 25, 24)
    parts = []
    for forecast in forecasts:
        x = cp.Variable(500)
        calm = cp.sum_squares(loadings.T @ x) + cp.sum_squares(cp.multiply(specific, x))
        stressed = cp.sum_squares(cp.multiply(specific[::-1], x))
        parts.append((x, 10 * cp.maximum(calm, stressed) - forecast @ x, [cp.sum(x) == 1]))
    return joined(parts, lambda x: smooth(x, chain(24), 2.0))


def cvar(rng: Generator, smooth: Smooth) -> cp.Problem:
    loadings, specific, forecasts = market(rng, 100, 8, 16)
    parts = []
    for forecast in forecasts:
        returns = forecast + rng.standard_t(5, (600, 8)) @ loadings.T + specific * rng.normal(size=(600, 100))
        x, level = cp.Variable(100, nonneg=True), cp.Variable()
        parts.append((x, level + cp.sum(cp.pos(-returns @ x - level)) / 30, [cp.sum(x) == 1, x <= 0.1]))
    return joined(parts, lambda x: smooth(x, chain(16), 1.0))


def matrix_completion(rng: Generator, smooth: Smooth) -> cp.Problem:
    true, parts = rng.normal(size=(14, 2)) @ rng.normal(size=(2, 10)), []
    for _ in range(100):
        x, seen = cp.Variable((14, 10)), rng.random((14, 10)) < 0.4
        miss = cp.multiply(seen, x - true - rng.normal(size=(14, 10)))
        parts.append((x, cp.sum_squares(miss) + 2 * cp.normNuc(x), []))
    return joined(parts, lambda x: smooth(x, grid(10), 1.0))


def correlations(rng: Generator, smooth: Smooth) -> cp.Problem:
    parts = []
    for _ in range(60):
        x, rough = cp.Variable((30, 30), PSD=True), rng.uniform(-0.5, 1, (30, 30))
        parts.append((x, cp.sum_squares(x - (rough + rough.T) / 2), [cp.diag(x) == 1]))
    return joined(parts, lambda x: smooth(x, chain(60), 3.0))


def sparse_logistic(rng: Generator, smooth: Smooth) -> cp.Problem:
    true, parts = rng.normal(size=1000), []
    for _ in range(8):
        words, x = sp.random_array((800, 1000), density=0.01, rng=rng).tocsr(), cp.Variable(1000)
        label = (words @ true + rng.logistic(size=800) > 0) * 1.0
        loss = cp.sum(cp.logistic(words @ x)) - label @ (words @ x)
        parts.append((x, loss + 0.1 * cp.norm1(x) + 0.01 * cp.sum_squares(x), []))
    return joined(parts, lambda x: smooth(x, chain(8), 1.0))


def wide_multinomial(rng: Generator, smooth: Smooth) -> cp.Problem:
    true, parts = rng.normal(size=(50, 8)) / 3, []
    for _ in range(6):
        data, x = rng.normal(size=(200, 50)), cp.Variable((50, 8))
        label = np.eye(8)[np.argmax(data @ true + rng.gumbel(size=(200, 8)), axis=1)]
        loss = cp.sum(cp.log_sum_exp(data @ x, axis=1)) - cp.sum(cp.multiply(label, data @ x))
        parts.append((x, loss + 0.05 * cp.sum_squares(x), []))
    return joined(parts, lambda x: smooth(x, chain(6), 3.0))


def svm(rng: Generator, smooth: Smooth, side: int = 35) -> cp.Problem:
    x, score, true = samples(rng, side, 10, 25)
    margin = cp.multiply(np.sign(true + rng.normal(size=len(true))), score)
    return minimize(cp.sum(cp.pos(1 - margin)) + 0.05 * cp.sum_squares(x) + smooth(x, grid(side), 5.0))


def inpainting(rng: Generator, smooth: Smooth) -> cp.Problem:
    row, column = np.divmod(np.arange(300**2), 300)
    x, seen = cp.Variable(300**2), np.flatnonzero(rng.random(300**2) < 0.3)
    image = (np.sin(row / 20) * np.cos(column / 30) > 0) + 0.1 * rng.standard_t(2, x.size)
    loss = cp.sum(cp.huber(x[seen] - image[seen], 0.2))
    return minimize(loss + smooth(x, grid(300), 2.0), [x >= 0, x <= 1])


def batteries(rng: Generator, smooth: Smooth) -> cp.Problem:
    return joined(list(storage(rng, 300)), lambda x: smooth(x, nearest(rng.random((300, 2)), 4), 0.2))


# Nodes tied in other ways


def trading_costs(rng: Generator) -> cp.Problem:
    """Half the spread and a 3/2-power impact on every trade, from equal weights."""
    loadings, specific, forecasts = market(rng, 500, 25, 20)
    spread, impact = rng.uniform(0.002, 0.01, 500), rng.uniform(0.02, 0.1, 500)
    cost, constraints, before = 0, [], np.full(500, 1 / 500)
    for forecast in forecasts:
        x = cp.Variable(500)
        risk = cp.sum_squares(loadings.T @ x) + cp.sum_squares(cp.multiply(specific, x))
        cost += 10 * risk - forecast @ x + spread @ cp.abs(x - before) + impact @ cp.abs(x - before) ** 1.5
        constraints.append(cp.sum(x) == 1)
        before = x
    return minimize(cost, constraints)


def turnover_limit(rng: Generator) -> cp.Problem:
    """Time runs along the columns."""
    loadings, specific, forecasts = market(rng, 800, 40, 24)
    x = cp.Variable((800, 24))
    risk = cp.sum_squares(loadings.T @ x) + cp.sum_squares(cp.multiply(specific[:, None], x))
    limits = [cp.sum(x, axis=0) == 1, x >= -0.01, cp.sum(cp.abs(cp.diff(x, axis=1)), axis=0) <= 0.5]
    return minimize(10 * risk - cp.sum(cp.multiply(forecasts.T, x)), limits)


def network_lasso(rng: Generator, nodes: int = 4000) -> cp.Problem:
    places, node = rng.random((nodes, 2)), np.repeat(np.arange(nodes), 5)
    true, data = rng.normal(size=(4, 10))[(places > 0.5) @ [1, 2]], rng.normal(size=(len(node), 10))
    x, y = cp.Variable((nodes, 10)), np.sum(data * true[node], axis=1) + rng.normal(size=len(node))
    loss = cp.sum_squares(cp.sum(cp.multiply(data, x[node]), axis=1) - y) / 2 + 0.05 * cp.sum_squares(x)
    return minimize(loss + 2 * cp.sum(cp.norm(differences(x, nearest(places, 5)), axis=1)))


def fused_graphical_lasso(rng: Generator) -> cp.Problem:
    return joined(precisions(rng, 40, 25), lambda x: 0.2 * cp.sum(cp.abs(differences(x, chain(40)))))


def total_variation(rng: Generator) -> cp.Problem:
    row, column = np.indices((256, 256))
    noisy = (np.sin(row / 20) * np.cos(column / 30) > 0) + 0.3 * rng.normal(size=(256, 256))
    x = cp.Variable((256, 256))
    return minimize(cp.sum_squares(x - noisy) / 2 + 0.3 * cp.tv(x))


def trend_filter(rng: Generator) -> cp.Problem:
    """Regression coefficients that are piecewise linear in time."""
    x, parts = cp.Variable((400, 25)), []
    slopes = rng.normal(size=(2, 25))
    for t in range(400):
        data, true = rng.normal(size=(30, 25)), slopes[0] + slopes[1] * abs(t - 150) / 200
        parts.append(cp.sum_squares(data @ x[t] - data @ true - rng.normal(size=30)) / 2)
    return minimize(cp.sum(parts) + 100 * cp.sum(cp.abs(cp.diff(x, 2, axis=0))))


def shared_coefficients(rng: Generator) -> cp.Problem:
    """Eight coefficients vary over the map, and five are the same everywhere."""
    x, score, true = samples(rng, 40, 8, 20)
    common, data = cp.Variable(5), rng.normal(size=(len(true), 5))
    label = (true + data @ rng.normal(size=5) + rng.logistic(size=len(true)) > 0) * 1.0
    score = score + data @ common
    loss = cp.sum(cp.logistic(score)) - label @ score + 0.05 * cp.sum_squares(x)
    return minimize(loss + plain(x, grid(40), 5.0))


def shared_budget(rng: Generator) -> cp.Problem:
    """Batteries behind one grid connection."""
    x, costs, limits = zip(*storage(rng, 300), strict=True)
    wear = 0.1 * cp.sum([cp.sum_squares(each) for each in x])
    return minimize(cp.sum(list(costs)) + wear, [*sum(limits, []), cp.abs(cp.sum(list(x))) <= 60])


SMOOTHED = (
    graphical_lasso, group_lasso, mean_deviation, two_limits, worst_case_risk, cvar, matrix_completion,
    correlations, sparse_logistic, wide_multinomial, svm, inpainting, batteries,
)  # fmt: skip
LINKED = (
    trading_costs, turnover_limit, network_lasso, fused_graphical_lasso, total_variation, trend_filter,
    shared_coefficients, shared_budget,
)  # fmt: skip
