"""Models whose loss depends on scores that are linear in the features."""

from abc import abstractmethod
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from sklearn.utils.validation import check_is_fitted

from cvxlap import ModelError, Stack
from cvxlap.arguments import nonnegative
from cvxlap.errors import import_extra
from cvxlap.estimators.base import Stratified
from cvxlap.estimators.columns import encoded_features, read_roles, with_baselines
from cvxlap.estimators.encoding import Levels
from cvxlap.estimators.posing import Fitted, Formulation
from cvxlap.estimators.rows import Rows

# A node with one class, or only zero counts, has its optimum at infinity. Moving the targets this far
# from the boundary makes it finite, and changes any other fit by less than the solver's tolerance.
NUDGE = 1e-9


class StratifiedLinear(Stratified):
    """A target of shape (samples, k) has k scores a row."""

    l1_ratio: float
    fit_intercept: bool
    shared: Any
    offset: Any
    positive: bool
    coef_: Any
    intercept_: Any

    @abstractmethod
    def _loss(self, scores: cp.Expression, target: np.ndarray) -> cp.Expression:
        """Each row's loss."""

    def _score_unit(self, rows: Rows) -> float:
        """A change in the scores that would matter."""
        return 1.0

    def to_frame(self) -> Any:
        """A pandas DataFrame with a row a node, and a column for each feature and the intercept.

        With more than two classes, the columns are pairs of a class and one of those.
        """
        check_is_fitted(self)
        pd, nodes = import_extra("pandas", "pandas"), self._labels.nodes
        values = np.concatenate([np.asarray(self.coef_), np.asarray(self.intercept_)[..., None]], axis=-1)
        columns = [name for name, _ in encoded_features(self)] + ["intercept"]
        if values.ndim > 2:
            columns = pd.MultiIndex.from_product([vars(self)["classes_"], columns], names=["class", "term"])
        known = getattr(self, "feature_names_in_", None)
        names = [None if known is None else known[column] for column in read_roles(self).strata] or [None]
        if len(names) > 1:
            index = pd.MultiIndex.from_tuples(nodes, names=names)
        else:
            labels = [node[0] if isinstance(node, tuple) and len(node) == 1 else node for node in nodes]
            index = pd.Index(labels, name=names[0], tupleize_cols=False)
        return pd.DataFrame(values.reshape(len(nodes), -1), index, columns)

    def _check_settings(self) -> None:
        super()._check_settings()
        if nonnegative("l1_ratio", self.l1_ratio) > 1:
            raise ModelError(f"l1_ratio must be between 0 and 1, not {self.l1_ratio!r}.")
        if not isinstance(self.positive, bool | np.bool_):
            raise ModelError(f"positive must be True or False, for all coefficients, not {self.positive!r}.")

    def _find_levels(self, X: Any, columns: list[int]) -> dict[int, Levels]:
        return with_baselines(X, columns, self.fit_intercept)

    def _formulate(self, rows: Rows, component: np.ndarray) -> Formulation:
        count, width, outputs = len(component), rows.features.shape[1], rows.target.shape[1:]
        size, each = width + bool(self.fit_intercept), outputs[0] if outputs else 1
        if not size:
            raise ModelError(
                f"X has no columns but the strata (n_features={self.n_features_in_}), so there is nothing to "
                "fit without an intercept."
            )
        columns = _with_ones(rows.features, size - width)
        theta, mass = cp.Variable((count, size * each)), np.bincount(rows.node, rows.weight, count)
        coefficients = theta[:, : width * each] if width else None
        by_column = cp.reshape(theta, (count * size, *outputs), order="C")
        scores = _design(rows.node, columns, count) @ by_column
        objective = rows.weight @ self._loss(
            scores + rows.offset if rows.offset.any() else scores, rows.target
        )
        if coefficients is not None and self.alpha:
            objective += self._shrinkage(coefficients, mass)
        is_shared = np.array([flag for _, flag in encoded_features(self)] + [False] * (size - width), bool)
        if outputs:
            objective += self._gauge(by_column, mass, component)
        constraints = [coefficients >= 0] if coefficients is not None and self.positive else []
        shared = np.flatnonzero(is_shared.repeat(each))
        links = [theta[:, shared] == cp.Variable((1, len(shared)))] if len(shared) and count > 1 else []

        def decode(solution: np.ndarray) -> Fitted:
            values = np.moveaxis(solution.reshape(-1, size, *outputs), 1, -1)
            coef = values[..., :width].clip(min=0) if self.positive else values[..., :width]
            return {"coef_": coef, "intercept_": values[..., width:].sum(axis=-1)}

        spread = np.sqrt(rows.mean(columns.power(2)))
        unit = self._score_unit(rows) / np.where(spread > 0, spread, 1)
        has_kink = (np.arange(size) < width) & bool(self.positive or self.alpha * self.l1_ratio)
        has_kink &= bool(links) or self.edge_cost != "squared"  # Otherwise the zeros are exact already.
        unit, has_kink, is_shared = (array.repeat(each) for array in (unit, has_kink, is_shared))
        return Formulation(Stack(theta, objective, constraints), decode, unit, has_kink, is_shared, links)

    def _shrinkage(self, coefficients: cp.Expression, mass: np.ndarray) -> cp.Expression:
        terms = [(self.l1_ratio, cp.abs), ((1 - self.l1_ratio) / 2, cp.square)]
        return sum(
            self.alpha * share * mass @ cp.sum(atom(coefficients), axis=1) for share, atom in terms if share
        )

    def _gauge(
        self, by_column: cp.Expression, mass: np.ndarray, component: np.ndarray
    ) -> cp.Expression | float:
        """Adding one number to every class's score changes nothing. This picks the sum of zero.

        An l1 edge can be cheaper if its ends' sums differ, so then it holds for one node of each component.
        """
        is_free = np.full(by_column.shape[0] // len(mass), not (self.alpha or self.positive))
        is_free[len(is_free) - bool(self.fit_intercept) :] = True
        if self.edge_cost == "l1":
            order = np.argsort(-mass, kind="stable")
            mass = mass * np.isin(
                np.arange(len(mass)), order[np.unique(component[order], return_index=True)[1]]
            )
        weights = np.outer(mass, is_free).ravel() / by_column.shape[1] ** 2
        return weights @ cp.square(cp.sum(by_column, axis=1)) if weights.any() else 0.0

    def _losses(self, fitted: Fitted, rows: Rows) -> np.ndarray:
        scores = _scores(fitted, rows.node, rows.features, rows.offset)
        return self._loss(cp.Constant(scores), rows.target).value

    def _decision(self, X: Any) -> np.ndarray:
        fitted, node, table = self._read(X, "coef_", "intercept_")
        return _scores(fitted, node, table.features, table.offset)


def _with_ones(features: Any, count: int) -> sp.csr_array:
    ones = np.ones((features.shape[0], count))
    if sp.issparse(features):
        return sp.hstack([features, sp.csr_array(ones)], format="csr")
    return sp.csr_array(np.column_stack([features, ones]))


def _design(node: np.ndarray, columns: sp.csr_array, count: int) -> sp.csr_array:
    """The matrix that gives each row's score from all nodes' coefficients, one node after another."""
    width = columns.shape[1]
    places = columns.indices + np.repeat(node * width, np.diff(columns.indptr))
    return sp.csr_array((columns.data, places, columns.indptr), (len(node), count * width))


def _scores(fitted: Fitted, node: np.ndarray, features: Any, offset: np.ndarray) -> np.ndarray:
    coef, intercept = fitted["coef_"], fitted["intercept_"][node]
    if sp.issparse(features):
        by_column = np.moveaxis(coef, -1, 1).reshape(len(coef) * coef.shape[-1], *coef.shape[1:-1])
        scores = _design(node, features, len(coef)) @ by_column + intercept
    else:
        scores = np.einsum("i...j,ij->i...", coef[node], features) + intercept
    return (scores.T + offset).T
