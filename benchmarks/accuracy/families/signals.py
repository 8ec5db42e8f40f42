"""Signals with missing measurements, which only the coupling can fill in."""

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from benchmarks.accuracy.chance import log_uniform, pick
from benchmarks.accuracy.families.family import Datum, Family, Terms
from benchmarks.accuracy.graphs import gaussian_kernel, higher_differences

HODRICK_PRESCOTT_WEIGHTS = (6.25, 1600, 129_600, 1.1e11)  # Yearly, quarterly, monthly and daily data.


def clusters(rng: Generator, nodes: int, entries: int) -> Family:
    """Sensors in clusters, on a Gaussian-kernel graph. Some sensors and whole clusters measure nothing."""
    nodes, entries, groups = int(rng.integers(12, 41)), pick(rng, 1, 1, 2, 3), int(rng.integers(2, 6))
    group = np.arange(nodes) % groups
    points = rng.uniform(0, 10, (groups, 2))[group] + 0.4 * rng.normal(size=(nodes, 2))
    silent = rng.random(groups) < 0.4
    silent[-1] = True
    measured = ~silent[group] & (rng.random(nodes) < pick(rng, 0.4, 0.8, 1))
    measured[0] = True
    unit, level, trust = pick(rng, 1, 1, 1e-3, 1e3), pick(rng, 0, 10), log_uniform(rng, 1e-2, 1e2)
    field = level + 3 * rng.normal(size=(groups, entries))[group] + rng.normal(size=(nodes, entries))
    loss, nonnegative = pick(rng, "ls", "ls", "elastic"), rng.random() < 0.2

    def node(index: int, x: cp.Expression, reading: Datum) -> Terms:
        constraints = [x >= 0] if nonnegative else []
        if reading is None:
            return 0, constraints
        robust = unit * cp.norm1(x - reading) if loss == "elastic" else 0
        return trust * (cp.sum_squares(x - reading) + robust), constraints

    return Family(
        name=f"clusters({loss},unit={unit:g},level={level},nonneg={nonnegative},measured={measured.sum()})",
        nodes=nodes,
        shape=(entries,),
        data=[unit * row if seen else np.zeros(0) for row, seen in zip(field, measured, strict=True)],
        change=lambda reading, amount: reading + amount * unit * rng.normal(size=entries),
        node=node,
        cost_unit=trust * unit**2,
        entry_unit=unit,
        inner_unit=unit,
        strength_unit=trust,
        unique_if_connected=True,
        graph=gaussian_kernel(points, log_uniform(rng, 0.4, 2)),
    )


def smoothing(rng: Generator, nodes: int, entries: int) -> Family:
    """A Hodrick-Prescott or Whittaker filter on a series with gaps."""
    points, kind = pick(rng, 30, 60, 120, 200, 400), pick(rng, "hodrick-prescott", "whittaker")
    if kind == "whittaker":
        order, weight = pick(rng, 2, 3), log_uniform(rng, 1, 1e8)
    else:
        order, weight = 2, pick(rng, *HODRICK_PRESCOTT_WEIGHTS)
    time, gaps = np.arange(points), pick(rng, "weekends", "random", "outage", "forecast")
    seen = {
        "weekends": time % 7 < 5,
        "random": (rng.random(points) < 0.5) | (time % 10 == 0),
        "outage": abs(time / points - rng.uniform(0.3, 0.7)) > 0.12,
        "forecast": time < 0.85 * points,
    }[gaps]
    unit, level = pick(rng, 1, 1, 1e-3, 1e4), pick(rng, 0, 100)
    loss = pick(rng, "ls", "ls", "weighted", "huber")
    trust = seen * (log_uniform(rng, 0.1, 10, points) if loss == "weighted" else 1.0)

    def vectorized(x: cp.Variable, data: list[Datum]) -> Terms:
        miss = x - data[0]
        return trust @ (cp.huber(miss, 2 * unit) if loss == "huber" else cp.square(miss)), []

    return Family(
        name=f"smoothing({kind},{loss},{gaps},unit={unit:g},level={level})",
        nodes=points,
        shape=(),
        data=[unit * (level + np.cumsum(rng.normal(size=points)))],
        change=lambda series, amount: series + amount * unit * rng.normal(size=points),
        vectorized=vectorized,
        cost_unit=unit**2,
        entry_unit=unit,
        inner_unit=unit,
        unique_if_connected=loss != "huber",
        graph=higher_differences(points, order),
        strength=2 * weight,
    )
