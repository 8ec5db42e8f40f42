"""Sums of assorted atoms under assorted constraints."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from benchmarks.accuracy.chance import log_uniform, pick
from benchmarks.accuracy.families.family import Datum, Family, Terms


def _atoms(matrix: np.ndarray, weights: np.ndarray) -> dict[str, Callable[[cp.Expression], cp.Expression]]:
    entries = len(weights)
    return {
        "norm2": lambda u: cp.norm(matrix @ u),
        "inf": cp.norm_inf,
        "l1": lambda u: weights @ cp.abs(u),
        "tv": cp.tv,
        "p3": lambda u: cp.pnorm(u, 3),
        "largest": lambda u: cp.sum_largest(cp.abs(u), max(1, entries // 3)),
        "lse": lambda u: cp.log_sum_exp(cp.hstack([u, -u])),
        "huber": lambda u: cp.sum(cp.huber(matrix @ u, 0.3)),
        "squares": lambda u: cp.sum_squares(matrix @ u),
        "form": lambda u: cp.quad_form(u, matrix.T @ matrix),
        "dead": lambda u: cp.sum(cp.pos(cp.abs(u) - 0.3)),
        "cosh": lambda u: cp.sum(cp.exp(u / 3) + cp.exp(-u / 3)),
        "quartic": lambda u: cp.sum(u**4),
        "cumulative": lambda u: cp.sum_squares(cp.cumsum(u)),
        "top": lambda u: cp.max(cp.abs(matrix @ u)),
        "soft": lambda u: cp.sum(cp.logistic(u) + cp.logistic(-u)),
        "skew": lambda u: cp.sum_squares(cp.pos(u)) + 0.1 * cp.sum(cp.neg(u)),
        "sqnorm": lambda u: cp.square(cp.norm1(u)) / entries,
        "scalene": lambda u: cp.sum(cp.scalene(u, 2, 0.5)),
        "spread": lambda u: cp.ptp(u) + cp.abs(cp.mean(u)),
    }


def _rules(matrix: np.ndarray, caps: np.ndarray) -> dict[str, Callable[[cp.Expression], list[cp.Constraint]]]:
    """Zero satisfies all of them."""
    entries = len(caps)
    return {
        "box": lambda v: [v >= -0.7, v <= caps],
        "total": lambda v: [cp.sum(v) == 0],
        "ball": lambda v: [cp.sum_squares(v) <= 0.4 * entries],
        "rows": lambda v: [matrix[: max(1, entries // 3)] @ v <= 0.2],
        "sorted": lambda v: [v[1:] >= v[:-1]],
        "inf": lambda v: [cp.norm_inf(matrix @ v) <= 1.5],
        "l1": lambda v: [cp.norm1(v) <= 0.4 * entries],
        "cone": lambda v: [cp.norm(v[1:]) <= v[0] + 1],
        "fixed": lambda v: [v[0] == 0],
        "exp": lambda v: [cp.sum(cp.exp(v)) <= 1.2 * entries],
        "soc": lambda v: [cp.SOC(cp.Constant(2.0), matrix @ v)],
    }


def mixture(rng: Generator, nodes: int, entries: int) -> Family:
    entries = min(entries, 20)
    size, unit, level = pick(rng, 1, 1, 1, 1e-2, 1e3), pick(rng, 1, 1, 1e-4, 1e4), pick(rng, 0, 0, 0, 300)
    matrix, weights = rng.normal(size=(entries + 2, entries)), rng.uniform(0.2, 2, entries)
    atoms, rules = _atoms(matrix, weights), _rules(matrix, weights)

    def draw_plan() -> tuple[np.ndarray, np.ndarray]:
        return (
            rng.choice(list(atoms), rng.integers(1, 4), replace=False),
            rng.choice(list(rules), rng.integers(0, 3), replace=False),
        )

    alike, ridge, empty = rng.random() < 0.7, pick(rng, 0, 1e-3, 1), pick(rng, 0, 0, 0.4)
    plans = [draw_plan()] * nodes if alike else [draw_plan() for _ in range(nodes)]
    trust = log_uniform(rng, *pick(rng, (1, 1), (1e-2, 1e2)), nodes)
    data = [rng.normal(size=entries if index == 0 or rng.random() >= empty else 0) for index in range(nodes)]

    def node(index: int, x: cp.Expression, target: Datum) -> Terms:
        atom_names, rule_names = plans[index]
        constraints = [constraint for name in rule_names for constraint in rules[name](x / size - level)]
        if target is None:
            return 0, constraints
        miss = x / size - level - target
        cost = sum(atoms[name](miss) for name in atom_names) + (ridge * cp.sum_squares(miss) if ridge else 0)
        return unit * trust[index] * cost, constraints

    plan = "|".join("+".join(names) for names in plans[0]) if alike else "varied"
    return Family(
        name=f"mixture({plan},size={size:g},unit={unit:g},level={level},ridge={ridge},empty={empty})",
        nodes=nodes,
        shape=(entries,),
        data=data,
        change=lambda target, amount: target + amount * rng.normal(size=entries),
        node=node,
        cost_unit=unit,
        entry_unit=size,
        strength_unit=unit / size**2,
        unique=ridge > 0 and all(target.size for target in data),
        unique_if_connected=ridge > 0,
    )
