"""A variable of any shape and attribute, coupled or private, gets the value that CVXPY gives it."""

import cvxpy as cp
import numpy as np
import pytest
from twins import assert_agrees, assert_same, chain, single_problem, solve_and_compare, squares, written

import cvxlap

pytestmark = [
    pytest.mark.both_ways,
    pytest.mark.filterwarnings("ignore:.*sparse CVXPY expression", "ignore:.*CPP backend"),
]

LOWER, UPPER = np.array([-0.2, -np.inf, 0.1]), np.array([np.inf, 0.0, 0.3])
VARIABLES = {
    "scalar": lambda: cp.Variable(),
    "one_entry": lambda: cp.Variable(1),
    "column": lambda: cp.Variable((3, 1)),
    "matrix": lambda: cp.Variable((2, 3)),
    "three_axes": lambda: cp.Variable((2, 3, 2)),
    "three_axes_nonneg": lambda: cp.Variable((2, 3, 2), nonneg=True),
    "nonneg": lambda: cp.Variable(3, nonneg=True),
    "nonpos": lambda: cp.Variable((2, 2), nonpos=True),
    "pos": lambda: cp.Variable(3, pos=True),
    "bounds": lambda: cp.Variable(3, bounds=[-0.2, 0.3]),
    "one_bound": lambda: cp.Variable(3, bounds=[None, 0.1]),
    "infinite_bounds": lambda: cp.Variable(3, bounds=[LOWER, UPPER]),
    "matrix_bounds": lambda: cp.Variable((2, 3), bounds=[np.arange(6).reshape(2, 3) / 9 - 0.4, 0.5]),
    "parameter_bounds": lambda: cp.Variable(3, bounds=[cp.Parameter(value=-0.1), 0.2]),
    "nonneg_and_bounds": lambda: cp.Variable(3, nonneg=True, bounds=[-1, 0.3]),
    "symmetric": lambda: cp.Variable((3, 3), symmetric=True),
    "symmetric_nonneg": lambda: cp.Variable((3, 3), symmetric=True, nonneg=True),
    "PSD": lambda: cp.Variable((3, 3), PSD=True),
    "NSD": lambda: cp.Variable((3, 3), NSD=True),
    "diag": lambda: cp.Variable((3, 3), diag=True),
    "sparsity": lambda: cp.Variable((2, 3), sparsity=([0, 1, 1], [2, 0, 1])),
    "complex": lambda: cp.Variable(3, complex=True),
    "complex_scalar": lambda: cp.Variable(complex=True),
    "complex_matrix": lambda: cp.Variable((2, 3), complex=True),
    "imag": lambda: cp.Variable(3, imag=True),
    "hermitian": lambda: cp.Variable((3, 3), hermitian=True),
}
each_variable = pytest.mark.parametrize("kind", VARIABLES)


def distance(rng, x):
    target = rng.normal(size=x.shape) + (1j * rng.normal(size=x.shape) if x.is_complex() else 0)
    return squares(x - target)


def fitted(kind):
    def write(rng):
        x = VARIABLES[kind]()
        return x, distance(rng, x)

    return write


@each_variable
def test_coupled(kind):
    blocks = written(fitted(kind))
    shape = blocks[0].shape
    weights = np.random.default_rng(1).uniform(0.2, 2, shape)
    problem = solve_and_compare(blocks, chain(3, weights))
    x = blocks[1].variable
    assert_same(problem.solution[1], (x + 0).value + np.zeros(shape))


@each_variable
def test_private(kind):
    def write(rng):
        x, own = cp.Variable(), VARIABLES[kind]()
        total = cp.sum(cp.imag(own) + cp.real(own) if own.is_complex() else own)
        return x, distance(rng, own) + cp.square(x - rng.normal()), [x == total]

    solve_and_compare(written(write, 2))


@each_variable
def test_the_rest_of_the_interface(kind):
    blocks = written(fitted(kind), 2)
    problem = cvxlap.Problem(blocks, chain(2))
    with pytest.warns(UserWarning, match="max_iters"):
        problem.solve(max_iters=1)
    problem.solve(x0=problem.solution)
    assert problem.check().ok
    assert_same(np.asarray(problem.path([1.0]).solutions[0]), np.asarray(problem.solution))
    assert_agrees(problem, single_problem(blocks, chain(2)))
    update, x = problem.subproblem(1), blocks[1].variable
    update.solve(cp.CLARABEL)
    assert_same(problem.solution[1], (x + 0).value + np.zeros(x.shape))


@pytest.mark.parametrize(
    "kinds",
    [
        ("nonneg", "bounds", "infinite_bounds"),
        ("symmetric", "PSD", "diag"),
        ("complex", "nonneg", "imag"),
        ("hermitian", "symmetric", "NSD"),
    ],
)
def test_neighbours_with_different_attributes(kinds):
    rng = np.random.default_rng(0)
    solve_and_compare([cvxlap.Block(*fitted(kind)(rng)) for kind in kinds])


@pytest.mark.parametrize("kind", ["nonneg", "symmetric", "PSD", "diag", "sparsity", "hermitian"])
def test_a_variable_that_its_block_never_mentions_follows_its_neighbour(kind):
    blocks = [*written(fitted(kind), 1), cvxlap.Block(VARIABLES[kind]())]
    problem = solve_and_compare(blocks)
    assert_same(problem.solution[1], problem.solution[0])


@pytest.mark.parametrize("solver", [None, "SCS", "OSQP"])
@pytest.mark.parametrize("attributes", [{"nonneg": True}, {"bounds": [0, 0.3]}])
def test_a_value_is_never_a_rounding_error_outside_its_limits(attributes, solver):
    blocks = written(lambda rng: (x := cp.Variable(20, **attributes), distance(rng, x)))
    cvxlap.Problem(blocks, chain(3)).solve(solver)
    assert 0 <= min(block.variable.value.min() for block in blocks) < 1e-6
