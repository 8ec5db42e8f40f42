"""Polishing finds the solution of a quadratic program from a point near it, or says that it has failed."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from cvxlap import Block, Problem
from cvxlap.kernels.conic.program import ConeProgram
from cvxlap.methods.single.polish import polish


def program(curvature, matrix, b, equalities=0):
    quadratic, inequalities = sp.diags_array(curvature, format="csc"), len(b) - equalities
    return ConeProgram(quadratic, sp.csc_array(matrix), b, equalities, inequalities, [], 0 * curvature)


@settings(max_examples=25, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 999), st.sampled_from([0, 1e-9, 1]), st.booleans())
def test_it_finds_a_planted_solution(seed, last_dual, has_twin):
    """The start has the last active row wrong."""
    rng = np.random.default_rng(seed)
    matrix, z, curvature = rng.normal(size=(9, 6)), 1e-3 * rng.normal(size=6), rng.uniform(0.1, 1, 6)
    matrix[2] = matrix[1] if has_twin else matrix[2]
    y = np.array([-1, 1, 1, last_dual, 0, 0, 0, 0, 0])
    rows = program(curvature, matrix, matrix @ z + (np.arange(9) > 3), equalities=1)
    answer = polish(rows, -curvature * z - y @ matrix, y * (np.arange(9) < 3))
    assert answer.status == "solved"
    assert answer.z == pytest.approx(z, abs=1e-12)
    assert answer.y @ matrix == pytest.approx(y @ matrix, abs=1e-12) and answer.y[1:].min() > -1e-12


@pytest.mark.parametrize(("curvature", "b"), [(1, [-1, -1]), (0, [1])], ids=["infeasible", "unbounded"])
def test_it_fails_where_there_is_no_solution(curvature, b):
    rows = program(np.array([curvature], float), [[1.0], [-1.0]][: len(b)], np.array(b, float))
    assert polish(rows, np.ones(1), np.ones(len(b))).status == "failed"


def test_a_row_that_is_active_with_no_dual_holds_to_rounding(libraries):
    """An interior point stays at the root of its gap from there."""
    x, targets = cp.Variable(3), np.array([1.0, 2.0, -1.0])
    problem = Problem(
        [
            Block(
                x,
                cp.sum_squares(x - targets) + cp.abs(x[1] + x[0] - 3) + cp.abs(x[1] - 2) + cp.abs(x[1] - 1),
                [x[0] + x[2] >= 0],
            )
        ]
    )
    problem.solve(algorithm="single")
    assert problem.status == "optimal" and libraries == ["PIQP"]
    assert x.value == pytest.approx(targets, abs=1e-12)
