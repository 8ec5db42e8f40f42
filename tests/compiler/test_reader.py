"""Random trees of affine atoms under random losses give CVXPY's answer."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from twins import assert_agrees

import cvxlap
from cvxlap.compiler.canonical import Canonical


def matrix(e):
    return e if e.ndim == 2 else cp.reshape(e, (e.size, 1), order="F")


def sparse(rng, *shape):
    return sp.csr_array(rng.normal(size=shape) * (rng.random(shape) < 0.6))


def like(rng, e):
    return rng.normal(size=e.shape)


def mask(rng, e):
    chosen = rng.random(e.shape) < 0.5
    chosen.flat[0] = True
    return chosen


ATOMS = {
    "negate": lambda r, e: -e,
    "shift": lambda r, e: like(r, e) - e,
    "scale": lambda r, e: e * 0.7,
    "divide": lambda r, e: e / r.uniform(1, 2, e.shape),
    "multiply": lambda r, e: cp.multiply(e, like(r, e)),
    "multiply_sparse": lambda r, e: cp.multiply(sparse(r, *matrix(e).shape), matrix(e)) + like(r, matrix(e)),
    "multiply_parameter": lambda r, e: cp.multiply(cp.Parameter(e.shape, value=like(r, e)), e),
    "add_sparse": lambda r, e: matrix(e) + sparse(r, *matrix(e).shape),
    "reuse": lambda r, e: e + cp.multiply(like(r, e), e),
    "transpose": lambda r, e: e.T,
    "left": lambda r, e: r.normal(size=(2, matrix(e).shape[0])) @ (e if e.ndim else matrix(e)),
    "right": lambda r, e: matrix(e) @ r.normal(size=(matrix(e).shape[1], 3)),
    "left_vector": lambda r, e: r.normal(size=matrix(e).shape[0]) @ matrix(e),
    "right_vector": lambda r, e: matrix(e) @ r.normal(size=matrix(e).shape[1]),
    "left_sparse": lambda r, e: sparse(r, 3, matrix(e).shape[0]) @ matrix(e),
    "right_sparse": lambda r, e: matrix(e) @ sparse(r, matrix(e).shape[1], 2),
    "row": lambda r, e: matrix(e)[-1],
    "column": lambda r, e: matrix(e)[:, 0],
    "reverse": lambda r, e: matrix(e)[::-1, ::2],
    "repeat_rows": lambda r, e: matrix(e)[r.integers(matrix(e).shape[0], size=3)],
    "pairs": lambda r, e: matrix(e)[tuple(r.integers(n, size=4) for n in matrix(e).shape)],
    "mask": lambda r, e: matrix(e)[mask(r, matrix(e))],
    "new_axis": lambda r, e: cp.vec(e, order="C")[None, :],
    "broadcast_sum": lambda r, e: matrix(e)[:, :1] + r.normal(size=(1, 3)),
    "broadcast_product": lambda r, e: cp.multiply(matrix(e)[:1], r.normal(size=(2, 1))),
    "broadcast_scalar": lambda r, e: cp.sum(e) * r.normal(size=3),
    "broadcast_to": lambda r, e: cp.broadcast_to(matrix(e)[0], (2, matrix(e).shape[1])),
    "centre": lambda r, e: matrix(e) - cp.mean(matrix(e), axis=0, keepdims=True) / 2,
    "hstack": lambda r, e: cp.hstack([e, like(r, e), 2 * e]),
    "vstack": lambda r, e: cp.vstack([like(r, e), e]),
    "concatenate": lambda r, e: cp.concatenate([matrix(e), -matrix(e)], axis=1),
    "reshape_c": lambda r, e: cp.reshape(e, e.shape[::-1], order="C"),
    "reshape_f": lambda r, e: cp.reshape(e, e.shape[::-1], order="F"),
    "vec_c": lambda r, e: cp.vec(e, order="C"),
    "vec_f": lambda r, e: cp.vec(e, order="F"),
    "sum_0": lambda r, e: cp.sum(matrix(e), axis=0),
    "sum_1": lambda r, e: cp.sum(matrix(e), axis=1, keepdims=True),
    "three_axes": lambda r, e: cp.sum(cp.multiply(r.normal(size=(2, *matrix(e).shape)), matrix(e)), axis=1),
    "permute": lambda r, e: cp.transpose(cp.stack([matrix(e), 2 * matrix(e)]), (2, 0, 1))[0],
    "cumsum": lambda r, e: cp.cumsum(matrix(e), axis=0),
    "diag": lambda r, e: cp.diag(cp.vec(e, order="F")[:3]),
    "trace": lambda r, e: cp.trace(r.normal(size=matrix(e).shape[::-1]) @ matrix(e)),
    "diagonal": lambda r, e: cp.diag(r.normal(size=matrix(e).shape[::-1]) @ matrix(e)),
    "upper_tri": lambda r, e: cp.vec(cp.upper_tri(cp.sum(e) * r.normal(size=(3, 3))), order="F"),
    "diff": lambda r, e: cp.diff(cp.hstack([1, cp.vec(e, order="C")])),
    "convolve": lambda r, e: cp.convolve(r.normal(size=2), cp.vec(e, order="C")),
    "kron": lambda r, e: cp.kron(r.normal(size=(2, 1)), matrix(e)),
}
USES = {
    "sum_squares": lambda r, e: cp.sum_squares(e),
    "quad_over_lin": lambda r, e: cp.quad_over_lin(e, 3),
    "weighted_squares": lambda r, e: cp.sum(cp.multiply(r.uniform(0, 1, e.shape), cp.square(e))),
    "squares_by_row": lambda r, e: r.uniform(0, 1, matrix(e).shape[0]) @ cp.sum(matrix(e) ** 2, axis=1),
    "quad_form": lambda r, e: cp.quad_form(cp.vec(e, order="F"), np.eye(e.size) + 0.5),
    "linear": lambda r, e: cp.sum(e),
    "norm1": lambda r, e: cp.norm1(e) / 3,
    "mean_abs": lambda r, e: cp.mean(cp.abs(e - like(r, e))),
    "some_of_abs": lambda r, e: cp.sum(matrix(cp.abs(e))[::2]),
    "huber": lambda r, e: cp.sum(cp.huber(e, 0.2)),
    "pos": lambda r, e: cp.sum(cp.pos(e)),
    "neg": lambda r, e: cp.sum(cp.neg(e)),
    "maximum": lambda r, e: cp.sum(cp.maximum(e, like(r, e))),
    "minimum": lambda r, e: -cp.sum(cp.minimum(e, -0.3 * e)),
    "logistic": lambda r, e: cp.sum(cp.logistic(e)),
    "exp": lambda r, e: cp.sum(cp.exp(e / 4)),
    "norm": lambda r, e: cp.norm(cp.vec(e, order="F") + 1),
    "limit": lambda r, e: e <= e.value + r.uniform(0.01, 0.3, e.shape),
    "abs_limit": lambda r, e: cp.abs(e - e.value) <= r.uniform(0.1, 0.3, e.shape),
}


def assert_solved_as_cvxpy_does(seed, atoms, use):
    rng = np.random.default_rng(seed)
    e = x = cp.Variable((2, 3), value=np.zeros((2, 3)))
    for name in atoms:
        e = ATOMS[name](rng, e)
    piece, objective = USES[use](rng, e), cp.sum_squares(x - rng.normal(size=x.shape))
    model = (objective, [piece]) if isinstance(piece, cp.Constraint) else (objective + piece, [])
    problem = cvxlap.Problem([cvxlap.Block(x, *model)])
    problem.solve()
    assert_agrees(problem, cp.Problem(cp.Minimize(model[0]), model[1]), duals=use == "limit")


@pytest.mark.parametrize("atom", ATOMS)
def test_each_atom(atom, monkeypatch):
    if atom != "kron":  # It fails if a new CVXPY builds one of the others from classes that are not known.
        monkeypatch.delattr(Canonical, "__init__")
    assert_solved_as_cvxpy_does(0, ["multiply", atom], "weighted_squares")


@pytest.mark.parametrize("use", USES)
def test_each_loss(use, monkeypatch):
    monkeypatch.delattr(Canonical, "__init__")
    assert_solved_as_cvxpy_does(0, ["right", "shift"], use)


@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(st.integers(0, 10**6), st.lists(st.sampled_from(list(ATOMS)), max_size=4), st.sampled_from(list(USES)))
def test_random_trees(seed, atoms, use):
    assume(not (use == "quad_form" and "cumsum" in atoms))  # CVXPY cannot compile that itself.
    assert_solved_as_cvxpy_does(seed, atoms, use)
