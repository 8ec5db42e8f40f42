"""One step: the blocks' and the links' proxes side by side, and a linear solve that reconciles them."""

import numpy as np

from cvxlap.admm.anderson import Anderson
from cvxlap.arrays import Array, norm
from cvxlap.methods.base import Blocks
from cvxlap.methods.links.base import Links, Visit
from cvxlap.methods.shared import RELAXATION


class Steps:
    def __init__(self, blocks: Blocks, links: Links) -> None:
        self._blocks, self._links = blocks, links
        self._before: Array | None = None
        self.size = np.inf
        """The length of the last step, relative to the state."""

    def restart(self, z: Array, chosen: Array, duals: Array, rho: Array) -> None:
        links = self._links
        links.factor(rho)
        self._z, self._image, self._point = z, links.arguments(z), chosen + duals / rho
        self._point[links.fixed] = links.offset[links.fixed]
        self.rho, self._root, self._alpha = rho, np.sqrt(rho), rho[: links.size].copy()
        self._hidden: Array | None = None

    def step(self, tolerance: float, retunes: bool = False, wants_visit: bool = False) -> Visit | None:
        """Blocks that share steps take one of their own, and may change their own `rho` if it `retunes`."""
        point, size = self._point, self._links.size
        if self._blocks.shares_steps():
            x, objective, hidden, ways = self._blocks.advance(
                point[:size], self._alpha, tolerance, self._hidden, retunes, wants_visit
            )
        else:
            (x, objective, _), ways = self._blocks.prox(point[:size], self._alpha, tolerance), []
            hidden = np.zeros(0) if self._hidden is None else self._hidden
        chosen, way = self._reconcile(x)
        visit = self._visit(chosen, objective, 0.0) if wants_visit else None
        state = self._root * point
        self._before = x
        way *= self._root
        if ways:
            state, way = np.concatenate([state, hidden]), np.concatenate([way, *ways])
        self.size = norm(way) / (norm(state) or 1.0)
        if not self.size < np.inf:
            return None
        if hidden is not self._hidden:
            self._anderson = Anderson(len(state))
        state += RELAXATION * way
        state = self._anderson.propose(state, way)
        self._point, self._hidden = state[: len(point)] / self._root, state[len(point) :]
        return visit

    def settle(self, tolerance: float) -> Visit:
        """A visit with the blocks solved to the end. It leaves the point where it is."""
        x, objective, error = self._blocks.prox(self._point[: self._links.size], self._alpha, tolerance)
        if self._blocks.shares_steps():
            self._hidden = None
        return self._visit(self._reconcile(x)[0], objective, error / (norm(self._alpha * x) or 1))

    def on_kinks(self, visit: Visit) -> Visit:
        """Near a solution the move is so short that the blocks' slopes give their new cost."""
        links, size = self._links, self._links.size
        if np.array_equal(answer := links.on_kinks(visit.answer, visit.chosen), visit.answer):
            return visit
        reached = links.arguments(answer)
        cost = visit.blocks_objective + visit.duals[:size] @ (reached - visit.reached)[:size]
        return visit._replace(
            answer=answer, reached=reached, objective=cost + links.value(answer, reached[size:])
        )

    def _reconcile(self, x: Array) -> tuple[Array, Array]:
        """Gives the chosen arguments, and the way from them to the new image."""
        links, point, size = self._links, self._point, self._links.size
        chosen = np.concatenate([x, links.prox(point[size:], self.rho[size:])])
        # Solving for the change keeps the factor's errors out of the answer.
        pull = self._image - chosen
        pull += point
        pull -= chosen
        pull *= self.rho
        self._z = self._z - links.solve(links.unmet(self._z, pull))
        self._image = links.arguments(self._z)
        return chosen, self._image - chosen

    def _visit(self, chosen: Array, objective: float, error: float) -> Visit:
        links, point, rho, size = self._links, self._point, self.rho, self._links.size
        own = links.duals(point[size:], chosen[size:], rho[size:])
        duals = np.concatenate([self._alpha * (point[:size] - chosen[:size]), own])
        z, image, answer = self._z, self._image, links.agreed(self._z, chosen[:size], self._before)
        reached = links.arguments(answer)
        value, residual = objective + links.value(answer, reached[size:]), norm(rho * (image - chosen))
        return Visit(chosen, duals, z, image, rho, answer, reached, objective, error, value, residual)
