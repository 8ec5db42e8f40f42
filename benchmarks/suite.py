"""The usual models, or those that are named, beside the fastest single solve on record."""

import sys
import time
from argparse import ArgumentTypeError, Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path

if not __package__:  # run as a script
    sys.path[0] = str(Path(__file__).resolve().parents[1])

from benchmarks import (
    covariance,
    field,
    gate,
    limits,
    portfolio,
    resolves,
    sizes,
    stratified,
    unkind,
    workloads,
)
from benchmarks.harness import cli
from benchmarks.harness.race import Race
from benchmarks.harness.report import Report

# On a slow machine the time limit shrinks towards the end, so that the suite ends within twenty minutes.
BUDGET_SECONDS = 19 * 60
SHORTEST_LIMIT, START_UP_SECONDS = 3, 4  # of one run

VARIANTS = {
    "portfolio": {},
    "portfolio_costly": {"cost": 100},
    "portfolio_varying": {"varying": True},
    "portfolio_limits": {"position_limit": portfolio.POSITION_LIMIT},
}
MODELS: dict[str, Callable[[Report], object]] = {
    **{name: partial(portfolio.cold_solve, **variant) for name, variant in VARIANTS.items()},
    "portfolio_resolve": portfolio.resolve,
    "portfolio_large": portfolio.growth,
    "covariance": covariance.cold_solve,
    "covariance_strengths": lambda report: covariance.cold_strengths(report, workloads.covariance()),
    "covariance_path": lambda report: covariance.warm_path(report, workloads.covariance()),
    **{loss: partial(stratified.cold_solve, loss=loss) for loss in stratified.MODELS},
    "lasso_large": partial(stratified.growth, loss="lasso"),
    **{name: partial(unkind.cold_solve, name=name) for name in unkind.cases()},
    **{name: partial(field.cold_solve, name=name) for name in field.BUILDERS},
    "backtest": sizes.backtest,
    **{name: partial(resolves.run, name=name) for name in resolves.BUILDERS},
    "limits": limits.run,
    "gate": partial(gate.run, variants=VARIANTS),
    "unchanged": field.unchanged,
    "interpolation_grid": partial(sizes.interpolation, graph="grid", nodes=1_000_000),
    "interpolation_neighbours": partial(sizes.interpolation, graph="neighbours", nodes=100_000),
    "million_lassos": sizes.lassos,
}
FAMILIES = {family: [builder.__name__ for builder in target[0]] for family, target in field.TARGETS.items()}
FAMILIES["huge"] = ["interpolation_grid", "interpolation_neighbours", "million_lassos"]
FAMILIES["resolves"] = list(resolves.BUILDERS)
# These would not fit in the budget, and run only by name.
BY_NAME = "linked_gallery", "practice", "assorted", "resolves", "huge", "unchanged", "limits", "gate"
DEFAULT = [name for name in MODELS if not any(name in FAMILIES.get(given, [given]) for given in BY_NAME)]


def quick(report: Report) -> None:
    small = {"assets": 30, "periods": 5, "factors": 4}
    for variant in VARIANTS.values():
        portfolio.cold_solve(report, **small, **variant)
    portfolio.resolve(report, **small)
    small = {"side": 3, "dim": 5, "samples": 3}
    covariance.cold_solve(report, **small)
    covariance.cold_strengths(report, workloads.covariance(**small))
    covariance.warm_path(report, workloads.covariance(**small), covariance.PATH[::9])
    for loss in stratified.MODELS:
        stratified.cold_solve(report, loss, side=5)
    for name in unkind.cases():
        unkind.cold_solve(report, name)
    sizes.interpolation(report, "neighbours", 12_000)
    sizes.lassos(report, side=25)
    sizes.backtest(report, solves=5)


def affordable_limit(seconds_left: float, models_after: int) -> float:
    """For each of a model's two sides, leaving every later model its shortest runs."""
    spare = seconds_left - models_after * 2 * (SHORTEST_LIMIT + START_UP_SECONDS)
    return min(max(spare / 2 - START_UP_SECONDS, SHORTEST_LIMIT), cli.TIME_LIMIT)


def by_size(report: Report) -> dict[str, list[Race]]:
    """The headline workloads, from small instances up to their own size."""
    return {
        "Portfolio": [portfolio.cold_solve(report, periods=periods) for periods in (2, 4, 12, 30)],
        "Covariance": [covariance.cold_solve(report, side=side) for side in (2, 3, 7, 15)],
        "Lasso": [stratified.cold_solve(report, "lasso", side) for side in (3, 10, 32, 100)],
    }


def run(report: Report, settings: Namespace) -> None:
    if settings.quick:
        settings.repeats = 1
        quick(report)
        return
    names = [name for given in settings.models or DEFAULT for name in FAMILIES.get(given, [given])]
    began, results = time.perf_counter(), {}
    for done, name in enumerate(names, 1):
        if settings.is_default_run:
            left = BUDGET_SECONDS - (time.perf_counter() - began)
            settings.time_limit = affordable_limit(left, len(names) - done)
        results[name] = MODELS[name](report)
        print(f"- {name} done, {done} of {len(names)}, after {time.perf_counter() - began:.0f} s", flush=True)
    field.report_means(report, results)
    if settings.plot:
        from benchmarks.harness.plot import time_against_size  # matplotlib is optional

        time_against_size(by_size(report), settings.plot)


def _model_name(name: str) -> str:
    if name not in MODELS and name not in FAMILIES:
        raise ArgumentTypeError(f"there is no model {name!r}. Choose from: {', '.join(MODELS)}")
    return name


if __name__ == "__main__":
    flags = cli.parser(__doc__)
    flags.add_argument(
        "models",
        nargs="*",
        type=_model_name,
        metavar="MODEL",
        help=f"any of {', '.join([*FAMILIES, *MODELS])}",
    )
    either = flags.add_mutually_exclusive_group()
    either.add_argument("--quick", action="store_true", help="small sizes, in one process, correctness only")
    either.add_argument("--plot", type=Path, metavar="PNG", help="also draw time against size")
    cli.main(flags, run)
