"""Plain CVXPY models in the shapes that libraries and operations people give them, with synthetic data.

Each builder takes a random generator and gives a `cp.Problem`. None is reworded to suit cvxlap.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.random import Generator
from scipy.sparse.csgraph import dijkstra, minimum_spanning_tree
from scipy.spatial import cKDTree


def _trading_plan(rng: Generator, assets: int, periods: int, impact: bool) -> cp.Problem:
    """Daily returns, a cash account, and three vectors a period: trades, holdings and active holdings."""
    factors = 15
    exposure = rng.normal(size=(factors, assets)) * 0.002
    exposure[0] = rng.normal(1, 0.3, assets) * 0.01
    own_risk = rng.uniform(0.01, 0.025, assets)
    half_spread = rng.uniform(1e-4, 6e-4, assets)
    depth = own_risk * np.sqrt(1e8 / rng.lognormal(18.5, 1, assets))
    signal = rng.normal(0, 1e-3, assets)
    held = np.append(np.full(assets, 1 / assets), 0)
    benchmark = np.append(np.zeros(assets), 1)
    gain, rules = 0, []
    for t in range(periods):
        trade, after, active = (cp.Variable(assets + 1) for _ in range(3))
        gain += (3e-4 + signal * 0.9**t) @ after[:-1] + 1e-4 * after[-1]
        gain -= 5 * (
            cp.sum_squares(exposure @ active[:-1]) + cp.sum_squares(cp.multiply(own_risk, active[:-1]))
        )
        gain -= half_spread @ cp.abs(trade[:-1]) + 2e-4 * cp.sum(cp.neg(after[:-1]))
        if impact:
            gain -= depth @ cp.abs(trade[:-1]) ** 1.5
        rules += [cp.sum(trade) == 0, after == held + trade, active == after - benchmark]
        rules += [cp.norm1(after[:-1]) <= 3, cp.norm1(trade[:-1]) / 2 <= 0.1]
        held = after
    return cp.Problem(cp.Maximize(gain), rules)


def trading_with_impact(rng: Generator, assets: int = 300, periods: int = 10) -> cp.Problem:
    """A multi-period plan in the shape that cvxportfolio builds, with 3/2-power market impact."""
    return _trading_plan(rng, assets, periods, True)


def trading_with_spreads(rng: Generator, assets: int = 400, periods: int = 15) -> cp.Problem:
    """The same with bid-ask spreads alone, which is a QP."""
    return _trading_plan(rng, assets, periods, False)


def _cluster(
    rng: Generator, jobs: int, kinds: int, supply: float
) -> tuple[cp.Expression, list[cp.Constraint]]:
    """Each job's share of time on each kind of accelerator."""
    speed = (
        rng.lognormal(0, 1, (jobs, 1)) * rng.lognormal(0, 0.5, kinds) * rng.lognormal(0, 0.3, (jobs, kinds))
    )
    speed *= rng.random((jobs, kinds)) < 0.7
    speed[np.arange(jobs), rng.integers(kinds, size=jobs)] += 0.3
    gang = rng.choice([1, 2, 4, 8], jobs, p=[0.7, 0.1, 0.15, 0.05])
    machines = rng.integers(1, 9, kinds).astype(float)
    machines = np.ceil(machines * supply * gang.sum() / machines.sum())
    share = cp.Variable((jobs, kinds), nonneg=True)
    rules = [gang @ share <= machines, cp.sum(share, axis=1) <= 1]
    relative = speed * gang[:, None] / (speed @ machines / machines.sum())[:, None]
    return cp.sum(cp.multiply(relative, share), axis=1), rules


def cluster_max_min(rng: Generator, jobs: int = 2500, kinds: int = 30) -> cp.Problem:
    """Max-min fair cluster scheduling. An LP."""
    progress, rules = _cluster(rng, jobs, kinds, 0.15)
    return cp.Problem(cp.Maximize(cp.min(progress)), rules)


def cluster_proportional(rng: Generator, jobs: int = 1200, kinds: int = 30) -> cp.Problem:
    """Proportionally fair cluster scheduling."""
    progress, rules = _cluster(rng, jobs, kinds, 0.5)
    return cp.Problem(cp.Maximize(cp.sum(cp.log(progress + 1e-6))), rules)


def _map(rng: Generator, places: int, near: int) -> tuple[np.ndarray, ...]:
    """A connected network of nearby places: the two ends and the length of each line."""
    spot = rng.random((places, 2))
    distance = np.linalg.norm(spot[:, None] - spot, axis=2)
    joined = minimum_spanning_tree(distance).toarray() > 0
    joined[np.arange(places)[:, None], cKDTree(spot).query(spot, near + 1)[1][:, 1:]] = True
    a, b = np.nonzero(np.triu(joined | joined.T))
    return a, b, distance[a, b]


def _routes(
    rng: Generator, places: int, choices: int = 4
) -> tuple[sp.csr_array, sp.csr_array, np.ndarray, np.ndarray]:
    """Up to four routes for every pair of places, with gravity demands."""
    a, b, length = _map(rng, places, 3)
    tail, head, length = np.r_[a, b], np.r_[b, a], np.r_[length, length]
    number = {ends: k for k, ends in enumerate(zip(tail.tolist(), head.tolist(), strict=True))}
    found = {}
    for _ in range(choices):
        cost = sp.csr_array(
            (length * rng.lognormal(0, 0.8, len(length)), (tail, head)), shape=(places, places)
        )
        before = dijkstra(cost, return_predecessors=True)[1].tolist()
        for source in range(places):
            for target in range(places):
                at, used = target, []
                while at != source:
                    used.append(number[before[source][at], at])
                    at = before[source][at]
                if used:
                    found.setdefault((source, target), set()).add(tuple(used))
    routes = [(k, route) for k, options in enumerate(found.values()) for route in sorted(options)]
    rows = np.concatenate([route for _, route in routes])
    columns = np.repeat(np.arange(len(routes)), [len(route) for _, route in routes])
    crosses = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(tail), len(routes)))
    serves = sp.csr_array((np.ones(len(routes)), ([k for k, _ in routes], np.arange(len(routes)))))
    size = rng.lognormal(0, 0.7, places)
    demand = np.array([size[s] * size[t] for s, t in found])
    return crosses, serves, demand, rng.choice([1.0, 2.5, 4.0], len(tail)) * places


def traffic_total_flow(rng: Generator, places: int = 90) -> cp.Problem:
    """Wide-area traffic engineering on given routes: carry the most. An LP."""
    crosses, serves, demand, capacity = _routes(rng, places)
    flow = cp.Variable(crosses.shape[1], nonneg=True)
    return cp.Problem(cp.Maximize(cp.sum(flow)), [crosses @ flow <= capacity, serves @ flow <= demand])


def shard_balancing(rng: Generator, servers: int = 96, shards: int = 768) -> cp.Problem:
    """Move the least data to even out the servers' load: an LP relaxation."""
    load = 100 / (1 + 1024 * np.arange(shards) / shards) ** 0.6
    home = np.zeros((servers, shards))
    home[rng.permutation(shards) % servers, np.arange(shards)] = 1
    served = cp.Variable((servers, shards), nonneg=True)
    stored = cp.Variable((servers, shards), bounds=[0, 1])
    mean = load.sum() / servers
    rules = [served <= stored, cp.sum(served, axis=0) == 1, cp.sum(stored, axis=1) <= 16]
    rules += [served @ load <= 1.1 * mean, served @ load >= 0.9 * mean]
    return cp.Problem(cp.Minimize(cp.sum(cp.multiply(1 - home, stored))), rules)


def storage_dispatch(rng: Generator, buses: int = 30, hours: int = 168) -> cp.Problem:
    """A week of DC power flow with ramps, wind, batteries and lost load, in MW and dollars. An LP."""
    a, b, length = _map(rng, buses, 3)
    lines, plants, stores = len(a), buses // 2, buses // 4
    ends = sp.csr_array((np.r_[np.ones(lines), -np.ones(lines)], (np.tile(np.arange(lines), 2), np.r_[a, b])))

    def sites(count: int) -> sp.csr_array:
        return sp.csr_array(
            (np.ones(count), (np.arange(count), rng.permutation(buses)[:count])), shape=(count, buses)
        )

    day = 1 + 0.3 * np.sin(2 * np.pi * np.arange(hours) / 24)
    demand = np.outer(day, rng.uniform(30, 120, buses)) * rng.normal(1, 0.03, (hours, buses))
    breeze = np.clip(0.4 + np.cumsum(rng.normal(0, 0.04, (hours, stores)), axis=0), 0, 1) * 150
    size, price = rng.uniform(100, 280, plants), rng.uniform(15, 90, plants)
    output = cp.Variable((hours, plants), nonneg=True)
    wind, charge, discharge, level = (cp.Variable((hours, stores), nonneg=True) for _ in range(4))
    lost, angle = cp.Variable((hours, buses), nonneg=True), cp.Variable((hours, buses))
    flow = angle @ (ends.T @ sp.diags_array(100 / (length + 0.05)))
    stored = 0.95 * charge - discharge / 0.95
    rules = [
        output @ sites(plants) + wind @ sites(stores) + (discharge - charge) @ sites(stores) + lost - demand
        == flow @ ends,
        angle[:, 0] == 0,
        cp.abs(flow) <= 120,
        output <= size[None],
        cp.abs(cp.diff(output, axis=0)) <= 0.2 * size[None],
        wind <= breeze,
        charge <= 50,
        discharge <= 50,
        level <= 200,
        level[1:] == level[:-1] + stored[1:],
        level[0] == level[-1] + stored[0],
    ]
    return cp.Problem(cp.Minimize(cp.sum(output @ price) + 3000 * cp.sum(lost)), rules)


def device_scenarios(rng: Generator, nets: int = 12, hours: int = 48, scenarios: int = 30) -> cp.Problem:
    """Robust MPC as cvxpower builds it: one variable a terminal, and a first hour common to all."""
    shape, cost, rules = (hours, scenarios), 0, []
    drawn = [0] * nets

    def terminal(net: int) -> cp.Variable:
        power = cp.Variable(shape)
        drawn[net] = drawn[net] + power
        rules.append(power[0, 1:] == power[0, 0])
        return power

    day = 1 + 0.4 * np.sin(2 * np.pi * np.arange(hours) / 24)[:, None]
    for net in range(nets):
        noise = np.cumsum(rng.normal(0, 0.04, shape), axis=0)
        rules.append(terminal(net) == rng.uniform(20, 60) * np.clip(day + noise - noise[0], 0.1, 2))
        made = -terminal(net)
        cost += cp.sum(rng.uniform(0.02, 0.3) * cp.square(made) + rng.uniform(10, 40) * made)
        rules += [made >= 0, made <= 130]
        if net % 2:
            intake, energy = terminal(net), cp.Variable(shape)
            rules += [energy[0] == 20 + intake[0], cp.diff(energy) == intake[1:]]
            rules += [intake <= 20, intake >= -20, energy >= 0, energy <= 80]
    for here, there, _ in zip(*_map(rng, nets, 2), strict=True):
        one, other = terminal(here), terminal(there)
        rules += [one + other == 0, cp.abs(one - other) / 2 <= 25]
    return cp.Problem(cp.Minimize(cost / scenarios), rules + [total == 0 for total in drawn])


def two_stage_supply(rng: Generator, depots: int = 15, shops: int = 40, scenarios: int = 200) -> cp.Problem:
    """Stock depots now, and ship once demand is known, written as a loop over the scenarios. An LP."""
    freight = 10 * np.linalg.norm(rng.random((depots, 1, 2)) - rng.random((shops, 2)), axis=2)
    usual = rng.uniform(20, 100, shops)
    stock = cp.Variable(depots, nonneg=True)
    cost, rules = rng.uniform(4, 6, depots) @ stock, []
    for _ in range(scenarios):
        demand = usual * rng.lognormal(0, 0.2) * rng.lognormal(0, 0.3, shops)
        sent, short = cp.Variable((depots, shops), nonneg=True), cp.Variable(shops, nonneg=True)
        cost += (cp.sum(cp.multiply(freight, sent)) + 25 * cp.sum(short)) / scenarios
        rules += [cp.sum(sent, axis=1) <= stock, cp.sum(sent, axis=0) + short >= demand]
    return cp.Problem(cp.Minimize(cost), rules)


def signal_parts(rng: Generator, length: int = 5000) -> cp.Problem:
    """Split a series with gaps into noise, a kinked trend, a smooth cycle and spikes, as sig-decomp does."""
    t, period = np.arange(length), 96
    series = np.interp(t, np.linspace(0, length, 12), rng.normal(size=12)) + np.sin(2 * np.pi * t / period)
    series += rng.normal(0, 0.2, length) + (rng.random(length) < 0.01) * rng.normal(0, 3, length)
    seen = np.flatnonzero(rng.random(length) < 0.9)
    noise, trend, cycle, spikes = (cp.Variable(length) for _ in range(4))
    cost = cp.sum_squares(noise) + 500 * cp.norm1(cp.diff(trend, 2)) + cp.norm1(spikes)
    cost += 10 * cp.sum_squares(cp.diff(cycle, 2))
    rules = [(noise + trend + cycle + spikes)[seen] == series[seen]]
    rules += [cycle[period:] == cycle[:-period], cp.sum(cycle[:period]) == 0]
    return cp.Problem(cp.Minimize(cost), rules)


def weather_histograms(rng: Generator, weeks: int = 18, hours: int = 24, levels: int = 14) -> cp.Problem:
    """A distribution of temperature for each week and hour from a few readings, as in strat_models."""
    week, hour = np.divmod(np.arange(weeks * hours), hours)
    centre = levels * (
        0.5 - 0.25 * np.cos(2 * np.pi * week / weeks) - 0.08 * np.cos(2 * np.pi * hour / hours)
    )
    cell = rng.integers(weeks * hours, size=3 * weeks * hours)
    counts = np.zeros((weeks * hours, levels))
    np.add.at(counts, (cell, np.clip(rng.normal(centre[cell], levels / 12), 0, levels - 1).astype(int)), 1)
    logit = cp.Variable(counts.shape)
    cost = counts.sum(axis=1) @ cp.log_sum_exp(logit, axis=1) - cp.sum(cp.multiply(counts, logit))
    cost += 0.025 * cp.sum_squares(logit) + 0.025 * cp.sum_squares(cp.diff(logit, axis=1))
    cost += 0.3 * cp.sum_squares(logit - logit[(week + 1) % weeks * hours + hour])
    cost += 0.25 * cp.sum_squares(logit - logit[week * hours + (hour + 1) % hours])
    return cp.Problem(cp.Minimize(cost))


def cvar_portfolio(rng: Generator, assets: int = 150, days: int = 2500) -> cp.Problem:
    """Mean-CVaR with the auxiliary variables written out, as PyPortfolioOpt and Riskfolio do. An LP."""
    returns = rng.standard_t(4, (days, 5)) @ rng.normal(0.003, 0.003, (5, assets))
    returns += rng.standard_t(4, (days, assets)) * 0.01 + rng.normal(4e-4, 3e-4, assets)
    weight, level, excess = cp.Variable(assets), cp.Variable(), cp.Variable(days)
    rules = [
        cp.sum(weight) == 1,
        weight >= 0,
        weight <= 0.1,
        excess >= 0,
        returns @ weight + level + excess >= 0,
    ]
    return cp.Problem(cp.Minimize(level + cp.sum(excess) / (0.05 * days)), rules)


def shedding_dispatch(
    rng: Generator, buses: int = 20, hours: int = 168, cap: float = 1e12, voll: float = 1e5
) -> cp.Problem:
    """Network dispatch with storage; load shedding has a huge cap and price."""
    ends = [(i, (i + 1) % buses) for i in range(buses)] + [(i, (i + 5) % buses) for i in range(0, buses, 3)]
    A = np.zeros((len(ends), buses))
    for k, (i, j) in enumerate(ends):
        A[k, i], A[k, j] = 1, -1
    day = np.sin(2 * np.pi * np.arange(hours) / 24)[:, None]
    load = rng.uniform(200, 900, buses) * (1 + 0.3 * day + 0.05 * rng.normal(size=(hours, buses)))
    gas, wind, shed, up, down = (cp.Variable((hours, buses), nonneg=True) for _ in range(5))
    level, angle = cp.Variable((hours + 1, buses), nonneg=True), cp.Variable((hours, buses))
    flow = angle @ (A.T * rng.uniform(500, 3000, len(ends)))
    start = np.full(buses, 200.0)
    limits = [
        gas + wind + shed + down - up - flow @ A == load,
        gas <= np.tile(rng.uniform(200, 800, buses), (hours, 1)),
        wind <= 400 * rng.beta(2, 3, (hours, buses)),
        shed <= cap,
        up <= 100,
        down <= 100,
        level[1:] <= 400,
        level[0] == start,
        level[1:] == level[:-1] + 0.95 * up - down / 0.95,
        cp.abs(flow) <= 300,
        angle[:, 0] == 0,
    ]
    return cp.Problem(cp.Minimize(cp.sum(gas @ rng.uniform(30, 120, buses)) + voll * cp.sum(shed)), limits)


def demand_charge(rng: Generator, days: int = 60) -> cp.Problem:
    """A building's battery at 15 minutes, with time-of-use prices and a charge on each month's peak."""
    n = 96 * days
    hour = np.arange(n) % 96 / 4
    net = 60 + 40 * (abs(hour - 13) < 5) + 8 * rng.normal(size=n)
    net -= 120 * np.maximum(np.cos((hour - 12) / 4), 0) * np.repeat(rng.uniform(0.2, 1, days), 96)
    price = np.where((hour >= 16) & (hour < 21), 0.32, 0.12)
    up, down = cp.Variable(n, nonneg=True), cp.Variable(n, nonneg=True)
    level = 200 + cp.cumsum(0.95 * up - down / 0.95) / 4
    grid = net + up - down
    peaks = sum(cp.max(grid[k : k + 2880]) for k in range(0, n, 2880))
    cost = price @ cp.pos(grid) / 4 + 18 * peaks
    return cp.Problem(cp.Minimize(cost), [up <= 100, down <= 100, level >= 40, level <= 400])


PRACTICE = (
    trading_with_impact,
    trading_with_spreads,
    cluster_max_min,
    cluster_proportional,
    traffic_total_flow,
    shard_balancing,
    storage_dispatch,
    device_scenarios,
    two_stage_supply,
    signal_parts,
    weather_histograms,
    cvar_portfolio,
    shedding_dispatch,
    demand_charge,
)
