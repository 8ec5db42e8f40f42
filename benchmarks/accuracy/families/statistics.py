"""Estimates of distributions and covariances, which need exponential and semidefinite cones."""

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from benchmarks.accuracy.chance import log_uniform, pick
from benchmarks.accuracy.families.family import Datum, Family, Terms


def distribution(rng: Generator, nodes: int, outcomes: int) -> Family:
    kind = pick(rng, "counts", "entropy", "kl", "softmax", "utility", "rate", "kelly")
    outcomes, total, empty = min(outcomes, 30), pick(rng, 10, 300, 100_000), pick(rng, 0, 0.4)
    chances = rng.dirichlet(np.ones(outcomes) * pick(rng, 0.5, 5))
    gross_returns = np.exp(rng.normal(0.01, 0.1, (12, outcomes)))
    data = [
        rng.multinomial(total, chances) + 0.5 if index == 0 or rng.random() >= empty else np.zeros(0)
        for index in range(nodes)
    ]

    def node(index: int, x: cp.Expression, counts: Datum) -> Terms:
        whole, centred, positive = cp.sum(x) == 1, cp.sum(x) == 0, x >= 0
        simplex = [whole, positive]
        if counts is None:
            return 0, {"softmax": [centred], "rate": [positive]}.get(kind, simplex)
        return {
            "counts": lambda: (-counts @ cp.log(x), [whole]),
            "entropy": lambda: (-cp.sum(cp.entr(x)) - 5 * counts @ x / total, [whole]),
            "kl": lambda: (cp.sum(cp.kl_div(x, counts / total)), [whole]),
            "utility": lambda: (-counts @ cp.sqrt(x), simplex),
            "softmax": lambda: (cp.sum(counts) * cp.log_sum_exp(x) - counts @ x, [centred]),
            "rate": lambda: (cp.sum(x) - counts @ cp.log(x), []),
            "kelly": lambda: (-cp.sum(cp.log(gross_returns @ x)) - 0.1 * counts @ x / total, simplex),
        }[kind]()

    return Family(
        name=f"distribution({kind},total={total:g},empty={empty})",
        nodes=nodes,
        shape=(outcomes,),
        data=data,
        change=lambda counts, amount: counts * np.exp(amount * rng.normal(size=outcomes) / 3),
        node=node,
        cost_unit=1,
        entry_unit={"rate": data[0], "softmax": 1}.get(kind, 1 / outcomes),
        unique=kind != "kelly" and all(counts.size for counts in data),
        unique_if_connected=kind != "kelly",
        nonnegative_data=True,
    )


def covariance(rng: Generator, nodes: int, entries: int) -> Family:
    side = int(rng.integers(2, 5))
    kind = pick(rng, "plain", "plain", "trace", "lasso", "floor", "nearest", "correlation")
    scales = np.ones(side) * pick(rng, 1, 1, 1e-2, 30, log_uniform(rng, 0.1, 30, side))
    identity, variance = np.eye(side), float(np.mean(scales**2))
    mixing = identity + 0.5 * rng.normal(size=(side, side))
    samples = [rng.normal(size=(pick(rng, side + 2, 50, 500), side)) @ mixing * scales for _ in range(nodes)]
    weighted = rng.random() < 0.5

    def node(index: int, x: cp.Expression, empirical: Datum) -> Terms:
        if kind == "nearest":
            return cp.sum_squares(x - empirical + variance * identity), [x >> 0]
        if kind == "correlation":
            return cp.sum_squares(x - empirical / variance), [x >> 0, cp.diag(x) == 1]
        cost = (cp.trace(empirical @ x) - cp.log_det(x)) * (len(samples[index]) if weighted else 1)
        if kind in ("trace", "lasso"):
            cost += 0.1 * variance * (cp.trace(x) if kind == "trace" else cp.sum(cp.abs(x)))
        return cost, [x >> 0.5 / variance * identity] if kind == "floor" else []

    deviations = np.sqrt(scales**2 + (0.1 * variance if kind in ("trace", "lasso") else 0))
    return Family(
        name=f"covariance({kind},k={side},scale={scales.min():.2g}..{scales.max():.2g})",
        nodes=nodes,
        shape=(side, side),
        data=[rows.T @ rows / len(rows) for rows in samples],
        change=lambda empirical, amount: empirical * np.exp(amount * rng.normal()),
        node=node,
        cost_unit=variance**2 if kind == "nearest" else 1,
        entry_unit={"nearest": variance, "correlation": 1}.get(kind, 1 / np.outer(deviations, deviations)),
        inner_unit={"nearest": variance, "correlation": 1}.get(kind, 1 / variance),
        unique=True,
        symmetric=True,
    )
