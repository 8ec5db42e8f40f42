"""One model written twice: for cvxlap, and as a single CVXPY problem that owes nothing to cvxlap."""

import warnings
from contextlib import contextmanager

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import cvxlap


def chain(count, weight=1.0):
    return [(i, i + 1, weight) for i in range(count - 1)]


def laplacian_of(edges, count):
    matrix = np.zeros((count, count))
    for i, j, weight in edges:
        matrix[[i, j, i, j], [i, j, j, i]] += weight * np.array([1, 1, -1, -1])
    return matrix


def smoothed(targets, edges, strength=1.0):
    """The minimizer for the blocks `sum_squares(x - target) / 2`."""
    return np.linalg.solve(np.eye(len(targets)) + strength * laplacian_of(edges, len(targets)), targets)


def nearest(targets):
    """Those blocks."""
    variables = [cp.Variable(target.shape) for target in targets]
    return [cvxlap.Block(x, cp.sum_squares(x - t) / 2) for x, t in zip(variables, targets, strict=True)]


def targets(count=4, size=3, seed=0):
    return np.random.default_rng(seed).normal(size=(count, size))


def squares(e):
    return cp.sum_squares(cp.real(e)) + cp.sum_squares(cp.imag(e)) if e.is_complex() else cp.sum_squares(e)


def smoothing(variables, edges, strength=1.0):
    differences = [cp.multiply(np.sqrt(w), variables[i] - variables[j]) for i, j, w in edges]
    return strength / 2 * sum(map(squares, differences))


@contextmanager
def no_warnings():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.filterwarnings("ignore", "Reading from a sparse")  # CVXPY's own compiling trips this.
        yield


def solve_tightly(problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for tolerance in (1e-11, 1e-8):
            try:
                problem.solve(cp.CLARABEL, tol_gap_abs=tolerance, tol_gap_rel=tolerance, tol_feas=tolerance)
            except cp.SolverError:
                continue
            if problem.status == cp.OPTIMAL:
                return problem.value
    raise AssertionError(f"The reference solve ended {problem.status}.")


def single_problem(blocks, edges, strength=1.0):
    objective = sum(b.objective for b in blocks) + smoothing([b.variable for b in blocks], edges, strength)
    return cp.Problem(cp.Minimize(objective), [c for block in blocks for c in block.constraints])


def held(problem):
    """The values and the duals that a `cp.Problem`'s objects now hold."""
    values = [v.value if v.sparse_idx is None else v.value_sparse for v in problem.variables()]
    return values, [constraint.dual_value for constraint in problem.constraints]


def assert_same(actual, expected, tolerance=1e-3):
    """Equal in structure and shape, and close in value."""
    assert (actual is None) == (expected is None)
    assert sp.issparse(actual) == sp.issparse(expected)
    if isinstance(expected, list | tuple):
        for one, other in zip(actual, expected, strict=True):
            assert_same(one, other, tolerance)
    elif expected is not None:
        actual, expected = (a.toarray() if sp.issparse(a) else np.asarray(a) for a in (actual, expected))
        assert actual.shape == expected.shape
        np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance * max(1, np.abs(expected).max()))


def assert_agrees(problem, single, duals=True):
    """`problem` is solved, and `single` is the same model on the same variables. This solves it."""
    assert problem.status == cp.OPTIMAL
    value, (values, multipliers) = problem.value, held(single)
    assert_same(value, solve_tightly(single), 1e-6)
    assert_same(values, held(single)[0])
    if duals:
        assert_same(multipliers, held(single)[1], 3e-3)


def written(write, count=3, seed=0):
    """Blocks from `write(rng) -> (variable, objective, constraints)`."""
    rng = np.random.default_rng(seed)
    return [cvxlap.Block(*write(rng)) for _ in range(count)]


def solve_and_compare(blocks, edges=None, strength=1.0, duals=True, **keywords):
    edges = chain(len(blocks)) if edges is None else edges
    with no_warnings():
        problem = cvxlap.Problem(blocks, edges, strength=strength)
        problem.solve(**keywords)
    assert_agrees(problem, single_problem(blocks, edges, strength), duals)
    return problem


def simplex_fit(rng):
    x = cp.Variable(4)
    fit = cp.sum_squares(rng.normal(size=(6, 4)) @ x - rng.normal(size=6))
    return x, fit, [cp.sum(x) == 1, x >= 0]


def ball_fit(rng):
    x = cp.Variable(4)
    return x, cp.norm(rng.normal(size=(6, 4)) @ x - 3 * rng.normal(size=6)), [cp.norm(x) <= 0.5]
