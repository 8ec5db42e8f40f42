"""Stratified logistic regression."""

from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import log_softmax
from sklearn.base import ClassifierMixin
from sklearn.utils import Tags, assert_all_finite, check_consistent_length, column_or_1d, compute_class_weight
from sklearn.utils.multiclass import check_classification_targets

from cvxlap import ModelError
from cvxlap.arguments import nonnegative
from cvxlap.estimators.linear import NUDGE, StratifiedLinear


class StratifiedClassifier(ClassifierMixin, StratifiedLinear):
    """One logistic model for each node of a graph: binary for two classes, and multinomial for more.

    The objective and the arguments are those of `StratifiedRegressor`, with the log loss. At strength 0,
    a node with n rows gets scikit-learn's `LogisticRegression(C=1 / (alpha * n))`.

    Args:
        class_weight: "balanced", or a dict from class to a factor on its rows' weights, as in scikit-learn.

    Attributes:
        classes_: The sorted classes.
        coef_: A mapping from node to its coefficients: a vector for `classes_[1]` if there are two
            classes, else a row for each class.
        intercept_: A mapping from node to its intercept, or to one a class.
    """

    _stored_as = "StratifiedClassifier"

    class_weight: Any

    def __init__(
        self,
        graph: Any = None,
        strata: Any = None,
        strength: Any = 1.0,
        *,
        edge_cost: str = "squared",
        alpha: float = 1e-4,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        shared: Any = None,
        offset: Any = None,
        positive: bool = False,
        class_weight: Any = None,
        cv: Any = None,
        tol: float = 1e-5,
        max_iter: int = 2000,
        warm_start: bool = False,
        verbose: int = 0,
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

    def _read_target(self, y: Any, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y = column_or_1d(y, warn=True)
        assert_all_finite(y, input_name="y")
        check_classification_targets(y)
        self.classes_, codes = np.unique(y, return_inverse=True)
        classes = len(self.classes_)
        if classes < 2:
            raise ModelError("y has only one class. A classifier needs at least two.")
        if classes > 2 and self.offset is not None:
            raise ModelError(
                f"offset={self.offset!r} would add the same to the scores of all {classes} classes, which "
                "changes nothing. Make it a feature, or drop it."
            )
        if self.class_weight is not None:
            weight = weight * self._class_weights(y, weight)[codes]
            if not weight.any():
                raise ModelError(f"class_weight={self.class_weight!r} leaves no row with a positive weight.")
        shares = (1 - classes * NUDGE) * np.eye(classes)[codes] + NUDGE
        return shares[:, 1] if classes == 2 else shares, weight

    def _class_weights(self, y: np.ndarray, weight: np.ndarray) -> np.ndarray:
        check_consistent_length(y, weight)
        with np.errstate(divide="ignore"):  # A class whose rows all have weight zero.
            found = compute_class_weight(self.class_weight, classes=self.classes_, y=y, sample_weight=weight)
        if not isinstance(self.class_weight, str):
            for label, each in zip(self.classes_.tolist(), found.tolist(), strict=True):
                nonnegative(f"The class_weight of {label!r}", each)
        return np.nan_to_num(found, posinf=0)

    def _loss(self, scores: cp.Expression, target: np.ndarray) -> cp.Expression:
        if target.ndim == 1:
            return cp.logistic(scores) - cp.multiply(target, scores)
        return cp.log_sum_exp(scores, axis=1) - cp.sum(cp.multiply(target, scores), axis=1)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = self.positive is True  # scikit-learn's own data need both signs.
        return tags
