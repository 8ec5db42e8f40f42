"""One set of rows on one weighting of the graph, as a `Problem`, and the way back from its solution."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from sklearn.exceptions import ConvergenceWarning

from cvxlap import Problem, Stack
from cvxlap.errors import warn
from cvxlap.estimators.coverage import Coverage
from cvxlap.estimators.regions import fused
from cvxlap.estimators.rows import Rows
from cvxlap.estimators.strengths import Strength

Fitted = dict[str, np.ndarray]
"""Fitted attributes by name, each stacked by node."""

_RESOLUTION = 10  # In multiples of tol. The solver's errors are usually ten times smaller still.
_FINEST = 1e-9  # No tol makes them smaller than this.
_NEARLY_ZERO = 0.03  # An entry that is small at every node is measured against this share of its unit.


@dataclass(frozen=True, eq=False)
class Formulation:
    """A model of the nodes that the data reaches. Its arrays have the shape of one node."""

    stack: Stack
    decode: Callable[[np.ndarray], Fitted]
    unit: np.ndarray
    """A change in each entry that would matter to the fit."""
    has_kink: np.ndarray
    """The entries that a penalty or a bound can hold at zero, where the solver may be slightly off."""
    is_shared: np.ndarray | bool = False
    links: Sequence[Any] = ()
    is_valid: Callable[[np.ndarray], np.ndarray] = lambda solution: np.ones(len(solution), bool)
    own_share: Callable[[np.ndarray], np.ndarray | float] = lambda solution: 1.0
    """The share of `unit` that matters at each node of a solution."""


class Posed:
    def __init__(
        self, estimator: Any, adjacency: sp.csr_array, active: sp.csr_array, rows: Rows, weakest: float
    ) -> None:
        """`active` is the graph that the strength multiplies."""
        self._estimator, self._adjacency = estimator, adjacency
        self.coverage = coverage = Coverage(adjacency, active, rows)
        estimator._check_solvable(rows, coverage.component[rows.node] if weakest else rows.node)
        reached = coverage.reached
        own = replace(rows, node=np.searchsorted(reached, rows.node))
        self.model = model = estimator._formulate(own, coverage.component[reached])
        graph, edge_cost = active[reached][:, reached], estimator.edge_cost if active.nnz else "squared"
        self._problem = Problem(model.stack, graph, edge_cost=edge_cost, links=model.links)
        self._settings = {"eps_rel": estimator.tol, "max_iters": estimator.max_iter}
        self._settings["verbose"] = estimator.verbose > 1

    def path(self, strengths: list[Strength], announce: Callable[[Strength], None]) -> Iterator[Fitted]:
        """They have the same proportions."""
        waiting = iter(sorted(strengths, key=lambda strength: strength.level))

        def follow(record: Any) -> None:
            if record.iteration == 1:
                announce(next(waiting))

        with _without_solver_warnings():
            path = self._problem.path([each.level for each in strengths], callback=follow, **self._settings)
        for strength, status, solution in zip(strengths, path.statuses, path.solutions, strict=True):
            _check_status(status, strength)
            yield self.model.decode(self._of_all_nodes(np.asarray(solution), strength))

    def solve(self, strength: Strength, start: np.ndarray | None) -> tuple[np.ndarray, int]:
        """Every node's parameters, and the number of sweeps."""
        problem, shape = self._problem, (self._adjacency.shape[0], *self.model.unit.shape)
        x0 = start[self.coverage.reached] if start is not None and start.shape == shape else None
        problem.strength = strength.level
        with _without_solver_warnings():
            problem.solve(x0=x0, **self._settings)
        _check_status(problem.status, strength)
        assert problem.solver_stats is not None
        return self._of_all_nodes(np.asarray(problem.solution), strength), problem.solver_stats.num_iters

    def _of_all_nodes(self, solution: np.ndarray, strength: Strength) -> np.ndarray:
        """Zeros, links and fused edges hold only to the solver's accuracy, and here they are made exact."""
        model, edge_cost = self.model, self._estimator.edge_cost
        sizes = np.abs(solution).max(axis=0).clip(_NEARLY_ZERO * model.unit, model.unit)
        resolution = max(_RESOLUTION * self._estimator.tol, _FINEST) * sizes
        is_zero = model.has_kink & (np.abs(solution) <= resolution * model.own_share(solution))
        solution = np.where(is_zero, 0, solution)
        every = self.coverage.extend(solution, edge_cost if strength.level else "squared", model.is_valid)
        if np.any(model.is_shared):
            every = np.where(model.is_shared, np.median(solution, axis=0), every)
        if edge_cost == "squared":
            return every
        exact = fused(every, self._adjacency, resolution * model.own_share(every), as_whole=edge_cost == "l2")
        return exact if model.is_valid(exact).all() else every


@contextmanager
def _without_solver_warnings() -> Iterator[None]:
    """Their remedies name the keywords of `solve`. `_check_status` gives the estimator's own."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Stopped at|The solution may be inaccurate", UserWarning)
        yield


def _check_status(status: str | None, strength: Strength) -> None:
    if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT):
        raise cp.SolverError(f"The fit at strength {strength} ended {status}. Raise alpha, or rescale X.")
    if status != cp.OPTIMAL:
        remedy = "Raise max_iter or tol" if status == cp.USER_LIMIT else "Raise tol"
        message = f"The fit at strength {strength} did not converge. {remedy}, or standardize the features."
        warn(message, ConvergenceWarning)
