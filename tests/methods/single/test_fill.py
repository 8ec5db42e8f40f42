"""The estimate of a factor's size, beside a real one."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxlap.kernels.conic.fill import estimate_work


def grid(*sides):
    laplacian = sp.csr_array((1, 1))
    for side in sides:
        laplacian = sp.kronsum(
            laplacian, sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(side, side))
        )
    return laplacian


def tangle(size):
    edges = sp.random_array((size, size), density=3 / size, rng=np.random.default_rng(0))
    return edges + edges.T + 99 * sp.eye_array(size)


@pytest.mark.parametrize("matrix", [grid(5000), grid(70, 70), grid(15, 15, 15), tangle(1500)])
def test_it_errs_on_the_high_side(matrix):
    matrix, none = sp.csc_array(matrix), np.zeros(0, int)
    work = estimate_work(matrix, sp.csc_array((0, matrix.shape[0])), none, none > 0)
    factor = splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True}).L
    assert 0.9 < work.fill / factor.nnz < 6


def test_a_budget_causes_no_fill_and_a_semidefinite_cone_fills_its_rows():
    size, none = 6000, np.zeros(0, int)
    identity = sp.eye_array(size, format="csc")
    assert estimate_work(identity, sp.csc_array(np.ones((1, size))), none, none > 0).fill < 3 * size
    assert estimate_work(identity, identity, np.array([size]), np.array([True])).fill > size**2 / 2
