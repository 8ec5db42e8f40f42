"""Markdown tables, verdicts on the targets, and the exit code."""

import platform
import re
from argparse import Namespace
from collections.abc import Iterable, Sequence
from importlib.metadata import distributions
from pathlib import Path

import psutil

from benchmarks.harness.case import Case
from benchmarks.harness.race import Race, Row

PACKAGES = ("cvxlap", "cvxpy", "osqp", "scs", "clarabel", "piqp", "numpy", "scipy")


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


def _cells(row: Row) -> list[object]:
    run = row.runs[-1]
    seconds = f"{row.seconds:.3g}" + (f" ({len(row.runs)} runs)" if len(row.runs) > 1 else "")
    megabytes = f"{row.peak_bytes / 1e6:.0f}" if row.peak_bytes else ""
    if not row.finished:
        return [row.contender.label, f"over {row.seconds:.3g}", megabytes, "", "", run.status, "", ""]
    verdict = ("yes" if row.accurate else "no") + ("" if run.status == "optimal" else f" ({run.status})")
    verdict += f", solution {row.error:.0e}" if row.error else ""
    kernels = ", ".join(f"{name} x {nodes}" for name, nodes in run.kernels.items())
    errors = f"{row.gap:.0e}", f"{row.violation:.0e}"
    return [row.contender.label, seconds, megabytes, *errors, verdict, run.iterations, kernels]


class Report:
    """Prints as it goes. A missed target is only reported; a wrong answer sets the exit code."""

    def __init__(self, settings: Namespace) -> None:
        self.settings = settings
        self.exit_code = 0
        print(machine(), flush=True)

    def race(self, case: Case) -> Race:
        race = Race(case, self.settings)
        header = "Solver", "Seconds", "Peak MB", "Objective gap", "Violation", "Accurate", "Iterations"
        print_table(case.name, (*header, "Kernels"), map(_cells, [race.ours, *race.singles]))
        self.require("cvxlap reaches the optimum", race.ours.accurate)
        for kind, accurate in (("accurate single solve", True), ("single solve of any accuracy", False)):
            if race.ours.accurate and (row := race.fastest(accurate)):
                ratio = row.seconds / race.ours.seconds
                print(f"- {ratio:.3g}x the speed of the fastest {kind} ({row.contender.label})", flush=True)
        return race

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

    def speedup(self, race: Race, factor: float, solver: str | None = None) -> None:
        """Against the fastest accurate single solve, or against `solver`, whose default run counts too."""
        rows = [race.fastest()] if solver is None else _eligible(race, solver)
        if seconds := [row.seconds for row in rows if row]:
            ratio = min(seconds) / race.ours.seconds
            claim = f"at least {factor}x faster than {solver or 'the fastest single solve'}"
            self.target(claim, f"{ratio:.3g}x", race.ours.accurate and ratio >= factor)


def _eligible(race: Race, solver: str) -> list[Row]:
    rows = [row for row in race.singles if row.contender.solver == solver and row.finished]
    return [row for row in rows if row.accurate or row.contender.tolerance is None]
