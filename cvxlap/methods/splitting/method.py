"""The splitting as a method: its start, its iterations, and when it changes `rho` or its form."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from cvxlap.admm.rho import Rho, Schedule
from cvxlap.arrays import Array, norm
from cvxlap.coupling.majorizers import proximal_weights
from cvxlap.errors import LINKS, BlockError, NoSolutionError
from cvxlap.methods.base import Start, Tolerances
from cvxlap.methods.monitored import Monitored
from cvxlap.methods.splitting.finite_differences import FiniteDifferenceNewton
from cvxlap.methods.splitting.steps import Steps
from cvxlap.methods.splitting.stiff_ties import StiffTies
from cvxlap.methods.sweeps import TIGHTEST, Iterate, Model, Sweeps
from cvxlap.ties.laplacian import Laplacian, LaplacianRho
from cvxlap.ties.link_rho import LinkRho
from cvxlap.ties.links import Links

STEPS_AN_ITERATION = 5
"""If they are shared, or there are links. They cost about as much as the cheapest exact sweep."""
_FIRST_RHO = 1 / 8  # Of the majorizer. Blocks are usually softer than their edges.
# What exact blocks are asked for: as a share of the step, at most, and where the point may be the answer.
_ACCURACY, _ROUGHEST, _FEASIBLE = 1e-2, 3e-3, 1e-8
_LONG_RUN = 15  # Iterations. Beyond so many, that share falls, so that the errors do not add up.
_WARM = 1e-6  # The length that a step is taken to have at a warm start. A looser sweep would throw that away.
# Residuals this many times the best show that changes of rho do harm. Once those are as timid as the second
# figure, only the third sends a run back, before anything overflows.
_HARM, _TIMID, _RUNAWAY = 30, 0.1, 1e8
# Shared steps give way to exact sweeps when the residual has not halved at the cost of this many, nor in this
# many times the iterations that it took to get there. The last two limit that wait.
_PATIENCE, _OF_RUN, _LEAST_PATIENCE, _MOST_PATIENCE = 3, 1.5, 10, 200
_PATIENT_SHARE = 0.1  # Exact sweeps have stalled after the least of those, and this share of all so far.
_LOOSENING = 100  # Where rho's rounding hides the slope, it goes this far below what would just show it.
_LOST = 1e-3  # Of the state. Such a step may come from far beyond the solution.


class LinkStart(NamedTuple):
    """Where a run with links goes on from. Another method's solution has only the first two."""

    z: Array
    y: Array
    u: Array | None = None
    rho: Array | None = None
    level: Array | None = None
    scales: tuple[float, float] = (0.0, 0.0)


class Splitting(Monitored):
    """`algorithm` is "anderson" to stay majorized with exact blocks, "admm" to solve the ties, or "auto"."""

    def __init__(self, model: Model, start: Start, tolerances: Tolerances, algorithm: str) -> None:
        super().__init__(model, start, tolerances)
        self._algorithm, self._steps = algorithm, Steps(model)
        may_solve = model.graph is not None and algorithm != "anderson"
        self._newton = FiniteDifferenceNewton(model, self._monitor) if may_solve else None
        self._rho: Rho | None = None
        """None while the ties are majorized."""
        self._tolerance, self._retunes, self._next_rescue = np.inf, False, 0
        self._is_shared = algorithm != "anderson" and model.blocks.shares_steps()
        self._begin(start)

    @property
    def name(self) -> str:  # type: ignore[override]
        return "anderson" if self._steps.is_majorized and not self._steps.is_shared else "admm"

    def _begin(self, start: Start) -> None:
        graph, ties, self._schedule = self._model.graph, self._model.ties, Schedule()
        self._is_elsewhere = bool(start.found_by) and self._is_shared
        if graph:
            self._stiff_ties = StiffTies(graph, self._is_shared)
            is_solved = self._algorithm == "admm" or self._stiff_ties.at_start(start)
            first = start.base_rho or _FIRST_RHO * graph.typical_weight if is_solved else None
            self._begin_on(graph, start, None if self._algorithm == "anderson" else first)
            is_warm = start.gradient is not None or (start.x.any() and not self._is_shared)
        else:
            assert isinstance(ties, Links)
            is_warm = self._begin_linked(ties, start)
        self._steps.size = _WARM if is_warm else np.inf

    def _begin_on(self, graph: Laplacian, start: Start, base_rho: float | None) -> None:
        """In the solved form, if there is a `base_rho`."""
        self._rho = None if base_rho is None else LaplacianRho(graph, base_rho)
        self._best: tuple[Iterate, Any] | None = None
        self._schedule, rho = Schedule(), self._rho.value if self._rho else proximal_weights(graph.majorizer)
        gradient = start.gradient if self._rho else graph.gradient(start.x)
        v = start.x.copy() if gradient is None else start.x - gradient / rho
        self._steps.restart(start.x, v, rho, self._rho is None, self._is_shared)

    def _begin_linked(self, links: Links, start: Start) -> bool:
        """Says whether the start has duals that fit the links."""
        last, (height, width), kept = start.links, links.matrix.shape, links.distinct.kept
        self._rho, self._best = (rho := LinkRho(links, self._model.blocks.mean_by_node)), None
        fits = last is not None and (len(last.y), len(last.z)) == (height, width)
        if fits and (last.rho is None or rho.resume(last.rho, last.level)):
            self._monitor.scales.start, self._monitor.scales.peak = last.scales
            self._restart(last.z, links.rows(last.z) if last.u is None else last.u, last.y)
            return True
        x = start.x[kept[kept < len(start.x)]]
        z, self._is_elsewhere = links.agreed(np.zeros(width), np.pad(x, (0, links.size - len(x)))), False
        self._restart(z, links.rows(z), np.zeros(height))
        return False

    def _restart(self, z: Array, u: Array, y: Array) -> None:
        assert self._rho is not None
        self._steps.restart(z, u + y / self._rho.value, self._rho.value, False, self._is_shared)

    def take(self, start: Start) -> None:
        if (graph := self._model.graph) and self.status is None:
            self._start = start
            self._begin_on(graph, start, start.base_rho or self._base_rho)
            self._steps.size, self._is_elsewhere = _WARM, self._is_shared
            self._monitor.forget_pace()

    def _iterate(self) -> Sweeps[None]:
        monitor, steps = self._monitor, self._steps
        if monitor.iteration and monitor.last is self._stepped and not monitor.has_moved:
            self._adapt(monitor.last)
        if self._is_elsewhere:  # The blocks have not been at the start yet.
            self._is_elsewhere = False
            steps.settle(TIGHTEST)
        iterate = self._take_steps()
        if self._is_shared and self._model.graph and (iterate is None or self._has_stalled()):
            self._stop_sharing(self._model.graph, iterate)
            iterate = self._take_steps()
        if iterate is None:
            raise BlockError(LINKS, "their update overflowed. Rescale the model's data.")
        yield from monitor.review(iterate, self._settled, steps.free_history)
        self._stepped: Iterate = monitor.last
        has_stalled = monitor.waited >= max(_LEAST_PATIENCE, _PATIENT_SHARE * monitor.iteration)
        is_due = has_stalled and monitor.iteration >= self._next_rescue and monitor.tests
        if self._newton and is_due and not (monitor.status or monitor.has_moved or self._is_shared):
            yield from self._rescue(self._newton)

    def _rescue(self, newton: FiniteDifferenceNewton) -> Sweeps[None]:
        """Of exact sweeps that have stalled."""
        monitor, last, excess = self._monitor, self._monitor.last, self._monitor.excess_of_rho()
        start = Start(last.z, last.gradient, self._base_rho / (_LOOSENING * excess)) if excess > 1 else None
        if start is None and not newton.pays_after(monitor.iteration):
            return
        start = start or (yield from newton.run())
        self._next_rescue = monitor.iteration + max(monitor.iteration // 2, _LEAST_PATIENCE) + newton.sweeps
        if start is not None:
            self.take(start)
            self._steps.size = 0.0

    @property
    def _base_rho(self) -> float:
        """Under a graph. Majorizing is like the solved form at the majorizer."""
        assert self._model.graph is not None
        return self._rho.base if isinstance(self._rho, LaplacianRho) else self._model.graph.typical_weight

    def _take_steps(self) -> Iterate | None:
        """Those of one iteration. None if they have overflowed."""
        steps, last = self._steps, self._monitor.last if self._monitor.iteration else None
        is_sweep = self._model.graph and not self._is_shared
        share = _ACCURACY * min(1.0, _LONG_RUN / (self._monitor.iteration or 1)) ** (2 if is_sweep else 0)
        tolerance = min(share * steps.size, _ROUGHEST)
        if last and last.is_feasible and last.error > 10 * _ACCURACY * last.dual_norm:
            tolerance = min(tolerance, self._tolerance / 100)
        self._tolerance = tolerance = max(tolerance, TIGHTEST)
        try:
            for step in range(0 if is_sweep else STEPS_AN_ITERATION - 1):
                steps.step(tolerance, self._retunes and not step)
                if not steps.size < np.inf:
                    return None
            return steps.step(tolerance, is_last=True)
        except NoSolutionError:
            if not self._is_shared:
                raise
            return self._settled()  # An exact update hears from every kernel, and so names all such nodes.
        except OverflowError:
            return None

    def _settled(self) -> Iterate:
        return self._steps.settle(max(min(3 * self._steps.size, _FEASIBLE), TIGHTEST))

    def _adapt(self, iterate: Iterate) -> None:
        """Change `rho`, or the form."""
        rho, graph, self._retunes = self._rho, self._model.graph, self._schedule.is_due()
        if rho is None:
            assert graph is not None
            if self._algorithm == "auto" and (start := self._stiff_ties.review(iterate)):
                self._begin_on(graph, start, start.base_rho)
        elif self._retunes and (origin := self._retuned(rho, iterate)):
            u, y = (origin.z, -origin.gradient) if graph else (origin.u, origin.y)
            self._restart(origin.z, u, y)

    def _retuned(self, rho: Rho, iterate: Iterate) -> Iterate | None:
        """If `rho` has changed, the iterate to go on from. It is an earlier one if changes have done harm."""
        (best, saved), middle = self._best or (iterate, None), rho.middle
        # The primal and the dual residual together, in a metric that no single value sways.
        now, then = (norm(each.step * np.sqrt(middle + each.rho**2 / middle)) for each in (iterate, best))
        if now <= then:
            self._best = iterate, rho.saved
        elif saved and not now <= (_HARM if rho.boldness > _TIMID else _RUNAWAY) * then:
            rho.retreat(saved)
            return best
        return iterate if rho.update(iterate.u, iterate.y, iterate.relative_error) else None

    def _has_stalled(self) -> bool:
        waited, halved_at = self._monitor.waited, self._monitor.halved_at
        if waited < _LEAST_PATIENCE:
            return False
        affordable = _PATIENCE * self._model.blocks.steps_an_update() / STEPS_AN_ITERATION
        return waited >= min(max(affordable, _OF_RUN * halved_at), _MOST_PATIENCE)

    def _stop_sharing(self, graph: Laplacian, iterate: Iterate | None) -> None:
        """Exact sweeps call the finishers, and their feasible points show what the steps cannot."""
        self._is_shared = False
        if iterate is None or not iterate.size < _LOST:
            self._begin(self._start)
        else:
            self._begin_on(graph, Start(iterate.z, iterate.gradient), self._base_rho)
        self._monitor.forget_pace()

    def stop(self, wants_details: bool) -> Iterate:
        monitor = self._monitor
        if not monitor.iteration:
            next(iter(self))
        if self.status or (self._model.graph and not self._is_shared):
            return super().stop(wants_details)
        with suppress(*(() if wants_details else (BlockError, NoSolutionError, KeyboardInterrupt))):
            monitor.show(self._settled())
        return monitor.last

    def end(self) -> Start:
        last, rho, ties, scales = self._monitor.last, self._rho, self._model.ties, self._monitor.scales
        if isinstance(ties, Links) and rho:
            x = last.u[ties.distinct.place][: len(self._start.x)].copy()
            return Start(
                x, links=LinkStart(last.z, last.y, last.u, last.rho, rho.level, (scales.start, scales.peak))
            )
        return super().end()._replace(base_rho=rho.base if isinstance(rho, LaplacianRho) else None)

    def details(self) -> list[Any] | None:
        """Those of the parts, and then those of any links."""
        details, ties, last = super().details(), self._model.ties, self._monitor.last
        if details is not None and isinstance(ties, Links):
            return [*details, (last.answer, ties.row_duals(last.answer, last.u, last.y))]
        return details
