"""Thousands of small regressions on a grid, as one Stack, beside the single solves."""

import sys
from argparse import Namespace
from dataclasses import replace
from functools import partial
from pathlib import Path

import cvxpy as cp

if not __package__:  # run as a script
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from benchmarks import decomposed, references, single, workloads
from benchmarks.harness import cli
from benchmarks.harness.case import Case, Contender, each_solver
from benchmarks.harness.race import Race
from benchmarks.harness.report import Report

# For each loss: the side of its grid, and the speed-up aimed for there.
MODELS = {"lasso": (100, 20), "logistic": (50, 20), "simplex": (50, 2)}


def case(loss: str, side: int, **sizes: int) -> Case:
    indirect = Contender(cp.SCS, single.regression, "indirect", {"linear_solver": "cpu_indirect"})
    solvers = (cp.SCS, cp.CLARABEL) if loss == "logistic" else (cp.SCS, cp.OSQP, cp.CLARABEL, cp.PIQP)
    singles = [indirect, *each_solver(single.regression, *solvers)]
    data = partial(workloads.regression, loss=loss, side=side, **sizes)
    return Case(data, decomposed.regression, singles, references.regression)


def cold_solve(report: Report, loss: str, side: int | None = None) -> Race:
    standard, factor = MODELS[loss]
    race = report.race(case(loss, side or standard))
    if side in (None, standard):
        report.speedup(race, factor)
    return race


def growth(report: Report, loss: str, side: int | None = None) -> None:
    side = side or MODELS[loss][0]
    small, large = (report.race(replace(case(loss, n), singles=[])) for n in (side, round(side * 10**0.5)))
    report.growth(small, large)
    report.memory(large, 6000)


def run(report: Report, settings: Namespace) -> None:
    for loss in settings.losses or (["lasso"] if settings.growth else MODELS):
        cold_solve(report, loss, settings.side)
        if settings.growth:
            growth(report, loss, settings.side)


if __name__ == "__main__":
    flags = cli.parser(__doc__)
    flags.add_argument("--losses", nargs="+", choices=MODELS, help="default: all, or lasso under --growth")
    flags.add_argument("--side", type=int, help="of the grid (default: 100 for lasso, else 50)")
    flags.add_argument("--growth", action="store_true", help="also run cvxlap on ten times the nodes")
    cli.main(flags, run)
