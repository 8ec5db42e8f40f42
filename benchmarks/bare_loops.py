"""Yardsticks for a step: ADMM in bare NumPy for three field models, with the ties majorized.

Each has a hand-picked `rho`, and no acceleration, model to read or stopping test. It draws its model's data.
"""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator
from scipy.sparse.csgraph import reverse_cuthill_mckee

from benchmarks.field_models import grid, nearest

_RELAXATION, _MAJORIZER = 1.6, 1.5


class Loop(NamedTuple):
    phases: list[tuple[Callable[[Any], None], list[Any]]]
    """Those of a step: a function, and the chunks on which it may run side by side."""
    steps: int
    value: Callable[[], float]


def _chunks(count: int, parts: int) -> list[slice]:
    return [slice(*ends) for ends in pairwise(np.linspace(0, count, parts + 1).astype(int))]


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[:, :, None])[:, :, 0]


def _lengths(lines: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", lines, lines) + 1e-300)[:, None]


class _Grid:
    """The data of `samples`, and the graph's term."""

    def __init__(self, rng: Generator, side: int, width: int, each: int) -> None:
        count = side**2
        node = np.sort(rng.integers(count, size=count * each))
        row, column = np.divmod(np.arange(count), side)
        true = np.c_[np.sin(3 * row / side), np.cos(4 * column / side)] @ rng.normal(size=(2, width))
        data = rng.normal(size=(len(node), width))
        self.y = np.sum(data * true[node], axis=1) + rng.normal(size=len(node))
        self.first = np.searchsorted(node, np.arange(count + 1))
        padded = np.zeros((count, np.diff(self.first).max(), width))
        padded[node, np.arange(len(node)) - self.first[node]] = data
        places = (node[:, None] * width + np.arange(width)).ravel(), np.arange(len(node) + 1) * width
        self.rows = sp.csr_array((data.ravel(), *places), (len(node), count * width))
        self.gram, self.weights = padded.mT @ padded, sp.csr_array(5 * (grid(side) + grid(side).T))
        self.degree = self.weights.sum(axis=1)[:, None]
        self.alpha = _MAJORIZER * self.degree[:, :, None] * np.eye(width)
        self.x, self.new = np.zeros((2, count, width))

    def linear_term(self, own: slice, weights: sp.csr_array) -> np.ndarray:
        """`alpha * x - L @ x`."""
        return weights @ self.x + (_MAJORIZER - 1) * self.degree[own] * self.x[own]

    def energy(self, x: np.ndarray) -> float:
        return np.sum(x * (self.degree * x - self.weights @ x)) / 2

    def exchange(self) -> tuple[Callable[[slice], None], list[slice]]:
        return lambda own: np.copyto(self.x[own], self.new[own]), _chunks(len(self.x), 2)


def group_lasso(rng: Generator, side: int, rho: float = 8.0) -> Loop:
    on = _Grid(rng, side, 12, 15)
    inverse, linear = np.linalg.inv(on.gram + on.alpha + rho * np.eye(12)), (on.y @ on.rows).reshape(-1, 12)
    z, u = np.zeros((2, *linear.shape))

    def step(chunk: tuple[slice, sp.csr_array]) -> None:
        own = chunk[0]
        on.new[own] = v = _times(inverse[own], linear[own] + rho * (z[own] - u[own]) + on.linear_term(*chunk))
        v = _RELAXATION * v + (1 - _RELAXATION) * z[own] + u[own]
        groups = v.reshape(-1, 3)
        z[own] = (groups * np.maximum(1 - 4 / rho / _lengths(groups), 0)).reshape(v.shape)
        u[own] = v - z[own]

    def value() -> float:
        loss = np.sum((on.rows @ z.ravel() - on.y) ** 2) / 2
        return loss + 4 * _lengths(z.reshape(-1, 3)).sum() + on.energy(z)

    return Loop([(step, [(own, on.weights[own]) for own in _chunks(len(z), 4)]), on.exchange()], 40, value)


def svm(rng: Generator, side: int, rho: float = 1.0) -> Loop:
    on = _Grid(rng, side, 10, 25)
    margins = sp.csr_array(sp.diags_array(np.sign(on.y)) @ on.rows)
    inverse, chunks = np.linalg.inv(rho * on.gram + on.alpha + 0.1 * np.eye(10)), []
    for own in _chunks(len(on.x), 4):
        rows = margins[on.first[own.start] : on.first[own.stop], 10 * own.start : 10 * own.stop]
        chunks.append((own, on.weights[own], rows, np.zeros(rows.shape[0])))

    def step(chunk: tuple[slice, sp.csr_array, sp.csr_array, np.ndarray]) -> None:
        own, weights, rows, v = chunk
        z = v + np.clip(1 - v, 0, 1 / rho)
        load = rho * ((2 * z - v) @ rows).reshape(-1, 10) + on.linear_term(own, weights)
        on.new[own] = _times(inverse[own], load)
        v += _RELAXATION * (rows @ on.new[own].ravel() - z)

    def value() -> float:
        return np.maximum(1 - margins @ on.x.ravel(), 0).sum() + 0.05 * np.sum(on.x**2) + on.energy(on.x)

    return Loop([(step, chunks), on.exchange()], 200, value)


def network_lasso(rng: Generator, count: int, rho: float = 15.0) -> Loop:
    places, node = rng.random((count, 2)), np.repeat(np.arange(count), 5)
    true, data = rng.normal(size=(4, 10))[(places > 0.5) @ [1, 2]], rng.normal(size=(len(node), 10))
    y, graph = np.sum(data * true[node], axis=1) + rng.normal(size=len(node)), nearest(places, 5)
    graph = sp.csr_array(graph + graph.T)
    order = reverse_cuthill_mckee(graph)  # Neighbours then lie near one another in memory.
    ends = np.c_[sp.triu(graph[order][:, order], format="csr").nonzero()]
    signs = np.tile([1.0, -1], len(ends)), ends.ravel(), 2 * np.arange(len(ends) + 1)
    incidence = sp.csr_array(signs, (len(ends), count))
    data, y, back = data.reshape(count, 5, 10)[order], y.reshape(count, 5)[order], incidence.T.tocsr()
    alpha, linear = _MAJORIZER * rho * np.diff(back.indptr)[:, None], _times(data.mT, y)
    inverse = np.linalg.inv(data.mT @ data + (0.1 + alpha[:, :, None]) * np.eye(10))
    x, (dual, extrapolated) = np.zeros((count, 10)), np.zeros((2, len(ends), 10))

    def nodes(chunk: tuple[slice, sp.csr_array]) -> None:
        own, rows = chunk
        x[own] = _times(inverse[own], linear[own] + alpha[own] * x[own] - rows @ extrapolated)

    def edges(chunk: tuple[slice, sp.csr_array]) -> None:
        own, rows = chunk
        v = rho * (rows @ x) + dual[own]
        v *= np.minimum(1, 2 / _lengths(v))
        extrapolated[own], dual[own] = 2 * v - dual[own], v

    def value() -> float:
        return (
            np.sum((_times(data, x) - y) ** 2) / 2 + 0.05 * np.sum(x * x) + 2 * _lengths(incidence @ x).sum()
        )

    of_nodes = [(own, back[own]) for own in _chunks(count, 8)]
    return Loop(
        [(nodes, of_nodes), (edges, [(own, incidence[own]) for own in _chunks(len(ends), 16)])], 300, value
    )
