"""Models that give decomposition little to work with, beside the single solves."""

import sys
from argparse import Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import cvxpy as cp
import numpy as np

if not __package__:  # run as a script
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from benchmarks import decomposed, portfolio, single, workloads
from benchmarks.harness import cli
from benchmarks.harness.case import Case, Contender, Model, each_solver
from benchmarks.harness.measure import solve_keywords
from benchmarks.harness.report import Report


def _tight_solve(build: Callable[[workloads.Workload], Model], data: workloads.Workload) -> np.ndarray:
    model = build(data)
    model.problem.solve(**solve_keywords(Contender(cp.CLARABEL, build, tolerance=1e-9)))
    if model.problem.status != cp.OPTIMAL:
        raise RuntimeError(f"the reference solve ended {model.problem.status}")
    return model.answer()


def _portfolio(title: str, **arguments: float) -> Case:
    return replace(
        portfolio.case(**arguments), title=title, reference=partial(_tight_solve, single.portfolio)
    )


def _quadratic_program(title: str, data: partial, ours: Callable, theirs: Callable) -> Case:
    singles = each_solver(theirs, cp.PIQP, cp.SCS, cp.CLARABEL, cp.OSQP, cp.HIGHS)
    return Case(data, ours, singles, partial(_tight_solve, theirs), title=title)


def cases(quick: bool = False) -> dict[str, Case]:
    sizes = (
        {"assets": 20, "periods": 4, "factors": 3} if quick else {"assets": 300, "periods": 20, "factors": 20}
    )
    programs = partial(workloads.linear_programs, side=3 if quick else 8)
    chain = partial(workloads.smoothing, nodes=200 if quick else 20_000)
    return {
        "lp": _quadratic_program("LP blocks", programs, decomposed.linear_programs, single.linear_programs),
        "leverage": _portfolio("Leverage limit", **sizes, leverage_limit=1.6),
        "risk": _portfolio("Second-order risk limit", **sizes, risk_aversion=0.0, risk_limit=0.1),
        "chain": _quadratic_program("Long stiff chain", chain, decomposed.smoothing, single.smoothing),
        "tiny": _portfolio("Tiny problem", assets=5, periods=4, factors=2),
    }


def cold_solve(report: Report, name: str) -> None:
    race = report.race(cases(report.settings.quick)[name])
    if name in ("leverage", "risk"):
        report.speedup(race, 4)
    elif name == "chain":
        report.slowdown(race, 1)
    elif best := race.fastest():
        claim = "within 2x of the fastest single solve plus 0.1 s, which is {:.3g} s"
        report.at_most(race, claim, race.ours.seconds, 2 * best.seconds + 0.1)


def run(report: Report, settings: Namespace) -> None:
    for name in settings.models or cases():
        cold_solve(report, name)


if __name__ == "__main__":
    flags = cli.parser(__doc__)
    flags.add_argument("--models", nargs="+", choices=cases(), help="default: all")
    cli.main(flags, run)
