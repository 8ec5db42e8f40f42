"""A case written in CVXPY objects."""

import cvxpy as cp
import numpy as np

import cvxlap
from benchmarks.accuracy.cases import Case, Step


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

        self.costs = [cp.Expression.cast_to_const(cost) for cost, _ in self._terms]
        self.cost = sum(self.costs)
        self.constraints = [constraint for _, constraints in self._terms for constraint in constraints]
        used = {leaf.id: leaf for part in [self.cost, *self.constraints] for leaf in part.variables()}
        coupled_ids = {variable.id for variable in self.coupled}
        self.private = [variable for variable in used.values() if variable.id not in coupled_ids]

    def _leaf(self, datum: np.ndarray) -> cp.Expression:
        if any(step.name == "parameter" for step in self.case.steps):
            return cp.Parameter(datum.shape, value=datum, nonneg=self.case.family.nonnegative_data)
        return cp.Constant(datum)

    def move_to(self, step: Step) -> None:
        self.strength.value = step.strength
        for leaf, datum in zip(self._data, step.data, strict=True):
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
        """The problem under test, built once. The drop-in's is CVXPY's: solve it with `method="cvxlap"`."""
        if self._problem is None:
            self._problem = self._build_problem()
        return self._problem

    def _build_problem(self) -> cvxlap.Problem | cp.Problem:
        graph = self.case.graph
        if "dropin" in self.case.way:
            coupled = self.coupled if self.stack is None else self.stack
            penalty = cvxlap.penalty(coupled, graph.edges, self.strength)
            return cp.Problem(cp.Minimize(self.cost + penalty), self.constraints)
        if self.stack is None:
            blocks = [cvxlap.Block(x, *terms) for x, terms in zip(self.coupled, self._terms, strict=True)]
        else:
            blocks = cvxlap.Stack(self.stack, self.cost, self.constraints)
        if graph.edges is None:
            laplacian = graph.differences.T @ graph.differences
            return cvxlap.Problem(blocks, laplacian=laplacian, strength=self.strength)
        return cvxlap.Problem(blocks, graph.edges, strength=self.strength)
