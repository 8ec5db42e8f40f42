"""`solve(method="cvxlap")` finds the blocks, the graph term and the links of a plain model."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from twins import assert_agrees, chain, laplacian_of, no_warnings, smoothed, targets

import cvxlap
from cvxlap.solving import deadline

NODES, SIZE = 6, 4
DATA, MIXING = targets(NODES, SIZE), targets(SIZE + 1, SIZE, seed=1)
EDGES = chain(NODES, 2.0)
LAPLACIAN, STEPS = laplacian_of(EDGES, NODES), np.diff(np.eye(NODES), axis=0)


def fit(rows):
    return sum(cp.sum_squares(MIXING @ (rows[node] - DATA[node])) for node in range(NODES))


def found(capsys, objective, constraints=(), **keywords):
    """The number of blocks, and the lines that show them and the links."""
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    with no_warnings():
        problem.solve(method="cvxlap", verbose=True, **keywords)
    count = sum(problem.solver_stats.extra_stats.kernels.values())
    assert_agrees(problem, problem)
    lines = dict(line.split(": ", 1) for line in capsys.readouterr().out.splitlines() if ": " in line)
    return count, lines["blocks"], lines.get("links")


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: cp.Variable((NODES, SIZE), name="X"), "the rows of X"),
        (lambda: cp.Variable((SIZE, NODES), name="X").T, "the columns of X"),
        (lambda: [cp.Variable(SIZE) for _ in range(NODES)], "separate variables"),
    ],
)
def test_blocks_and_links_are_found_and_shown(capsys, make, words):
    x = make()
    limits = [cp.norm1(x[t + 1] - x[t]) <= 0.75 for t in range(NODES - 1)]
    count, blocks, links = found(capsys, fit(x), limits)
    assert count == NODES and words in blocks and links.count("<= 0.75") == NODES - 1


def test_a_signal_splits_into_its_entries(capsys):
    x = cp.Variable(DATA.size, name="signal")
    count, blocks, links = found(capsys, cp.sum_squares(x - DATA.ravel()) + cp.tv(x))
    assert count == DATA.size and "entries of signal" in blocks and "norm1" in links


def test_a_variable_that_all_blocks_use_is_in_none(capsys):
    x, common = cp.Variable((NODES, SIZE)), cp.Variable(SIZE)
    assert found(capsys, fit([x[node] + common for node in range(NODES)]) + cp.sum_squares(x))[0] == NODES


def test_a_private_variable_joins_its_block(capsys):
    x, spare = [cp.Variable(SIZE) for _ in DATA], [cp.Variable() for _ in DATA]
    limits = [cp.sum(v) <= t for v, t in zip(x, spare, strict=True)]
    assert found(capsys, fit(x) + sum(t**2 for t in spare), [*limits, sum(x) == 1])[0] == NODES


SPELLINGS = {
    "slices": lambda x: cp.sum_squares(x[1:] - x[:-1]),
    "diff": lambda x: cp.sum(cp.square(cp.diff(x, axis=0))),
    "loop": lambda x: sum(w / 2 * cp.sum_squares(x[i] - x[j]) for i, j, w in EDGES),
    "norms": lambda x: sum(cp.norm(x[i] - x[j]) ** 2 for i, j, _ in EDGES),
    "incidence": lambda x: cp.sum_squares(sp.csr_array(STEPS) @ x),
    "forms": lambda x: sum(cp.quad_form(x[:, k], LAPLACIAN) for k in range(SIZE)) / 2,
    "one form": lambda x: cp.quad_form(cp.vec(x, "C"), sp.kron(LAPLACIAN / 2, np.eye(SIZE), format="csr")),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_hand_written_smoothing_becomes_the_graph_term(capsys, spelling):
    x = cp.Variable((NODES, SIZE))
    objective = cp.sum(cp.norm(x - DATA, axis=1)) + fit(x) + SPELLINGS[spelling](x)
    count, blocks, links = found(capsys, objective, algorithm="anderson")  # Links would refuse that.
    assert (count, links) == (NODES, None) and "1 graph term" in blocks


def test_a_parameter_may_weigh_the_graph_term():
    x, weight = cp.Variable((NODES, SIZE)), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - DATA) / 2 + weight * SPELLINGS["loop"](x)))
    for weight.value in (0.5, 0, 30):
        problem.solve(method="cvxlap", algorithm="anderson")
        np.testing.assert_allclose(x.value, smoothed(DATA, EDGES, weight.value), atol=1e-3)


@pytest.mark.parametrize(
    "term",
    [
        lambda x: cp.sum_squares(x[1:] - x[:-1] - 1),
        lambda x: cp.sum_squares(x[1:] - 2 * x[:-1]),
        lambda x: cp.sum_squares(x[1:] + x[:-1]),
        lambda x: cp.sum(cp.abs(x[1:] - x[:-1]) ** 3),
        lambda x: cp.quad_form(x[:, 0], LAPLACIAN + np.eye(NODES)),
        lambda x: cp.sum_squares(x[:, 1:] - x[:, :-1]) + cp.tv(x[:, 0]),
        lambda x: cp.sum_squares(x - cp.Variable((1, SIZE))),
    ],
)
def test_what_only_resembles_it_is_solved_as_written(capsys, term):
    x = cp.Variable((NODES, SIZE))
    found(capsys, fit(x) + term(x))


def test_a_model_that_does_not_split_is_one_block():
    x = cp.Variable(SIZE)
    problem = cp.Problem(cp.Minimize(cp.norm(MIXING @ x - 1) + cp.norm(x)), [cp.sum(x) == 1])
    with pytest.warns(UserWarning, match="does not split.*one block"):
        problem.solve(method="cvxlap")
    assert sum(problem.solver_stats.extra_stats.kernels.values()) == 1
    assert_agrees(problem, problem)


def test_a_time_limit_ends_the_search_and_the_next_solve_goes_on(monkeypatch):
    monkeypatch.setattr(deadline, "SET_UP_GRACE", 0)
    x = cp.Variable((NODES, SIZE))
    problem = cp.Problem(cp.Minimize(fit(x)), [cp.sum(x, axis=0) == 1])
    with pytest.warns(UserWarning, match="time_limit"):
        problem.solve(method="cvxlap", time_limit=0)
    assert (problem.status, problem.solver_stats.num_iters, x.value) == (cp.USER_LIMIT, 0, None)
    problem.solve(method="cvxlap")
    assert_agrees(problem, problem)


def test_links_that_are_found_refuse_mm():
    x = cp.Variable((NODES, SIZE))
    with pytest.raises(cvxlap.ModelError, match="squared edge cost alone"):
        cp.Problem(cp.Minimize(fit(x) + cp.tv(x[:, 0]))).solve(method="cvxlap", algorithm="mm")


def _matrix(x):
    return cp.bmat([[x[0, 0], x[2, 0]], [x[2, 0], x[0, 1]]])


AWKWARD = {
    "zero on a kink": lambda x: (cp.sum(cp.abs(x - DATA)) + 10 * cp.norm(x, "fro"), []),
    "zero on its bounds": lambda x: (cp.sum(cp.max(x + DATA, axis=1)), [x >= 0, x[1:] >= x[:-1]]),
    "an objective of zero": lambda x: (cp.sum(cp.pos(x - 100 * DATA)) + 1e3 * cp.sum(cp.abs(STEPS @ x)), []),
    "a cone with constant rows": lambda x: (fit(x) + cp.tr_inv(_matrix(x)), []),
    "an indicator": lambda x: (fit(x) + cp.transforms.indicator([x[0] + x[2] <= -1]), []),
    "unbounded": lambda x: (cp.sum(x) + cp.sum_squares(STEPS @ x), [cp.abs(STEPS @ x) <= 1]),
}


@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.with_single
def test_awkward_models_end_as_clarabel_does(name):
    objective, constraints = AWKWARD[name](cp.Variable((NODES, SIZE)))
    problem = cp.Problem(cp.Minimize(objective), constraints)
    with no_warnings():
        ending = problem.solve(method="cvxlap", max_iters=500), problem.status
    assert ending == (pytest.approx(problem.solve(cp.CLARABEL), rel=1e-6, abs=1e-6), problem.status)


def test_an_integer_model_goes_to_cvxpy():
    x = cp.Variable(2, integer=True)
    problem = cp.Problem(cp.Maximize(x[0] + 2 * x[1]), [x >= 0, 2 * x[0] + 3 * x[1] <= 8.5])
    with pytest.warns(UserWarning, match="plain CVXPY"):
        assert (problem.solve(method="cvxlap"), problem.status) == (5, cp.OPTIMAL)
