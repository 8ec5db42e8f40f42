"""Ties that constrain. The survey's anchor satisfies all of them at once."""

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from benchmarks.accuracy.chance import pick
from benchmarks.accuracy.ties.tie import Nodes, Piece, Survey, Tie, row_norms

SHARES = (0.1, 0.8)
"""How far a bound lies along the way from the anchor to the untied solution."""


def turnover(rng: Generator, survey: Survey) -> Tie:
    total, share = rng.random() < 0.4, rng.uniform(*SHARES)

    def measure(x: np.ndarray) -> np.ndarray:
        trades = abs(np.diff(x, axis=0)).sum(axis=1)
        return trades.sum() if total else trades.max()

    def write(nodes: Nodes, limit: cp.Expression) -> list[Piece]:
        trades = [row_norms(d, 1) for d in nodes.differences()]
        return [Piece(0, [side <= limit for side in ([sum(map(cp.sum, trades))] if total else trades)])]

    return Tie("turnover" + "-total" * total, lambda survey: survey.limit(measure, share), write)


def dynamics(rng: Generator, survey: Survey) -> Tie:
    """A few entries, or mixtures of them, are a state that follows from the one before."""
    count, entries = survey.free.shape
    states, control = int(rng.integers(1, max(entries // 3, 1) + 1)), pick(rng, "", "", "paid", "bounded")
    chosen = np.roll(np.eye(entries), 1, axis=0)[:, :states]  # Blocks often fix the first entry.
    reading = pick(rng, chosen, rng.normal(size=(entries, states)) / entries**0.5)
    mixing = pick(rng, 0, 0.3) * rng.normal(size=(states, states)) / states**0.5
    carried = reading @ (pick(rng, 1, 0.9, 0.5) * np.eye(states) + mixing)
    inputs = rng.normal(size=(max(states // 2, 1), states))

    def drift(x: np.ndarray) -> np.ndarray:
        return x[1:] @ reading - x[:-1] @ carried

    size = max(np.sqrt(np.mean((drift(survey.free) - drift(survey.anchor)) ** 2)), 0.01 * survey.spread)

    def write(nodes: Nodes, drifts: cp.Expression) -> list[Piece]:
        pieces = []
        for at, (before, after) in nodes.windows(2):
            following = before @ carried + drifts[at]
            if control:
                push = cp.Variable((count - 1, len(inputs)) if nodes.stacked else len(inputs))
                following += push @ inputs
                paid = Piece(survey.weight(size, 2) * cp.sum_squares(push))
                pieces.append(paid if control == "paid" else Piece(0, [cp.abs(push) <= 0.3 * size]))
            pieces.append(Piece(0, [after @ reading == following]))
        return pieces

    return Tie(f"dynamics-{control}".rstrip("-"), lambda survey: drift(survey.anchor), write)


def ordering(rng: Generator, survey: Survey) -> Tie:
    """The entries that move most may not fall, or may not rise, by much more than the anchor's do."""
    moves = np.diff(survey.free, axis=0)
    chosen = np.argsort(-abs(moves).max(axis=0))[: pick(rng, 1, max(moves.shape[1] // 3, 1))]
    sign = np.sign(moves.flat[abs(moves).argmax()]) or 1

    def write(nodes: Nodes, slack: cp.Expression) -> list[Piece]:
        rules = []
        for at, run in nodes.windows(2):
            high, low = (x[:, chosen] if nodes.stacked else x[chosen] for x in run[:: int(sign)])
            rules.append(low <= high + slack[at])
        return [Piece(0, rules)]

    return Tie(
        "ordering", lambda survey: 1.5 * (sign * np.diff(survey.anchor, axis=0))[:, chosen].clip(0), write
    )


def budget(rng: Generator, survey: Survey) -> Tie:
    """A limit on the total of one entry, or of all entries at prices that may differ by node."""
    equal, share, (count, entries) = rng.random() < 0.4, rng.uniform(*SHARES), survey.free.shape
    excess = (survey.free - survey.anchor).sum(axis=0)
    single = np.eye(entries)[abs(excess).argmax()]
    prices = pick(rng, single, rng.uniform(0.2, 2, entries), rng.uniform(0.2, 2, (count, entries)))
    prices = np.broadcast_to(prices, (count, entries))

    def measure(x: np.ndarray) -> np.ndarray:
        return np.sum(prices * x)

    if measure(survey.free) < measure(survey.anchor):
        prices = -prices

    def write(nodes: Nodes, limit: cp.Expression) -> list[Piece]:
        spent = sum(cp.sum(cp.multiply(prices[at], x)) for at, x in nodes.each())
        return [Piece(0, [spent == limit if equal else spent <= limit])]

    if equal:
        return Tie("budget-equal", lambda survey: measure(survey.anchor), write)
    return Tie("budget", lambda survey: survey.limit(measure, share), write)


def norm_budget(rng: Generator, survey: Survey) -> Tie:
    """A limit on the sum of the nodes' distances from zero, or from a benchmark."""
    p, share = pick(rng, 1, 2, 2), rng.uniform(*SHARES)
    origin = pick(rng, 0, 1) * survey.anchor.mean(axis=0)

    def measure(x: np.ndarray) -> np.ndarray:
        return np.linalg.norm(x - origin, p, axis=1).sum()

    def write(nodes: Nodes, limit: cp.Expression) -> list[Piece]:
        misses = [x - np.broadcast_to(origin, x.shape) if origin.any() else x for _, x in nodes.each()]
        return [Piece(0, [sum(cp.sum(row_norms(miss, p)) for miss in misses) <= limit])]

    return Tie(f"budget-l{p}", lambda survey: survey.limit(measure, share), write)


def private(rng: Generator, survey: Survey) -> Tie:
    """Each block gains a variable for its use of a resource beyond a quota, and a link limits their total."""
    share, (count, entries) = rng.uniform(*SHARES), survey.free.shape
    usage = rng.normal(size=entries) / entries**0.5
    excess = (survey.free - survey.anchor) @ usage
    usage *= np.sign(excess[abs(excess).argmax()]) or 1
    quota = survey.anchor @ usage

    def measure(x: np.ndarray) -> np.ndarray:
        return (x @ usage - quota).clip(0).sum()

    def write(nodes: Nodes, limit: cp.Expression) -> list[Piece]:
        extras = [cp.Variable(count if nodes.stacked else (), nonneg=True) for _ in nodes.each()]
        pairs = zip(nodes.each(), extras, strict=True)
        pieces = [Piece(0, [x @ usage <= quota[at] + extra], at) for (at, x), extra in pairs]
        return [*pieces, Piece(0, [sum(map(cp.sum, extras)) <= limit])]

    return Tie("private", lambda survey: survey.limit(measure, share), write)
