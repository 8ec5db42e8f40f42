"""Stratified logistic regression."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils import assert_all_finite, column_or_1d
from sklearn.utils.multiclass import check_classification_targets

from cvxlap import ModelError
from cvxlap.estimators.linear import NUDGE, StratifiedLinear


class StratifiedClassifier(ClassifierMixin, StratifiedLinear):
    """One logistic model for each node of a graph: binary for two classes, and multinomial for more.

    The objective and the arguments are those of `StratifiedRegressor`, with the log loss. At strength 0,
    a node with n rows gets scikit-learn's `LogisticRegression(C=1 / (alpha * n))`.

    Attributes:
        classes_: The sorted classes.
        coef_: A mapping from node to its coefficients: a vector for `classes_[1]` if there are two
            classes, else a row for each class.
        intercept_: A mapping from node to its intercept, or to one a class, which sum to zero.
    """

    _stored_as = "StratifiedClassifier"

    def __init__(
        self,
        graph: Any = None,
        strata: Any = None,
        strength: Any = 1.0,
        *,
        alpha: float = 1e-4,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        cv: Any = None,
        tol: float = 1e-5,
        max_iter: int = 2000,
        warm_start: bool = False,
    ) -> None:
        self._keep(locals())

    def decision_function(self, X: Any) -> np.ndarray:
        """Each row's log odds of `classes_[1]`, or with more than two classes its score for each."""
        return self._decision(X)

    def predict_log_proba(self, X: Any) -> np.ndarray:
        """The logarithm of `predict_proba`."""
        scores = self._decision(X)
        return log_softmax(np.outer(scores, [0, 1]) if scores.ndim == 1 else scores, axis=1)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each row's probability of each of `classes_`."""
        return np.exp(self.predict_log_proba(X))

    def predict(self, X: Any) -> np.ndarray:
        """Each row's most probable class."""
        best = self.predict_log_proba(X).argmax(axis=1)
        return self.classes_[best]

    def _read_target(self, y: Any, count: int) -> np.ndarray:
        y = column_or_1d(y, warn=True)
        assert_all_finite(y, input_name="y")
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        classes = len(self.classes_)
        if classes < 2:
            raise ModelError("y has only one class. A classifier needs at least two.")
        shares = (1 - classes * NUDGE) * np.eye(classes)[codes] + NUDGE
        return shares[:, 1] if classes == 2 else shares

    def _loss(self, scores: cp.Expression, target: np.ndarray) -> cp.Expression:
        if target.ndim == 1:
            return cp.logistic(scores) - cp.multiply(target, scores)
        return cp.log_sum_exp(scores, axis=1) - cp.sum(cp.multiply(target, scores), axis=1)
