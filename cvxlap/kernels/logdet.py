"""Blocks of the form `trace(S @ X) - w * log_det(X)`, by one batched eigendecomposition."""

from dataclasses import dataclass

import numpy as np

from cvxlap.arrays import Array
from cvxlap.kernels.base import Kernel, Outcome, Program


@dataclass(eq=False)
class LogDetProgram(Program, Kernel):
    linear: Array
    """The symmetric matrices `S`."""
    weight: Array
    constant: float
    name = "log-det"
    needs_level_alpha = True

    @property
    def cost(self) -> float:
        return 1e-4 + 1e-7 * self.linear.size

    def start(self, previous: Kernel | None = None) -> Kernel:
        return self

    def prox(self, v: Array, alpha: Array, tolerance: float) -> Outcome:
        target = v.reshape(self.linear.shape)
        alpha = alpha[:: self.linear[0].size, None]
        pull = target + target.mT
        pull *= 0.5 * alpha[:, None]
        pull -= self.linear
        pulls, vectors = np.linalg.eigh(pull)
        # The positive root of alpha * t**2 - pull * t - w, in a form that does not cancel.
        weight = self.weight[:, None]
        spread = np.abs(pulls) + np.sqrt(pulls**2 + 4 * alpha * weight)
        roots = np.where(pulls > 0, spread / (2 * alpha), 2 * weight / spread)
        vectors *= np.sqrt(roots)[:, None, :]
        x = (vectors @ vectors.mT).ravel()
        return Outcome(x, float(self.constant + self.linear.ravel() @ x - np.sum(weight * np.log(roots))))
