"""Plans over periods: portfolios, power dispatch, and plans whose constraints strain the edges."""

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from benchmarks.accuracy.chance import log_uniform, pick
from benchmarks.accuracy.families.family import Datum, Family, Terms


def portfolio(rng: Generator, nodes: int, assets: int) -> Family:
    wealth, unit = pick(rng, 1, 1, 1, 100, 1e6), pick(rng, 1, 1, 100, 1e4)
    level = pick(rng, 5e-4, 5e-2)  # Daily or yearly returns.
    volatility = level**0.5 * rng.uniform(0.3, 1, assets)
    loadings = rng.normal(size=(assets, max(1, assets // 8))) * level**0.5 * 0.4
    covariance = loadings @ loadings.T + np.diag(volatility**2)
    risk = pick(rng, "form", "factor", "factor", "limit", "normlimit", "std", "none", "cvar")
    mandate = pick(rng, "long", "capped", "leverage", "neutral", "short")
    fee = pick(rng, "none", "none", "l1", "impact", "borrow")
    aversion, cap = log_uniform(rng, 0.3, 30), wealth * rng.uniform(1.3, 4) / assets
    pinned, even = rng.random() < 0.3, np.ones(assets) / assets
    scenarios = rng.multivariate_normal(np.zeros(assets), covariance, 30, method="cholesky")
    variance_limit, root = 1.3 * even @ covariance @ even * wealth**2, np.linalg.cholesky(covariance).T

    def mandate_terms(x: cp.Expression) -> Terms:
        if mandate == "short":
            shorts = cp.Variable(assets, nonneg=True)
            return 0.1 * level * cp.sum(shorts), [x >= -shorts, cp.sum(shorts) <= 0.3 * wealth]
        return 0, {
            "long": [x >= 0],
            "capped": [x >= 0, x <= cap],
            "leverage": [cp.norm1(x) <= 1.6 * wealth],
            "neutral": [cp.abs(x) <= cap],
        }[mandate]

    def risk_terms(x: cp.Expression) -> Terms:
        if risk == "factor":
            variance = cp.sum_squares(loadings.T @ x) + cp.sum_squares(cp.multiply(volatility, x))
            return aversion / wealth * variance, []
        if risk == "cvar":
            threshold = cp.Variable()
            return level**0.5 * (threshold + cp.sum(cp.pos(-scenarios @ x - threshold)) / 3), []
        return {
            "form": lambda: (aversion / wealth * cp.quad_form(x, covariance), []),
            "limit": lambda: (0, [cp.quad_form(x, covariance) <= variance_limit]),
            "normlimit": lambda: (0, [cp.norm(root @ x) <= variance_limit**0.5]),
            "std": lambda: (aversion * level**0.5 / 3 * cp.norm(root @ x), []),
            "none": lambda: (0, []),
        }[risk]()

    def node(index: int, x: cp.Expression, returns: Datum) -> Terms:
        if pinned and index == 0 and mandate != "neutral":
            return 0, [x == wealth * even]
        (borrowing, rules), (risk_cost, limits) = mandate_terms(x), risk_terms(x)
        fees = {
            "none": lambda: 0,
            "l1": lambda: cp.norm1(x - wealth * even),
            "borrow": lambda: cp.sum(cp.neg(x)),
            "impact": lambda: cp.sum(cp.power(cp.abs(x), 1.5)) / wealth**0.5,
        }[fee]()
        budget = cp.sum(x) == (0 if mandate == "neutral" else wealth)
        return unit * (-returns @ x + borrowing + risk_cost + 0.2 * level * fees), [budget, *rules, *limits]

    return Family(
        name=f"portfolio({risk},{mandate},{fee},wealth={wealth:g},unit={unit:g},r={level},pinned={pinned})",
        nodes=nodes,
        shape=(assets,),
        data=[level * rng.normal(1, 1, assets) for _ in range(nodes)],
        change=lambda returns, amount: returns + amount * level * rng.normal(size=assets),
        node=node,
        cost_unit=unit * level * wealth,
        entry_unit=wealth / assets,
        inner_unit=wealth / assets,
        strength_unit=unit * level / wealth,
        unique=risk in ("form", "factor"),
    )


def dispatch(rng: Generator, nodes: int, plants: int) -> Family:
    power, kind = pick(rng, 1, 500, 1e5), pick(rng, "linear", "quadratic", "piecewise", "cubic")
    capacity = power * log_uniform(rng, 0.05, 1, plants)
    price = log_uniform(rng, 5, 200, plants) * pick(rng, 1, 1e-3)
    may_shed, total = rng.random() < 0.5, capacity.sum()

    def node(index: int, x: cp.Expression, demand: Datum) -> Terms:
        surcharge = {
            "linear": lambda: 0,
            "quadratic": lambda: (price / capacity) @ cp.square(x),
            "piecewise": lambda: price @ cp.pos(x - 0.7 * capacity),
            "cubic": lambda: (price * capacity) @ cp.power(x / capacity, 3),
        }[kind]()
        cost, supply = price @ x + surcharge, cp.sum(x)
        if may_shed:
            shed = cp.Variable(nonneg=True)
            cost, supply = cost + 100 * price.max() * shed, supply + shed
        return cost, [supply == cp.sum(demand), x >= 0, x <= capacity]

    def change(demand: np.ndarray, amount: float) -> np.ndarray:
        return (demand * np.exp(amount * rng.normal())).clip(0.01 * total, 0.98 * total)

    return Family(
        name=f"dispatch({kind},power={power:g},shed={may_shed})",
        nodes=nodes,
        shape=(plants,),
        data=[total * rng.uniform(0.2, 0.9, 1) for _ in range(nodes)],
        change=change,
        node=node,
        cost_unit=price @ capacity,
        entry_unit=capacity,
        inner_unit=1 if kind == "cubic" else power,
        strength_unit=price.mean() / power,
        unique=kind in ("quadratic", "cubic"),
    )


def strained(rng: Generator, nodes: int, assets: int) -> Family:
    """Constraints hold neighbours apart, so the edges pull 1e2 to 1e7 times harder than the costs."""
    assets = min(max(assets, 3), 20)
    cause = pick(rng, "inflow", "inflow", "pinned", "bounds")
    wealth, level = pick(rng, 1, 1e3, 1e6, 1e6), pick(rng, 5e-4, 5e-2)
    long_only, fee = rng.random() < 0.7, pick(rng, 0, 0, 0.2)
    curvature = level / wealth * log_uniform(rng, 0.3, 30) * rng.uniform(0.5, 2, assets)
    holding, spread = wealth / assets, pick(rng, 0.01, 0.1)
    growth = 1 + spread * np.cumsum(rng.uniform(0.5, 1.5, nodes))
    overload = log_uniform(rng, 1e2, 1e7)

    def node(index: int, x: cp.Expression, returns: Datum) -> Terms:
        cost = curvature @ cp.square(x) - returns @ x
        if fee:
            cost += fee * level * cp.norm1(x - holding)
        if cause == "inflow":
            constraints = [cp.sum(x) == wealth * growth[index]]
        elif cause == "pinned":
            constraints = [x[0] == holding * growth[index]]
        else:
            apart = x[0] >= holding * (1 + spread) if index % 2 else x[0] <= holding
            constraints = [apart, cp.sum(x) == wealth]
        return cost, [*constraints, x >= 0] if long_only else constraints

    return Family(
        name=f"strained({cause},wealth={wealth:g},long={long_only},fee={fee},overload={overload:.0e})",
        nodes=nodes,
        shape=(assets,),
        data=[level * rng.normal(1, 1, assets) for _ in range(nodes)],
        change=lambda returns, amount: returns + amount * level * rng.normal(size=assets),
        node=node,
        cost_unit=level * wealth,
        entry_unit=holding,
        inner_unit=holding,
        unique=True,
        strength=overload * level / (spread * holding),
    )
