"""One small object of each kind that users pickle. Each uses only the interface of its first format."""

import datetime
from collections.abc import Mapping
from functools import partial

import cvxpy as cp
import numpy as np

import cvxlap

CHAIN = [(0, 1), (1, 2)]
LABELS = ["a", ("b", 1), datetime.date(2024, 1, 2)]
TARGETS = np.array([[1.0, -2.0], [0.5, 3.0], [4.0, 1.0]])
SHIFT = np.array([0.5, 0.25])
ROWS = np.column_stack([np.arange(24) % 3, np.sin(np.arange(24)), np.cos(2 * np.arange(24))])
Y = (ROWS[:, 1] + np.sin(5 * np.arange(24)) > 0) * 1.0


def block(node, shift=SHIFT):
    x, spare = cp.Variable(2), cp.Variable()
    return cvxlap.Block(x, cp.sum_squares(x - TARGETS[node]) + shift @ x + spare, [cp.norm1(x) <= spare])


def optimum(strength):
    """Of the three blocks on their chain, without cvxlap. Most of the problems below are this one."""
    x = cp.Variable((3, 2))
    own = cp.sum_squares(x - TARGETS) + cp.sum(x @ SHIFT) + cp.sum(cp.abs(x))
    smooth = strength / 2 * cp.sum_squares(x[1:] - x[:-1])
    return cp.Problem(cp.Minimize(own + smooth)).solve(solver=cp.CLARABEL)


def _prox(v, alpha):
    pushed = 2 * TARGETS[0] - SHIFT + alpha * v
    return (pushed - pushed.clip(-1, 1)) / (2 + alpha)


def _value(x):
    return np.sum((x - TARGETS[0]) ** 2) + SHIFT @ x + np.abs(x).sum()


def _solved(problem, **keywords):
    problem.solve(**keywords)
    return problem


def unsolved():
    shift, strength = cp.Parameter(2, value=SHIFT), cp.Parameter(nonneg=True, value=2.0)
    blocks = {label: block(node, shift) for node, label in enumerate(LABELS)}
    return cvxlap.Problem(blocks, [LABELS[:2], LABELS[1:]], strength=strength)


def solved():
    problem = _solved(unsolved(), algorithm="admm", majorizer="spectral")
    problem.note = "a user's own attribute"
    return problem


def stack():
    x = cp.Variable((3, 2))
    objective = cp.sum_squares(x - TARGETS) + cp.sum(x @ SHIFT) + cp.sum(cp.abs(x))
    laplacian = np.array([[1, -1, 0], [-1, 2, -1], [0, -1, 1]])
    return _solved(cvxlap.Problem(cvxlap.Stack(x, objective, nodes=LABELS), laplacian=laplacian, strength=2))


def functions():
    blocks = [cvxlap.ProxBlock(2, _prox, _value), cvxlap.DeferredBlock(2, partial(block, 1)), block(2)]
    return _solved(cvxlap.Problem(blocks, CHAIN, strength=2))


def complex_valued():
    x = [cp.Variable(complex=True) for _ in range(2)]
    blocks = [cvxlap.Block(v, cp.square(cp.abs(v - target))) for v, target in zip(x, (1j, 2), strict=True)]
    return _solved(cvxlap.Problem(blocks, [(0, 1)]))


def infeasible():
    x = cp.Variable(2)
    return _solved(cvxlap.Problem([block(0), cvxlap.Block(x, 0, [x >= 1, x <= 0])], [(0, 1)]))


def outdated():
    problem = solved()
    problem.strength.value = 3.0
    return problem


def unsolved_drop_in():
    blocks = [block(node) for node in range(3)]
    objective = sum(b.objective for b in blocks) + cvxlap.penalty([b.variable for b in blocks], CHAIN, 2)
    return cp.Problem(cp.Minimize(objective), [b.constraints[0] for b in blocks])


def drop_in():
    return _solved(unsolved_drop_in(), method="cvxlap")


def linked_optimum(strength):
    """Of the two problems below, without cvxlap."""
    x, extra = cp.Variable((3, 2)), cp.Variable(nonneg=True)
    own = cp.sum_squares(x - TARGETS) + cp.sum(x @ SHIFT) + cp.sum(cp.abs(x)) + extra**2
    fused = strength * cp.sum(cp.abs(x[1:] - x[:-1]))
    return cp.Problem(cp.Minimize(own + fused), [cp.sum(x) <= extra]).solve(solver=cp.CLARABEL)


def _with_links():
    blocks, extra = [block(node) for node in range(3)], cp.Variable(nonneg=True)
    return blocks, extra**2, cp.sum(sum(b.variable for b in blocks)) <= extra


def linked():
    blocks, *links = _with_links()
    return _solved(cvxlap.Problem(blocks, CHAIN, strength=2, edge_cost="l1", links=links))


def linked_drop_in():
    blocks, cost, budget = _with_links()
    cost += sum(b.objective for b in blocks)
    cost += cvxlap.penalty([b.variable for b in blocks], CHAIN, 2, edge_cost="l1")
    return _solved(
        cp.Problem(cp.Minimize(cost), [budget, *(b.constraints[0] for b in blocks)]), method="cvxlap"
    )


def graph():
    product = cvxlap.product(CHAIN, [("low", "high")], weights=[2, np.array([1.0, 3.0])])
    assert (0, "low") in product  # This fills a cache.
    return product


def record():
    records = []
    unsolved().solve(callback=records.append)
    return records[-1]


def estimator(name, strength=(0.5, 5.0), fit=True):
    from cvxlap import estimators

    model = getattr(estimators, name)(cvxlap.product(CHAIN), 0, strength, cv=2, warm_start=True)
    return model.fit(ROWS, Y) if fit else model


def numbered():
    """No edge names node 1."""
    from cvxlap.estimators import StratifiedRegressor

    return StratifiedRegressor([(0, 2)], 0, 0.0).fit([[0], [2]], [1.0, 5.0])


def table():
    import pandas as pd

    at = np.arange(len(ROWS))
    columns = {"age": at % 3, "sex": at % 2, "dose": ROWS[:, 1], "log_time": ROWS[:, 2] / 4}
    return pd.DataFrame(columns | {"site": pd.Categorical(np.array(["x", "y", "z"])[at // 8])})


def tabular():
    from cvxlap.estimators import StratifiedRegressor

    graph, strengths = cvxlap.product(CHAIN, [(0, 1)]), [(0.1, 2.0), (0.3, 1.0)]
    options = {"edge_cost": "l1", "shared": ["site"], "offset": "log_time", "cv": 2, "warm_start": True}
    return StratifiedRegressor(graph, ["age", "sex"], strengths, **options).fit(table(), Y)


SPECIMENS = {
    **{make.__name__: make for make in (unsolved, solved, stack, functions, complex_valued, infeasible)},
    **{make.__name__: make for make in (outdated, unsolved_drop_in, drop_in, graph, record)},
    "blocks": lambda: [block(node) for node in range(3)],
    "solution": lambda: solved().solution,
    "history": lambda: solved().history,
    "statistics": lambda: solved().solver_stats,
    "path": lambda: unsolved().path([2, 0, 1]),
    "check": lambda: solved().check(),
    "regressor": partial(estimator, "StratifiedRegressor"),
    "classifier": partial(estimator, "StratifiedClassifier"),
    "covariance": partial(estimator, "StratifiedCovariance", strength=1.0),
    "unfitted": partial(estimator, "StratifiedRegressor", fit=False),
    "numbered": numbered,
    "tabular": tabular,
    "linked": linked,
    "linked_drop_in": linked_drop_in,
}
FIRST_FORMAT = {"numbered": 2, "linked": 2, "linked_drop_in": 2, "tabular": 2}


def names_in(number):
    return [name for name in SPECIMENS if FIRST_FORMAT.get(name, 0) <= number]


_ATTRIBUTES = """
    strength status value solution history solver_stats note nodes edges shape
    num_iters setup_time solve_time kernels algorithm executor workers failed_nodes extra_stats
    iteration objective residual elapsed strengths values statuses solutions
    ok objective_gap solution_gap time single_value single_status single_time solver
    graph strata alpha l1_ratio loss cv tol max_iter warm_start fit_intercept epsilon quantile assume_centered
    coef_ intercept_ classes_ location_ covariance_ precision_ strength_ cv_losses_ n_iter_ n_features_in_
    edge_cost sparsity shared offset positive class_weight verbose regions_ feature_names_in_
"""


def facts(item):
    """All that the public attributes show, in built-in types and arrays."""
    if isinstance(item, Mapping):
        return [(key, facts(value)) for key, value in item.items()]
    if isinstance(item, list | tuple):
        return list(map(facts, item))
    if isinstance(item, cp.Expression | cp.Minimize):
        return item.value
    if isinstance(item, cp.Problem):
        values = [variable.value for variable in item.variables()]
        duals = [constraint.dual_value for constraint in item.constraints]
        return [item.status, item.value, values, duals, facts(item.solver_stats)]
    if not type(item).__module__.startswith(("cvxlap", "cvxpy")):
        return item
    return {name: facts(getattr(item, name)) for name in _ATTRIBUTES.split() if hasattr(item, name)}
