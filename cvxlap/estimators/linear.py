"""Models whose loss depends on scores that are linear in the features."""

from abc import abstractmethod
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxlap import ModelError, Stack
from cvxlap.estimators.base import Fitted, Formulation, Stratified
from cvxlap.estimators.rows import Rows
from cvxlap.estimators.settings import nonnegative

# A node with one class, or only zero counts, has its optimum at infinity. Moving the targets this far
# from the boundary makes it finite, and changes any other fit by less than the solver's tolerance.
NUDGE = 1e-9


class StratifiedLinear(Stratified):
    """A target of shape (samples, k) has k scores a row."""

    l1_ratio: float
    fit_intercept: bool

    @abstractmethod
    def _loss(self, scores: cp.Expression, target: np.ndarray) -> cp.Expression:
        """Each row's loss."""

    def _check_settings(self) -> None:
        super()._check_settings()
        if nonnegative("l1_ratio", self.l1_ratio) > 1:
            raise ModelError(f"l1_ratio must be between 0 and 1, not {self.l1_ratio!r}.")

    def _formulate(self, rows: Rows, count: int) -> Formulation:
        width, outputs = rows.features.shape[1], rows.target.shape[1:]
        columns = np.column_stack([rows.features, np.ones((len(rows.node), int(self.fit_intercept)))])
        if not columns.size:
            raise ModelError(
                f"X has no columns but the strata (n_features={self.n_features_in_}), so there is nothing to "
                "fit without an intercept."
            )
        size, each = columns.shape[1], outputs[0] if outputs else 1
        theta = cp.Variable((count, size * each))
        by_column = cp.reshape(theta, (count * size, *outputs), order="C")
        objective = rows.weight @ self._loss(_design(rows.node, columns, count) @ by_column, rows.target)

        mass = np.bincount(rows.node, rows.weight, count)
        if width and self.alpha:
            objective += self._shrinkage(theta[:, : width * each], mass)
        if outputs and (self.fit_intercept or not self.alpha):
            # Adding one number to every class's score changes nothing. This picks the sum of zero.
            free = np.arange(size) >= (width if self.alpha else 0)
            objective += np.outer(mass, free).ravel() @ cp.square(cp.sum(by_column, axis=1)) / each**2

        def decode(solution: np.ndarray) -> Fitted:
            values = np.moveaxis(solution.reshape(-1, size, *outputs), 1, -1)
            return {"coef_": values[..., :width], "intercept_": values[..., width:].sum(axis=-1)}

        return Formulation(Stack(theta, objective), (size * each,), decode)

    def _shrinkage(self, coefficients: cp.Expression, mass: np.ndarray) -> cp.Expression:
        terms = [(self.l1_ratio, cp.abs), ((1 - self.l1_ratio) / 2, cp.square)]
        return sum(
            self.alpha * share * mass @ cp.sum(atom(coefficients), axis=1) for share, atom in terms if share
        )

    def _losses(self, fitted: Fitted, rows: Rows) -> np.ndarray:
        return self._loss(cp.Constant(_scores(fitted, rows.node, rows.features)), rows.target).value

    def _decision(self, X: Any) -> np.ndarray:
        return _scores(*self._read(X, "coef_", "intercept_"))


def _design(node: np.ndarray, columns: np.ndarray, count: int) -> sp.csr_array:
    """The matrix that gives each row's score from all nodes' coefficients, one node after another."""
    row, column = np.nonzero(columns)
    width = columns.shape[1]
    return sp.csr_array((columns[row, column], (row, node[row] * width + column)), (len(node), count * width))


def _scores(fitted: Fitted, node: np.ndarray, features: np.ndarray) -> np.ndarray:
    return np.einsum("i...j,ij->i...", fitted["coef_"][node], features) + fitted["intercept_"][node]
