"""Solves with the Laplacian plus a diagonal, by each of its routes."""

import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import spsolve

from cvxlap.coupling import resolvent, shifted
from cvxlap.coupling.definite import Chains
from cvxlap.coupling.multigrid import Cycle, Hierarchy
from cvxlap.coupling.operator import Coupling
from cvxlap.coupling.resolvent import Resolvent


def path(nodes):
    steps = sp.eye_array(nodes - 1, nodes) - sp.eye_array(nodes - 1, nodes, k=1)
    return sp.csr_array(steps.T @ steps)


def grid(side):
    return sp.csr_array(sp.kronsum(path(side), path(side)))


def weighted(graph, decades, rng):
    upper = sp.triu(nx.to_scipy_sparse_array(graph, dtype=float), k=1, format="csr")
    upper.data = 10 ** rng.uniform(-decades, 0, upper.nnz)
    return sp.csr_array(sp.diags_array((upper + upper.T).sum(axis=1)) - upper - upper.T)


MATRICES = {
    "grid": lambda rng: grid(16),
    "uneven grid": lambda rng: weighted(nx.grid_2d_graph(16, 16), 9, rng),
    "cube": lambda rng: weighted(nx.grid_graph((6, 6, 7)), 1, rng),
    "hubs": lambda rng: weighted(nx.barabasi_albert_graph(300, 2, 0), 2, rng),
    "scattered": lambda rng: weighted(nx.gnm_random_graph(300, 200, 0), 3, rng),
    "second differences": lambda rng: grid(12) @ grid(12),
    "anchored": lambda rng: sp.csr_array(grid(16)[20:, 20:]),
    "repelling": lambda rng: abs(grid(12)),
}


@pytest.fixture
def factors(monkeypatch):
    made, factorize = [], shifted._factorize
    monkeypatch.setattr(shifted, "_factorize", lambda system: made.append(system) or factorize(system))
    return made


@pytest.mark.parametrize("columns", [1, 2])
@pytest.mark.parametrize("stride", [1, 3])
def test_interleaved_chains(stride, columns):
    rng = np.random.default_rng(0)
    matrix = sp.csr_array(sp.kron(path(5), sp.diags_array(rng.random(stride))))
    rhs, rho = rng.normal(size=(5 * stride, 2)), rng.uniform(1, 2, (5 * stride, columns))
    z = Chains.of(matrix).solver(3.0, rho)(rhs)
    np.testing.assert_allclose(3 * matrix @ z + rho * z, rhs)
    assert Chains.of(grid(3)) is None


@pytest.mark.parametrize("kind", MATRICES)
def test_a_cycle_is_a_symmetric_inverse_that_shrinks_every_error(kind):
    rng = np.random.default_rng(0)
    matrix = MATRICES[kind](rng)
    rho, identity = 10 ** rng.uniform(-6, 1, (matrix.shape[0], 1)), np.eye(matrix.shape[0])
    inverse = Cycle(Hierarchy(matrix), 2.0, rho)(identity)
    np.testing.assert_allclose(inverse, inverse.T, atol=1e-9 * inverse.max())
    root = np.linalg.cholesky(2 * matrix.toarray() + rho * identity)
    values = np.linalg.eigvalsh(root.T @ inverse @ root)
    assert 0 < values[0] <= values[-1] < 2


@pytest.mark.parametrize("side", [15, 40])
def test_a_cycle_is_as_good_on_a_larger_grid(side):
    matrix, rho = grid(side), np.full((side**2, 1), 1e-9)
    cycle, error = Cycle(Hierarchy(matrix), 1.0, rho), np.random.default_rng(0).normal(size=rho.shape) + 5
    for _ in range(20):
        error -= cycle(matrix @ error + rho * error)
    assert np.abs(error).max() < 1e-4


@settings(max_examples=30, derandomize=True, deadline=None, database=None)
@given(st.sampled_from(list(MATRICES)), st.sampled_from([1, 1e3, 1e6]), st.booleans(), st.integers(0, 10**6))
def test_multigrid_meets_its_tolerance(kind, strength, is_shared, seed):
    rng = np.random.default_rng(seed)
    matrix = MATRICES[kind](rng)
    rho = np.where(rng.random((matrix.shape[0], 1 if is_shared else 2)) < 0.1, 1, 1e-3) * np.ones(2)
    system = strength * sp.kron(matrix, sp.eye_array(2)) + sp.diags_array(rho.ravel())
    solver, rhs = Resolvent(Coupling(matrix, 2)), rho.ravel() * rng.normal(size=rho.size)
    solver.can_factor = lambda copies: False
    found = solver.solve(rhs, rho.ravel(), strength, np.zeros(rho.size), 1e-4)
    assert np.linalg.norm(found - spsolve(sp.csc_array(system), rhs)) <= 2e-4


def test_the_levels_outlast_rho_and_the_strength(monkeypatch, factors):
    made = []
    monkeypatch.setattr(resolvent, "Hierarchy", lambda matrix: made.append(matrix) or Hierarchy(matrix))
    laplacian, rng = grid(110), np.random.default_rng(0)
    solver, rhs = Resolvent(Coupling(laplacian, 1)), rng.normal(size=110**2)
    for strength in (1e2, 1e3, 1e5):
        rho = rng.uniform(0.1, 1, len(rhs))
        found = solver.solve(rhs, rho, strength, 0 * rhs, 1e-7)
        assert np.linalg.norm(found - spsolve(strength * laplacian + sp.diags_array(rho), rhs)) <= 2e-7
    assert (len(made), factors) == (1, [])


@pytest.mark.parametrize("price", [150, 500])
def test_a_large_grid_iterates_until_a_factor_would_have_paid(price, monkeypatch, factors):
    monkeypatch.setattr(resolvent, "FACTOR_IN_STEPS", price)
    laplacian, rng = grid(110), np.random.default_rng(0)
    solver, rho = Resolvent(Coupling(laplacian, 1)), np.full(110**2, 0.1)
    for count in range(20):
        rhs = rng.normal(size=len(rho))
        found = solver.solve(rhs, rho, 1.0, 0 * rhs, 1e-4)
        assert np.linalg.norm(laplacian @ found + rho * found - rhs) <= 8.1e-4
        assert not factors or count
    assert len(factors) == 1


def test_one_solve_with_entries_that_only_their_neighbours_hold(factors):
    laplacian, rng = grid(50), np.random.default_rng(0)
    rho, rhs = np.where(rng.random(2500) < 0.3, 1, 1e-10), rng.normal(size=2500)
    found = Resolvent(Coupling(laplacian, 1)).for_once(rho, 1.0, np.full(2500, 1e-2), share=1e-2)(rhs)
    assert np.abs(found - spsolve(laplacian + sp.diags_array(rho), rhs)).max() <= 1e-4
    assert not factors
