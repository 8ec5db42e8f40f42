"""A multi-period portfolio, one Block a period, beside the single solves."""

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
from benchmarks.harness.case import Case, Contender
from benchmarks.harness.race import Race
from benchmarks.harness.report import Report

POSITION_LIMIT = 0.1  # binds on about a fifth of the default portfolio's holdings
SIZES = {"assets": 1000, "periods": 30, "factors": 50, "seed": 0}


def case(resolve: bool = False, **arguments: float) -> Case:
    """`arguments` are those of `workloads.portfolio`."""
    data = partial(workloads.portfolio, **arguments)
    banded = partial(single.portfolio, parametric=resolve)
    # OSQP is many times slower unless the trades are variables of their own.
    differences = partial(banded, differences=True)
    conic = "risk_limit" in arguments
    singles = [
        Contender(cp.SCS, banded),
        Contender(cp.OSQP, differences, "differences"),
        Contender(cp.CLARABEL, banded),
        Contender(cp.CLARABEL, differences, "differences"),
        Contender(cp.PIQP, banded),
        Contender(cp.PIQP, differences, "differences"),
        Contender(cp.HIGHS, banded),
    ]
    singles = [contender for contender in singles if not conic or contender.solver in (cp.SCS, cp.CLARABEL)]
    cold = Case(data, partial(decomposed.portfolio, parametric=resolve), singles, references.portfolio)
    if not resolve:
        return cold
    warm = [contender for contender in singles if contender.solver in (cp.SCS, cp.OSQP)]  # the rest restart
    return replace(cold, data=partial(data, revised=True), singles=warm, solved_first=data, title="Re-solve")


def cold_solve(report: Report, **arguments: float) -> Race:
    chosen = case(**arguments)
    headline = chosen.name == case().name
    if headline:
        singles = [
            replace(contender, runs_to_end=contender.solver == cp.OSQP) for contender in chosen.singles
        ]
        chosen = replace(chosen, singles=singles)
    race = report.race(chosen)
    if _standard_size(arguments):
        for factor in {1: (4, 12), 100: (3,)}.get(arguments.get("cost", 1), ()):
            report.speedup(race, factor)
    if headline:
        report.speedup(race, 40)
        report.speedup(race, 10, cp.OSQP)
        report.memory(race, 500)
    return race


def resolve(report: Report, **arguments: float) -> None:
    race = report.race(case(resolve=True, **arguments))
    if _standard_size(arguments):
        report.speedup(race, 10)


def growth(report: Report, **arguments: float) -> None:
    small = report.race(replace(case(**arguments), singles=[]))
    large = report.race(replace(case(**arguments | {"periods": 10 * small.data.periods}), singles=[]))
    report.growth(small, large)


def _standard_size(arguments: dict[str, float]) -> bool:
    """The speed targets are stated for the default size."""
    return all(arguments.get(name, size) == size for name, size in SIZES.items() if name != "seed")


def run(report: Report, settings: Namespace) -> None:
    arguments = {name: getattr(settings, name) for name in (*SIZES, "cost", "varying")}
    if settings.limits:
        arguments["position_limit"] = POSITION_LIMIT
    if settings.resolve:
        resolve(report, **arguments)
        return
    cold_solve(report, **arguments)
    if settings.growth:
        growth(report, **arguments)


if __name__ == "__main__":
    flags = cli.parser(__doc__)
    for name, default in SIZES.items():
        flags.add_argument(f"--{name}", type=int, default=default, help="default: %(default)s")
    flags.add_argument("--cost", type=float, default=1.0, help="multiplies the cost of trading")
    flags.add_argument("--limits", action="store_true", help=f"limit each position to {POSITION_LIMIT}")
    flags.add_argument("--growth", action="store_true", help="also run cvxlap on ten times the periods")
    either = flags.add_mutually_exclusive_group()
    either.add_argument("--varying", action="store_true", help="returns and risk differ by period")
    either.add_argument("--resolve", action="store_true", help="time the re-solve after returns move by 1%%")
    cli.main(flags, run)
