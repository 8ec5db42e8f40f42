"""More models in plain CVXPY, each from a field of its own. They take what those in `SMOOTHED` take."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from benchmarks.field_models import Smooth, chain, grid, joined, minimize, nearest


def incidence(adjacency: sp.csr_array) -> sp.csr_array:
    """A row for each vertex and a column for each edge."""
    first, second = adjacency.nonzero()
    vertices = sp.eye_array(adjacency.shape[0], format="csc")
    return sp.csr_array(vertices[:, first] - vertices[:, second])


def deconvolution(rng: Generator, smooth: Smooth) -> cp.Problem:
    """Astronomy: sharp spectra from blurred photon counts, one for each exposure."""
    blur = sp.diags_array([0.1, 0.2, 0.4, 0.2, 0.1], offsets=range(-2, 3), shape=(600, 600), format="csr")
    lines, parts = rng.exponential(60, 600) * (rng.random(600) < 0.08), []
    for _ in range(60):
        x, counts = cp.Variable(600, nonneg=True), rng.poisson(blur @ lines + 2)
        parts.append((x, cp.sum(cp.kl_div(counts, blur @ x + 2)) + 0.05 * cp.sum(x), []))
    return joined(parts, lambda x: smooth(x, chain(60), 0.05))


def fleet_control(rng: Generator, smooth: Smooth) -> cp.Problem:
    """Control: vehicles that save fuel on the way to their targets, and keep near their neighbours."""
    drift = np.kron([[1, 0.2], [0, 0.98]], np.eye(2))
    push, places, parts = np.kron([[0.02], [0.2]], np.eye(2)), rng.random((120, 2)), []
    for place in places:
        x, thrust = cp.Variable((4, 61)), cp.Variable((2, 60))
        start, end = np.r_[5 * place, rng.normal(0, 0.5, 2)], np.r_[8 + 5 * place[::-1], 0, 0]
        limits = [x[:, 1:] == drift @ x[:, :-1] + push @ thrust, x[:, 0] == start, x[:, -1] == end]
        fuel = cp.sum(cp.norm(thrust, axis=0)) + 0.5 * cp.sum_squares(thrust)
        parts.append((x, fuel, [*limits, cp.norm(thrust, axis=0) <= 1]))
    return joined(parts, lambda x: smooth(x, nearest(places, 3), 0.02))


def transport(rng: Generator, smooth: Smooth) -> cp.Problem:
    """Economics: entropic transport plans between regions, one for each year."""
    places, parts = rng.random((2, 40, 2)), []
    cost = np.linalg.norm(places[0][:, None] - places[1], axis=2)
    for _ in range(30):
        x, (supply, demand) = cp.Variable((40, 40)), 40 * rng.dirichlet(np.full(40, 8), 2)
        limits = [cp.sum(x, axis=1) == supply, cp.sum(x, axis=0) == demand]
        parts.append((x, cp.sum(cp.multiply(cost, x)) - 0.1 * cp.sum(cp.entr(x)), limits))
    return joined(parts, lambda x: smooth(x, chain(30), 5.0))


def experiment_design(rng: Generator, smooth: Smooth) -> cp.Problem:
    """Statistics: D-optimal shares of 150 measurements, at each site of a map."""
    common, parts = rng.normal(size=(12, 150)), []
    for _ in range(64):
        x, tests = cp.Variable(150, nonneg=True), common + 0.3 * rng.normal(size=(12, 150))
        parts.append((x, -cp.log_det(tests @ cp.diag(x) @ tests.T), [cp.sum(x) == 1]))
    return joined(parts, lambda x: smooth(x, grid(8), 50.0))


def traffic(rng: Generator, smooth: Smooth) -> cp.Problem:
    """Transport: flows on a congested road grid, for each half hour."""
    two_way = incidence(grid(14))
    roads, parts = sp.hstack([two_way, -two_way], format="csr"), []
    length, capacity = rng.uniform(1, 3, (2, roads.shape[1]))
    usual = rng.normal(size=196)
    for time in range(48):
        x, demand = cp.Variable(roads.shape[1]), usual * (1.5 + np.sin(time / 8)) + rng.normal(0, 0.3, 196)
        delay = length @ x + 0.2 * length @ cp.power(x / capacity, 3)
        parts.append((x, delay, [roads @ x == demand - demand.mean(), x >= 0]))
    return joined(parts, lambda x: smooth(x, chain(48), 1.0))


def filter_bank(rng: Generator, smooth: Smooth) -> cp.Problem:
    """Signal processing: Chebyshev low-pass filters whose taps vary little with the cutoff."""
    angles, parts = np.linspace(0, np.pi, 400), []
    for cutoff in np.sort(rng.uniform(0.6, 2.2, 80)):
        x, kept = cp.Variable(30), angles[np.abs(angles - cutoff) > 0.1]
        response = np.cos(np.outer(kept, np.arange(30))) @ x
        parts.append((x, cp.norm(response - (kept < cutoff), "inf"), []))
    return joined(parts, lambda x: smooth(x, chain(80), 1.0))


def network_utility(rng: Generator, smooth: Smooth) -> cp.Problem:
    """Communications: fair rates for flows over shared links, with a queueing delay on each link."""
    links, flows = rng.integers(150, size=4 * 400), np.repeat(np.arange(400), 4)
    routes, parts = sp.csr_array((np.ones(len(links)), (links, flows)), (150, 400)), []
    for _ in range(60):
        x, worth, capacity = cp.Variable(400), rng.uniform(0.5, 2, 400), rng.uniform(8, 12, 150)
        parts.append((x, 0.1 * cp.sum(cp.inv_pos(capacity - routes @ x)) - worth @ cp.log(x), [x <= 2]))
    return joined(parts, lambda x: smooth(x, chain(60), 4.0))


def ellipsoids(rng: Generator, smooth: Smooth) -> cp.Problem:
    """Geometry: the smallest ellipsoid around a cloud of points, for each frame."""
    shape, parts = np.eye(6) + 0.3 * rng.normal(size=(6, 6)), []
    for _ in range(80):
        x, centre, points = (
            cp.Variable((6, 6), PSD=True),
            cp.Variable((6, 1)),
            shape @ rng.normal(size=(6, 100)),
        )
        parts.append((x, -cp.log_det(x), [cp.norm(x @ points + centre, axis=0) <= 1]))
    return joined(parts, lambda x: smooth(x, chain(80), 20.0))


def dose_response(rng: Generator, smooth: Smooth) -> cp.Problem:
    """Medicine: rising, concave curves of the upper quartile, one for each group of patients."""
    x, doses = cp.Variable((400, 30)), np.linspace(0, 1, 30)
    group, dose = rng.integers(400, size=30_000), rng.integers(30, size=30_000)
    effect = 1 - np.exp(-doses[dose] * (1 + group / 100)) + 0.2 * rng.standard_t(4, len(dose))
    miss = effect - x[group, dose]
    shape = [cp.diff(x, axis=1) >= 0, cp.diff(x, 2, axis=1) <= 0]
    return minimize(cp.sum(cp.maximum(0.75 * miss, -0.25 * miss)) + smooth(x, grid(20), 10.0), shape)


def fastest_mixing(rng: Generator, smooth: Smooth) -> cp.Problem:
    """Networks: the edge weights with which averaging converges fastest, as the links' costs change."""
    edges, parts = incidence(nearest(rng.random((24, 2)), 5)).toarray(), []
    for _ in range(40):
        x, cost = cp.Variable(edges.shape[1]), rng.uniform(0, 0.02, edges.shape[1])
        step = np.eye(24) - edges @ cp.diag(x) @ edges.T
        parts.append((x, cp.sigma_max(step - 1 / 24) + cost @ x, [x >= 0, np.abs(edges) @ x <= 1]))
    return joined(parts, lambda x: smooth(x, chain(40), 0.5))


GALLERY = (
    deconvolution, fleet_control, transport, experiment_design, traffic, filter_bank, network_utility,
    ellipsoids, dose_response, fastest_mixing,
)  # fmt: skip
