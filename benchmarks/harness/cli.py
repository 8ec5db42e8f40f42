"""The flags that every benchmark takes."""

import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Callable

import cvxpy as cp

from benchmarks.harness.measure import TOLERANCES
from benchmarks.harness.report import Report


def parser(description: str) -> ArgumentParser:
    flags = ArgumentParser(description=description)
    flags.add_argument(
        "--solvers",
        nargs="*",
        type=str.upper,
        choices=list(TOLERANCES),
        default=[solver for solver in TOLERANCES if solver in cp.installed_solvers()],
        help="the single solves to run (default: all installed); give none to run only cvxlap",
    )
    flags.add_argument("--time-limit", type=float, default=300, help="seconds for one run (default: 300)")
    flags.add_argument("--repeats", type=int, default=3, help="runs of cvxlap and its closest rivals")
    flags.set_defaults(quick=False)
    return flags


def main(flags: ArgumentParser, run: Callable[[Report, Namespace], None]) -> None:
    settings = flags.parse_args()
    report = Report(settings)
    run(report, settings)
    sys.exit(report.exit_code)
