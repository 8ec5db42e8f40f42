"""A seeded suite of small, varied models, each with a reference answer from plain CVXPY.

model = build("second_order", "ring", objective_scale=1e6)
problem = model.problem()
problem.solve()
assert_matches(model, problem)
"""

from dataclasses import dataclass, replace
from functools import cache

import cvxpy as cp
import numpy as np

import cvxlap

# A family is a function (rng, x, new) -> (objective, constraints). `x` is the node's coupled value and
# `new(shape)` makes a private one. Random data makes each solution unique.


def lp(rng, x, new):
    worst = new(())
    pieces = rng.normal(size=(3, x.size)) @ x + rng.normal(size=3)
    cuts = rng.normal(size=(2, x.size)) @ x <= rng.uniform(0.5, 1.5, 2)
    return rng.normal(size=x.size) @ x + worst - 1, [pieces <= worst, cuts, x >= -1, x <= 1]


def qp(rng, x, new):
    fit = cp.sum_squares(_misfit(rng, x, x.size + 2))
    return 0.5 * fit + 0.3 * cp.norm1(x), [cp.sum(x) == 1, x >= -0.15]


def degenerate_qp(rng, x, new):
    """A singular Hessian on a simplex whose constraints are repeated, rescaled and implied."""
    objective = cp.sum_squares(_misfit(rng, x, 1)) + rng.uniform(0.5, 2, x.size) @ x
    return objective, [cp.sum(x) == 1, 2 * cp.sum(x) == 2, cp.sum(x) <= 1, x >= 0, x >= 0, x <= 1]


def second_order(rng, x, new):
    length = new(())
    ball = cp.norm(x - rng.normal(0, 0.1, x.size)) <= 0.7
    return length + rng.normal(size=x.size) @ x, [cp.SOC(length, _misfit(rng, x, x.size + 2) + 1), ball]


def exponential(rng, x, new):
    rates = new(2)
    objective = cp.log_sum_exp(_misfit(rng, x, 4)) - 0.5 * cp.sum(cp.entr(x)) + cp.sum(rates)
    return objective, [cp.exp(0.5 * _misfit(rng, x, 2)) <= rates, cp.sum(x) == 1, x >= 0.01]


def semidefinite(rng, x, new):
    objective = cp.trace(_symmetric(rng) @ x) + 0.5 * cp.sum_squares(x - _symmetric(rng))
    return objective, [x >> 0, cp.trace(x) == 1]


def matrix_inequality(rng, x, new):
    """A semidefinite block over a vector, so that it can share a graph with the other families."""
    pencil = np.eye(3) + sum(x[k] * _symmetric(rng) for k in range(x.size))
    return 0.5 * cp.sum_squares(x - rng.normal(size=x.size)), [pencil >> 0]


def _misfit(rng, x, rows):
    return rng.normal(size=(rows, x.size)) @ x - rng.normal(size=rows)


def _symmetric(rng):
    matrix = rng.normal(size=(3, 3))
    return (matrix + matrix.T) / 2


# The nodes of a model cycle through its family's list.
FAMILIES = {f.__name__: [f] for f in (lp, qp, degenerate_qp, second_order, exponential, semidefinite)}
FAMILIES["mixed"] = [lp, qp, degenerate_qp, second_order, exponential, matrix_inequality]

GRAPHS = ("chain", "ring", "star", "grid", "random", "disconnected", "per_entry")


def _edges(graph, count, shape, rng):
    chain = [(i, i + 1) for i in range(count - 1)]
    half = count // 2
    pairs = {
        "chain": chain,
        "ring": [*chain, (count - 1, 0)],
        "star": [(0, i) for i in range(1, count)],
        "grid": [(i, j) for i, j in chain if j != half] + [(i, i + half) for i in range(half)],
        "random": [(i, j) for j in range(count) for i in range(j) if rng.random() < 0.5 or j == 1],
        "disconnected": [(i, j) for i, j in chain[:-1] if j != half],  # the last node is on no edge
        "per_entry": chain,
    }[graph]
    if graph != "per_entry":
        return [(i, j, float(rng.uniform(0.5, 2))) for i, j in pairs]
    weights = rng.uniform(0.5, 2, (len(pairs), *shape)) * (rng.random((len(pairs), *shape)) < 0.75)
    weights.reshape(len(pairs), -1)[:, -1] = 0  # one entry is on no edge, as cash is
    if len(shape) == 2:
        weights = np.minimum(weights, weights.transpose(0, 2, 1))
    return [(i, j, weight) for (i, j), weight in zip(pairs, weights, strict=True)]


@dataclass(frozen=True)
class Spec:
    family: str
    graph: str
    seed: int
    strength: float
    objective_scale: float
    variable_scale: float


@dataclass
class Node:
    variable: cp.Variable
    objective: cp.Expression
    constraints: list
    unique_duals: bool


@dataclass
class Model:
    """Fresh CVXPY objects. `strength` is what cvxlap is given: it includes both scales."""

    spec: Spec
    nodes: list
    edges: list
    strength: float

    def blocks(self):
        return [cvxlap.Block(node.variable, node.objective, node.constraints) for node in self.nodes]

    def problem(self):
        return cvxlap.Problem(self.blocks(), self.edges, strength=self.strength)

    def single_problem(self):
        """The whole model as one `cp.Problem` over the same variables, written without cvxlap."""
        x = [node.variable for node in self.nodes]
        coupling = sum(cp.sum_squares(cp.multiply(np.sqrt(w), x[i] - x[j])) for i, j, w in self.edges)
        objective = sum(node.objective for node in self.nodes) + self.strength / 2 * coupling
        return cp.Problem(cp.Minimize(objective), [c for node in self.nodes for c in node.constraints])


def build(family, graph, seed=0, strength=1.0, objective_scale=1.0, variable_scale=1.0):
    """`objective_scale` multiplies F and the duals; `variable_scale` multiplies every variable."""
    kinds = FAMILIES[family]
    rng = np.random.default_rng([seed, list(FAMILIES).index(family), GRAPHS.index(graph)])
    count = int(rng.integers(max(len(kinds), 5 if graph == "disconnected" else 4), 9))
    count += count % 2 if graph == "grid" else 0
    matrix = family == "semidefinite"
    shape = (3, 3) if matrix else (int(rng.integers(3, 7)),)

    def new(shape):
        return _times(1 / variable_scale, cp.Variable(shape))

    nodes = []
    for i in range(count):
        kind = kinds[i % len(kinds)]
        variable = cp.Variable(shape, symmetric=matrix, name=f"x{i}")
        objective, constraints = kind(rng, _times(1 / variable_scale, variable), new)
        objective = _times(objective_scale, objective)
        nodes.append(Node(variable, objective, constraints, unique_duals=kind is not degenerate_qp))
    spec = Spec(family, graph, seed, strength, objective_scale, variable_scale)
    edges = _edges(graph, count, shape, rng)
    return Model(spec, nodes, edges, strength * objective_scale / variable_scale**2)


def _times(factor, expression):
    """Leaves an unscaled model as a user would write it."""
    return expression if factor == 1 else factor * expression


@dataclass(frozen=True)
class Answer:
    """What a solve left in a model's CVXPY objects, in the units of the unscaled model."""

    value: float
    solution: np.ndarray
    duals: np.ndarray


def _answer(model):
    spec = model.spec
    duals = np.concatenate([_determined_duals(node, spec.variable_scale) for node in model.nodes])
    return Answer(
        model.single_problem().objective.value / spec.objective_scale,
        np.array([node.variable.value for node in model.nodes]) / spec.variable_scale,
        duals / spec.objective_scale,
    )


def _dual(constraint):
    parts = [variable.value for variable in constraint.dual_variables]
    assert all(part is not None for part in parts), f"no dual for {constraint}"
    return np.concatenate([np.ravel(part) for part in parts])


def _determined_duals(node, variable_scale):
    """A node's duals or, where they are not unique, their combined force J'y, which is."""
    if node.unique_duals:
        return np.concatenate([_dual(c) for c in node.constraints])
    forces = [np.reshape(c.expr.grad[node.variable] @ _dual(c), -1) for c in node.constraints]
    return variable_scale * sum(forces)


@cache
def _solve_once(spec):
    model = build(spec.family, spec.graph, spec.seed, spec.strength)
    problem = model.single_problem()
    # Rounding stops Clarabel short of the tightest tolerance on a few models.
    for tolerance in (1e-11, 1e-10, 1e-9, 1e-8):
        options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
        data, chain, inverse = problem.get_problem_data(cp.CLARABEL, solver_opts=options)
        result = chain.solve_via_data(problem, data, solver_opts=options)
        if str(result.status) == "Solved":
            problem.unpack_results(result, chain, inverse)
            return _answer(model)
    raise RuntimeError(f"Clarabel found no accurate reference for {spec}")


def reference(model):
    """The answer to the unscaled model, from one tight Clarabel solve of a separate copy."""
    return _solve_once(replace(model.spec, objective_scale=1.0, variable_scale=1.0))


def _assert_close(name, actual, expected, tolerance):
    error = np.max(np.abs(actual - expected)) / np.max(np.abs(expected))
    assert error <= tolerance, f"{name} is off by {error:.1e} relative; {tolerance:.0e} is allowed"


def assert_matches(model, problem):
    """`problem`, from `model.problem()` or `model.single_problem()`, was solved to the optimum."""
    assert problem.status == cp.OPTIMAL, f"the status is {problem.status}"
    scale = model.spec.objective_scale
    actual, expected = _answer(model), reference(model)
    _assert_close("the reported value", problem.value / scale, expected.value, 1e-5)
    # With feasibility, this one also shows that the private variables are optimal.
    _assert_close("the objective at the variables' values", actual.value, expected.value, 1e-5)
    _assert_close("the solution", actual.solution, expected.solution, 1e-3)
    _assert_close("a dual", actual.duals, expected.duals, 1e-3)
    allowed = 1e-3 * scale * np.max(np.abs(expected.duals))
    for i, node in enumerate(model.nodes):
        for constraint in node.constraints:
            violation = np.max(constraint.violation())
            assert violation <= 1e-5, f"node {i} violates {constraint} by {violation:.1e}"
            if isinstance(constraint, cp.constraints.Inequality):
                dual, slack = _dual(constraint), np.ravel(constraint.expr.value)
                assert dual.min() >= -allowed, f"node {i} has a negative dual for {constraint}"
                assert np.abs(dual * slack).max() <= allowed, f"node {i} has a dual for slack {constraint}"
