"""A case written in CVXPY objects."""

import cvxpy as cp
import numpy as np

import cvxlap
from benchmarks.accuracy.cases import Case, Step
from benchmarks.accuracy.ties.tie import Nodes, Piece, row_norms


class Model:
    """One copy of a case, set to one of its steps. Only `problem` involves cvxlap."""

    def __init__(self, case: Case, step: Step) -> None:
        family = case.family
        self.case = case
        self.strength = cp.Parameter(nonneg=True, value=step.strength)
        self._data = [self._leaf(datum) if datum.size else None for datum in step.data]
        self._problem: cvxlap.Problem | cp.Problem | None = None

        self.stack = cp.Variable((family.nodes, *family.shape)) if "stack" in case.way else None
        if self.stack is None:
            self.coupled = [cp.Variable(family.shape, symmetric=family.symmetric) for _ in self._data]
        else:
            self.coupled = [self.stack]
        if self.stack is not None and family.vectorized:
            self._terms = [family.vectorized(self.stack, self._data)]
        else:
            rows = self.coupled if self.stack is None else self.stack
            self._terms = [family.node(index, rows[index], datum) for index, datum in enumerate(self._data)]

        self._tie_data = [self._tie_leaf(index, datum) for index, datum in enumerate(step.tie_data)]
        pieces = self._write_ties()
        self._links = [piece for piece in pieces if piece.owner is None]
        for piece in pieces:
            if piece.owner is not None:
                at = piece.owner if self.stack is None else 0
                cost, constraints = self._terms[at]
                self._terms[at] = (cost + piece.cost, [*constraints, *piece.constraints])
        self.tie_variables = {leaf.id for part in _parts(pieces) for leaf in part.variables()}
        terms = [*self._terms, *((link.cost, link.constraints) for link in self._links)]

        self.costs = [cp.Expression.cast_to_const(cost) for cost, _ in terms]
        self.cost = sum(self.costs)
        self.constraints = [constraint for _, constraints in terms for constraint in constraints]
        used = {leaf.id: leaf for part in [self.cost, *self.constraints] for leaf in part.variables()}
        coupled_ids = {variable.id for variable in self.coupled}
        self.private = [variable for variable in used.values() if variable.id not in coupled_ids]

    def _leaf(self, datum: np.ndarray) -> cp.Expression:
        if any(step.name == "parameter" for step in self.case.steps):
            return cp.Parameter(datum.shape, value=datum, nonneg=self.case.family.nonnegative_data)
        return cp.Constant(datum)

    def _tie_leaf(self, index: int, datum: np.ndarray) -> cp.Expression:
        values = np.array([step.tie_data[index] for step in self.case.steps])
        if np.any(values != datum):
            return cp.Parameter(datum.shape, value=datum, nonneg=bool(values.min() >= 0))
        return cp.Constant(datum)

    def _write_ties(self) -> list[Piece]:
        if not self.case.ties:
            return []
        nodes = Nodes(self.coupled, self.stack is not None, self.case.family.units)
        pairs = zip(self.case.ties, self._tie_data, strict=True)
        return [piece for tie, datum in pairs for piece in tie.write(nodes, datum)]

    def move_to(self, step: Step) -> None:
        self.strength.value = step.strength
        for leaf, datum in zip([*self._data, *self._tie_data], [*step.data, *step.tie_data], strict=True):
            if isinstance(leaf, cp.Parameter):
                leaf.value = datum

    @property
    def x(self) -> np.ndarray:
        """The coupled variables' values, with a row for each node. NaN where there is none."""
        values = [np.full(part.shape, np.nan) if part.value is None else part.value for part in self.coupled]
        return np.array(values if self.stack is None else values[0])

    @x.setter
    def x(self, x: np.ndarray) -> None:
        for variable, value in zip(self.coupled, x if self.stack is None else [x], strict=True):
            variable.save_value(np.array(value))

    def problem(self) -> cvxlap.Problem | cp.Problem:
        """The problem under test, built once. Solve a `cp.Problem` with `method="cvxlap"`."""
        if self._problem is None:
            self._problem = self._build_problem()
        return self._problem

    def _build_problem(self) -> cvxlap.Problem | cp.Problem:
        graph = self.case.graph
        if "unchanged" in self.case.way:
            return self._unchanged_problem()
        keywords = {"edge_cost": graph.cost} if graph.cost in ("l1", "l2") else {}
        if "dropin" in self.case.way:
            coupled = self.coupled if self.stack is None else self.stack
            penalty = cvxlap.penalty(coupled, graph.edges, self.strength, **keywords)
            return cp.Problem(cp.Minimize(self.cost + penalty), self.constraints)
        if self.stack is None:
            blocks = [cvxlap.Block(x, *terms) for x, terms in zip(self.coupled, self._terms, strict=True)]
        else:
            constraints = [constraint for _, own in self._terms for constraint in own]
            blocks = cvxlap.Stack(self.stack, sum(self.costs[: len(self._terms)]), constraints)
        if self._links:
            keywords["links"] = _parts(self._links)
        if graph.cost is None:
            return cvxlap.Problem(blocks, **keywords)
        if graph.edges is None:
            laplacian = graph.differences.T @ graph.differences
            return cvxlap.Problem(blocks, laplacian=laplacian, strength=self.strength, **keywords)
        return cvxlap.Problem(blocks, graph.edges, strength=self.strength, **keywords)

    def _unchanged_problem(self) -> cp.Problem:
        """The model as someone who has never heard of cvxlap would write it."""
        graph, cost = self.case.graph, self.cost
        if graph.cost and self.stack is None:
            pairs = [(weight, self.coupled[i] - self.coupled[j]) for i, j, weight in graph.edges]
            cost += self.strength * sum(_edge_term(graph.cost, *pair, rows=False) for pair in pairs)
        elif graph.cost:
            differences = graph.differences @ self.stack
            weights = graph.weights if differences.ndim == 2 else graph.weights[:, 0]
            weights = np.broadcast_to(weights, differences.shape)
            cost += self.strength * _edge_term(graph.cost, weights, differences, rows=True)
        problem = cp.Problem(cp.Minimize(cost), self.constraints)
        used = {variable.id for variable in problem.variables()}
        for variable in self.coupled:
            if variable.id not in used:  # A node with no data and no edge, which no solve would set.
                variable.value = np.zeros(variable.shape)
        return problem


def _parts(pieces: list[Piece]) -> list[cp.Expression | cp.Constraint]:
    costs = [piece.cost for piece in pieces if isinstance(piece.cost, cp.Expression)]
    return [*costs, *(constraint for piece in pieces for constraint in piece.constraints)]


def _edge_term(cost: str, weight: float | np.ndarray, d: cp.Expression, rows: bool) -> cp.Expression:
    """The cost of one edge's difference, or of a row for each edge."""
    if cost == "squared":
        squares = cp.sum(cp.multiply(weight, cp.square(d))) if np.ndim(weight) else weight * cp.sum_squares(d)
        return squares / 2
    if cost == "l1" or (rows and d.ndim == 1):
        return cp.sum(cp.multiply(weight, cp.abs(d)))
    weighted = cp.multiply(weight, d)
    return cp.sum(row_norms(weighted, 2)) if rows else cp.norm(weighted, "fro" if d.ndim == 2 else 2)
