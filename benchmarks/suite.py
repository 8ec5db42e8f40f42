"""Every benchmark beside OSQP, SCS, Clarabel and PIQP."""

import sys
from argparse import Namespace
from pathlib import Path

if not __package__:  # run as a script
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from benchmarks import covariance, portfolio, stratified, unkind, workloads
from benchmarks.harness import cli
from benchmarks.harness.race import Race
from benchmarks.harness.report import Report

VARIANTS = ({"cost": 100}, {"varying": True}, {"position_limit": portfolio.POSITION_LIMIT})


def quick(report: Report) -> None:
    sizes = {"assets": 30, "periods": 5, "factors": 4}
    for variant in ({}, *VARIANTS):
        portfolio.cold_solve(report, **sizes, **variant)
    portfolio.resolve(report, **sizes)
    sizes = {"side": 3, "dim": 5, "samples": 3}
    covariance.cold_solve(report, **sizes)
    covariance.cold_strengths(report, workloads.covariance(**sizes))
    covariance.warm_path(report, workloads.covariance(**sizes), covariance.PATH[::9])
    for loss in stratified.MODELS:
        stratified.cold_solve(report, loss, side=5)


def full(report: Report) -> dict[str, Race]:
    """Returns the races that the plot extends to other sizes."""
    headline = {"Portfolio": portfolio.cold_solve(report)}
    for variant in VARIANTS:
        portfolio.cold_solve(report, **variant)
    portfolio.resolve(report)
    portfolio.growth(report, headline["Portfolio"])
    headline["Covariance"] = covariance.cold_solve(report)
    covariance.cold_strengths(report, workloads.covariance())
    covariance.warm_path(report, workloads.covariance())
    regressions = {loss: stratified.cold_solve(report, loss) for loss in stratified.MODELS}
    stratified.growth(report, regressions["lasso"])
    return headline | {"Lasso": regressions["lasso"]}


def by_size(report: Report) -> dict[str, list[Race]]:
    """Smaller instances of the headline workloads."""
    return {
        "Portfolio": [portfolio.cold_solve(report, periods=periods) for periods in (2, 4, 12)],
        "Covariance": [covariance.cold_solve(report, side=side) for side in (2, 3, 7)],
        "Lasso": [stratified.cold_solve(report, "lasso", side) for side in (3, 10, 32)],
    }


def run(report: Report, settings: Namespace) -> None:
    headline = {}
    if settings.quick:
        settings.repeats = 1
        quick(report)
    else:
        headline = full(report)
    unkind.run(report, settings)
    if settings.plot:
        from benchmarks.harness.plot import time_against_size  # matplotlib is optional

        series = by_size(report)
        for name, race in headline.items():
            series[name].append(race)
        time_against_size(series, settings.plot)


if __name__ == "__main__":
    flags = cli.parser(__doc__)
    either = flags.add_mutually_exclusive_group()
    either.add_argument("--quick", action="store_true", help="small sizes, in one process, correctness only")
    either.add_argument("--plot", type=Path, metavar="PNG", help="also draw time against size")
    cli.main(flags, run)
