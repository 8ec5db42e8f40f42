"""Stratified Gaussian models."""

from typing import Any, Self

import cvxpy as cp
import numpy as np
from sklearn.base import DensityMixin

from cvxlap import Block, ModelError
from cvxlap.estimators.base import Fitted, Formulation, Stratified, read_weights
from cvxlap.estimators.rows import Rows


class StratifiedCovariance(DensityMixin, Stratified):
    """One mean and covariance for each node of a graph. With `P` that of a row's node, it minimizes

        sum over rows of  weight * (z @ P @ z - log_det(P) + alpha * trace(P[:d, :d])) / 2
        + strength / 2 * sum over edges of  edge weight * |difference in P|^2

    where `z` is the row's d features, standardized over all rows, followed by a 1. `P[:d, :d]` is the
    precision of those features, and the last column holds their mean, which is thus smoothed too. With
    `alpha=0`, strength 0 gives each node scikit-learn's `EmpiricalCovariance`, and a very large strength
    the pooled one. The other arguments and attributes are those of `StratifiedRegressor`.

    Args:
        alpha: This share of each feature's overall variance is added to its variance at every node.
        assume_centered: The mean is zero. The features are scaled but not centred, and `z` has no 1.

    Attributes:
        location_, covariance_, precision_: Mappings from node to array, in the units of X.
    """

    _stored_as = "StratifiedCovariance"

    assume_centered: bool

    def __init__(
        self,
        graph: Any = None,
        strata: Any = None,
        strength: Any = 1.0,
        *,
        alpha: float = 1e-6,
        assume_centered: bool = False,
        cv: Any = None,
        tol: float = 1e-5,
        max_iter: int = 2000,
        warm_start: bool = False,
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Fit every node's model. `y` is ignored."""
        return super().fit(X, None, sample_weight)

    def score_samples(self, X: Any) -> np.ndarray:
        """Each row's Gaussian log likelihood."""
        return _log_likelihoods(*self._read(X, "location_", "precision_"))

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log likelihood. `y` is ignored."""
        each = self.score_samples(X)
        return float(np.average(each, weights=read_weights(sample_weight, len(each))))

    def _read_target(self, y: Any, count: int) -> np.ndarray:
        return np.empty((count, 0))

    def _losses(self, fitted: Fitted, rows: Rows) -> np.ndarray:
        return -_log_likelihoods(fitted, rows.node, rows.features)

    def _standardize(self, rows: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The vectors `z`, and the centre and scale that gave them."""
        features = rows.features
        if not features.size:
            raise ModelError(
                f"X has no columns but the strata (n_features={self.n_features_in_}), so there is no "
                "covariance to estimate."
            )
        # Measuring from the first row leaves a constant column exactly zero.
        centre = (features[0] + rows.mean(features - features[0])) * (not self.assume_centered)
        scale = np.sqrt(rows.mean((features - centre) ** 2))
        scale[scale == 0] = 1
        ones = np.ones((len(features), int(not self.assume_centered)))
        return np.column_stack([(features - centre) / scale, ones]), centre, scale

    def _check_solvable(self, rows: Rows, group: np.ndarray) -> None:
        if self.alpha:
            return
        z = self._standardize(rows)[0]
        for members in _members(group):
            if len(members) and np.linalg.matrix_rank(z[members].T @ z[members]) < z.shape[1]:
                raise ModelError(
                    f"The rows of node {self._labels.show(np.unique(rows.node[members]))} have a singular "
                    "covariance. Make alpha positive, or join more rows with edges and a positive strength."
                )

    def _formulate(self, rows: Rows, count: int) -> Formulation:
        z, centre, scale = self._standardize(rows)
        width, side = len(scale), z.shape[1]
        ridge = self.alpha * np.diag(np.arange(side) < width)
        blocks = []
        for members in _members(rows.node, count):
            variable, weight = cp.Variable((side, side), symmetric=True), rows.weight[members] / 2
            scatter = (z[members].T * weight) @ z[members] + weight.sum() * ridge
            loss = cp.sum(cp.multiply(scatter, variable)) - weight.sum() * cp.log_det(variable)
            blocks.append(Block(variable, loss if len(members) else 0))

        def decode(solution: np.ndarray) -> Fitted:
            precision, units = solution[:, :width, :width], np.outer(scale, scale)
            covariance = np.linalg.inv(precision)
            mean = -(covariance @ solution[:, :width, width:]).sum(axis=2)
            return {
                "location_": centre + scale * mean,
                "covariance_": units * (covariance + covariance.mT) / 2,
                "precision_": precision / units,
            }

        return Formulation(blocks, (side, side), decode)


def _members(group: np.ndarray, count: int = 0) -> list[np.ndarray]:
    """The rows of each group."""
    return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group, minlength=count))[:-1])


def _log_likelihoods(fitted: Fitted, node: np.ndarray, features: np.ndarray) -> np.ndarray:
    precision, deviations = fitted["precision_"], features - fitted["location_"][node]
    distances = np.empty(len(node))
    for matrix, members in zip(precision, _members(node, len(precision)), strict=True):
        distances[members] = np.sum(deviations[members] @ matrix * deviations[members], axis=1)
    return (np.linalg.slogdet(precision / (2 * np.pi)).logabsdet[node] - distances) / 2
