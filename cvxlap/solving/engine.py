"""Runs one solve: read what has changed, choose a method, run it, and write the answer back."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from cvxlap.arrays import Array
from cvxlap.compiler.plan import Opaque, Plan
from cvxlap.compiler.readings import Readings
from cvxlap.coupling.majorizers import majorize
from cvxlap.coupling.operator import Coupling
from cvxlap.errors import ModelError, ProvenError, warn
from cvxlap.executors import Executor, make_executor
from cvxlap.executors.guards import solving
from cvxlap.interruption import OutOfTimeError, time_limit
from cvxlap.methods.base import Method, Start
from cvxlap.methods.newton.method import Task, forms_of_newton
from cvxlap.methods.single.method import SingleSolve
from cvxlap.methods.single.solve import Found, Single
from cvxlap.methods.single.undivided import Graph
from cvxlap.methods.sweeps import Blocks, Model
from cvxlap.solving.advice import warn_of_outcome
from cvxlap.solving.claims import LinkedClaims, UnlinkedClaims
from cvxlap.solving.deadline import SWEEP_GRACE
from cvxlap.solving.driver import Driver
from cvxlap.solving.layout import Layout, Solution
from cvxlap.solving.linked import Linker, refuse_with_links
from cvxlap.solving.merged import Merged
from cvxlap.solving.options import Options
from cvxlap.solving.policy import Candidate, Handovers, Policy, Situation, main_method
from cvxlap.solving.presolving import BlocksNeededError, through_presolve
from cvxlap.solving.proofs import Proofs
from cvxlap.solving.result import Deployment, Memory, Result
from cvxlap.solving.runlog import RunLog
from cvxlap.solving.shape import Shape, measure
from cvxlap.solving.sweeper import Sweeper
from cvxlap.solving.unlinked import Unlinked
from cvxlap.solving.verdicts import culprits, still_broken
from cvxlap.solving.writing import Details, Writer
from cvxlap.termination import gate
from cvxlap.ties.base import Ties


class Engine:
    """It keeps compiled forms, factorizations and workers between solves."""

    def __init__(
        self,
        layout: Layout,
        readings: Readings,
        opaque: Opaque,
        convex: bool,
        memory: Memory | None = None,
        edge_cost: str = "squared",
        blocks: str = "named",
        single: Single | None = None,
    ) -> None:
        """`blocks` are "named" by the user, "found", or "unknown": one node then stands for all."""
        self.layout, self.memory, self.sources = layout, memory or Memory(), readings.sources
        self._readings, self._opaque, self._edge_cost, self._blocks = readings, opaque, edge_cost, blocks
        self._convex = convex and not self.sources.is_integer
        self.is_linked = edge_cost != "squared" or any(source.is_links for source in self.sources)
        """Whether that is known beforehand. A model that may link shows it only once it is read."""
        self._plan = Plan(readings, opaque, self.is_linked)
        self._links, self._single = Linker(self._plan, layout, edge_cost), single or Single(readings)
        self._unlinked = Unlinked(self._plan, layout)
        self._writer = Writer(readings, self._plan, self._single, bool(opaque))
        self._shapes: dict[bool, Shape] = {}
        self._executor: tuple[Any, int | None, Executor] | None = None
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

    def solve(self, coupling: Coupling, strength: float, log: RunLog, found: Found | None = None) -> Result:
        """Run, and make the result the problem's own, even if Ctrl-C ends the run."""
        return self.run(coupling, strength, log, self.start(log.options), True, found)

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

    def run(
        self,
        coupling: Coupling,
        strength: float,
        log: RunLog,
        start: Start,
        adopt: bool,
        found: Found | None = None,
    ) -> Result:
        """`found` is what the single solve has already made of this model."""
        options, layout, progress = log.options, self.layout, log.progress
        self._refuse(options)
        if self._blocks != "unknown":
            log.progress.start(len(layout.labels), len(start.x), strength)
        graph = Graph(coupling, strength, self._edge_cost, layout.offsets, layout.is_complex)
        with self._exclusive(), layout.naming(), solving():
            try:
                closed_forms = options.algorithm != "single" and self._blocks != "unknown"
                self._plan.read(
                    options.solver_choice, closed_forms, progress.compiled, log.deadline.checkpoint
                )
                run = partial(self._run, graph, log, start, adopt)
                result, failed = through_presolve(self._readings.presolved, run, found, log)
            except OutOfTimeError:
                result, failed = log.unsolved(gate.USER_LIMIT, Deployment({})), ""
                if adopt:
                    self.memory = self.memory.after_unstarted(result, self.sources.checksum(strength))
                    result = self.result or result
        log.progress.finish(result)
        warn_of_outcome(result, failed, options, None if adopt else strength)
        return result

    def _refuse(self, options: Options) -> None:
        if options.algorithm == "single":
            if self._opaque:
                raise ModelError(
                    f"{self.layout.name(list(self._opaque))}: algorithm='single' needs every block to be a "
                    "Block or a Stack. Use 'auto'."
                )
        elif self.is_linked:
            refuse_with_links(options, self._convex)
        if not self._convex and options.algorithm in ("anderson", "admm"):
            raise ModelError(f"algorithm={options.algorithm!r} needs convex blocks. Use 'mm' or 'auto'.")

    def refuse_links(self, options: Options) -> None:
        """Raise now what links would raise later, in a model that shows them only once it is read."""
        if options.algorithm != "single":
            with self._exclusive(), self.layout.naming():
                self._plan.read(options.solver_choice)
                self._plan.refresh(options.solver_choice)
            if self._plan.links is not None:
                refuse_with_links(options, self._convex)

    def _run(
        self, graph: Graph, log: RunLog, start: Start, adopt: bool, found: Found | None
    ) -> tuple[Result, str]:
        """Gives the result, and what its warning should name."""
        options = log.options
        policy = Policy(self._situation(graph, start), options)
        found = found if found and self._single.is_current(found) else None
        if found is None:
            is_single, reason = policy.first_choice()
            if is_single or self._blocks != "unknown":
                log.progress.chose("the single solve" if is_single else "iterating", reason)
            if is_single:
                log.end_set_up()
                found = self._solve_as_one(graph, log)
        is_asked = options.algorithm == "single"
        if found and found.error and is_asked:
            raise found.error
        if found and (found.status == gate.OPTIMAL or (found.status == gate.INACCURATE and is_asked)):
            single = SingleSolve(self._single, lambda: found, is_asked)
            return self._follow(Driver(log, single), None, self._as_one, graph, log, adopt)
        if self._blocks == "unknown":
            raise BlocksNeededError(found)
        return self._iterate(graph, log, start, adopt, policy, found)

    def _situation(self, graph: Graph, start: Start) -> Situation:
        def shape() -> Shape:
            if (is_coupled := graph.strength > 0) not in self._shapes:
                self._shapes[is_coupled] = measure(self._readings, graph)
            return self._shapes[is_coupled]

        def is_papers_form() -> bool:
            is_problem = not (self.is_linked or any(source.may_link for source in self.sources))
            return is_problem and not (start is self.memory.start and self.is_outdated(graph.strength))

        has_rows = not self._opaque and all(compiled.log_det is None for compiled in self._readings)
        return Situation(
            shape=shape,
            estimate=partial(self._single.estimate, graph),
            can_join=self._convex and has_rows,
            has_own_blocks=self._blocks == "named",
            is_one_block=self._blocks == "found" and len(self.layout.labels) == 1,
            is_papers_form=is_papers_form,
            start=start,
        )

    def _as_one(self) -> Deployment:
        return Deployment({"single": len(self.layout.labels)})

    def _solve_as_one(self, graph: Graph, log: RunLog) -> Found:
        """Unless it is asked for, it leaves the time limit's grace to the sweeps."""
        options, deadline = log.options, log.deadline
        is_asked, log.algorithm = options.algorithm == "single", "single"
        try:
            with time_limit(deadline.remaining + (deadline.grace if is_asked else 0)):
                return self._single.solve(graph, options.solver_choice, options.eps_rel)
        except OutOfTimeError:
            if is_asked:
                raise
            return Found(None)

    def _iterate(
        self, graph: Graph, log: RunLog, start: Start, adopt: bool, policy: Policy, found: Found | None
    ) -> tuple[Result, str]:
        (coupling, strength, *_), options, layout, plan = graph, log.options, self.layout, self._plan
        majorizer = majorize(coupling, options.majorizer, layout.offsets, strength, layout.shapes)
        self._single.release()
        # eps_abs is in the user's units.
        groups = None if options.eps_abs else lambda: coupling.components.numbers()
        parts = plan.refresh(options.solver_choice, self._unlinked.may_rotate(coupling, options), groups)
        with self._at_work(options) as executor:
            if (checkpoint := log.deadline.checkpoint) is not None:
                executor.load(parts, checkpoint)
            sweeper = Sweeper(executor, parts)
            try:
                single = SingleSolve(self._single, partial(self._take_over, graph, log, found))
                if found:
                    next(iter(single), None)  # It raises a status that it has proven.
                if plan.links is not None:
                    refuse_with_links(options, self._convex)
                    log.progress.found("links", self._links.describe)
                if len(layout.labels) == 1 and self._blocks == "found" and not log.is_part:
                    warn(
                        "The model does not split, so it is solved as one block, and no faster than by plain "
                        "CVXPY. To name its blocks yourself, use cvxlap.penalty or cvxlap.Problem."
                    )
                driver, handovers = self._begin(
                    sweeper, graph, majorizer, start, log, policy, single, found is None
                )
                log.end_set_up()
                return self._follow(driver, handovers, sweeper.deployment, graph, log, adopt)
            except ProvenError as proof:
                if proof.nodes is None:
                    return self._explain(proof.status, sweeper, graph, log, adopt)
                failed = self._named(proof.nodes, proof.rows)
                result = log.unsolved(proof.status, sweeper.deployment(), self._labels(proof.nodes))
                return self._adopt(result, None, graph) if adopt else result, failed

    def _named(self, nodes: tuple[int, ...], rows: Array | None) -> str:
        if rows is not None:
            return f"The links {self._links.describe(rows)}"
        return self.layout.name(nodes) if nodes else "The constraints"

    def _labels(self, nodes: tuple[int, ...]) -> tuple[Any, ...]:
        return tuple(self.layout.labels[node] for node in nodes)

    def _take_over(self, graph: Graph, log: RunLog, found: Found | None) -> Found:
        if found is None:
            log.progress.chose("the single solve", "the run is slow or inaccurate")
        return found or self._solve_as_one(graph, log)

    def _explain(
        self, status: str, sweeper: Sweeper, graph: Graph, log: RunLog, adopt: bool
    ) -> tuple[Result, str]:
        """Find whom to name for a status that the single solve has proven."""
        nodes, rows = culprits(status, sweeper, self._plan, self._single, graph, log.deadline)
        failed = self._named(nodes, rows)
        is_single = log.options.algorithm in ("auto", "single")
        log.algorithm = "single" if is_single else log.algorithm
        result = log.unsolved(
            status, self._as_one() if is_single else sweeper.deployment(), self._labels(nodes)
        )
        return self._adopt(result, None, graph) if adopt else result, failed

    def _follow(
        self,
        driver: Driver,
        handovers: Handovers | None,
        deployment: Callable[[], Deployment],
        graph: Graph,
        log: RunLog,
        adopt: bool,
    ) -> tuple[Result, str]:
        def solved(status: str) -> Result:
            method, end = driver.method, driver.method.end()
            assert driver.last is not None
            if method.name != "single":
                end = end.mapped(self._plan.to_user_axes)
                status = status if self._convex else gate.of_nonconvex(status)
            end = handovers.remembered(end, len(driver.residuals)) if handovers else end
            log.algorithm = method.name
            return log.solved(
                status, driver.last.objective + method.constant, end, method.errors, deployment()
            )

        log.algorithm = driver.method.name
        try:
            status = driver.run()
            details = driver.method.details() if adopt else None
        except (KeyboardInterrupt, OutOfTimeError) as stop:
            is_late = isinstance(stop, OutOfTimeError)
            if driver.last is None or not (adopt or is_late):
                raise
            driver.interrupt(log.deadline.grace if is_late else SWEEP_GRACE)
            result, details = solved(gate.USER_LIMIT), None
            if not is_late:
                self._adopt(result, None, graph)
                raise
        else:
            result = solved(status)
        if not adopt:
            return result, ""
        result = self._adopt(result, details, graph)
        is_cut_short = result.status == gate.USER_LIMIT
        return result, still_broken(self.sources, self._plan.links is not None) if is_cut_short else ""

    def _begin(
        self,
        sweeper: Sweeper,
        graph: Graph,
        majorizer: Array,
        start: Start,
        log: RunLog,
        policy: Policy,
        single: SingleSolve,
        is_single_untried: bool,
    ) -> tuple[Driver, Handovers]:
        (coupling, strength, *_), options = graph, log.options
        plan, links = self._plan, partial(self._links.ties, coupling, strength, sweeper)
        rotated, is_linked = start.mapped(plan.to_kernel_axes), plan.links is not None
        proofs = Proofs(sweeper, links, options.eps_rel)
        if log.expects_no_solution:
            proofs.claim_no_solution()
        blocks: Blocks = sweeper
        claims: LinkedClaims | UnlinkedClaims
        ties: Ties
        if is_linked:
            ties, claims, distinct = links(), LinkedClaims(sweeper, links(), plan), links().distinct
            blocks = Merged(sweeper, distinct) if distinct.counts.max() > 1 else sweeper
            links().meet(sweeper.stiffness)
            proofs.claim_contradictions()
        else:
            ties = self._unlinked.ties(sweeper, coupling, strength, majorizer)
            claims = UnlinkedClaims(sweeper, ties, plan)
        model = Model(blocks, ties, claims, proofs, self._convex, self.sources.has_constraints)
        waiting: dict[Method, Candidate] = (
            {single: policy.single} if policy.single and is_single_untried else {}
        )
        may_join = self._convex and len(rotated.x) == len(start.x) and policy.may_use_newton
        if may_join and sweeper.may_join(is_linked):
            task = Task(sweeper.composite_recipes(), sweeper.entries, claims, rotated.x, options.eps_rel)
            waiting |= {each: each for each in forms_of_newton(task, links, model.graph)}
        recipes = [part.recipe for part in sweeper.parts]
        handovers = Handovers(recipes, ties, waiting, start, options, log.deadline)
        main = main_method(model, rotated, options)
        return Driver(log, main, handovers, proofs.on_verdicts, single), handovers

    def _adopt(self, result: Result, details: Details, graph: Graph) -> Result:
        result = self._writer.write(result, details, graph)
        if details is not None and not self._convex:
            self.sources.clear_duals()
        self.memory = Memory(result, result.end or self.memory.start, self.sources.checksum(graph.strength))
        return result
