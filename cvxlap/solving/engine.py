"""Runs one solve: compile what changed, iterate, and write the answer back."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from cvxlap.algorithms.base import Model, Start
from cvxlap.algorithms.driver import Run
from cvxlap.arrays import Array
from cvxlap.compiler.plan import Plan
from cvxlap.compiler.source import Source
from cvxlap.compiler.trees import checksum
from cvxlap.coupling.majorizers import majorize
from cvxlap.coupling.operator import Coupling
from cvxlap.coupling.resolvent import Resolvent
from cvxlap.errors import ModelError, NoSolutionError
from cvxlap.executors import Executor, make_executor
from cvxlap.executors.guards import solving
from cvxlap.kernels.base import Part, Recipe
from cvxlap.kernels.composite.kernel import SolverChoice
from cvxlap.options import Options
from cvxlap.results import Result
from cvxlap.solving.layout import Layout
from cvxlap.solving.runlog import RunLog, warn_of_outcome
from cvxlap.solving.sweeper import Sweeper


class Engine:
    """`opaque` gives the recipe of each node that is not in a source."""

    def __init__(
        self,
        layout: Layout,
        sources: Sequence[Source],
        opaque: Mapping[int, Callable[[SolverChoice], Recipe]],
        convex: bool,
    ) -> None:
        self.layout, self.sources, self._opaque = layout, sources, opaque
        self.convex = convex and not any(source.is_integer for source in sources)
        self.result: Result | None = None
        self._resume: Start | None = None
        self._solved_for: int | None = None
        self._reset()

    def _reset(self) -> None:
        self._plan = Plan(self.sources, self.layout.offsets, self.layout.is_complex)
        self._opaque_parts: tuple[SolverChoice, list[Part]] | None = None
        self._executor: tuple[Any, int | None, Executor] | None = None
        self._resolvent: tuple[Coupling, Resolvent] | None = None
        self._lock, self._running = threading.RLock(), False

    @contextmanager
    def _exclusive(self) -> Iterator[None]:
        """The kernels hold one run's state, so a second thread waits its turn."""
        with self._lock:
            if self._running:
                raise RuntimeError("This problem is already being solved. Solve a copy.deepcopy of it.")
            try:
                self._running = True
                yield
            finally:
                self._running = False

    def __getstate__(self) -> dict[str, Any]:
        """Workers, factorizations and compiled forms are made again when needed."""
        kept = ("layout", "sources", "_opaque", "convex", "result", "_resume", "_solved_for")
        return {name: getattr(self, name) for name in kept}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._reset()

    def start(self, options: Options) -> Start:
        """`x0`, else the last solution, else the variables' values."""
        layout, x = self.layout, np.zeros(self.layout.offsets[-1])
        if options.warm_start and self._resume is not None:
            if options.x0 is None:
                return self._resume
            x = self._resume.x.copy()
        elif options.warm_start:
            for source in self.sources:
                values = layout.to_real(source.coupled_values())
                first = layout.offsets[source.nodes[0]]
                x[first : first + len(values)] = values
            x[~np.isfinite(x)] = 0
        if options.x0 is not None:
            with layout.naming():
                layout.fill(x, options.x0)
        return Start(x)

    def solve(self, coupling: Coupling, strength: float, options: Options) -> Result:
        """Run, and make the result the problem's own, even if Ctrl-C ends the run."""
        before = self.result
        try:
            return self.run(coupling, strength, options, self.start(options), adopt=True)
        finally:
            if self.result is not before:
                self._solved_for = self._digest(strength)

    def is_outdated(self, strength: float) -> bool:
        """Whether the strength or a Parameter has changed since `result` was found."""
        return self.result is not None and self._solved_for != self._digest(strength)

    def _digest(self, strength: float) -> int:
        parameters = {id(p): p for source in self.sources for p in source.leaves.parameters}
        return checksum([strength, *parameters.values()])

    def run(self, coupling: Coupling, strength: float, options: Options, start: Start, adopt: bool) -> Result:
        if not self.convex and options.algorithm in ("anderson", "admm"):
            raise ModelError(f"algorithm={options.algorithm!r} needs convex blocks. Use 'mm' or 'auto'.")
        log = RunLog(options)
        log.progress.start(len(self.layout.labels), len(start.x), strength)
        with self._exclusive(), self.layout.naming(), solving():
            majorizer = majorize(
                coupling, options.majorizer, self.layout.offsets, strength, self.layout.shapes
            )
            self._plan.refresh(
                options.solver_choice,
                may_turn=self._may_turn(coupling, options),
                progress=log.progress.compiled,
            )
            log.axes = self._plan.axes
            parts = self._plan.parts + self._parts_of_opaque_nodes(options.solver_choice)
            executor = self._executor_for(options)
            executor.load(parts)
            sweeper = Sweeper(executor, parts)
            model = self._model(sweeper, parts, coupling, strength, majorizer)
            run = Run(model, options.algorithm, start.times(log.axes), options.tolerances)
            failed: tuple[int, ...] = ()
            try:
                status = log.follow(run)
                details = sweeper.details() if adopt else []
            except NoSolutionError as verdict:
                status, failed, log.last, details = verdict.status, verdict.nodes, None, []
            except KeyboardInterrupt:
                if adopt and log.last is not None:
                    self._adopt(log.result("user_limit", run, parts, executor, ()), None)
                raise
            if not self.convex and status.startswith("optimal"):
                status = "stationary"
            result = log.result(
                status, run, parts, executor, tuple(self.layout.labels[node] for node in failed)
            )
            if adopt:
                result = self._adopt(result, details)
        log.progress.finish(result)
        warn_of_outcome(result, self.layout.name(failed), options, None if adopt else strength)
        return result

    def _adopt(self, result: Result, details: list[Any] | None) -> Result:
        """Without details, only the coupled variables get values."""
        if result.end is None:
            self._plan.clear()
        elif details is None:
            self._plan.clear()
            for source in self.sources:
                first = self.layout.offsets[source.nodes[0]]
                x = result.end.x[first : self.layout.offsets[source.nodes[-1] + 1]]
                source.write_coupled(x.view(complex) if self.layout.is_complex else x)
        else:
            error = self._plan.write(result.end.x, details[: len(self._plan.parts)], with_duals=self.convex)
            if result.status == "optimal" and error > 1e-5 * abs(result.value):
                result = replace(result, status="optimal_inaccurate")
        self.result, self._resume = result, result.end or self._resume
        return result

    def _parts_of_opaque_nodes(self, solver: SolverChoice) -> list[Part]:
        if self._opaque_parts is None or self._opaque_parts[0] != solver:
            offsets = self.layout.offsets
            parts = [
                Part(node, recipe(solver), np.array([node]), np.arange(offsets[node], offsets[node + 1]))
                for node, recipe in self._opaque.items()
            ]
            self._opaque_parts = solver, parts
        return self._opaque_parts[1]

    def _may_turn(self, coupling: Coupling, options: Options) -> bool:
        """Whether the iteration looks the same along any axes."""
        alike = self.layout.is_uniform and coupling.width == self.layout.offsets[1]
        own_rules = options.tolerances.frobenius or not isinstance(options.majorizer, str)
        return alike and not self._opaque and not own_rules

    def _model(
        self, sweeper: Sweeper, parts: list[Part], coupling: Coupling, strength: float, majorizer: Array
    ) -> Model:
        """The problem in the kernels' coordinates, of which a node may have fewer than it has entries."""
        width = coupling.width if self._plan.axes is None else self._plan.axes.shape[1]
        if width != coupling.width:
            majorizer = np.repeat(majorizer[:: coupling.width], width)
        known = self._resolvent
        if known is None or known[0] is not coupling or known[1].coupling.width != width:
            narrowed = coupling if width == coupling.width else replace(coupling, width=width)
            known = self._resolvent = coupling, Resolvent(narrowed)
        resolvent, has_duals = known[1], any(source.constraints for source in self.sources)
        majorizer = _levelled(majorizer, parts)
        return Model(sweeper, resolvent.coupling, resolvent, strength, majorizer, self.convex, has_duals)

    def _executor_for(self, options: Options) -> Executor:
        if self._executor is None or self._executor[:2] != (options.executor, options.workers):
            if self._executor is not None:
                self._executor[2].close()
            executor = make_executor(options.executor, options.workers)
            self._executor = options.executor, options.workers, executor
        return self._executor[2]


def _levelled(majorizer: Array, parts: Sequence[Part]) -> Array:
    """Raise it to one value a node for the kernels that need that. It stays a majorizer."""
    for part in parts:
        if part.recipe.needs_level_alpha:
            by_node = majorizer[part.entries].reshape(len(part.nodes), -1)
            majorizer[part.entries] = np.repeat(by_node.max(axis=1), by_node.shape[1])
    return majorizer
