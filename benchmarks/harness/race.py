"""Run cvxlap and the single solves on one case, and judge their answers."""

from argparse import Namespace
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from statistics import median

import cvxpy as cp
import numpy as np

from benchmarks.harness.case import CVXLAP, Case, Contender
from benchmarks.harness.measure import (
    REFUSED,
    STOPPED,
    TOLERANCES,
    Run,
    installed_solvers,
    run_here,
    run_isolated,
)
from benchmarks.references import relative_error

ACCURACY = 1e-6  # in the objective, relative; and in the constraints
CAP = 2  # a single solve is stopped at this multiple of the fastest accurate one's time
RUNGS = 4  # decades of tolerance tried on either side of a solver's default
BRIEF_SECONDS = 3  # only runs this short are repeated: a longer one averages out the noise itself


@dataclass
class Row:
    """One contender's runs. The errors are the worst over them."""

    contender: Contender
    runs: list[Run] = field(default_factory=list)
    gap: float = 0.0
    violation: float = 0.0
    error: float = 0.0
    accurate: bool = True

    @property
    def finished(self) -> bool:
        return all(run.answer is not None for run in self.runs)

    @property
    def status(self) -> str:
        return self.runs[-1].status

    @property
    def seconds(self) -> float:
        return median(run.seconds for run in self.runs)

    @property
    def peak_bytes(self) -> int:
        return max(run.peak_bytes or 0 for run in self.runs)


class Race:
    """With `settings.solvers` it searches among those. Without, only the case's favourite runs."""

    def __init__(self, case: Case, settings: Namespace) -> None:
        self.case, self.settings = case, settings
        self.data = case.data()
        self.solution = case.reference(self.data) if case.optimum is None or case.solution_tolerance else None
        self.optimum = self.data.objective(self.solution) if case.optimum is None else case.optimum
        self.ours = self._run(Row(Contender(CVXLAP, case.decomposed, options=case.options)))
        self.singles: list[Row] = []
        # Appended one at a time, because each row may shorten the next one's time limit.
        for row in self._favourite() if settings.solvers is None else self._search():
            self.singles.append(row)
        best = self.fastest()
        close = [row for row in self.singles if best and row.seconds <= 1.25 * best.seconds]
        for row in [self.ours, *close] * (settings.repeats - 1):
            if row.finished and row.seconds <= min(BRIEF_SECONDS, settings.time_limit / 4):
                self._run(row)

    def fastest(self, accurate: bool = True) -> Row | None:
        rows = [row for row in self.singles if (row.accurate if accurate else row.finished)]
        return min(rows, key=lambda row: row.seconds, default=None)

    def rival(self) -> Row | None:
        """The fastest accurate single solve, or else the one that was stopped soonest."""
        stopped = [row for row in self.singles if row.status == STOPPED]
        return self.fastest() or min(stopped, key=lambda row: row.seconds, default=None)

    def _favourite(self) -> Iterator[Row]:
        """At its recorded tolerance. Should that fall short, tighter ones share what is left of the limit."""
        contender, left = self.case.favourite, self.settings.time_limit
        if contender is None or self.ours.status == REFUSED or contender.solver not in installed_solvers():
            return
        for _ in range(RUNGS + 1):
            row = self._run(Row(contender), left)
            yield row
            left -= row.seconds
            if row.accurate or not row.finished or left < row.seconds:
                return
            tolerance = contender.tolerance or TOLERANCES[contender.solver][0]
            contender = replace(contender, tolerance=tolerance / 10)

    def _search(self) -> Iterator[Row]:
        favourite = self.case.favourite
        for contender in sorted(self.case.singles, key=lambda each: each.solver != favourite.solver):
            if contender.solver in self.settings.solvers:
                yield from self._ladder(contender)

    def _ladder(self, contender: Contender) -> Iterator[Row]:
        """The default tolerance first; then looser while it is accurate, or tighter until it is."""
        first = self._run(Row(contender), self._cap(contender))
        yield first
        if self.settings.quick:
            return
        if first.finished:
            rungs = [rung if first.accurate else -rung for rung in range(1, RUNGS + 1)]
        else:
            # Too slow at its default, it may still win at a looser tolerance.
            rungs = range(RUNGS, 0, -1) if first.status == STOPPED else []
        for rung in rungs:
            tolerance = TOLERANCES[contender.solver][0] * 10.0**rung
            variant = replace(contender, tolerance=tolerance, runs_to_end=False)
            row = self._run(Row(variant), self._cap(variant))
            yield row
            if not row.finished or row.accurate != first.accurate:
                return

    def _cap(self, contender: Contender) -> float:
        best = self.fastest()
        return np.inf if best is None or contender.runs_to_end else CAP * best.seconds + 0.5

    def _run(self, row: Row, cap: float = np.inf) -> Row:
        if self.settings.quick:
            run = run_here(self.case, row.contender)
        else:
            run = run_isolated(self.case, row.contender, self.settings.time_limit, cap)
        row.runs.append(run)
        if run.answer is None:
            row.accurate = False
            return row
        # np.maximum keeps a NaN, which then fails every comparison.
        row.gap = np.maximum(row.gap, np.max(np.abs(self.data.objective(run.answer) / self.optimum - 1)))
        row.violation = np.maximum(row.violation, self.data.violation(run.answer))
        row.accurate &= bool(row.gap <= ACCURACY and row.violation <= ACCURACY)
        if self.case.solution_tolerance:
            row.error = np.maximum(row.error, relative_error(run.answer, self.solution))
            row.accurate &= bool(row.error <= self.case.solution_tolerance)
        if row.contender.solver == CVXLAP:
            row.accurate &= run.status == cp.OPTIMAL
        return row
