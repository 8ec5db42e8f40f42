"""What every stratified estimator does: read X, cross-validate the strength, solve, and label the answer."""

import inspect
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Self

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import check_cv
from sklearn.utils import check_array, check_consistent_length, check_scalar
from sklearn.utils.validation import check_is_fitted

from cvxlap import ModelError, Problem
from cvxlap.errors import warn
from cvxlap.estimators.labels import ByNode
from cvxlap.estimators.network import Coverage, read_network, with_nodes_of_rows
from cvxlap.estimators.rows import Rows, split
from cvxlap.estimators.settings import nonnegative
from cvxlap.stored import Stored

Fitted = dict[str, np.ndarray]
"""Fitted attributes by name, each stacked by node."""


@dataclass(frozen=True, eq=False)
class Formulation:
    """A model in coordinates that suit the solver, and the way back from its stacked solution."""

    blocks: Any
    shape: tuple[int, ...]
    decode: Callable[[np.ndarray], Fitted]


class Stratified(Stored, BaseEstimator, ABC):
    """Pickles hold `_labels` and `_solution` by those names, beside the arguments and fitted attributes."""

    graph: Any
    strata: Any
    strength: Any
    alpha: float
    cv: Any
    tol: float
    max_iter: int
    warm_start: bool

    def _keep(self, arguments: dict[str, Any]) -> None:
        """scikit-learn wants each argument of the constructor stored as it came, under its own name."""
        self.__dict__.update({name: value for name, value in arguments.items() if name != "self"})

    def _restore_contents(self, contents: dict[str, Any]) -> None:
        """An argument that is newer than the pickle gets its default."""
        for kind in type(self).__mro__:
            if issubclass(kind, Stratified):
                for name, argument in inspect.signature(kind.__init__).parameters.items():
                    if argument.default is not argument.empty and not hasattr(self, name):
                        setattr(self, name, argument.default)

    @abstractmethod
    def _read_target(self, y: Any, count: int) -> np.ndarray:
        """The checked target, with one row a sample."""

    @abstractmethod
    def _formulate(self, rows: Rows, count: int) -> Formulation:
        """The blocks of `count` nodes."""

    @abstractmethod
    def _losses(self, fitted: Fitted, rows: Rows) -> np.ndarray:
        """Each row's loss."""

    def _check_solvable(self, rows: Rows, group: np.ndarray) -> None:
        """Refuse data with no optimum. Rows of one `group` are tied by the graph."""

    def _check_settings(self) -> None:
        if (self.graph is None) != (self.strata is None):
            raise ModelError("Give both graph and strata, or neither for one model of all rows.")
        nonnegative("alpha", self.alpha)
        nonnegative("tol", self.tol)
        check_scalar(self.max_iter, "max_iter", Integral, min_val=1)

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit every node's model. A weight of 2 counts as two copies of the row."""
        # A fit that fails must not leave the last model beside the new data's attributes.
        last = self.__dict__.pop("_solution", None)
        self.__dict__.pop("cv_losses_", None)
        self._check_settings()
        strengths = [nonnegative("strength", value) for value in np.ravel(self.strength).tolist()]
        if not strengths:
            raise ModelError("strength must be a number, or a sequence of at least one to choose from.")
        if np.ndim(self.strength) and len(strengths) > len(self.strength):
            warn(
                f"strength is nested, and counts as {len(strengths)} candidates of one number each. For one "
                "strength a factor, give cvxlap.product those weights."
            )
        labels, adjacency = read_network(self.graph)
        strata, features = split(self, X, reset=True)
        labels, adjacency = with_nodes_of_rows(labels, adjacency, strata)
        node = labels.locate(strata)
        rows = Rows(node, features, self._read_target(y, len(node)), read_weights(sample_weight, len(node)))
        check_consistent_length(node, rows.target)
        self._labels, self.strength_ = labels, strengths[0]
        if np.ndim(self.strength):
            folds = check_cv(self.cv, y, classifier=is_classifier(self)).split(features, y)
            self._cross_validate(adjacency, [(rows[train], rows[test]) for train, test in folds], strengths)
        self._solve(adjacency, rows, last if self.warm_start else None)
        return self

    def _pose(
        self, adjacency: sp.csr_array, rows: Rows, weakest: float
    ) -> tuple[Problem, Coverage, Formulation]:
        if not rows.weight.any():
            raise ModelError("Every sample_weight in a training fold is zero. Use other folds.")
        rows = rows[rows.weight > 0]
        coverage = Coverage(adjacency, rows)
        self._check_solvable(rows, coverage.component[rows.node] if weakest else rows.node)
        reached = coverage.reached
        model = self._formulate(replace(rows, node=np.searchsorted(reached, rows.node)), len(reached))
        return Problem(model.blocks, adjacency[reached][:, reached]), coverage, model

    def _cross_validate(
        self, adjacency: sp.csr_array, folds: list[tuple[Rows, Rows]], strengths: list[float]
    ) -> None:
        losses = np.zeros((len(strengths), len(folds)))
        for fold, (train, test) in enumerate(folds):
            if not test.weight.any():
                raise ModelError(f"Fold {fold} holds out no row with a positive sample_weight. Change cv.")
            problem, coverage, model = self._pose(adjacency, train, min(strengths))
            with _without_solver_warnings():
                path = problem.path(strengths, eps_rel=self.tol, max_iters=self.max_iter)
            for at, strength in enumerate(strengths):
                _check_status(path.statuses[at], strength)
                fitted = model.decode(coverage.extend(np.asarray(path.solutions[at])))
                losses[at, fold] = test.mean(self._losses(fitted, test))
        self.cv_losses_ = losses
        self.strength_ = strengths[np.argmin(np.nan_to_num(losses.mean(axis=1), nan=np.inf))]

    def _solve(self, adjacency: sp.csr_array, rows: Rows, start: np.ndarray | None) -> None:
        problem, coverage, model = self._pose(adjacency, rows, self.strength_)
        if coverage.stranded.size:
            warn(
                f"A component of the graph has no training rows: {self._labels.show(coverage.stranded)}. "
                "These nodes get the mean of all fitted models. Join them to a node that has data."
            )
        shape = (adjacency.shape[0], *model.shape)
        x0 = start[coverage.reached] if start is not None and start.shape == shape else None
        problem.strength = self.strength_
        with _without_solver_warnings():
            problem.solve(eps_rel=self.tol, max_iters=self.max_iter, x0=x0)
        _check_status(problem.status, self.strength_)
        self.n_iter_ = problem.solver_stats and problem.solver_stats.num_iters
        self._solution = coverage.extend(np.asarray(problem.solution))
        unnamed = model.decode(coverage.mean(self._solution)[None])
        for name, stacked in model.decode(self._solution).items():
            setattr(self, name, ByNode(self._labels, stacked, unnamed[name][0]))

    def _read(self, X: Any, *attributes: str) -> tuple[Fitted, np.ndarray, np.ndarray]:
        """These fitted attributes, and each row's node and features."""
        check_is_fitted(self)
        strata, features = split(self, X, reset=False)
        node = self._labels.locate(strata)
        stacked = ByNode.with_unnamed if len(self._labels.nodes) in node else np.asarray
        return {name: stacked(getattr(self, name)) for name in attributes}, node, features

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_solution")


def read_weights(sample_weight: Any, count: int) -> np.ndarray:
    if sample_weight is None or np.isscalar(sample_weight):
        sample_weight = np.full(count, 1.0 if sample_weight is None else sample_weight)
    weight = check_array(sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weight.shape != (count,):
        raise ModelError(f"sample_weight must have shape ({count},), one weight a row, not {weight.shape}.")
    if weight.min() < 0 or not weight.any():
        raise ModelError("sample_weight must be nonnegative, with at least one weight that is not zero.")
    return weight


@contextmanager
def _without_solver_warnings() -> Iterator[None]:
    """Their remedies name the keywords of `solve`. `_check_status` gives the estimator's own."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Stopped at|The solution may be inaccurate", UserWarning)
        yield


def _check_status(status: str | None, strength: float) -> None:
    if status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE, cp.USER_LIMIT):
        raise cp.SolverError(f"The fit at strength {strength:g} ended {status}. Raise alpha, or rescale X.")
    if status != cp.OPTIMAL:
        remedy = "Raise max_iter or tol" if status == cp.USER_LIMIT else "Raise tol"
        message = f"The fit at strength {strength:g} did not converge. {remedy}, or standardize the features."
        warnings.warn(message, ConvergenceWarning, stacklevel=4)
