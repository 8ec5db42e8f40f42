"""Solves with the Laplacian plus a diagonal, by each of its routes."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

from cvxlap.coupling import resolvent
from cvxlap.coupling.definite import chain_stride, definite_solver
from cvxlap.coupling.operator import Coupling


def path(nodes):
    steps = sp.eye_array(nodes - 1, nodes) - sp.eye_array(nodes - 1, nodes, k=1)
    return sp.csr_array(steps.T @ steps)


@pytest.mark.parametrize("stride", [1, 3])
def test_interleaved_chains(stride):
    rng = np.random.default_rng(0)
    matrix = sp.csr_array(sp.kron(path(5), sp.diags_array(rng.random(stride))) + sp.eye_array(5 * stride))
    rhs = rng.normal(size=(5 * stride, 2))
    assert chain_stride(matrix) == stride
    np.testing.assert_allclose(matrix @ definite_solver(matrix)(rhs), rhs)


@pytest.mark.parametrize("price", [150, 500])
def test_a_large_grid_iterates_until_a_factor_would_have_paid(price, monkeypatch):
    factors, factorize = [], resolvent._factorize
    monkeypatch.setattr(resolvent, "_factorize", lambda system: factors.append(1) or factorize(system))
    monkeypatch.setattr(resolvent, "FACTOR_IN_STEPS", price)
    laplacian, rng = sp.csr_array(sp.kronsum(path(110), path(110))), np.random.default_rng(0)
    solver, rho = resolvent.Resolvent(Coupling(laplacian, 1)), np.full(110**2, 0.1)
    for count in range(20):
        rhs = rng.normal(size=len(rho))
        found = solver.solve(rhs, rho, 1.0, 0 * rhs, 1e-4)
        assert np.linalg.norm(laplacian @ found + rho * found - rhs) <= 8.1e-4
        assert not factors or count
    assert factors == [1]


def test_one_solve_with_entries_that_only_their_neighbours_hold(monkeypatch):
    monkeypatch.delattr(resolvent, "_factorize")
    laplacian, rng = sp.csr_array(sp.kronsum(path(50), path(50))), np.random.default_rng(0)
    rho, rhs = np.where(rng.random(2500) < 0.3, 1, 1e-10), rng.normal(size=2500)
    (found,) = resolvent.Resolvent(Coupling(laplacian, 1)).solve_once([rhs], rho, 1.0, np.full(2500, 1e-4))
    assert np.abs(found - spsolve(laplacian + sp.diags_array(rho), rhs)).max() <= 1e-4
