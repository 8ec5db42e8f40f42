"""Markdown tables, verdicts on the targets, and the exit code."""

import platform
import re
from argparse import Namespace
from collections.abc import Iterable, Sequence
from importlib.metadata import distributions
from pathlib import Path

import cvxpy as cp
import psutil

from benchmarks.harness.case import Case, Contender
from benchmarks.harness.measure import REFUSED, STOPPED, TOLERANCES
from benchmarks.harness.race import Race, Row
from benchmarks.records import Winner

PACKAGES = ("cvxlap", "cvxpy", "osqp", "scs", "clarabel", "piqp", "highspy", "pyamg", "numpy", "scipy")


def machine() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    installed = {package.name.lower(): package.version for package in distributions()}
    versions = ", ".join(f"{name} {installed[name]}" for name in PACKAGES if name in installed)
    return (
        f"{named[1] if named else platform.machine()}, {psutil.cpu_count()} logical cores, "
        f"{psutil.virtual_memory().total / 1e9:.0f} GB, {platform.system()}. "
        f"Python {platform.python_version()}, {versions}."
    )


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n")
    for cells in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, cells)) + " |")
    print(flush=True)


def _seconds(row: Row) -> str:
    if row.finished:
        return f"{row.seconds:.3g}"
    return f"over {row.seconds:.3g}" if row.status == STOPPED else row.status


def _megabytes(row: Row) -> str:
    return f"{row.peak_bytes / 1e6:.0f}" if row.peak_bytes and row.status != REFUSED else ""


def _cells(row: Row) -> list[object]:
    run, label = row.runs[-1], row.contender.label
    if not row.finished:
        return [label, _seconds(row), _megabytes(row), "", "", run.reason or run.status, "", "", ""]
    seconds = _seconds(row) + (f" ({len(row.runs)} runs)" if len(row.runs) > 1 else "")
    verdict = ("yes" if row.accurate else "no") + ("" if run.status == "optimal" else f" ({run.status})")
    verdict += f", solution {row.error:.0e}" if row.error else ""
    kernels = ", ".join(f"{name} x {nodes}" for name, nodes in run.kernels.items())
    errors = f"{row.gap:.0e}", f"{row.violation:.0e}"
    return [label, seconds, _megabytes(row), *errors, verdict, run.iterations, run.algorithm, kernels]


def ratio(ours: Row, rival: Row | None) -> str:
    """How many times faster cvxlap is. A run that was stopped gives a bound."""
    if not ours.accurate and ours.status != STOPPED:
        return f"inaccurate ({ours.status})" if ours.finished else ours.status
    if rival is None:
        return "" if ours.accurate else "slow"
    times = f"{rival.seconds / ours.seconds:.3g}x"
    if rival.accurate:
        return times if ours.accurate else f"slow, under {times}"
    return f"over {times}" if ours.accurate else "slow, both stopped"


def _winner(race: Race, best: Contender) -> Winner:
    """At its loosest accurate tolerance, which only noise can make slower than a tighter one."""
    tried = [row.contender for row in race.singles if row.accurate]
    alike = [each for each in tried if (each.solver, each.remark) == (best.solver, best.remark)]
    loosest = max(each.tolerance or TOLERANCES[each.solver][0] for each in alike)
    return Winner(best.solver, float(f"{loosest:.0e}"), best.remark)


def _summary(race: Race) -> list[object]:
    ours, rival = race.ours, race.rival()
    single = [rival.contender.label, _seconds(rival), _megabytes(rival)] if rival else [""] * 3
    work = ours.runs[-1].algorithm, ours.runs[-1].iterations or ""
    return [race.case.name, _seconds(ours), *work, _megabytes(ours), *single, ratio(ours, rival)]


class Report:
    """Prints as it goes. A missed target is only reported; a wrong answer sets the exit code."""

    def __init__(self, settings: Namespace) -> None:
        self.settings = settings
        self.exit_code = 0
        self._races: dict[str, Race] = {}
        print(machine(), flush=True)

    def race(self, case: Case) -> Race:
        """A case that has run already does not run again, unless it ran without its single solves."""
        known = self._races.get(case.key)
        if known and (known.case.singles or not case.singles):
            return known
        race = self._races[case.key] = Race(case, self.settings)
        header = "Solver", "Seconds", "Peak MB", "Objective gap", "Violation", "Accurate", "Iterations"
        print_table(case.name, (*header, "Algorithm", "Kernels"), map(_cells, [race.ours, *race.singles]))
        ours, best = race.ours, race.fastest()
        gave_up = ours.status in (REFUSED, cp.USER_LIMIT, cp.OPTIMAL_INACCURATE) and not case.must_finish
        if ours.status != STOPPED and not gave_up:
            self.require("cvxlap reaches the optimum", ours.accurate)
        if outcome := ratio(ours, race.rival()):
            print(f"- cvxlap beside the fastest accurate single solve: {outcome}", flush=True)
        if ours.accurate and (rough := race.fastest(accurate=False)) is not best:
            print(f"- beside one of any accuracy: {rough.seconds / ours.seconds:.3g}x", flush=True)
        if best and self.settings.solvers and not self.settings.quick:
            print(f'- for the record: "{case.key}": {_winner(race, best.contender)},', flush=True)
        return race

    def summarize(self) -> None:
        header = "Model", "cvxlap, s", "Algorithm", "Sweeps", "MB", "Single solve", "Seconds", "MB", "Ratio"
        if len(self._races) > 1:
            print_table("Summary", header, map(_summary, self._races.values()))

    def require(self, claim: str, holds: bool) -> None:
        print(f"- {'met' if holds else 'WRONG'}: {claim}", flush=True)
        self.exit_code |= not holds

    def target(self, claim: str, measured: str, met: bool) -> None:
        if not self.settings.quick:
            print(f"- {'met' if met else 'MISSED'}: {claim} ({measured})", flush=True)

    def at_most(self, race: Race, claim: str, measured: float, limit: float) -> None:
        self.target(claim.format(limit), f"{measured:.3g}", race.ours.accurate and measured <= limit)

    def memory(self, race: Race, megabytes: float) -> None:
        self.at_most(race, "under {} MB", race.ours.peak_bytes / 1e6, megabytes)

    def growth(self, small: Race, large: Race) -> None:
        ratio = large.ours.seconds / small.ours.seconds
        self.at_most(large, "ten times the size takes at most {}x the time", ratio, 12)

    def slowdown(self, race: Race, factor: float) -> None:
        if best := race.fastest():
            claim = f"takes at most {{}} times as long as {best.contender.solver}"
            self.at_most(race, claim, race.ours.seconds / best.seconds, factor)

    def speedup(self, race: Race, factor: float, solver: str | None = None) -> None:
        """Against the fastest accurate single solve, or against `solver`, whose default run counts too."""
        rows = [race.rival()] if solver is None else _eligible(race, solver)
        if rival := min(filter(None, rows), key=lambda row: row.seconds, default=None):
            times = rival.seconds / race.ours.seconds
            claim = f"at least {factor}x as fast as {solver or 'the fastest single solve'}"
            measured = f"{times:.3g}x" if rival.finished else ratio(race.ours, rival)
            if race.ours.accurate and not rival.finished and times < factor:
                print(f"- undecided: {claim} ({measured}). Raise --time-limit.", flush=True)
            else:
                self.target(claim, measured, race.ours.accurate and times >= factor)


def _eligible(race: Race, solver: str) -> list[Row]:
    rows = [row for row in race.singles if row.contender.solver == solver]
    finished = [row for row in rows if row.accurate or (row.finished and row.contender.tolerance is None)]
    return finished or [row for row in rows if row.status == STOPPED]
