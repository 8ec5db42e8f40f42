"""ADMM in Douglas-Rachford form, with Anderson acceleration and a rho that tunes itself.

It solves with the Laplacian instead of majorizing it, so its speed hardly depends on the strength.
"""

from cvxlap.admm.anderson import Anderson
from cvxlap.arrays import Array, norm
from cvxlap.methods.base import Iterate, Method, Model, Start, Sweep, proximal_weights
from cvxlap.methods.rho import RhoTuner

_RELAXATION = 1.6
# The solve with the Laplacian gets these shares of the blocks' error: while that is rough, and near rounding.
_ROUGH_SHARE, _FINE_SHARE, _ROUGH = 0.05, 1e-3, 1e-8


class ADMM(Method):
    name = "admm"
    anderson: Anderson

    def __init__(self, model: Model, start: Start) -> None:
        self.model = model
        self._tuner = RhoTuner(model, start.base_rho or model.typical_weight / 10)
        self._restart(start)

    def _restart(self, start: Start) -> None:
        self.base_rho = self._tuner.base_rho
        self._rho, self._point = admm_start(self.model, start, self._tuner.base_rho)
        self._anchor = start.x
        self.anderson = Anderson(len(self._rho), self._rho)

    def step(self, tolerance: float) -> Iterate:
        model, rho, point = self.model, self._rho, self._point
        swept = model.blocks.prox(point, rho, tolerance)
        share = _ROUGH_SHARE if tolerance > _ROUGH else _FINE_SHARE
        accuracy = max(share * tolerance, 1e-14) * norm(swept.x)
        rhs = rho * swept.x - rho * (point - swept.x)
        self._anchor = model.resolvent.solve(rhs, rho, model.strength, self._anchor, accuracy)
        iterate = admm_iterate(model, point, swept, self._anchor, rho, self._tuner.base_rho)
        start = self._tuner.review(iterate)
        if start is None:
            self._point = self.anderson.propose(point + _RELAXATION * iterate.step, iterate.step)
        else:
            self._restart(start)
        return iterate


def admm_start(model: Model, start: Start, base_rho: float) -> tuple[Array, Array]:
    """Each entry's rho, and where the blocks are first drawn to."""
    rho = model.resolvable(proximal_weights(model.majorizer, base_rho * model.metric))
    return rho, start.x if start.force is None else start.x - start.force / rho


def admm_iterate(
    model: Model, point: Array, swept: Sweep, anchor: Array, rho: Array, base_rho: float
) -> Iterate:
    """From where the blocks were drawn to, what they gave, and the coupling's answer to that."""
    x, subgradient = swept.x, rho * (point - swept.x)
    gradient, force = model.force(x), rho * x - subgradient - rho * anchor
    return Iterate(
        x=x,
        subgradient=subgradient,
        force=force,
        anchor=anchor,
        alpha=rho,
        step=anchor - x,
        residual=norm(subgradient + gradient),
        blocks_objective=swept.objective,
        energy=model.energy(x, gradient),
        error=swept.error,
        base_rho=base_rho,
    )
