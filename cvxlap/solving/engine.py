"""Runs one solve: compile what changed, iterate, and write the answer back."""

import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cvxlap.algorithms.base import Model, Start
from cvxlap.algorithms.driver import Run
from cvxlap.arrays import Array
from cvxlap.compiler.canonical import PROMISED_ACCURACY
from cvxlap.compiler.compiled import Compiled
from cvxlap.compiler.plan import Opaque, Plan
from cvxlap.compiler.source import Source
from cvxlap.compiler.sources import Sources
from cvxlap.coupling.majorizers import majorize
from cvxlap.coupling.operator import Coupling
from cvxlap.coupling.resolvent import Resolvent
from cvxlap.errors import ModelError, NoSolutionError, UnmetLinksError
from cvxlap.executors import Executor, make_executor
from cvxlap.executors.guards import solving
from cvxlap.solving.deadline import Deadline, OutOfTimeError
from cvxlap.solving.display import Progress
from cvxlap.solving.layout import Layout, Solution
from cvxlap.solving.linked import LinkedSolve, Linker, refuse_with_links
from cvxlap.solving.options import Options
from cvxlap.solving.payoff import Payoff
from cvxlap.solving.repeats import Repeats
from cvxlap.solving.result import Memory, Result
from cvxlap.solving.routes import routes
from cvxlap.solving.runlog import RunLog, warn_of_outcome
from cvxlap.solving.sweeper import Sweeper
from cvxlap.solving.takeover import Takeover


class Engine:
    """It keeps compiled forms, factorizations and workers between solves."""

    def __init__(
        self,
        layout: Layout,
        sources: Sequence[Source],
        opaque: Opaque,
        convex: bool,
        memory: Memory | None = None,
        edge_cost: str = "squared",
        surveyed: Compiled | None = None,
    ) -> None:
        """`surveyed` has read the only source."""
        self.layout, self.memory = layout, memory or Memory()
        self.sources = Sources(sources, layout.offsets, layout.is_complex)
        self._convex = convex and not self.sources.is_integer
        self.is_linked = is_linked = edge_cost != "squared" or any(source.is_links for source in sources)
        """Whether that is known beforehand. A model that may link shows it only once it is read."""
        self._plan = Plan(self.sources, opaque, is_linked, surveyed)
        self._links = Linker(self._plan, layout, edge_cost)
        self._executor: tuple[Any, int | None, Executor] | None = None
        self._resolvent: tuple[Coupling, Resolvent] | None = None
        self._repeats = Repeats()
        self._lock, self._running = threading.RLock(), False

    @property
    def result(self) -> Result | None:
        return self.memory.result

    @property
    def solution(self) -> Solution | None:
        result = self.result
        return None if result is None or result.end is None else Solution(self.layout, result.end.x)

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

    def start(self, options: Options) -> Start:
        """`x0`, else the last solution, else the variables' values."""
        last = self.memory.start
        if not options.warm_start:
            x = np.zeros(self.layout.offsets[-1])
        elif last is None:
            x = self.sources.read_coupled()
        elif options.x0 is None:
            return last
        else:
            x = last.x.copy()
        if options.x0 is not None:
            with self.layout.naming():
                self.layout.fill(x, options.x0)
        return Start(x)

    def solve(self, coupling: Coupling, strength: float, options: Options) -> Result:
        """Run, and make the result the problem's own, even if Ctrl-C ends the run."""
        return self.run(coupling, strength, options, self.start(options), adopt=True)

    def is_outdated(self, strength: float) -> bool:
        """Whether the strength or a Parameter has changed since `result` was found."""
        return self.result is not None and self.memory.checksum != self.sources.checksum(strength)

    def executor_for(self, choice: Any, workers: int | None) -> Executor:
        """The same one for as long as these stay the same."""
        if self._executor is None or self._executor[:2] != (choice, workers):
            if self._executor is not None:
                self._executor[2].close()
            self._executor = choice, workers, make_executor(choice, workers)
        return self._executor[2]

    @contextmanager
    def _at_work(self, options: Options) -> Iterator[Executor]:
        executor = self.executor_for(options.executor, options.workers)
        with executor.at_work():
            yield executor

    def run(self, coupling: Coupling, strength: float, options: Options, start: Start, adopt: bool) -> Result:
        if self.is_linked:
            refuse_with_links(options, self._convex)
        if not self._convex and options.algorithm in ("anderson", "admm"):
            raise ModelError(f"algorithm={options.algorithm!r} needs convex blocks. Use 'mm' or 'auto'.")
        layout, plan, progress = self.layout, self._plan, Progress(options.verbose)
        log, deadline = RunLog(options, progress), Deadline(options.time_limit)
        failed = ""
        progress.start(len(layout.labels), len(start.x), strength)
        with self._exclusive(), layout.naming(), solving(), self._at_work(options) as executor:
            majorizer = majorize(coupling, options.majorizer, layout.offsets, strength, layout.shapes)
            may_turn, checkpoint = self._may_turn(coupling, options), deadline.checkpoint
            try:
                parts = plan.refresh(options.solver_choice, True, may_turn, progress.compiled, checkpoint)
                if checkpoint is not None:
                    executor.load(parts, checkpoint)
            except OutOfTimeError:
                result = deadline.result(options.algorithm, executor)
                result = self._adopt_unstarted(result, strength) if adopt else result
                progress.finish(result)
                warn_of_outcome(result, "", options, None if adopt else strength)
                return result
            sweeper = Sweeper(executor, parts)
            if plan.links is not None:
                refuse_with_links(options, self._convex)
                progress.found("links", self._links.describe)
            run = self._begin(sweeper, coupling, strength, majorizer, start, options, deadline)
            try:
                status = log.follow(run)
                details = run.details() if adopt and run.has_details else None
            except NoSolutionError as verdict:
                failed, details = layout.name(verdict.nodes), None
                if isinstance(verdict, UnmetLinksError):
                    failed = f"The links {self._links.describe(verdict.rows)}"
                labels = tuple(layout.labels[node] for node in verdict.nodes)
                result = log.unsolvable(verdict.status, sweeper, labels)
            except KeyboardInterrupt:
                if adopt and log.has_iterate:
                    self._adopt(log.interrupted(sweeper, plan.to_user_axes), None, strength)
                raise
            else:
                if not self._convex and status.startswith("optimal"):
                    status = "stationary"
                result = log.solved(status, sweeper, plan.to_user_axes)
            if adopt:
                result = self._adopt(result, details, strength)
        progress.finish(result)
        warn_of_outcome(result, failed, options, None if adopt else strength)
        return result

    def _begin(
        self,
        sweeper: Sweeper,
        coupling: Coupling,
        strength: float,
        majorizer: Array,
        start: Start,
        options: Options,
        deadline: Deadline,
    ) -> Takeover | Repeats:
        plan, links = self._plan, partial(self._links.kernel, coupling, strength, sweeper)
        turned, is_linked = start.mapped(plan.to_kernel_axes), plan.links is not None
        may_join = self._convex and len(turned.x) == len(start.x) and options.leave_the_choice
        may_join = may_join and sweeper.may_join(is_linked)
        is_repeat = may_join and plan.has_new_values and start is self.memory.start
        if is_repeat and self._repeats.solve(sweeper, links, turned.x, options.eps_rel):
            return self._repeats
        run: Run | LinkedSolve
        if is_linked:
            model, run = None, LinkedSolve(sweeper, links(), turned, options, deadline)
        else:
            model = self._model(sweeper, coupling, strength, majorizer)
            run = Run(model, options.algorithm, turned, options.tolerances)
        ways = routes(sweeper, links, model) if may_join else []
        payoffs = [Payoff(route, model or links(), start.is_by_newton) for route in ways]
        return Takeover(run, sweeper, payoffs, turned, options, deadline)

    def _adopt(self, result: Result, details: list[Any] | None, strength: float) -> Result:
        """Without details, only the coupled variables get values."""
        if result.end is None:
            self.sources.clear_values()
            self.sources.clear_duals()
        elif details is None:
            self.sources.write_coupled(result.end.x)
        else:
            discrepancy = self._plan.write(result.end.x, details, result.value)
            if not self._convex:
                self.sources.clear_duals()
            if result.status == "optimal" and discrepancy > PROMISED_ACCURACY * abs(result.value):
                result = replace(result, status="optimal_inaccurate")
        self.memory = Memory(result, result.end or self.memory.start, self.sources.checksum(strength))
        return result

    def _adopt_unstarted(self, result: Result, strength: float) -> Result:
        """The last solution stays, and so does its value if that is for the present data."""
        last, checksum = self.result, self.sources.checksum(strength)
        if last is not None and last.end is not None:
            value = last.value if checksum == self.memory.checksum else np.nan
            self.memory = replace(self.memory, result=replace(result, value=value, end=last.end))
        else:
            self.memory = Memory(result, self.memory.start, checksum)
        assert self.result is not None
        return self.result

    def _may_turn(self, coupling: Coupling, options: Options) -> bool:
        """Whether the iteration looks the same along any axes."""
        alike = self.layout.is_uniform and coupling.width == self.layout.offsets[1]
        return alike and not options.tolerances.frobenius and isinstance(options.majorizer, str)

    def _model(self, sweeper: Sweeper, coupling: Coupling, strength: float, majorizer: Array) -> Model:
        """The problem along the kernels' axes, of which a node may have fewer than it has entries."""
        width, offsets = self._plan.kernel_width(coupling.width), self.layout.offsets
        if width != coupling.width:
            offsets = offsets // coupling.width * width
            majorizer = np.repeat(majorizer[:: coupling.width], width)
        known = self._resolvent
        if known is None or known[0] is not coupling or known[1].coupling.width != width:
            narrowed = coupling if width == coupling.width else replace(coupling, width=width)
            known = self._resolvent = coupling, Resolvent(narrowed)
        resolvent, has_duals = known[1], self.sources.has_constraints
        majorizer = sweeper.levelled(majorizer, is_rho=False)
        return Model(
            sweeper, resolvent.coupling, resolvent, strength, majorizer, self._convex, has_duals, offsets
        )
