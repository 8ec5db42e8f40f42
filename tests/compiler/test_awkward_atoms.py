"""Valid expressions that the reader or CVXPY's own compiler does not take as they are written."""

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.transforms import indicator, suppfunc
from cvxpy.transforms.partial_optimize import partial_optimize
from twins import assert_same, chain, no_warnings, single_problem, solve_tightly, targets

import cvxlap
from cvxlap import Block, DeferredBlock, Problem, Stack
from cvxlap.compiler.reader import Reader

pytestmark = pytest.mark.both_ways

TARGETS = 2 * targets(3, 4)


def inner_norm1(x):
    size = cp.Variable(x.shape, nonneg=True)
    return partial_optimize(cp.Problem(cp.Minimize(cp.sum(size)), [-size <= x, x <= size]), [size])


def inner_min(x):
    least = cp.Variable()
    return partial_optimize(cp.Problem(cp.Maximize(least), [least <= x]), [least])


def support_of_ball(x):
    point = cp.Variable(4)
    return suppfunc(point, [cp.norm(point) <= 1])(x)


def cube(x):
    return cp.reshape(x, (2, 2, 1), order="C")


def two_and_a_half_largest(x):
    return cp.dotsort(x, np.array([1, 1, 0.5]))


# Each convex function, and the same one as CVXPY takes it.
PAIRS = {
    "fraction": (lambda x: cp.sum_largest(x, 2.5), two_and_a_half_largest),
    "smallest": (lambda x: -cp.sum_smallest(x, 2.5), lambda x: two_and_a_half_largest(-x)),
    "cvar": (lambda x: cp.cvar(cp.abs(x), 0.375), lambda x: cp.dotsort(cp.abs(x), np.array([0.4, 0.4, 0.2]))),
    "all_largest": (lambda x: cp.sum_largest(x, 4), cp.sum),
    "more_than_all": (lambda x: cp.sum_largest(x, 6), cp.sum),
    "largest_of_cube": (lambda x: cp.sum_largest(cube(x)[..., 0], 1), cp.max),
    "partial": (inner_norm1, cp.norm1),
    "partial_concave": (lambda x: -inner_min(x), lambda x: -cp.min(x)),
    "partial_inside": (
        lambda x: cp.square(inner_norm1(x) + cp.norm(x)),
        lambda x: cp.square(cp.norm1(x) + cp.norm(x)),
    ),
    "support": (support_of_ball, cp.norm),
    "no_axes": (lambda x: cp.sum_squares(cp.sum(x, axis=()) - 0.2), lambda x: cp.sum_squares(x - 0.2)),
    "no_axes_in_cones": (lambda x: cp.max(cp.log_sum_exp(x, axis=())), cp.max),
    "axis_of_a_scalar": (lambda x: cp.norm(x + cp.sum(x[0], axis=0), 3), lambda x: cp.norm(x + x[0], 3)),
    "norms_of_cube": (
        lambda x: cp.max(cp.pnorm(cube(x), 2, axis=-2)),
        lambda x: cp.maximum(cp.norm(x[:2]), cp.norm(x[2:])),
    ),
    "no_samples": (lambda x: cp.sum_squares(np.zeros((0, 4)) @ x) + cp.norm(cp.hstack([x[:0], x])), cp.norm),
    "real_part": (lambda x: cp.norm(cp.real(x)), cp.norm),
    "form_of_convex": (lambda x: cp.quad_form(cp.pos(x), np.ones((4, 4))), lambda x: cp.sum(cp.pos(x)) ** 2),
}


def block_of(function, target, as_limit=False):
    x = cp.Variable(4)
    fit = cp.sum_squares(x - target)
    return Block(x, fit, [function(x) <= 0.5]) if as_limit else Block(x, fit + function(x))


def best(function, as_limit=False, shift=0):
    return solve_tightly(single_problem([block_of(function, t + shift, as_limit) for t in TARGETS], chain(3)))


@pytest.mark.parametrize("as_limit", [False, True])
@pytest.mark.parametrize("name", PAIRS)
def test_it_is_solved_and_checked(name, as_limit):
    awkward, plain = PAIRS[name]
    with no_warnings():
        problem = Problem([block_of(awkward, target, as_limit) for target in TARGETS], chain(3))
        assert_same(problem.solve(), best(plain, as_limit), 1e-5)
        assert problem.check().ok


@pytest.mark.parametrize("name", ["cvar", "partial"])
@pytest.mark.parametrize("as_limit", [False, True])
def test_variables_that_hold_values_can_be_used_again(name, as_limit):
    awkward, plain = PAIRS[name]
    expected, scale = best(plain, as_limit), cp.Parameter(nonneg=True, value=2.0)
    blocks = [block_of(lambda x: awkward(scale * scale * x), target, as_limit) for target in TARGETS]
    problem = Problem(blocks, chain(3))
    problem.solve()
    scale.value = 1.0
    assert_same(problem.solve(x0=TARGETS), expected, 1e-5)
    duals = [constraint.dual_value for constraint in blocks[0].constraints]

    assert_same(Problem(blocks, chain(3)).path([1]).values[0], expected, 1e-5)
    deferred = [DeferredBlock(4, lambda block=block: block) for block in blocks]
    assert_same(Problem(deferred, chain(3)).solve(), expected, 1e-5)
    penalty = cvxlap.penalty([block.variable for block in blocks], chain(3))
    constraints = [constraint for block in blocks for constraint in block.constraints]
    whole = cp.Problem(cp.Minimize(sum(block.objective for block in blocks) + penalty), constraints)
    assert_same(whole.solve(method="cvxlap"), expected, 1e-5)
    solve_tightly(problem.subproblem(1))
    for constraint in constraints:
        constraint.save_dual_value(0.0)
    assert_same(solve_tightly(problem.to_cvxpy()), expected, 1e-5)
    assert_same([constraint.dual_value for constraint in blocks[0].constraints], duals, 3e-3)


def test_a_value_outside_the_domain_does_not_stop_compiling():
    def barrier(x):
        return cp.max(-cp.log(x))

    blocks = [block_of(barrier, target) for target in TARGETS]
    for block in blocks:
        block.variable.value = -np.ones(4)
    with no_warnings():
        problem = Problem(blocks, chain(3))
        assert problem.check().ok
        assert_same(problem.solve(), best(barrier), 1e-5)


def test_inner_models_in_a_stack():
    x = cp.Variable((3, 4))
    cost = cp.sum_squares(x - TARGETS) + inner_norm1(x) + indicator([x <= 0.5])
    problem = Problem(Stack(x, cost), chain(3))
    expected = best(lambda v: cp.norm1(v) + indicator([v <= 0.5]))
    assert_same(problem.solve(), expected, 1e-5)
    assert problem.check().ok


def test_an_indicator_must_be_convex():
    x = cp.Variable(2)
    with pytest.raises(cp.DCPError, match="'elm'"):
        Problem({"elm": Block(x, indicator([cp.norm(x) >= 1]))})


@pytest.mark.parametrize("kind", ["perspective", "support"])
def test_a_parameter_that_an_atom_hides_is_followed(kind):
    x, s, centre = cp.Variable(4), cp.Variable(nonneg=True), cp.Parameter(4)
    if kind == "perspective":
        block = Block(x, cp.perspective(cp.norm(x - centre), s), [s == 1])
    else:
        block = Block(x, support_of_ball(x - centre))
    problem = Problem([block])
    for centre.value in TARGETS:
        problem.solve()
        assert_same(x.value, centre.value)


def test_a_perspective_that_ends_at_zero():
    x, s = cp.Variable(2), cp.Variable(nonneg=True)
    problem = Problem([Block(x, cp.perspective(cp.sum_squares(x), s) + 9 * s + cp.sum_squares(x - 1))])
    assert_same(problem.solve(), 2.0, 1e-5)
    assert problem.check().ok


def test_a_failure_of_the_reader_leaves_the_term_to_cvxpy(monkeypatch):
    def fail(self, *_, **__):
        self.constants.append(1.0)
        raise IndexError

    monkeypatch.setattr(Reader, "_weighted", fail)
    problem = Problem([block_of(cp.norm1, target) for target in TARGETS], chain(3))
    assert_same(problem.solve(), best(cp.norm1), 1e-5)
