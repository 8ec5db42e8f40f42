"""The medium models, in natural units."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from benchmarks.accuracy.chance import log_uniform, pick
from benchmarks.accuracy.medium.wording import Family, Wording


def _nodes(rng: Generator, most: int) -> int:
    return int(log_uniform(rng, max(50, most / 6), most))


def _incidence(rng: Generator, n: int) -> sp.csr_array:
    """Of a chain, a grid, a tree, a tree with chords, or a star."""
    kind, later = pick(rng, "chain", "grid", "tree", "chords", "star"), np.arange(1, n)
    if kind == "grid":
        side = int(n**0.5)
        across, down = later[later % side > 0], later[later >= side]
        edges = np.r_[np.c_[across - 1, across], np.c_[down - side, down]]
    else:
        parents = {"chain": later - 1, "star": 0 * later}.get(kind, rng.integers(later))
        chords = rng.integers(n, size=(min(n, 300) * (kind == "chords"), 2))
        edges = np.r_[np.c_[parents, later], chords[chords[:, 0] != chords[:, 1]]]
    nodes = sp.eye_array(n, format="csr")
    return nodes[edges[:, 0]] - nodes[edges[:, 1]]


def _edge_cost(rng: Generator, differences: cp.Expression) -> cp.Expression:
    costs = cp.abs(differences), cp.norm(differences, 2, axis=1), cp.sum_squares(differences)
    return log_uniform(rng, 0.01, 10) * cp.sum(pick(rng, *costs))


def _on_a_graph(rng: Generator, x: cp.Expression) -> cp.Expression:
    return _edge_cost(rng, _incidence(rng, x.shape[0]) @ x)


def _regressions(rng: Generator, x: cp.Expression, samples: int) -> tuple[cp.Expression, np.ndarray]:
    """The fitted values and the targets of every node. The nodes are of four kinds."""
    n, k = x.shape
    features = sp.block_diag(list(map(sp.csr_array, rng.normal(size=(n, samples, k)))), format="csr")
    truth = rng.normal(size=k) + rng.normal(size=(4, k))[np.sort(rng.integers(4, size=n))]
    return features @ cp.vec(x, order="C"), rng.normal(features @ truth.ravel(), 0.3)


def _priced(prices: np.ndarray, amounts: cp.Expression) -> cp.Expression:
    return cp.sum(cp.multiply(prices.astype(float), amounts))


def portfolio(m: Wording, rng: Generator) -> cp.Expression:
    x = m.variable(_nodes(rng, 120), rng.integers(15, 50))
    trades = cp.abs(x[1:] - x[:-1])
    m.at_most(0, x)
    m.equal(cp.sum(x, axis=1), 1)
    m.at_most(cp.sum(trades, axis=1), rng.uniform(0.05, 0.5))
    risk = cp.sum_squares(x @ rng.normal(0, 0.1, (x.shape[1], 3))) + 0.05 * cp.sum_squares(x)
    return (
        log_uniform(rng, 0.3, 10) * risk - _priced(rng.normal(0.02, 0.05, x.shape), x) + cp.sum(trades) / 200
    )


def network_lasso(m: Wording, rng: Generator) -> cp.Expression:
    x = m.variable(_nodes(rng, 800), rng.integers(2, 7))
    fitted, y = _regressions(rng, x, x.shape[1] + 3)
    return cp.sum_squares(fitted - y) + 0.1 * cp.sum(cp.abs(x)) + _on_a_graph(rng, x)


def shared_effect(m: Wording, rng: Generator) -> cp.Expression:
    x, common = m.variable(_nodes(rng, 600), rng.integers(2, 5)), m.variable(4)
    fitted, y = _regressions(rng, x, x.shape[1] + 3)
    covariates = rng.normal(size=(len(y), 4))
    m.at_most(0, common)
    loss = cp.huber(fitted + covariates @ common - y - covariates @ rng.normal(size=4))
    return cp.sum(loss) + 0.1 * cp.sum_squares(x) + _on_a_graph(rng, x)


def inventory(m: Wording, rng: Generator) -> cp.Expression:
    """A degenerate linear program."""
    t, k, m.is_unique = _nodes(rng, 500), rng.integers(3, 10), False
    made, stock, short = m.variable(t, k), m.variable(t + 1, k), m.variable(t, k)
    for amount in (made, stock, short):
        m.at_most(0, amount)
    m.equal(stock[0], 0)
    m.equal(stock[1:], stock[:-1] + made + short - rng.integers(5, size=(t, k)))
    m.at_most(cp.sum(made, axis=1), 2 * k)
    m.at_most(stock, 6)
    penalty = log_uniform(rng, 10, 1e5) * cp.sum(short)
    return _priced(rng.integers(1, 4, (t, k)), made) + cp.sum(stock) / 2 + penalty


def allocation(m: Wording, rng: Generator) -> cp.Expression:
    n, k = _nodes(rng, 1500), rng.integers(2, 5)
    x = m.variable(n, k)
    m.at_most(0, x)
    m.at_most(cp.sum(x, axis=1), 2 * k)
    m.at_most(cp.sum(cp.multiply(rng.uniform(0.5, 2, (n, k)), x), axis=0), n * rng.uniform(0.3, 1, k))
    utility = pick(rng, cp.log(1 + x), cp.sqrt(x + 0.1), x - 0.1 * cp.square(x))
    return -_priced(rng.lognormal(size=(n, k)), utility)


def two_stage(m: Wording, rng: Generator) -> cp.Expression:
    n, k, m.is_unique = _nodes(rng, 600), rng.integers(3, 8), pick(rng, False, True)
    ordered, sold = m.variable(1, k), m.variable(n, k)
    m.at_most(0, sold)
    m.at_most(sold, rng.gamma(3, 1, (n, k)))
    m.at_most(sold, np.ones((n, 1)) @ ordered)
    m.at_most(cp.sum(ordered), 2.5 * k)
    cost = cp.sum(ordered) - _priced(rng.uniform(1.5, 4, (n, k)), sold) / n
    return cost + 0.1 * cp.sum_squares(sold) / n + 0.01 * cp.sum_squares(ordered) if m.is_unique else cost


def control(m: Wording, rng: Generator) -> cp.Expression:
    t, k = _nodes(rng, 800), rng.integers(3, 8)
    x, u = m.variable(t + 1, k), m.variable(t, 2)
    dynamics = rng.uniform(0.9, 1) * np.linalg.qr(rng.normal(size=(k, k)))[0]
    m.equal(x[0], rng.normal(0, 3, k))
    m.equal(x[1:], x[:-1] @ dynamics + u @ rng.normal(size=(2, k)) + rng.normal(0, 0.2, (t, k)))
    m.at_most(pick(rng, cp.norm(u, 2, axis=1), cp.abs(u)), 0.2)
    return cp.sum_squares(x) + 0.1 * cp.sum_squares(u) + 0.1 * cp.sum(cp.abs(u))


def isotonic(m: Wording, rng: Generator) -> cp.Expression:
    n, k = _nodes(rng, 2000), rng.integers(1, 4)
    x, y = m.variable(n, k), rng.normal(np.linspace(0, 3, n)[:, None], 1, (n, k))
    m.at_most(_incidence(rng, n) @ x, 0)
    m.equal(cp.sum(x, axis=0), 1.2 * y.sum(axis=0))
    return _priced(log_uniform(rng, 0.1, 10, (n, k)), cp.square(x - y))


def flow(m: Wording, rng: Generator) -> cp.Expression:
    arcs, m.is_unique = _incidence(rng, _nodes(rng, 800)), pick(rng, False, True)
    x = m.variable(arcs.shape[0], rng.integers(1, 4))
    feasible = rng.integers(-2, 3, x.shape)
    m.equal(arcs.T @ x, arcs.T @ feasible)
    m.at_most(cp.sum(cp.abs(x), axis=1), np.abs(feasible).sum(axis=1) + 1)
    cost = _priced(rng.integers(1, 4, x.shape), cp.abs(x))
    return cost + 0.3 * cp.sum_squares(x) if m.is_unique else cost


def classifier(m: Wording, rng: Generator) -> cp.Expression:
    x = m.variable(_nodes(rng, 300), rng.integers(2, 5))
    scores, y = _regressions(rng, x, 8)
    margins = cp.multiply(np.sign(rng.normal(y)), scores)
    m.at_most(cp.sum(cp.abs(x)), 0.4 * x.size)
    loss = pick(rng, cp.logistic(-margins), cp.pos(1 - margins))
    return cp.sum(loss) + 0.1 * cp.sum_squares(x) + _on_a_graph(rng, x)


def worst_case(m: Wording, rng: Generator) -> cp.Expression:
    x, worst = m.variable(_nodes(rng, 1000), rng.integers(2, 5)), m.variable()
    m.at_most(cp.norm(x - rng.normal(size=x.shape), pick(rng, 1, 2), axis=1), worst)
    return 0.3 * x.shape[0] * worst + 0.1 * cp.sum_squares(x) + 0.2 * _on_a_graph(rng, x)


def quantile(m: Wording, rng: Generator) -> cp.Expression:
    """A linear program with many ties."""
    n, k, m.is_unique = _nodes(rng, 2000), rng.integers(1, 3), False
    x = m.variable(n, k)
    errors = x - rng.integers(4, size=(n, k)) - np.arange(n)[:, None] // (n // 4)
    m.at_most(cp.sum(x), 2.5 * x.size)
    variation = cp.sum(cp.abs(_incidence(rng, n) @ x))
    return cp.sum(cp.abs(errors) / 2 + errors / 4) + pick(rng, 0.25, 0.5, 1) * variation


def trend(m: Wording, rng: Generator) -> cp.Expression:
    n, k = _nodes(rng, 2000), rng.integers(1, 4)
    x, y = m.variable(n, k), rng.normal(rng.normal(0, n**-0.5, (n, k)).cumsum(axis=0), 0.2)
    m.at_most(x, np.quantile(y, 0.9))
    return cp.sum_squares(x - y) + log_uniform(rng, 1, 100) * _edge_cost(rng, cp.diff(x, 2, axis=0))


def dispatch(m: Wording, rng: Generator) -> cp.Expression:
    """With ramps, a cap on emissions, and shedding that is too dear to be used."""
    t, k = _nodes(rng, 400), rng.integers(5, 20)
    power, shed, emissions = m.variable(t, k), m.variable(t), rng.random(k)
    demand = k * rng.normal(0.5 + 0.2 * np.sin(np.arange(t) / 4), 0.01)
    m.at_most(0, power)
    m.at_most(power, 1)
    m.at_most(0, shed)
    m.equal(cp.sum(power, axis=1) + shed, demand)
    m.at_most(cp.abs(power[1:] - power[:-1]), 0.12)
    m.at_most(cp.sum(power @ emissions), emissions.mean() * demand.sum())
    fuel = cp.sum(power @ (2 - emissions + rng.random(k))) + 0.3 * cp.sum_squares(power)
    return fuel + log_uniform(rng, 1e2, 1e7) * cp.sum(shed)


def entropy(m: Wording, rng: Generator) -> cp.Expression:
    n, k = _nodes(rng, 500), rng.integers(3, 8)
    x = m.variable(n, k)
    m.equal(cp.sum(x, axis=1), 1)
    m.equal(cp.sum(x, axis=0), n * rng.dirichlet(np.full(k, 5)))
    return _priced(rng.random((n, k)), x) - 0.3 * cp.sum(cp.entr(x)) + 0.1 * _on_a_graph(rng, x)


FAMILIES: list[Family] = [
    *(portfolio, network_lasso, shared_effect, inventory, allocation, two_stage, control, isotonic),
    *(flow, classifier, worst_case, quantile, trend, dispatch, entropy),
]
