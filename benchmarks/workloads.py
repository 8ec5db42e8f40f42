"""The benchmarks' data, with no solver.

Each workload has an `objective` and a `violation` in plain NumPy, so an answer can be judged without
trusting the code that produced it.
"""

from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import scipy.sparse as sp
from scipy.spatial import KDTree
from scipy.special import expit


class Workload(Protocol):
    """A model's data, which can judge an answer. Where it has several objectives, each must be accurate."""

    def objective(self, answer: np.ndarray, /) -> float | np.ndarray: ...
    def violation(self, answer: np.ndarray, /) -> float: ...


def chain_laplacian(nodes: int) -> sp.csr_array:
    steps = sp.eye_array(nodes - 1, nodes, k=1) - sp.eye_array(nodes - 1, nodes)
    return sp.csr_array(steps.T @ steps)


def grid_laplacian(side: int) -> sp.csr_array:
    """Laplacian of a side x side grid with unit weights, nodes numbered row by row."""
    return sp.csr_array(sp.kronsum(chain_laplacian(side), chain_laplacian(side)))


def edges(laplacian: sp.csr_array) -> np.ndarray:
    """The (u, v) pairs of a graph with unit weights."""
    return np.column_stack(sp.triu(laplacian, k=1).nonzero())


def energy(laplacian: sp.csr_array, x: np.ndarray) -> float:
    """(1/2) x'Lx, where x[i] is node i's value."""
    rows = x.reshape(len(x), -1)
    return 0.5 * float(np.sum(rows * (laplacian @ rows)))


def _worst(*excesses: np.ndarray) -> float:
    return float(np.max([np.max(excess, initial=0) for excess in excesses]))


@dataclass(frozen=True)
class Portfolio:
    """Weights x[t] sum to one; the plan starts from cash and x[-1] is all cash (the last asset).

    `returns`, `loadings` and `specific_variance` have a leading axis, one entry for each period but
    the last. The limits apply to the risky assets.
    """

    returns: np.ndarray
    loadings: np.ndarray
    specific_variance: np.ndarray
    short_cost: np.ndarray
    trade_cost: np.ndarray
    risk_aversion: float = 10.0
    position_limit: float = np.inf
    leverage_limit: float = np.inf
    risk_limit: float = np.inf

    @property
    def periods(self) -> int:
        return len(self.returns) + 1

    @property
    def cash(self) -> np.ndarray:
        return np.eye(1, len(self.short_cost), len(self.short_cost) - 1)[0]

    def plan(self, risky: np.ndarray) -> np.ndarray:
        """Completes the risky holdings with cash and the last period."""
        return np.vstack([np.c_[risky, 1 - risky.sum(axis=1)], self.cash])

    def variance(self, held: np.ndarray) -> np.ndarray:
        exposure = (held[:, None] @ self.loadings)[:, 0]
        return np.sum(exposure**2, axis=1) + np.sum(held**2 * self.specific_variance, axis=1)

    def objective(self, x: np.ndarray) -> float:
        held = x[:-1]
        holding = np.sum(np.maximum(-held, 0) * self.short_cost - held * self.returns)
        trading = 0.5 * np.sum(np.diff(np.vstack([self.cash, x]), axis=0) ** 2 @ self.trade_cost)
        return float(self.risk_aversion * self.variance(held).sum() + holding + trading)

    def violation(self, x: np.ndarray) -> float:
        sizes = np.abs(x[:-1, :-1])
        return _worst(
            np.abs(x.sum(axis=1) - 1),
            np.abs(x[-1] - self.cash),
            sizes - self.position_limit,
            sizes.sum(axis=1) - self.leverage_limit,
            np.sqrt(self.variance(x[:-1])) - self.risk_limit,
        )


def portfolio(
    assets: int = 1000,
    periods: int = 30,
    factors: int = 50,
    cost: float = 1.0,
    seed: int = 0,
    varying: bool = False,
    revised: bool = False,
    **fields: float,
) -> Portfolio:
    """`varying` makes the data differ by period, and `revised` moves each return by about 1%."""
    rng = np.random.default_rng(seed)
    risky = assets - 1
    returns = np.r_[rng.normal(0.03, 0.05, risky), 0]
    loadings = np.r_[rng.normal(0, 0.15 / factors**0.5, (risky, factors)), np.zeros((1, factors))]
    specific_variance = np.r_[rng.uniform(0.1, 0.3, risky) ** 2, 0]
    short_cost = np.r_[rng.uniform(0.005, 0.03, risky), 0]
    trade_cost = cost * np.r_[rng.uniform(0.05, 0.5, risky), 0]

    def by_period(array: np.ndarray) -> np.ndarray:
        shape = (periods - 1, *array.shape)
        return array * rng.lognormal(0, 0.2, shape) if varying else np.broadcast_to(array, shape)

    market = map(by_period, (returns, loadings, specific_variance))
    data = Portfolio(*market, short_cost, trade_cost, **fields)
    return replace(data, returns=data.returns * rng.normal(1, 0.01, assets)) if revised else data


@dataclass(frozen=True)
class Backtest:
    """One portfolio, planned again for each forecast of the returns."""

    markets: list[Portfolio]

    def objective(self, plans: np.ndarray) -> float:
        return sum(market.objective(plan) for market, plan in zip(self.markets, plans, strict=True))

    def violation(self, plans: np.ndarray) -> float:
        return max(market.violation(plan) for market, plan in zip(self.markets, plans, strict=True))


def backtest(solves: int = 200, seed: int = 0) -> Backtest:
    """12 assets and 5 periods. Each forecast is drawn afresh, and owes nothing to the last."""
    market = portfolio(assets=12, periods=5, factors=3)
    forecasts = np.random.default_rng(seed).normal(0.03, 0.05, (solves, 12)) * (1 - market.cash)
    return Backtest([replace(market, returns=np.tile(each, (4, 1))) for each in forecasts])


@dataclass(frozen=True)
class Covariance:
    """One inverse covariance per grid node, from fewer samples than dimensions."""

    empirical: np.ndarray
    true_precision: np.ndarray
    laplacian: sp.csr_array
    strength: float
    kappa: float = 0.08

    @property
    def shifted(self) -> np.ndarray:
        return self.empirical + self.kappa * np.eye(self.empirical.shape[1])

    def objective(self, theta: np.ndarray) -> float:
        linear = np.sum(self.shifted * theta)
        log_det = np.log(np.linalg.eigvalsh(theta)).sum()
        return float(linear - log_det + self.strength * energy(self.laplacian, theta))

    def violation(self, theta: np.ndarray) -> float:
        return _worst(np.abs(theta - theta.mT), -np.linalg.eigvalsh(theta))


def covariance(
    side: int = 15, dim: int = 30, samples: int = 20, strength: float = 0.053, seed: int = 0
) -> Covariance:
    rng = np.random.default_rng(seed)
    roots = rng.normal(size=(4, dim, dim))
    corners = roots @ roots.transpose(0, 2, 1) / dim + 0.1 * np.eye(dim)
    ramp = np.linspace(0, 1, side)
    ends = np.c_[1 - ramp, ramp]
    true = np.tensordot(np.kron(ends, ends), corners, 1)
    draws = rng.normal(size=(side**2, samples, dim)) @ np.linalg.cholesky(true).transpose(0, 2, 1)
    empirical = draws.transpose(0, 2, 1) @ draws / samples
    return Covariance(empirical, np.linalg.inv(true), grid_laplacian(side), strength)


@dataclass(frozen=True)
class Regression:
    """One linear model per grid node; sample k belongs to node[k], and counts differ by node."""

    loss: str
    features: np.ndarray
    target: np.ndarray
    node: np.ndarray
    laplacian: sp.csr_array
    strength: float = 5.0

    @property
    def shape(self) -> tuple[int, int]:
        return self.laplacian.shape[0], self.features.shape[1]

    def design(self) -> sp.csr_array:
        """Maps all the coefficients, row by row, to the samples' scores."""
        nodes, width = self.shape
        columns = self.node[:, None] * width + np.arange(width)
        starts = np.arange(0, columns.size + 1, width)
        return sp.csr_array((self.features.ravel(), columns.ravel(), starts), (len(columns), nodes * width))

    def grams(self) -> np.ndarray:
        """Each node's A'A."""
        return (self.design().T @ self.features).reshape(*self.shape, -1)

    def objective(self, theta: np.ndarray) -> float:
        score = np.sum(self.features * theta[self.node], axis=1)
        if self.loss == "logistic":
            local = np.sum(np.logaddexp(0, score) - self.target * score) + 0.05 * np.sum(theta**2)
        else:
            local = 0.5 * np.sum((score - self.target) ** 2) + (self.loss == "lasso") * np.abs(theta).sum()
        return float(local + self.strength * energy(self.laplacian, theta))

    def violation(self, theta: np.ndarray) -> float:
        return _worst(-theta, np.abs(theta.sum(axis=1) - 1)) if self.loss == "simplex" else 0.0


def regression(
    loss: str, side: int = 100, seed: int = 0, features: int = 10, samples: int = 20, even: bool = False
) -> Regression:
    """`loss` is "lasso", "logistic" or "simplex". A node has `samples` on average or, if `even`, exactly."""
    rng = np.random.default_rng(seed)
    nodes, count = side**2, samples * side**2
    row, column = np.divmod(np.arange(nodes), side)
    modes = rng.normal(size=(3, features))
    true = np.outer(np.sin(3 * row / side), modes[0]) + np.outer(np.cos(4 * column / side), modes[1])
    true[:, round(0.7 * features) :] = 0
    if loss == "simplex":
        true = np.abs(true) / np.abs(true).sum(axis=1, keepdims=True)
    node = np.arange(nodes).repeat(samples) if even else np.sort(rng.integers(nodes, size=count))
    design = rng.normal(size=(count, features))
    score = np.sum(design * true[node], axis=1)
    if loss == "logistic":
        target = (rng.random(count) < expit(score)).astype(float)
    else:
        target = score + rng.normal(size=count)
    return Regression(loss, design, target, node, grid_laplacian(side))


@dataclass(frozen=True)
class LinearPrograms:
    """Node i minimizes cost[i] @ x subject to usage[i] @ x <= capacity[i] and 0 <= x <= 1."""

    cost: np.ndarray
    usage: np.ndarray
    capacity: np.ndarray
    laplacian: sp.csr_array

    def objective(self, x: np.ndarray) -> float:
        return float(np.sum(self.cost * x) + energy(self.laplacian, x))

    def violation(self, x: np.ndarray) -> float:
        return _worst(np.matvec(self.usage, x) - self.capacity, -x, x - 1)


def linear_programs(side: int = 8, entries: int = 60, resources: int = 20, seed: int = 0) -> LinearPrograms:
    rng = np.random.default_rng(seed)
    usage = rng.random((side**2, resources, entries))
    cost = -rng.uniform(0.5, 1.5, (side**2, entries))
    return LinearPrograms(cost, usage, 0.3 * usage.sum(axis=2), grid_laplacian(side))


@dataclass(frozen=True)
class Smoothing:
    """Fit a stiff nonnegative curve to noisy readings along a chain."""

    readings: np.ndarray
    laplacian: sp.csr_array
    strength: float = 1e4

    def objective(self, x: np.ndarray) -> float:
        return float(0.5 * np.sum((x - self.readings) ** 2) + self.strength * energy(self.laplacian, x))

    def violation(self, x: np.ndarray) -> float:
        return _worst(-x)


def smoothing(nodes: int = 10_000, entries: int = 5, seed: int = 0) -> Smoothing:
    rng = np.random.default_rng(seed)
    waves = np.sin(np.outer(np.linspace(0, 1, nodes), rng.uniform(5, 30, entries)))
    return Smoothing(waves + rng.normal(size=waves.shape), chain_laplacian(nodes))


@dataclass(frozen=True)
class Interpolation:
    """Fill in a stiff field from readings at a few of its nodes."""

    seen: np.ndarray
    readings: np.ndarray
    laplacian: sp.csr_array
    strength: float = 100.0

    def objective(self, x: np.ndarray) -> float:
        return float(
            0.5 * np.sum((x[self.seen] - self.readings) ** 2) + self.strength * energy(self.laplacian, x)
        )

    def violation(self, x: np.ndarray) -> float:
        return 0.0


def interpolation(graph: str, nodes: int, seed: int = 0) -> Interpolation:
    """`graph` is "grid", or "neighbours" for the 8 nearest in a cube. 2% of the nodes are seen."""
    rng = np.random.default_rng(seed)
    if graph == "grid":
        side = round(nodes**0.5)
        places, laplacian = np.c_[np.divmod(np.arange(side**2), side)] / side, grid_laplacian(side)
    else:
        places = rng.random((nodes, 3))
        nearest = KDTree(places).query(places, 9)[1][:, 1:].ravel()
        joined = sp.csr_array((np.ones(len(nearest)), nearest, 8 * np.arange(nodes + 1)), (nodes, nodes))
        joined = joined.maximum(joined.T)
        laplacian = sp.csr_array(sp.diags_array(joined.sum(axis=1)) - joined)
    seen = np.flatnonzero(rng.random(len(places)) < 0.02)
    field = np.sin(6 * places[seen, 0]) * np.cos(4 * places[seen, 1])
    return Interpolation(seen, field + 0.1 * rng.normal(size=len(seen)), laplacian)
