"""More models in plain CVXPY whose blocks are tied by something besides the quadratic graph term.

Each builder takes a random generator and gives a `cp.Problem`, as those in `LINKED` do.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from benchmarks.field_models import differences, grid, market, minimize, nearest, samples
from benchmarks.gallery_models import incidence


def inventory(rng: Generator) -> cp.Problem:
    """Logistics: stock carries over, and orders and shipments change it. A column is a week."""
    sites, weeks = 400, 52
    two_way = incidence(nearest(rng.random((sites, 2)), 3))
    lanes = sp.hstack([two_way, -two_way], format="csr")
    freight, price = rng.uniform(0.05, 0.3, lanes.shape[1]), rng.uniform(1, 2, sites)
    usual, phase = rng.uniform(0.5, 1.5, sites), rng.normal(size=sites)
    stock = cp.Variable((sites, weeks + 1))
    order, ship = cp.Variable((sites, weeks), nonneg=True), cp.Variable((len(freight), weeks), nonneg=True)
    cost, constraints = 0, [stock[:, 0] == usual, stock[:, -1] >= usual]
    for t in range(weeks):
        demand = usual * (1 + 0.6 * np.sin(t / 8 + phase)) * rng.lognormal(0, 0.3, sites)
        cost += price @ order[:, t] + 0.2 * cp.sum_squares(order[:, t]) + freight @ ship[:, t]
        cost += cp.sum(0.05 * cp.pos(stock[:, t + 1]) + 2 * cp.neg(stock[:, t + 1]))
        constraints += [
            stock[:, t + 1] == 0.98 * stock[:, t] + order[:, t] + lanes @ ship[:, t] - demand,
            stock[:, t + 1] <= 3 * usual,
            cp.sum(order[:, t]) <= 1.2 * usual.sum(),
            ship[:, t] <= 0.5,
        ]
    return minimize(cost, constraints)


def dispatch(rng: Generator) -> cp.Problem:
    """Power: a DC power flow for each half hour, with generators that can only ramp so fast."""
    side, units = 12, 60
    lines = incidence(grid(side))
    reactance, sites = rng.uniform(0.5, 1.5, lines.shape[1]), rng.choice(side**2, units, replace=False)
    placed = sp.eye_array(side**2, format="csc")[:, sites]
    price, slope, capacity = rng.uniform(1, 4, units), rng.uniform(0.05, 0.3, units), rng.uniform(2, 6, units)
    usual, outputs, cost, constraints = rng.uniform(0.5, 1.5, side**2), [], 0, []
    for t in range(72):
        load = usual * (1 + 0.35 * np.sin(np.pi * t / 24) + rng.normal(0, 0.05, side**2))
        output, angle, shed = cp.Variable(units), cp.Variable(side**2), cp.Variable(side**2, nonneg=True)
        flow = cp.multiply(1 / reactance, lines.T @ angle)
        cost += price @ output + slope @ cp.square(output) + 20 * cp.sum(shed)
        constraints += [placed @ output + shed - load == lines @ flow, angle[0] == 0, cp.abs(flow) <= 1.5]
        constraints += [output >= 0, output <= capacity, shed <= load]
        if outputs:
            constraints.append(cp.abs(output - outputs[-1]) <= 0.04 * capacity)
        outputs.append(output)
    return minimize(cost, constraints)


def claim_rates(rng: Generator) -> cp.Problem:
    """Insurance: a Poisson regression in each row, for a district. Huber costs allow sharp borders."""
    x, score, true = samples(rng, 36, 6, 20)
    exposure = rng.uniform(0.5, 3, len(true))
    claims = rng.poisson(exposure * np.exp(true / 4))
    loss = exposure @ cp.exp(score) - claims @ score
    return minimize(loss + 10 * cp.sum(cp.huber(differences(x, grid(36)), 0.05)))


def factories(rng: Generator) -> cp.Problem:
    """Operations: plants with their own machines and markets, which draw on twelve common supplies."""
    plants, products, profit, used, constraints = 80, 600, 0, 0, []
    for _ in range(plants):
        x, hours = cp.Variable(products, nonneg=True), rng.uniform(0, 1, (15, products))
        inputs = rng.exponential(1, (12, products)) * (rng.random((12, products)) < 0.4)
        profit += rng.uniform(1, 3, products) @ cp.sqrt(x) - rng.uniform(0.2, 0.6, products) @ x
        used += inputs @ x
        constraints.append(hours @ x <= products * rng.uniform(0.4, 0.8, 15))
    supply = plants * products * rng.uniform(0.25, 0.5, 12)
    return cp.Problem(cp.Maximize(profit), [*constraints, used <= supply])


def capacity_planning(rng: Generator) -> cp.Problem:
    """Stochastic programming: depots are sized once, and then serve the demand of each scenario."""
    depots, towns, scenarios = 25, 80, 200
    distance = np.linalg.norm(rng.random((depots, 1, 2)) - rng.random((towns, 2)), axis=2)
    usual, capacity = rng.uniform(1, 3, towns), cp.Variable(depots, nonneg=True)
    recourse, constraints = [], []
    for _ in range(scenarios):
        demand, working = usual * rng.lognormal(rng.normal(0, 0.2), 0.3, towns), rng.uniform(0.6, 1, depots)
        sent, unmet = cp.Variable((depots, towns), nonneg=True), cp.Variable(towns, nonneg=True)
        recourse.append(cp.sum(cp.multiply(distance, sent)) + 2 * cp.sum(unmet) + cp.sum_squares(unmet))
        constraints += [
            cp.sum(sent, axis=1) <= cp.multiply(working, capacity),
            cp.sum(sent, axis=0) + unmet == demand,
        ]
    return minimize(rng.uniform(0.3, 0.6, depots) @ capacity + cp.sum(recourse) / scenarios, constraints)


def fused_logistic(rng: Generator) -> cp.Problem:
    """Medicine: a classifier for each hospital, with an l1 cost that fuses neighbours' coefficients."""
    places, features = rng.random((200, 2)), 20
    true = rng.normal(size=features) / 2 + (places > 0.5) @ rng.normal(size=(2, features)) / 2
    x, cost = [cp.Variable(features) for _ in places], 0
    for coefficients, truth in zip(x, true, strict=True):
        data = rng.normal(size=(rng.integers(40, 120), features))
        label = np.sign(data @ truth + rng.logistic(size=len(data)))
        cost += cp.sum(cp.logistic(-cp.multiply(label, data @ coefficients)))
        cost += 0.1 * cp.sum_squares(coefficients)
    edges = zip(*nearest(places, 4).nonzero(), strict=True)
    return minimize(cost + 0.7 * cp.sum([cp.norm1(x[i] - x[j]) for i, j in edges]))


def fair_accounts(rng: Generator) -> cp.Problem:
    """Finance: the least bound on every account's tracking error, with scarce liquidity. A row an account."""
    accounts, assets = 60, 300
    loadings, specific, _ = market(rng, assets, 15, 1)
    held, index = rng.dirichlet(np.full(assets, 0.5), accounts), rng.dirichlet(np.full(assets, 2))
    x, worst = cp.Variable((accounts, assets), nonneg=True), cp.Variable()
    bought = rng.uniform(0.5, 2, accounts) @ cp.pos(x - held)
    constraints = [cp.sum(x, axis=1) == 1, bought <= rng.uniform(0.02, 0.1, assets)]
    for account in range(accounts):
        active = x[account] - index
        constraints.append(
            100 * cp.norm(cp.hstack([active @ loadings, cp.multiply(specific, active)])) <= worst
        )
    return minimize(worst + 0.2 * cp.sum(cp.abs(x - held)) / accounts, constraints)


LINKED_GALLERY = (
    inventory,
    dispatch,
    claim_rates,
    factories,
    capacity_planning,
    fused_logistic,
    fair_accounts,
)
