"""Bad input is refused at once, with the node or the edge, and spoils nothing."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from twins import assert_same, chain, nearest, smoothed, targets

import cvxlap
from cvxlap import Block, ModelError, Problem

NAN = np.array([1, np.nan, 2])


def with_block(block=None, edges=(("oak", "elm"),), **keywords):
    """Two nodes, of which "elm" is the one to blame."""
    oak, elm = nearest(targets(2))
    return Problem({"oak": oak, "elm": elm if block is None else block}, edges, **keywords)


@pytest.mark.parametrize("weight", [-1, np.nan, np.inf, [1, -1, 1], NAN, np.ones(2), "heavy", 1j])
def test_weights(weight):
    with pytest.raises(ModelError, match=r"oak.*elm"):
        with_block(edges=[("oak", "elm", weight)])


def test_edges():
    with pytest.raises(ModelError, match="ash"):
        with_block(edges=[("oak", "ash")])
    with pytest.raises(ModelError, match=r"oak.*elm|elm.*oak"):
        with_block(edges=[("oak", "elm", 1), ("elm", "oak", 2)])
    with pytest.raises(ModelError, match=r"oak.*elm"):
        with_block(Block(cp.Variable(2)))
    with pytest.raises(ModelError, match="not both"):
        with_block(laplacian=np.eye(2))


@pytest.mark.parametrize(
    "write",
    [
        lambda x: (cp.sum_squares(x - NAN), []),
        lambda x: (cp.norm(x - NAN), []),
        lambda x: (np.nan, []),
        lambda x: (0, [x <= NAN]),
        lambda x: (0, [sp.csr_array(np.diag(NAN)) @ x == 1]),
        lambda x: (cp.quad_form(x, np.diag(NAN), assume_PSD=True), []),
        lambda x: (cp.sum_squares(x - np.inf), []),
        lambda x: (cp.norm(x - np.inf), []),
        lambda x: (np.array([1, np.inf, 0]) @ x, []),
        lambda x: (cp.sum_squares(x) / 0, []),
        lambda x: (cp.sum_squares(x) / cp.Parameter(nonneg=True, value=0), []),
        lambda x: (0, [x == np.inf]),
        lambda x: (0, [x >= np.inf]),
    ],
)
def test_data_that_is_not_finite(write):
    x = cp.Variable(3)
    with pytest.raises(ModelError, match=r"'elm'.*(NaN|infinit)"):
        with_block(Block(x, *write(x))).solve()


@pytest.mark.parametrize(
    ("write", "shown"),
    [
        (lambda x: (cp.sum(cp.sqrt(x)), []), "concave"),
        (lambda x: (cp.Maximize(cp.sum_squares(x)), []), "concave"),
        (lambda x: (cp.norm1(x) + x[0] * x[1], []), r"x\[0\] [*@] x\[1\]"),
        (lambda x: (cp.norm1(x) - 2 * cp.norm(x), []), "objective"),
        (lambda x: (cp.sum_squares(x) / -2, []), "concave"),
        (lambda x: (cp.sum_squares(cp.abs(x) - 1), []), "objective"),
        (lambda x: (np.array([1, -1, 1]) @ cp.square(x), []), "objective"),
        (lambda x: (cp.quad_form(x, np.diag([1, -1, 1])), []), "objective"),
        (lambda x: (1 / x[0], []), "objective"),
        (lambda x: (0, [cp.norm(x) >= 1]), "constraint"),
        (lambda x: (cp.Parameter(value=1) * cp.norm1(x), []), "objective"),
    ],
)
def test_a_block_that_is_not_dcp(write, shown):
    x = cp.Variable(3, name="x")
    with pytest.raises(cp.DCPError, match=f"'elm'.*{shown}"):
        with_block(Block(x, *write(x)))


@pytest.mark.parametrize(
    "edit",
    [lambda b: b.constraints.append(b.variable >= 5), lambda b: setattr(b, "objective", cp.Constant(0))],
)
def test_a_block_that_is_edited_later(edit):
    block = nearest(targets(1))[0]
    problem = with_block(block)
    edit(block)
    for call in (problem.solve, problem.check, problem.to_cvxpy, lambda: problem.path([1])):
        with pytest.raises(ModelError, match=r"'elm'.*new Problem"):
            call()


def test_a_parameter_that_loses_its_sign_in_place():
    x, weight = cp.Variable(3), cp.Parameter(3, nonneg=True, value=np.ones(3))
    problem = with_block(Block(x, weight @ cp.square(x)))
    weight.value[0] = -1
    with pytest.raises(ModelError, match=r"'elm'.*sign"):
        problem.solve()


def test_a_model_that_cvxpy_cannot_compile(monkeypatch):
    monkeypatch.setattr(cp.Problem, "get_problem_data", lambda *args, **keywords: len(None))
    x = cp.Variable(3)
    with pytest.raises(ModelError, match=r"'elm'.*cannot compile"):
        with_block(Block(x, cp.harmonic_mean(x) * -1)).solve()


def test_a_coupled_variable_in_two_blocks():
    y, both = cp.Variable(), cp.Variable(name="both")
    for blocks in (
        [Block(both), Block(both)],
        [Block(both), Block(y, 0, [y >= both])],
        [Block(y, (y - both) ** 2), Block(both)],
    ):
        with pytest.raises(ModelError, match=r"'oak', 'elm' share the variable both"):
            Problem(dict(zip(["oak", "elm"], blocks, strict=True)))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda x: Block(x[0]), "must be a cp.Variable"),
        (lambda x: Block(cp.Parameter()), "must be a cp.Variable"),
        (lambda x: Block(cp.Variable(0)), "at least one entry"),
        (lambda x: cvxlap.Stack(cp.Variable()), "first axis"),
        (lambda x: cvxlap.Stack(cp.Variable((3, 3), PSD=True)), "does not separate"),
        (lambda x: Block(x, x), "scalar"),
        (lambda x: Block(x, [x >= 0]), "third argument"),
        (lambda x: Block(x, x >= 0), "third argument"),
        (lambda x: Block(x, "cost"), "expression"),
        (lambda x: Block(x, 1j * x[0]), "real"),
        (lambda x: Block(x, 0, [[x >= 0]]), "flat list"),
        (lambda x: Block(x, 0, x), "flat list"),
        (lambda x: Problem([]), "no blocks"),
        (lambda x: Problem({}), "no blocks"),
        (lambda x: Problem(Block(x)), "sequence"),
        (lambda x: Problem(x), "sequence"),
        (lambda x: Problem([x]), "Node 0 is a Variable"),
        (lambda x: Problem([cvxlap.Stack(x)]), "alone"),
        (lambda x: cvxlap.ProxBlock(0, max), "shape"),
        (lambda x: cvxlap.ProxBlock(2, None), "functions"),
        (lambda x: cvxlap.DeferredBlock(2, Block(x)), "function"),
    ],
)
def test_blocks_of_the_wrong_kind(make, message):
    with pytest.raises(ModelError, match=message):
        make(cp.Variable(3))


@pytest.mark.parametrize("strength", [-1, np.nan, np.inf, "1", None, [1, 2], cp.Parameter(2), cp.Variable()])
def test_strength(strength):
    with pytest.raises(ModelError, match="strength"):
        with_block(strength=strength)


@pytest.fixture
def solved():
    """A solved problem and its Parameters. After the test, its solution must be intact and reachable."""
    data = targets(2)
    x, target = cp.Variable(3), cp.Parameter(3, name="target", value=data[1])
    strength, limit = cp.Parameter(name="pull", value=1.0), x <= 50
    problem = with_block(Block(x, cp.sum_squares(x - target) / 2, [limit]), strength=strength)
    value, best = problem.solve(), smoothed(data, chain(2))
    yield problem, target, strength
    assert (problem.status, problem.value) == ("optimal", value)
    assert_same([x.value, np.asarray(problem.solution), limit.dual_value], [best[1], best, np.zeros(3)])
    target.value, strength.value = data[1], 1.0
    assert problem.solve() == pytest.approx(value)


@pytest.mark.parametrize(
    ("keywords", "error", "message"),
    [
        ({"max_iter": 3}, TypeError, "Did you mean 'max_iters'"),
        ({"solver": "OSPQ"}, ModelError, "Did you mean 'OSQP'"),
        ({"solver": "OSPQ"}, cp.SolverError, "OSPQ"),
        ({"solver": 3}, ModelError, "solver"),
        ({"solver_opts": {"eps": 1}}, ModelError, "solver="),
        ({"solver": "SCS", "solver_opts": 3}, ModelError, "dict"),
        ({"algorithm": "andersen"}, ModelError, "Did you mean 'anderson'"),
        ({"majorizer": "diag"}, ModelError, "Did you mean 'diagonal'"),
        ({"majorizer": np.full(6, 0.1)}, ModelError, "majoriz"),
        ({"majorizer": np.ones(5)}, ModelError, "majorizer"),
        ({"majorizer": None}, ModelError, "majorizer"),
        ({"stopping": "paper"}, ModelError, "frobenius"),
        ({"executor": "thread"}, ModelError, "Did you mean 'threads'"),
        ({"workers": 0}, ModelError, "workers"),
        ({"eps_rel": -1}, ModelError, "eps_rel"),
        ({"eps_abs": np.nan}, ModelError, "eps_abs"),
        ({"max_iters": 0}, ModelError, "max_iters"),
        ({"max_iters": 2.5}, ModelError, "max_iters"),
        ({"time_limit": -1}, ModelError, "time_limit"),
        ({"callback": 3}, ModelError, "callback"),
        ({"x0": {"ash": 0}}, ModelError, "ash"),
        ({"x0": {"elm": NAN}}, ModelError, "'elm'.*finite"),
        ({"x0": {"elm": None}}, ModelError, "'elm'.*finite"),
        ({"x0": {"elm": [1, [2, 3]]}}, ModelError, "'elm'.*finite"),
        ({"x0": {"elm": np.ones(3) * 1j}}, ModelError, "'elm'.*real"),
        ({"x0": [np.ones(3), np.ones(2)]}, ModelError, r"'elm'.*\(3,\)"),
        ({"x0": np.ones(6)}, ModelError, "x0"),
        ({"x0": 1.0}, ModelError, "x0"),
        ({"x0": np.array(1.0)}, ModelError, "x0"),
        ({"x0": {1, 2}}, ModelError, "x0"),
        ({"x0": pd.DataFrame(np.ones((2, 3)), ["oak", "ash"])}, ModelError, "ash"),
    ],
)
def test_keywords(solved, keywords, error, message):
    problem, *_ = solved
    with pytest.raises(error, match=message):
        problem.solve(**keywords)
    with pytest.raises(error, match=message):
        problem.path([1.0], **keywords)


def test_a_misspelt_keyword_elsewhere():
    with pytest.raises(TypeError, match="Did you mean 'strength'"):
        with_block(strenght=2)
    for kind in (Block, cvxlap.Stack):
        with pytest.raises(TypeError, match="Did you mean 'constraints'"):
            kind(cp.Variable(2), constraint=[])


def test_parameters_without_a_usable_value(solved):
    problem, target, strength = solved
    strength.value = None
    with pytest.raises(ModelError, match="pull has no value"):
        problem.solve()
    strength.value = -1
    with pytest.raises(ModelError, match="strength"):
        problem.solve()
    strength.value, target.value = 1, None
    for error in (ModelError, cp.error.ParameterError):
        with pytest.raises(error, match=r"'elm'.*target has no value"):
            problem.solve()
    for bad in (np.nan, np.inf):
        target.value = np.ones(3)
        target.value[1] = bad
        with pytest.raises(ModelError, match=r"'elm'.*NaN"):
            problem.solve()
