"""Majorization-minimization, as in Tuck, Hallac and Boyd."""

import numpy as np

from cvxlap.admm.anderson import Anderson
from cvxlap.arrays import Array, norm_of
from cvxlap.methods.base import Iterate, Method, Model, proximal_weights


class MM(Method):
    name = "mm"

    def __init__(self, model: Model, x: Array, exact: bool = False) -> None:
        """`exact` takes more care over the first step's force."""
        self.model, self.alpha = model, proximal_weights(model.majorizer)
        self.x, self.h = x, model.exact_force(x) if exact else model.force(x)

    def step(self, tolerance: float) -> Iterate:
        model, alpha, previous = self.model, self.alpha, self.x
        # Each block minimizes f(x) + h'x + (x - previous)' diag(alpha) (x - previous) / 2.
        v = -self.h / alpha + previous
        x, objective, error = model.blocks.prox(v, alpha, tolerance)
        h = model.force(x)
        subgradient = (v - x) * alpha
        self.x, self.h = x, h
        return Iterate(
            x=x,
            subgradient=subgradient,
            force=h,
            anchor=x,
            alpha=alpha,
            step=x - previous,
            residual=norm_of(np.add, subgradient, h),  # The paper's: that of (diag(alpha) - L)(previous - x).
            blocks_objective=objective,
            energy=model.energy(x, h),
            error=error,
        )


class AcceleratedMM(MM):
    """Majorizes at a point that Anderson acceleration proposes, in place of the last iterate."""

    name = "anderson"
    anderson: Anderson

    def __init__(self, model: Model, x: Array) -> None:
        super().__init__(model, x)
        self.anderson = Anderson(len(self.alpha), self.alpha)

    def step(self, tolerance: float) -> Iterate:
        iterate = super().step(tolerance)
        self.x = self.anderson.propose(iterate.x, iterate.step)
        if self.x is not iterate.x:
            self.h = self.model.force(self.x)
        return iterate
