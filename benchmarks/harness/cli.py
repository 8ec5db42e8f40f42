"""The flags that every benchmark takes."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable

from benchmarks.harness.measure import TOLERANCES, installed_solvers
from benchmarks.harness.report import Report

# Seconds for one run. A search must let the losers finish, to show that they lose.
TIME_LIMIT, SEARCH_TIME_LIMIT = 30, 300


def parser(description: str) -> ArgumentParser:
    flags = ArgumentParser(description=description)
    either = flags.add_mutually_exclusive_group()
    either.add_argument(
        "--search",
        action="store_true",
        help="try every installed solver at several tolerances, in place of the recorded fastest",
    )
    either.add_argument(
        "--solvers",
        nargs="*",
        type=str.upper,
        choices=list(TOLERANCES),
        help="search among these solvers alone; give none to run only cvxlap",
    )
    flags.add_argument(
        "--time-limit",
        type=float,
        help=f"seconds for one run (default: {TIME_LIMIT}, or {SEARCH_TIME_LIMIT} in a search)",
    )
    flags.add_argument("--repeats", type=int, default=3, help="of the runs that are brief (default: 3)")
    flags.set_defaults(quick=False)
    return flags


def main(flags: ArgumentParser, run: Callable[[Report, Namespace], None]) -> None:
    settings = flags.parse_args()
    if settings.search or (settings.quick and settings.solvers is None):
        settings.solvers = installed_solvers()
    settings.is_default_run = settings.time_limit is None and not settings.solvers
    if settings.time_limit is None:
        settings.time_limit = SEARCH_TIME_LIMIT if settings.solvers else TIME_LIMIT
    report = Report(settings)
    run(report, settings)
    report.summarize()
    sys.exit(report.exit_code)
