"""Plain CVXPY models from assorted fields, in their own units, with synthetic data.

Each builder takes a random generator and gives a `cp.Problem`. They were written, and their records were
found, without running cvxlap.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.random import Generator
from scipy.spatial import KDTree
from scipy.special import ndtr


def _one_hot(index: np.ndarray, size: int) -> sp.csr_array:
    """Column k has a one in row index[k]."""
    return sp.csr_array((np.ones(len(index)), (index, np.arange(len(index)))), shape=(size, len(index)))


def hydro_cascade(rng: Generator, plants: int = 12, hours: int = 504) -> cp.Problem:
    """Energy: sell a river's water at hourly prices. Flows in m3/s, volumes in hm3, power in MW. An LP."""
    t, hm3 = np.arange(hours), 3600 / 1e6
    price = 55 + 20 * np.sin(2 * np.pi * (t - 10) / 24) - 12 * (t // 24 % 7 > 4) + rng.normal(0, 6, hours)
    revenue, sold, constraints, arriving, mean_flow = 0, 0, [], 0, 0
    for _ in range(plants):
        inflow = rng.uniform(10, 40) * np.exp(np.cumsum(rng.normal(0, 0.015, hours)))
        mean_flow += inflow.mean()
        rated, capacity = 1.8 * mean_flow, mean_flow * hm3 * rng.choice([8, 48, 700])
        slope = 9.81e-3 * rng.uniform(15, 90) * np.array([0.93, 0.86, 0.72])
        turbined, spilled, power = (cp.Variable(hours, nonneg=True) for _ in range(3))
        volume, released = cp.Variable(hours + 1), turbined + spilled
        constraints += [
            cp.diff(volume) == hm3 * (inflow + arriving - released),
            volume[0] == 0.6 * capacity,
            volume[-1] >= 0.6 * capacity,
            volume >= 0.2 * capacity,
            volume <= capacity,
            turbined <= rated,
            released >= 0.15 * mean_flow,
            cp.abs(cp.diff(released)) <= 0.25 * rated,
        ]
        offsets = np.r_[0, np.cumsum(-np.diff(slope) * rated * np.array([0.6, 0.85]))]
        constraints += [power <= a * turbined + b for a, b in zip(slope, offsets, strict=True)]
        delay = rng.integers(1, 5)
        arriving = cp.hstack([np.full(delay, mean_flow), released[:-delay]])
        revenue += price @ power
        sold += power
    return cp.Problem(cp.Maximize(revenue), [*constraints, sold <= 2000])


def empty_containers(rng: Generator, ports: int = 36, weeks: int = 16) -> cp.Problem:
    """Logistics: move, store or lease empty boxes, in the slots that laden ones leave. Dollars. An LP."""
    place = rng.random((ports, 2)) * [18_000, 6_000]
    loops = [rng.choice(ports, 8, replace=False) for _ in range(ports // 2)]
    origin, destination = np.concatenate(loops), np.concatenate([np.roll(loop, -1) for loop in loops])
    km = np.linalg.norm(place[origin] - place[destination], axis=1)
    transit = np.ceil(km / 5000).astype(int)
    leaves, arrives = _one_hot(origin, ports), _one_hot(destination, ports)
    surplus = 1.3 - 0.6 * place[:, :1] / 18_000
    cost, slots, constraints = 0, 0, []
    for teu, share in ((1, 1), (2, 0.8), (2, 0.5), (1, 0.15)):
        usual = share * rng.lognormal(5.5, 0.7, (ports, 1))
        needed, returned = rng.poisson(usual, (ports, weeks)), rng.poisson(usual * surplus, (ports, weeks))
        moved = cp.Variable((len(km), weeks), nonneg=True)
        stock, leased = cp.Variable((ports, weeks), nonneg=True), cp.Variable((ports, weeks), nonneg=True)
        landed = sum(
            arrives[:, transit == lag] @ moved[transit == lag] @ sp.eye_array(weeks, k=lag)
            for lag in np.unique(transit)
        )
        before = cp.hstack([np.round(usual), stock[:, :-1]])
        constraints.append(stock == before + returned - needed + leased + landed - leaves @ moved)
        cost += cp.sum((120 + 0.02 * teu * km) @ moved) + teu * cp.sum(rng.uniform(7, 25, ports) @ stock)
        cost += teu * cp.sum(rng.uniform(500, 900, ports) @ leased)
        slots += teu * moved
    constraints.append(slots <= rng.integers(30, 250, (len(km), weeks)))
    return cp.Problem(cp.Minimize(cost), constraints)


def truss_layout(rng: Generator, wide: int = 21, high: int = 9, loads: int = 3) -> cp.Problem:
    """Engineering: the lightest steel cantilever on a ground structure. In kN, cm2 and kg. An LP."""
    node = np.c_[np.divmod(np.arange(wide * high), high)]
    a, b = KDTree(node).query_pairs(3.7, output_type="ndarray").T
    direct = np.gcd(*(node[b] - node[a]).T) == 1
    a, b = a[direct], b[direct]
    span = 0.5 * (node[b] - node[a])
    length, free = np.linalg.norm(span, axis=1), node[:, 0] > 0
    ends = (_one_hot(b, len(node)) - _one_hot(a, len(node)))[free]
    equilibrium = sp.vstack([ends @ sp.diags_array(cosine) for cosine in span.T / length], format="csr")
    area, constraints = cp.Variable(len(length), nonneg=True), []
    for _ in range(loads):
        load, force = np.zeros((2, free.sum())), cp.Variable(len(length))
        load[:, -1 - rng.integers(free.sum() // 2)] = rng.normal([0, -400], 150)
        constraints += [equilibrium @ force == load.ravel(), force <= 23.5 * area, force >= -16 * area]
    return cp.Problem(cp.Minimize(0.785 * (length + 0.05) @ area), constraints)


def pension_tree(rng: Generator, branches: tuple[int, ...] = (12, 8, 6, 5)) -> cp.Problem:
    """Finance: a fund's assets and contributions on a scenario tree, a year a stage. In millions. A QP."""
    mean = np.array([0.02, 0.03, 0.035, 0.045, 0.065, 0.07, 0.08, 0.055])
    volatility = np.array([0.005, 0.04, 0.08, 0.09, 0.16, 0.18, 0.24, 0.12])
    equity = np.array([0, -0.1, -0.2, 0.5, 0.9, 0.85, 0.75, 0.55])
    fee = np.array([0, 5, 8, 25, 10, 12, 35, 150]) / 1e4
    held, owed = np.array([[40.0, 200, 180, 80, 220, 130, 50, 100]]), np.array([950.0])
    cost, constraints = 0, []
    for year, count in enumerate(branches):
        bought, sold, after = (cp.Variable((len(owed), len(mean)), nonneg=True) for _ in range(3))
        paid_in = cp.Variable(len(owed), nonneg=True)
        constraints += [
            after == held + bought - sold,
            bought @ (1 + fee) + 0.045 * owed == sold @ (1 - fee) + paid_in,
            cp.sum(after[:, 4:7], axis=1) <= 0.6 * cp.sum(after, axis=1),
            after[:, 7] <= 0.15 * cp.sum(after, axis=1),
            paid_in <= 0.08 * owed,
        ]
        parent = np.repeat(np.arange(len(owed)), count)
        market, own = rng.normal(size=(len(parent), 1)), rng.normal(size=(len(parent), len(mean)))
        shock = equity * market + np.sqrt(1 - equity**2) * own
        held = cp.multiply(np.exp(mean - volatility**2 / 2 + volatility * shock), after[parent])
        cost += 0.97**year * cp.sum(paid_in) / len(owed)
        owed = owed[parent] * (1.01 + 0.05 * shock[:, 2])
        shortfall = cp.pos(1.05 * owed - cp.sum(held, axis=1))
        cost += 0.97**year * 0.02 * cp.sum_squares(shortfall) / len(owed)
    cost -= 0.3 * cp.sum(cp.sum(held, axis=1) - owed) / len(owed)
    return cp.Problem(cp.Minimize(cost), constraints)


def radiotherapy(rng: Generator, side: int = 60, beams: int = 9, beamlets: int = 36) -> cp.Problem:
    """Medical physics: beamlet intensities for one slice, with one-sided costs on the dose in Gy. A QP."""
    cm = (np.c_[np.divmod(np.arange(side**2), side)] + 0.5) * 30 / side - 15
    cm = cm[np.linalg.norm(cm, axis=1) < 15]
    radius, columns = np.linalg.norm(cm, axis=1), []
    for angle in 2 * np.pi * np.arange(beams) / beams + rng.uniform(0, 0.3):
        along, across = cm @ [np.cos(angle), np.sin(angle)], cm @ [-np.sin(angle), np.cos(angle)]
        depth = along + np.sqrt(15**2 - across**2)
        profile = np.exp(-((across[:, None] - np.linspace(-7, 7, beamlets)) ** 2) / (2 * 0.3**2))
        deposit = (np.exp(-0.045 * depth) - np.exp(-2 * depth))[:, None] * profile
        columns.append(sp.csr_array(deposit * (deposit > 2e-3)))
    influence = sp.hstack(columns, format="csr")
    cord, gland = radius < 1.5, np.linalg.norm(cm - [4, 7], axis=1) < 2.5
    tumour = (radius > 2.5) & (radius < 6) & (cm[:, 0] > -2) & ~gland
    tissue = ~(cord | gland | tumour)
    fluence = cp.Variable((beams, beamlets), nonneg=True)
    dose = influence @ cp.vec(fluence, order="C")
    cost = 100 * cp.sum_squares(cp.pos(70 - dose[tumour])) / tumour.sum()
    cost += 30 * cp.sum_squares(cp.pos(dose[tumour] - 72)) / tumour.sum()
    cost += 5 * cp.sum_squares(cp.pos(dose[tissue] - 30)) / tissue.sum()
    cost += 1e-3 * cp.sum_squares(cp.diff(fluence, axis=1))
    constraints = [dose[cord] <= 35, cp.mean(dose[gland]) <= 26, dose[tumour] <= 77]
    return cp.Problem(cp.Minimize(cost), constraints)


def district_heating(rng: Generator, buildings: int = 40, steps: int = 96) -> cp.Problem:
    """Control: a day of heat for buildings that share a plant. In kW, degrees Celsius and euros. A QP."""
    hour, dt = np.arange(steps) / 4 % 24, 0.25
    outside = -2 + 5 * np.sin(2 * np.pi * (hour - 9) / 24) + np.cumsum(rng.normal(0, 0.1, steps))
    sun = np.maximum(np.sin(np.pi * (hour - 8) / 8), 0) * (abs(hour - 12) < 4)
    cost, total, installed, constraints = 0, 0, 0, []
    for _ in range(buildings):
        area, opens = rng.lognormal(7.3, 0.5), rng.uniform(5, 9)
        loss, coupling = area * rng.uniform(0.6e-3, 1.4e-3), area * 8e-3
        occupied = (hour >= opens) & (hour < opens + rng.uniform(9, 15))
        gains = area * (5e-3 * occupied + rng.uniform(2e-3, 1e-2) * sun)
        air, walls, heat = cp.Variable(steps + 1), cp.Variable(steps + 1), cp.Variable(steps)
        into_walls = coupling * (air[1:] - walls[1:])
        constraints += [
            0.01 * area * cp.diff(air) == dt * (heat + gains - into_walls - loss * (air[1:] - outside)),
            area * rng.uniform(0.04, 0.1) * cp.diff(walls) == dt * into_walls,
            air[0] == rng.uniform(19, 21),
            walls[0] == 19.5,
            walls[-1] >= 19,
            heat >= 0,
            heat <= 45 * loss,
            air >= 16,
            air <= 25,
        ]
        cost += dt * 2e-4 * area * cp.sum_squares(air[1:][occupied] - 21)
        cost += 0.5 / area * cp.sum_squares(cp.diff(heat))
        total += heat
        installed += 45 * loss
    price = 0.06 + 0.03 * (abs(hour - 8) < 2) + 0.04 * (abs(hour - 18) < 2)
    cost += dt * (price @ total + 0.03 / installed * cp.sum_squares(total))
    return cp.Problem(cp.Minimize(cost), [*constraints, total <= 0.55 * installed])


def option_surface(rng: Generator, expiries: int = 40, strikes: int = 300) -> cp.Problem:
    """Finance: the arbitrage-free call prices nearest to noisy quotes, in index points. A QP."""
    forward, years = 4500, np.geomspace(0.05, 3, expiries)[:, None]
    strike = np.linspace(3000, 6000, strikes)
    moneyness, step = np.log(strike / forward), strike[1] - strike[0]
    deviation = (0.18 - 0.15 * moneyness + 0.2 * moneyness**2) * np.sqrt(years)
    upper = deviation / 2 - moneyness / deviation
    fair = forward * ndtr(upper) - strike * ndtr(upper - deviation)
    spread = (0.1 + 0.004 * fair) * rng.lognormal(0, 0.4, fair.shape)
    mid = np.maximum(np.round((fair + spread * rng.normal(size=fair.shape)) * 20) / 20, 0.05)
    call = cp.Variable(fair.shape)
    butterfly = cp.diff(call, 2, axis=1)
    constraints = [
        butterfly >= 0,
        cp.diff(call, axis=0) >= 0,
        call[:, 1] - call[:, 0] >= -step,
        call[:, -1] <= call[:, -2],
        call[0] >= np.maximum(forward - strike, 0),
    ]
    cost = cp.sum_squares(cp.multiply(1 / spread, call - mid)) + 100 * cp.sum_squares(butterfly)
    return cp.Problem(cp.Minimize(cost), constraints)


def feeder_voltages(rng: Generator, buses: int = 120, hours: int = 24) -> cp.Problem:
    """Energy: branch flows on a radial feeder with solar and batteries. In MW, kV and ohms. An SOCP."""
    parent = np.maximum(np.arange(buses) - rng.geometric(0.25, buses), -1)  # -1 is the substation
    upstream, root = _one_hot(parent + 1, buses + 1)[1:].T, (parent < 0).astype(float)
    km, nominal = rng.uniform(0.1, 0.6, buses), 12.47**2
    r, x = 0.3 * km, 0.35 * km
    solar, stores = (_one_hot(rng.choice(buses, buses // k, replace=False), buses) for k in (4, 15))
    peak, rating = rng.uniform(0.02, 0.08, buses), rng.uniform(0.05, 0.25, solar.shape[1])
    cost, constraints, energy = 0, [], np.full(stores.shape[1], 0.4)
    for t in range(hours):
        load = peak * (0.7 + 0.3 * np.sin(2 * np.pi * (t - 13) / 24)) * rng.lognormal(0, 0.1, buses)
        available = rating * max(np.sin(2 * np.pi * (t - 6) / 24), 0.01) * rng.uniform(0.6, 0.95)
        p, q, current, voltage = (cp.Variable(buses) for _ in range(4))  # The last two are squares.
        made, reactive = cp.Variable(len(rating), nonneg=True), cp.Variable(len(rating))
        charge, level = cp.Variable(stores.shape[1]), cp.Variable(stores.shape[1], nonneg=True)
        sending = upstream @ voltage + 1.02**2 * nominal * root
        drop = 2 * (cp.multiply(r, p) + cp.multiply(x, q)) - cp.multiply(r**2 + x**2, current)
        constraints += [
            p - cp.multiply(r, current) == upstream.T @ p + load - solar @ made + stores @ charge,
            q - cp.multiply(x, current) == upstream.T @ q + 0.4 * load - solar @ reactive,
            voltage == sending - drop,
            cp.norm(cp.vstack([2 * p, 2 * q, current * 12.47 - sending / 12.47]), axis=0)
            <= current * 12.47 + sending / 12.47,
            voltage >= 0.95**2 * nominal,
            voltage <= 1.05**2 * nominal,
            made <= available,
            cp.norm(cp.vstack([made, reactive]), axis=0) <= rating,
            level == energy + charge,
            level <= 1,
            cp.abs(charge) <= 0.25,
        ]
        cost += (70 + 35 * np.sin(2 * np.pi * (t - 13) / 24)) * root @ p + 8 * cp.norm1(charge)
        energy = level
    return cp.Problem(cp.Minimize(cost), [*constraints, energy >= 0.4])


def antenna_array(rng: Generator, elements: int = 80) -> cp.Problem:
    """Signal processing: complex weights with the lowest sidelobes, at 10 GHz. In metres. An SOCP."""
    wavelength, target = 0.03, np.radians(20)
    position = np.cumsum(rng.uniform(0.4, 0.7, elements)) * wavelength

    def steering(angles: np.ndarray) -> np.ndarray:
        return np.exp(2j * np.pi * np.outer(np.sin(angles), position) / wavelength)

    angles = np.radians(np.linspace(-90, 90, 901))
    sidelobes, jammer = angles[abs(angles - target) > np.radians(2)], np.radians(np.linspace(-41, -39, 11))
    weights = cp.Variable(elements, complex=True)
    constraints = [
        steering(np.array([target])) @ weights == 1,
        cp.abs(steering(jammer) @ weights) <= 1e-3,
        cp.norm(weights) <= 1.3 / np.sqrt(elements),
    ]
    return cp.Problem(cp.Minimize(cp.max(cp.abs(steering(sidelobes) @ weights))), constraints)


def survey_weights(rng: Generator, people: int = 12_000, regions: int = 40) -> cp.Problem:
    """Statistics: rake design weights to census totals, in thousands, within bounds. Exponential cones."""
    region, sex = rng.integers(regions, size=people), rng.integers(2, size=people)
    age, schooling = rng.choice(6, people, p=[0.08, 0.13, 0.17, 0.2, 0.22, 0.2]), rng.binomial(4, 0.6, people)
    design = rng.uniform(1, 6, regions)[region] * rng.lognormal(0, 0.3, people)
    income = rng.lognormal(3 + 0.2 * schooling, 0.5)
    true = design * np.exp(0.5 - 0.09 * age - 0.1 * schooling + 0.1 * sex + rng.normal(0, 0.2, people))
    weight, constraints = cp.Variable(people), []
    for cell in (6 * region + age, 5 * sex + schooling):
        members = _one_hot(cell, cell.max() + 1)
        constraints.append(members @ weight == members @ true)
    earned = _one_hot(region, regions) @ sp.diags_array(income)
    constraints += [cp.abs(earned @ weight - earned @ true) <= 0.01 * (earned @ true)]
    constraints += [weight >= 0.6 * design, weight <= 1.8 * design]
    return cp.Problem(cp.Minimize(cp.sum(cp.kl_div(weight, design))), constraints)


ASSORTED = (
    hydro_cascade,
    empty_containers,
    truss_layout,
    pension_tree,
    radiotherapy,
    district_heating,
    option_surface,
    feeder_voltages,
    antenna_array,
    survey_weights,
)
