"""The step between the blocks and their ties, a chunk at a time. `admm/step.py` has its equations.

`u` is the blocks' prox on `x`, and that of the ties' functions on their rows. `w` has two forms:

    solved:     w = K z + b, where z minimizes q(z) + |K z + b - (2u - v)|^2 / 2, in the metric of rho
    majorized:  w = 2u - v - L u / rho, where diag(rho) lies above L

The second needs no solve. With exact blocks and no relaxation, it is the paper's MM.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from cvxlap.admm.anderson import HUGE, Anderson
from cvxlap.admm.step import Chunk, Sums, Update
from cvxlap.arrays import Array, norm_of
from cvxlap.methods.sweeps import Iterate, Model, Sweep
from cvxlap.ties.links import Links

_RELAXATION, _MAJORIZED_RELAXATION = 1.7, 1.5  # Beyond 2 and 1.5, a step could lengthen the next.
# The solve with the ties gets these shares of exact blocks' error: while that is rough, and near rounding.
_ROUGH_SHARE, _FINE_SHARE, _ROUGH = 0.05, 1e-3, 1e-8


class Steps:
    def __init__(self, model: Model) -> None:
        self._blocks, self._ties, self._graph = model.blocks, model.ties, model.graph
        self._spans, self._chunks = model.ties.spans, [Chunk() for _ in model.ties.spans]
        self._of_x = sum(span.start < model.ties.size for span in self._spans)
        self._before: Array | None = None
        self.size = np.inf
        """The length of the last step, relative to the state."""

    def restart(self, z: Array, v: Array, rho: Array, is_majorized: bool, is_shared: bool) -> None:
        """If it `is_shared`, blocks that can take one step of their own in each, and are not solved."""
        self._v, self._rho, self._alpha = v, rho, rho[: self._ties.size]
        self.is_majorized, self.is_shared = is_majorized, is_shared
        self._u, self._step = np.empty(len(v) * (not self._graph)), np.empty(len(v))
        self._reset_chunks()
        if not is_majorized:
            self._ties.start(z, rho)
        elif self._graph:
            self._reach = self._graph.strength / rho
        self._anderson = Anderson(
            _RELAXATION if not is_majorized else _MAJORIZED_RELAXATION if is_shared else 1
        )
        self._update: Update | None = None

    def step(self, tolerance: float, retunes: bool = False, is_last: bool = False) -> Iterate | None:
        """The blocks may change their own `rho` if it `retunes`. The last of an iteration gives that."""
        update, sums, v = self._update, list[Sums](), self._v[: self._ties.size]
        self._begin()
        if self.is_shared or not self._graph:
            sweep, sums = self._blocks.advance(v, self._alpha, tolerance, update, retunes, is_last)
        else:
            sweep = self._blocks.prox(v, self._alpha, tolerance)
        z = self._solve(sweep.x, tolerance, not self.is_shared)
        sums += self._blocks.map(partial(self._record, sweep.x, is_last), len(self._chunks))
        self._update = self._anderson.update(sums)
        self.size = self._anderson.residual
        iterate = self._iterate(sweep, z, not self.is_shared) if is_last and self.size < np.inf else None
        self._before = sweep.x
        return iterate

    def settle(self, tolerance: float) -> Iterate:
        """With the blocks solved to the end. The next step goes from the same state."""
        self._begin()
        sweep = self._blocks.prox(self._v[: self._ties.size], self._alpha, tolerance)
        z = self._solve(sweep.x, tolerance, True)
        self._blocks.map(partial(self._residual, sweep.x), len(self._chunks))
        return self._iterate(sweep, z, True)

    def free_history(self) -> None:
        """If it is huge. A run's memory peaks in the stopping test, and most runs end there."""
        if len(self._v) > HUGE:
            self._begin()
            self._chunks = [Chunk() for _ in self._spans]
            self._reset_chunks()

    def _reset_chunks(self) -> None:
        for chunk, span in zip(self._chunks, self._spans, strict=True):
            chunk.reset(self._v[span], self._rho[span])

    def _begin(self) -> None:
        update, self._update = self._update, None

        def begin(number: int) -> None:
            chunk, span = self._chunks[number], self._spans[number]
            if update is not None:
                chunk.move(update)
            if number >= self._of_x:
                self._u[span] = u = self._ties.prox(number, chunk.v, self._rho[span])
                self._ties.load(number, chunk.reflect(u))

        self._blocks.map(begin, len(self._chunks))

    def _solve(self, x: Array, tolerance: float, is_exact: bool) -> Array:
        if self.is_majorized:
            return x
        self._blocks.map(
            lambda number: self._ties.load(number, self._chunks[number].reflect(x[self._spans[number]])),
            self._of_x,
        )
        share = 1 if not is_exact else _ROUGH_SHARE if tolerance > _ROUGH else _FINE_SHARE
        return self._ties.solve(share * tolerance, self._blocks.map)

    def _residual(self, x: Array, number: int) -> Array:
        """That chunk of `w - u`."""
        span = self._spans[number]
        u, out = (x if number < self._of_x else self._u)[span], self._step[span]
        if not (self.is_majorized and self._graph):
            return np.subtract(self._ties.rows_of(number), u, out=out)
        gradient = self._graph.gradient_of(number, x)
        gradient *= self._reach[span]
        np.subtract(u, self._chunks[number].v, out=out)
        return np.subtract(out, gradient, out=out)

    def _record(self, x: Array, measures: bool, number: int) -> Sums:
        return self._chunks[number].record(self._residual(x, number), measures)

    def _iterate(self, sweep: Sweep, z: Array, is_exact: bool) -> Iterate:
        ties, v, rho, step, x = self._ties, self._v, self._rho, self._step, sweep.x
        self._step = np.empty(len(v))
        if graph := self._graph:
            y = v - x
            y *= rho
            gradient = graph.gradient(x) if not self.is_majorized else -(rho * step + y)
            return replace(
                Iterate.of_graph(graph, sweep, y, gradient, z, step, rho, self.size), is_exact=is_exact
            )
        assert isinstance(ties, Links)
        u, answer = np.concatenate([x, self._u[ties.size :]]), ties.agreed(z, x, self._before)
        rows, y, residual = ties.rows(answer), ties.duals(v, u, rho), norm_of(np.multiply, rho, step)
        values = sweep.objective, ties.value(answer, rows), residual
        return Iterate(u, y, z, step, rho, answer, rows, *values, self.size, sweep.error, is_exact)
