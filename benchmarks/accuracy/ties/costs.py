"""Ties that join the objective."""

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from benchmarks.accuracy.chance import log_uniform, pick
from benchmarks.accuracy.ties.tie import Nodes, Piece, Survey, Tie, row_norms

WEIGHTS = (0.03, 3)
"""From a tie that nudges the nodes to one that fuses them."""


def differences(rng: Generator, survey: Survey) -> Tie:
    return on_differences(rng, survey, pick(rng, "huber", "power", "hinge"), 1)


def bends(rng: Generator, survey: Survey) -> Tie:
    return on_differences(rng, survey, pick(rng, "l1", "squared"), min(2, len(survey.free) - 1))


def on_differences(rng: Generator, survey: Survey, kind: str, order: int) -> Tie:
    size = max(np.sqrt(np.mean(np.diff(survey.free, order, axis=0) ** 2)), 0.01 * survey.spread)
    factor, knee = log_uniform(rng, *WEIGHTS), size * pick(rng, 0.1, 0.5)
    atom, power = {
        "huber": (lambda d: cp.sum(cp.huber(d, knee)), 2),
        "power": (lambda d: cp.sum(cp.power(cp.abs(d), 1.5)), 1.5),
        "hinge": (lambda d: cp.sum(cp.pos(d - knee)), 1),
        "l1": (lambda d: cp.sum(cp.abs(d)), 1),
        "squared": (cp.sum_squares, 2),
    }[kind]
    return Tie(
        f"{kind}-d{order}",
        lambda survey: factor * survey.weight(size, power),
        lambda nodes, weight: [Piece(weight * atom(d)) for d in nodes.differences(order)],
    )


def centre(rng: Generator, survey: Survey) -> Tie:
    """Every node is drawn to a variable of no block."""
    return _centre(rng, survey, shared=False)


def minimax(rng: Generator, survey: Survey) -> Tie:
    """A variable of no block bounds how far any node strays."""
    return _minimax(rng, survey, shared=False)


def shared(rng: Generator, survey: Survey) -> Tie:
    """The centre or the bound is written into the blocks, which then share its variable."""
    return pick(rng, _centre, _minimax)(rng, survey, shared=True)


def _centre(rng: Generator, survey: Survey, shared: bool) -> Tie:
    kind, factor = pick(rng, "squared", "l1", "l2"), log_uniform(rng, *WEIGHTS)
    entries = survey.free.shape[1]
    atom, power = {
        "squared": (cp.sum_squares, 2),
        "l1": (lambda d: cp.sum(cp.abs(d)), 1),
        "l2": (lambda d: entries**0.5 * cp.sum(row_norms(d, 2)), 1),
    }[kind]

    def write(nodes: Nodes, weight: cp.Expression) -> list[Piece]:
        middle, inside = cp.Variable((1, entries) if nodes.stacked else entries), shared and not nodes.stacked
        return [Piece(weight * atom(x - middle), owner=at if inside else None) for at, x in nodes.each()]

    name = f"{'shared-' * shared}centre-{kind}"
    return Tie(name, lambda survey: factor * survey.weight(survey.spread, power), write)


def _minimax(rng: Generator, survey: Survey, shared: bool) -> Tie:
    factor, middle, count = log_uniform(rng, *WEIGHTS), survey.free.mean(axis=0), len(survey.free)
    size = max(abs(survey.free - middle).max(), survey.spread)

    def write(nodes: Nodes, weight: cp.Expression) -> list[Piece]:
        bound = cp.Variable()
        rules = [(at, [cp.abs(x - np.broadcast_to(middle, x.shape)) <= bound]) for at, x in nodes.each()]
        if shared and not nodes.stacked:
            return [Piece(weight / count * bound, rule, at) for at, rule in rules]
        return [Piece(weight * bound), *(Piece(0, rule) for _, rule in rules)]

    return Tie(f"{'shared-' * shared}minimax", lambda survey: factor * survey.gain / size, write)
