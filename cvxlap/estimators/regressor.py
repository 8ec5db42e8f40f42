"""Stratified regression."""

from typing import Any

import cvxpy as cp
import numpy as np
from sklearn.base import RegressorMixin
from sklearn.utils import Tags, check_array, column_or_1d

from cvxlap import ModelError
from cvxlap.arguments import nonnegative, one_of
from cvxlap.errors import warn
from cvxlap.estimators.linear import NUDGE, StratifiedLinear
from cvxlap.estimators.rows import Rows

_LOSSES = ("squared", "huber", "quantile", "poisson")
_LARGE_EXPOSURE = 2  # Weights with a higher mean multiply the shrinkage noticeably.


class StratifiedRegressor(RegressorMixin, StratifiedLinear):
    """One linear model for each node of a graph. With `c` and `b` those of a row's node, it minimizes

        sum over rows of  weight * (loss(x @ c + b + offset, y) + alpha * R(c))
        + strength / 2 * sum over edges of  edge weight * |difference in (c, b)|^2

    where `R(c) = l1_ratio * |c|_1 + (1 - l1_ratio) / 2 * |c|^2`. So `alpha` is that of scikit-learn's
    `ElasticNet`, both for separate fits (strength 0) and for one pooled fit (a very large strength).

    Args:
        graph: In any form that `cvxlap.Problem` takes. None, with no strata, means the one node 0.
        strata: The column of X that names a row's node, by name or position. Several give a tuple.
        strength: A nonnegative number, or a sequence to choose from by cross-validation. On a product
            graph, each candidate may be a tuple with one strength a factor.
        edge_cost: "squared" as above, or "l1" or "l2" for `strength * edge weight` times that norm of the
            difference, under which neighbours fuse.
        loss: "squared" (half the squared residual), "huber", "quantile" or "poisson" (log link).
        alpha: The shrinkage of the coefficients. The intercept is smoothed, but not shrunk.
        l1_ratio: From 0 for ridge to 1 for lasso.
        fit_intercept: Whether each node has an intercept.
        shared: The columns of X whose coefficients are the same at every node.
        offset: A column of X that is added to the score, such as a log exposure. It is no feature.
        positive: Whether the coefficients must be nonnegative. The intercept is free.
        epsilon: The residual, in the units of y, beyond which the Huber loss is linear.
        quantile: The quantile that the quantile loss predicts.
        cv: The folds for a sequence of strengths, as in `GridSearchCV`.
        tol: The solver's relative tolerance.
        max_iter: The most sweeps over the nodes in one solve.
        warm_start: Start from the last fit.
        verbose: 1 prints progress over folds and strengths, and 2 the solver's too.

    Attributes:
        coef_: A mapping from node to its coefficients, in the order of `to_frame`'s columns.
        intercept_: A mapping from node to its intercept.
        regions_: Unless the edge cost is "squared", a mapping from node to a number that fused nodes share.
        strength_: The strength of the fit.
        cv_losses_: After cross-validation, the mean held-out loss by strength and fold.
        n_iter_: The sweeps of the last solve.
    """

    _stored_as = "StratifiedRegressor"

    loss: str
    epsilon: float
    quantile: float

    def __init__(
        self,
        graph: Any = None,
        strata: Any = None,
        strength: Any = 1.0,
        *,
        edge_cost: str = "squared",
        loss: str = "squared",
        alpha: float = 1e-4,
        l1_ratio: float = 0.0,
        fit_intercept: bool = True,
        shared: Any = None,
        offset: Any = None,
        positive: bool = False,
        epsilon: float = 1.35,
        quantile: float = 0.5,
        cv: Any = None,
        tol: float = 1e-5,
        max_iter: int = 2000,
        warm_start: bool = False,
        verbose: int = 0,
    ) -> None:
        self._keep(locals())

    def predict(self, X: Any) -> np.ndarray:
        """Each row's prediction, by its node's model."""
        scores = self._decision(X)
        return np.exp(scores) if self.loss == "poisson" else scores

    def _check_settings(self) -> None:
        super()._check_settings()
        one_of("loss", self.loss, _LOSSES)
        if not 0 < nonnegative("quantile", self.quantile) < 1:
            raise ModelError(f"quantile must be strictly between 0 and 1, not {self.quantile!r}.")
        if not nonnegative("epsilon", self.epsilon):
            raise ModelError("epsilon must be positive. For absolute errors, use loss='quantile'.")

    def _read_target(self, y: Any, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        y = check_array(column_or_1d(y, warn=True), ensure_2d=False, dtype=np.float64, input_name="y")
        if self.loss != "poisson":
            return y, weight
        if y.min() < 0:
            raise ModelError(f"The Poisson loss needs y >= 0, but row {y.argmin()} has {y.min():g}.")
        if self.alpha and self.offset is None and weight.mean() > _LARGE_EXPOSURE and np.any(y % 1):
            warn(
                "y looks like rates, with exposures as sample_weight. alpha counts once for each unit of "
                f"weight, so the coefficients are shrunk {weight.mean():,.0f} times as hard as in a fit to "
                "counts. Pass the counts as y, and name a column of log exposures as offset."
            )
        return y + NUDGE * y[y > 0].min(initial=1.0), weight

    def _score_unit(self, rows: Rows) -> float:
        if self.loss == "poisson":
            return 1.0
        # Outliers would make a standard deviation hide real differences.
        target = rows.target - rows.offset
        deviations = np.abs(target - np.median(target))
        return float(np.median(deviations[deviations > 0]) if deviations.any() else abs(target[0]) or 1)

    def _loss(self, scores: cp.Expression, target: np.ndarray) -> cp.Expression:
        if self.loss == "poisson":
            return cp.exp(scores) - cp.multiply(target, scores)
        residual = target - scores
        if self.loss == "quantile":
            return cp.maximum(self.quantile * residual, (self.quantile - 1) * residual)
        return (cp.huber(residual, self.epsilon) if self.loss == "huber" else cp.square(residual)) / 2

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss == "poisson"
        return tags
