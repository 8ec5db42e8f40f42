"""Each atom of the table, as a cost and as a limit, on the splitting and in its cone form."""

import cvxpy as cp
import numpy as np
import pytest
from twins import assert_agrees, chain, single_problem, written

import cvxlap
from cvxlap.compiler import reader
from cvxlap.compiler.atoms import ATOMS
from cvxlap.compiler.canonical import Canonical


def matrix(u, rows=2):
    return cp.reshape(u, (rows, -1), order="C")


def symmetric(u):
    return u[np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])]


# Convex functions of an affine expression with six entries, which have zero in their domain.
READ = {
    "abs": lambda u: np.arange(6) @ cp.abs(u),
    "norm1": lambda u: cp.sum(cp.norm1(matrix(u), axis=0)),
    "huber": lambda u: cp.sum(cp.huber(u, 0.3)),
    "maximum": lambda u: cp.sum(cp.maximum(u[:2], u[2:4], u[4:])),
    "minimum": lambda u: -cp.sum(cp.minimum(u, 0.2)),
    "sum_squares": cp.sum_squares,
    "quad_form": lambda u: cp.quad_form(u, np.eye(6) + 0.3),
    "three_halves": lambda u: cp.sum(cp.abs(u) ** 1.5),
    "cube": lambda u: cp.sum(cp.power(u + 1, 3, approx=False)),
    "sixth_power": lambda u: cp.sum(cp.power(u, 6, approx=False)),
    "sqrt": lambda u: -cp.sum(cp.sqrt(u + 2)),
    "inv_pos": lambda u: cp.sum(cp.inv_pos(u + 2)),
    "logistic": lambda u: cp.sum(cp.logistic(u)),
    "exp": lambda u: cp.sum(cp.exp(u)),
    "log": lambda u: -cp.sum(cp.log(u + 2)),
    "log1p": lambda u: -cp.sum(cp.log1p(u)),
    "entr": lambda u: -cp.sum(cp.entr(u + 1)),
    "rel_entr": lambda u: cp.sum(cp.rel_entr(u[:3] + 1, u[3:] + 2)),
    "kl_div": lambda u: cp.sum(cp.kl_div(np.arange(6), u + 2)),
    "log_sum_exp": lambda u: cp.sum(cp.log_sum_exp(matrix(u), axis=1)),
    "norm": lambda u: np.arange(1, 4) @ cp.norm(matrix(u), axis=0),
    "pnorm": lambda u: cp.pnorm(u, 2, approx=False),
    "three_norm": lambda u: cp.pnorm(u, 3),
    "geo_mean": lambda u: -cp.geo_mean(u + 2, approx=False),
    "weighted_geo_mean": lambda u: -cp.geo_mean(matrix(u + 2), [1, 2, 5, 1, 3, 4]),
    "geo_means": lambda u: -np.arange(1, 4) @ cp.geo_mean(matrix(u + 2), [1, 3], axis=0),
    "norm_inf": lambda u: cp.sum(cp.norm_inf(matrix(u), axis=1)),
    "max": lambda u: cp.sum(cp.max(matrix(u), axis=0)),
    "min": lambda u: -cp.min(u),
    "sum_largest": lambda u: cp.sum_largest(u, 2),
    "fraction_largest": lambda u: cp.sum(cp.sum_largest(matrix(u), 1.6, axis=1)),
    "log_det": lambda u: -cp.log_det(symmetric(u) + 2 * np.eye(3)),
    "lambda_max": lambda u: cp.lambda_max(symmetric(u)),
    "nuclear": lambda u: cp.normNuc(matrix(u)),
    "sigma_max": lambda u: cp.sigma_max(matrix(u, 3)),
    "nested": lambda u: cp.maximum(cp.norm(u[:3]), cp.sum_squares(u[3:])),
}
COMPILED = {
    "harmonic_mean": lambda u: -cp.harmonic_mean(u + 2),
    "dotsort": lambda u: cp.dotsort(u, np.array([3.0, 1.0])),
    "matrix_frac": lambda u: cp.matrix_frac(u[:3] + 1, symmetric(u) + 3 * np.eye(3)),
    "quad_over_lin": lambda u: cp.quad_over_lin(u[1:], u[0] + 2),
    "xexp": lambda u: cp.sum(cp.xexp(cp.pos(u))),
}
EXAMPLES = READ | COMPILED


def blocks_of(name, is_limit):
    def write(rng):
        x, mixing = cp.Variable(5), rng.normal(size=(6, 5)) / 2
        distance, term = cp.sum_squares(x - 2 * rng.normal(size=5)), EXAMPLES[name](mixing @ x)
        at_zero = EXAMPLES[name](cp.Constant(np.zeros(6))).value
        return (x, distance, [term <= at_zero + 0.2]) if is_limit else (x, distance + 1.5 * term, [])

    return written(write)


def test_no_atom_is_left_out():
    used = {atom for write in READ.values() for atom in write(cp.Variable(6)).atoms()}
    assert set(ATOMS) <= used


@pytest.mark.parametrize("is_limit", [False, True], ids=["cost", "limit"])
@pytest.mark.parametrize("name", EXAMPLES)
def test_the_answer_is_the_single_solves(name, is_limit, monkeypatch):
    if name in READ:
        monkeypatch.delattr(Canonical, "__init__")
    blocks = blocks_of(name, is_limit)
    problem = cvxlap.Problem(blocks, chain(3))
    value = problem.solve()
    monkeypatch.undo()
    assert "conic" not in problem.solver_stats.kernels
    assert_agrees(problem, single_problem(blocks, chain(3)))
    finished = cvxlap.Problem(blocks, chain(3)).solve(algorithm="anderson", eps_rel=1e-4)
    assert finished == pytest.approx(value, rel=1e-5)


TEMPLATED = ["harmonic_mean", "matrix_frac", "quad_over_lin"]


def many_blocks(name):
    def write(rng):
        x = cp.Variable(5)
        term = rng.uniform(1, 2) * EXAMPLES[name](rng.normal(size=(6, 5)) / 4 @ x)
        return x, cp.sum_squares(x - rng.normal(size=5) / 2) + term, [x[0] >= 0]

    return written(write, 25)


@pytest.mark.parametrize("name", COMPILED)
def test_many_like_blocks_are_compiled_once(name, monkeypatch):
    compiled, begin = [], Canonical.__init__
    monkeypatch.setattr(Canonical, "__init__", lambda *args: compiled.append(1) or begin(*args))
    blocks = many_blocks(name)
    problem = cvxlap.Problem(blocks, chain(25))
    problem.solve()
    assert len(compiled) <= 1 or name not in TEMPLATED
    assert_agrees(problem, single_problem(blocks, chain(25)))


def test_a_template_that_is_far_from_its_atom_is_not_called_optimal(monkeypatch):
    template_of = reader.template_of
    monkeypatch.setattr(reader, "template_of", lambda atom: template_of(atom)._replace(constant=-1e-3))
    problem = cvxlap.Problem(many_blocks("quad_over_lin"), chain(25))
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve()
