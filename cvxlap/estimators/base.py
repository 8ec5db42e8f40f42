"""What every stratified estimator does: read X, cross-validate the strength, solve, and label the answer."""

import inspect
import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from numbers import Integral
from types import MappingProxyType
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator, is_classifier
from sklearn.model_selection import GroupKFold, StratifiedGroupKFold, check_cv
from sklearn.utils import Tags, check_consistent_length, check_scalar
from sklearn.utils.validation import check_is_fitted

from cvxlap import ModelError
from cvxlap.arguments import nonnegative, one_of
from cvxlap.errors import warn
from cvxlap.estimators.columns import Table, split
from cvxlap.estimators.encoding import Levels
from cvxlap.estimators.labels import ByNode
from cvxlap.estimators.network import read_network, with_nodes_of_rows
from cvxlap.estimators.posing import Fitted, Formulation, Posed
from cvxlap.estimators.regions import regions
from cvxlap.estimators.rows import Rows, read_weights
from cvxlap.estimators.strengths import Strength, is_sequence, read_strengths, weighted
from cvxlap.stored import Stored


class Stratified(Stored, BaseEstimator, ABC):
    """Pickles hold `_labels`, `_levels` and `_solution`, beside the arguments and fitted attributes."""

    graph: Any
    strata: Any
    strength: Any
    edge_cost: str
    alpha: float
    cv: Any
    tol: float
    max_iter: int
    warm_start: bool
    verbose: int

    _levels: Mapping[int, Levels] = MappingProxyType({})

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
    def _find_levels(self, X: Any, columns: list[int]) -> dict[int, Levels]:
        """How the categorical ones among these columns are encoded."""

    @abstractmethod
    def _read_target(self, y: Any, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The checked target, with one row a sample, and the weights that the rows then have."""

    @abstractmethod
    def _formulate(self, rows: Rows, component: np.ndarray) -> Formulation:
        """`component` has a label for each node, which it shares with those that edges join it to."""

    @abstractmethod
    def _losses(self, fitted: Fitted, rows: Rows) -> np.ndarray:
        """Each row's loss."""

    def _check_solvable(self, rows: Rows, group: np.ndarray) -> None:
        """Refuse data with no optimum. Rows of one `group` are tied by the graph."""

    def _check_settings(self) -> None:
        if (self.graph is None) != (self.strata is None):
            raise ModelError("Give both graph and strata, or neither for one model of all rows.")
        one_of("edge_cost", self.edge_cost, ("squared", "l1", "l2"))
        for name in ("alpha", "tol", "verbose"):
            nonnegative(name, getattr(self, name))
        check_scalar(self.max_iter, "max_iter", Integral, min_val=1)

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Fit every node's model. A weight of 2 counts as two copies of the row.

        In cross-validation, rows with the same label in `groups` are held out together.
        """
        before = dict(vars(self))
        try:
            self._fit(X, y, sample_weight, groups)
        except BaseException:
            self.__dict__.clear()
            self.__dict__.update(before)
            raise
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any, groups: Any) -> None:
        start, began = vars(self).get("_solution") if self.warm_start else None, time.perf_counter()
        for name in ("cv_losses_", "regions_"):
            self.__dict__.pop(name, None)
        self._check_settings()
        labels, adjacency = read_network(self.graph)
        strengths = read_strengths(self.strength, labels.nodes, adjacency)
        strata, features, offset = split(self, X, reset=True)
        self._labels, adjacency = with_nodes_of_rows(labels, adjacency, strata)
        node = self._labels.locate(strata)
        rows = Rows(node, features, offset, *self._read_target(y, read_weights(sample_weight, len(node))))
        check_consistent_length(node, rows.target)
        best = strengths[0]
        if is_sequence(self.strength):
            self.cv_losses_ = self._cross_validate(adjacency, rows, self._folds(rows, y, groups), strengths)
            best = strengths[np.argmin(np.nan_to_num(self.cv_losses_.mean(axis=1), nan=np.inf))]
        self._say(f"Fitting {len(node):,} rows on {adjacency.shape[0]:,} nodes at strength {best}")
        self._solve(adjacency, rows, best, start)
        self._say(f"Done: {self.n_iter_:,} sweeps in that fit, {time.perf_counter() - began:.1f} s in all")

    def _say(self, line: str) -> None:
        if self.verbose:
            print(line, flush=True)

    def _folds(self, rows: Rows, y: Any, groups: Any) -> list[tuple[np.ndarray, np.ndarray]]:
        cv = check_cv(self.cv, y, classifier=is_classifier(self))
        if groups is None:
            return list(cv.split(rows.features, y))
        if len(groups) != len(rows.node):
            raise ModelError(
                f"groups must have one label for each of {len(rows.node)} rows, not {len(groups)}."
            )
        if self.cv is None or isinstance(self.cv, Integral):  # scikit-learn's plain folds would ignore them.
            cv = (StratifiedGroupKFold if is_classifier(self) else GroupKFold)(cv.get_n_splits())
        return list(cv.split(rows.features, y, groups))

    def _pose(self, adjacency: sp.csr_array, rows: Rows, strengths: list[Strength]) -> Posed:
        if not rows.weight.any():
            raise ModelError("Every sample_weight in a training fold is zero. Use other folds.")
        active = weighted(self._labels.nodes, adjacency, strengths[0].proportions)
        weakest = min(strength.level for strength in strengths)
        return Posed(self, adjacency, active, rows if rows.weight.all() else rows[rows.weight > 0], weakest)

    def _cross_validate(
        self, adjacency: sp.csr_array, rows: Rows, folds: list[Any], strengths: list[Strength]
    ) -> np.ndarray:
        losses, paths = np.zeros((len(strengths), len(folds))), dict[tuple[float, ...], list[int]]()
        for at, strength in enumerate(strengths):
            paths.setdefault(strength.proportions, []).append(at)
        for fold, (train, test) in enumerate((rows[train], rows[test]) for train, test in folds):
            if not test.weight.any():
                raise ModelError(f"Fold {fold} holds out no row with a positive sample_weight. Change cv.")

            def announce(strength: Strength, number: int = fold + 1) -> None:
                self._say(f"Fold {number} of {len(folds)}, strength {strength}")

            for places in paths.values():
                alike = [strengths[at] for at in places]
                fits = self._pose(adjacency, train, alike).path(alike, announce)
                losses[places, fold] = [test.mean(self._losses(fitted, test)) for fitted in fits]
        for strength, loss in zip(strengths, losses.mean(axis=1), strict=True):
            self._say(f"Mean held-out loss at strength {strength}: {loss:.6g}")
        return losses

    def _solve(self, adjacency: sp.csr_array, rows: Rows, strength: Strength, start: Any) -> None:
        posed = self._pose(adjacency, rows, [strength])
        coverage, decode = posed.coverage, posed.model.decode
        if coverage.stranded.size:
            warn(
                f"A component of the graph has no training rows: {self._labels.show(coverage.stranded)}. "
                "These nodes get the mean of all fitted models. Join them to a node that has data."
            )
        self.strength_ = strength.given
        self._solution, self.n_iter_ = posed.solve(strength, start)
        unnamed = decode(coverage.mean(self._solution)[None])
        for name, stacked in decode(self._solution).items():
            setattr(self, name, ByNode(self._labels, stacked, unnamed[name][0]))
        if self.edge_cost != "squared":
            self.regions_ = ByNode(self._labels, regions(self._solution, adjacency), -1)

    def _read(self, X: Any, *attributes: str) -> tuple[Fitted, np.ndarray, Table]:
        """These fitted attributes, each row's node, and the rest of X."""
        check_is_fitted(self)
        table = split(self, X, reset=False)
        node = self._labels.locate(table.strata)
        stacked = ByNode.with_unnamed if len(self._labels.nodes) in node else np.asarray
        return {name: stacked(getattr(self, name)) for name in attributes}, node, table

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_solution")

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
