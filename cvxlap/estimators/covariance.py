"""Stratified Gaussian models."""

from typing import Any, Self

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from sklearn.base import DensityMixin

from cvxlap import ModelError, Stack
from cvxlap.arguments import nonnegative
from cvxlap.estimators.base import Stratified
from cvxlap.estimators.encoding import Levels
from cvxlap.estimators.posing import Fitted, Formulation
from cvxlap.estimators.rows import Rows, read_weights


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
        sparsity: Adds this times the sum of `|P[j, k]|`, over features `j != k`, beside the `alpha` term. At
            strength 0 that is scikit-learn's `GraphicalLasso` on the standardized rows.
        assume_centered: The mean is zero. The features are scaled but not centred, and `z` has no 1.

    Attributes:
        location_, covariance_, precision_: Mappings from node to array, in the units of X.
    """

    _stored_as = "StratifiedCovariance"

    sparsity: float
    assume_centered: bool

    def __init__(
        self,
        graph: Any = None,
        strata: Any = None,
        strength: Any = 1.0,
        *,
        edge_cost: str = "squared",
        alpha: float = 1e-6,
        sparsity: float = 0.0,
        assume_centered: bool = False,
        cv: Any = None,
        tol: float = 1e-5,
        max_iter: int = 2000,
        warm_start: bool = False,
        verbose: int = 0,
    ) -> None:
        self._keep(locals())

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Fit every node's model. `y` is ignored."""
        return super().fit(X, None, sample_weight, groups=groups)

    def score_samples(self, X: Any) -> np.ndarray:
        """Each row's Gaussian log likelihood."""
        fitted, node, table = self._read(X, "location_", "precision_")
        return _log_likelihoods(fitted, node, table.features)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log likelihood. `y` is ignored."""
        each = self.score_samples(X)
        return float(np.average(each, weights=read_weights(sample_weight, len(each))))

    def _check_settings(self) -> None:
        super()._check_settings()
        nonnegative("sparsity", self.sparsity)

    def _find_levels(self, X: Any, columns: list[int]) -> dict[int, Levels]:
        """Indicators are not Gaussian, so it takes only numbers."""
        return {}

    def _read_target(self, y: Any, weight: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.empty((len(weight), 0)), weight

    def _losses(self, fitted: Fitted, rows: Rows) -> np.ndarray:
        return -_log_likelihoods(fitted, rows.node, rows.features)

    def _standardize(self, rows: Rows) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The vectors `z`, and the centre and scale that gave them."""
        features = _dense(rows.features)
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
            if len(members) and self._is_singular(z[members]):
                raise ModelError(
                    f"The rows of node {self._labels.show(np.unique(rows.node[members]))} have a singular "
                    "covariance. Make alpha positive, or join more rows with edges and a positive strength."
                )

    def _is_singular(self, z: np.ndarray) -> bool:
        if self.sparsity:  # It bounds the precision, unless a feature does not vary.
            return not (z if self.assume_centered else (z - z[0])[:, :-1]).any(axis=0).all()
        return bool(np.linalg.matrix_rank(z.T @ z) < z.shape[1])

    def _formulate(self, rows: Rows, component: np.ndarray) -> Formulation:
        z, centre, scale = self._standardize(rows)
        count, width, side = len(component), len(scale), z.shape[1]
        mass, is_feature = np.bincount(rows.node, rows.weight, count) / 2, np.arange(side) < width
        scatter = np.stack([(z[own].T * rows.weight[own]) @ z[own] / 2 for own in _members(rows.node, count)])
        scatter += self.alpha * mass[:, None, None] * np.diag(is_feature)
        matrices = cp.Variable((count, side, side), symmetric=True)
        barriers = [mass[node] * cp.log_det(matrices[node]) for node in np.flatnonzero(mass)]
        objective, links = cp.sum(cp.multiply(scatter, matrices)) - cp.sum(barriers), []
        has_kink = np.outer(is_feature, is_feature) & ~np.eye(side, dtype=bool) & bool(self.sparsity)
        if has_kink.any():
            above = matrices[:, *np.nonzero(np.triu(has_kink))]
            penalty = 2 * self.sparsity * mass @ cp.sum(cp.abs(above), axis=1)
            if self.edge_cost == "squared":
                objective += penalty
            else:  # Beside the edges' kinks, it leaves each node a closed form.
                links.append(penalty)

        def decode(solution: np.ndarray) -> Fitted:
            precision, units = solution[:, :width, :width], np.outer(scale, scale)
            covariance = np.linalg.inv(precision)
            mean = -(covariance @ solution[:, :width, width:]).sum(axis=2)
            return {
                "location_": centre + scale * mean,
                "covariance_": units * (covariance + covariance.mT) / 2,
                "precision_": precision / units,
            }

        stack, unit = Stack(matrices, objective), np.ones((side, side))
        return Formulation(
            stack, decode, unit, has_kink, links=links, is_valid=_are_definite, own_share=_own_share
        )


def _are_definite(matrices: np.ndarray) -> np.ndarray:
    return np.linalg.eigvalsh(matrices)[:, 0] > 0


def _own_share(matrices: np.ndarray) -> np.ndarray:
    """At a node of high variance every entry is small, and yet none need be zero."""
    root = np.sqrt(np.diagonal(matrices, axis1=1, axis2=2).clip(0, 1))
    return root[:, :, None] * root[:, None]


def _dense(features: Any) -> np.ndarray:
    return features.toarray() if sp.issparse(features) else features


def _members(group: np.ndarray, count: int = 0) -> list[np.ndarray]:
    """The rows of each group."""
    return np.split(np.argsort(group, kind="stable"), np.cumsum(np.bincount(group, minlength=count))[:-1])


def _log_likelihoods(fitted: Fitted, node: np.ndarray, features: Any) -> np.ndarray:
    precision, deviations = fitted["precision_"], _dense(features) - fitted["location_"][node]
    distances = np.empty(len(node))
    for matrix, members in zip(precision, _members(node, len(precision)), strict=True):
        distances[members] = np.sum(deviations[members] @ matrix * deviations[members], axis=1)
    return (np.linalg.slogdet(precision / (2 * np.pi)).logabsdet[node] - distances) / 2
