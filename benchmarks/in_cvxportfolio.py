"""Back-tests in cvxportfolio, on synthetic returns: its solves by cvxlap, beside those by other solvers.

cvxportfolio comes with `pip install -e ".[rivals]"`.
"""

import sys
import tempfile
import time
from argparse import ArgumentParser, Namespace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import cvxportfolio as cvx
import cvxpy as cp
import numpy as np
import pandas as pd

if not __package__:  # run as a script
    sys.path[0] = str(Path(__file__).resolve().parents[1])

import cvxlap  # noqa: F401
from benchmarks.harness.report import Report, print_table

TARGETS = {(300, 10): 2, (500, 20): 3}
"""By assets and periods."""
FACTORS, HISTORY, WEALTH = 15, 300, 1e8
SAME_TRADES = 1e-3  # Of the largest trade.
# At their usual tolerances, the others take at least 1.4 times as long.
RIVALS = {False: cp.PIQP, True: cp.CLARABEL}
"""By whether there is market impact, which needs cones."""
COMPILED_ONCE = 300, 10, False  # On the others, CVXPY needs over 25 GB to compile for all Parameter values.
MOST_DAYS = {(500, 20, True): 4}  # Clarabel takes a quarter of a minute a day.
REFERENCE_QP = {"solver": cp.PIQP, "ignore_dpp": True, "eps_abs": 1e-11, "eps_duality_gap_abs": 1e-12}
REFERENCE = {"solver": cp.CLARABEL, "ignore_dpp": True, "tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11}


class Market(NamedTuple):
    returns: pd.DataFrame
    volumes: pd.DataFrame
    forecasts: pd.DataFrame
    half_spreads: pd.Series


class Run(NamedTuple):
    seconds: list[float]
    iterations: list[int]
    trades: np.ndarray
    """With a row a day, as shares of the portfolio."""


def market(assets: int, days: int, seed: int) -> Market:
    """Daily returns of a factor model, whose means drift and can be forecast."""
    rng, length = np.random.default_rng(seed), HISTORY + days + 1
    exposures = rng.normal(0, 0.002, (FACTORS, assets))
    exposures[0] = rng.normal(0.01, 0.003, assets)
    means = rng.normal(0, 1e-3, (length, assets))
    for day in range(1, length):
        means[day] = 0.9 * means[day - 1] + 0.19**0.5 * means[day]
    means += 3e-4
    noise = rng.normal(size=(length, FACTORS)) @ exposures
    noise += rng.normal(0, rng.uniform(0.01, 0.025, assets), (length, assets))
    volumes = rng.lognormal(18.5, 1, assets) * rng.lognormal(0, 0.3, (length, assets))
    names = [f"asset{number}" for number in range(assets)]
    dates = pd.bdate_range("2020-01-01", periods=length, tz="UTC")
    returns, volumes, means = (pd.DataFrame(each, dates, names) for each in (means + noise, volumes, means))
    return Market(
        returns.assign(cash=1e-4), volumes, means, pd.Series(rng.uniform(1e-4, 6e-4, assets), names)
    )


def backtest(data: Market, periods: int, has_impact: bool, **keywords: Any) -> Run:
    """The keywords go to each `solve`. The risk model and the impact are estimated anew each day."""
    trading = {"a": data.half_spreads, "b": 1.0 if has_impact else None}
    gain = cvx.ReturnsForecast(data.forecasts, decay=0.9) - 5 * cvx.FactorModelCovariance(num_factors=FACTORS)
    gain -= cvx.TransactionCost(**trading) + cvx.HoldingCost(short_fees=5)
    limits = [cvx.LeverageLimit(3), cvx.TurnoverLimit(0.1)]
    policy = cvx.MultiPeriodOptimization(
        gain, limits, planning_horizon=periods, fallback_solver=None, **keywords
    )
    seconds, iterations, solve = [], [], cp.Problem.solve

    def timed(problem: cp.Problem, **given: Any) -> None:
        began = time.perf_counter()
        solve(problem, **given)
        seconds.append(time.perf_counter() - began)
        iterations.append(problem.solver_stats.num_iters)

    held = pd.Series(WEALTH / data.volumes.shape[1], data.returns.columns)
    held["cash"] = 0.0
    with tempfile.TemporaryDirectory() as folder, patch.object(cp.Problem, "solve", timed):
        history = cvx.UserProvidedMarketData(
            data.returns, data.volumes, cash_key="cash", min_history=pd.Timedelta(0), base_location=folder
        )
        simulator = cvx.MarketSimulator(market_data=history, base_location=folder)
        result = simulator.backtest(policy, start_time=data.returns.index[HISTORY], h=held)
    return Run(seconds, iterations, result.z.dropna().to_numpy())


def race(report: Report, assets: int, periods: int, has_impact: bool, days: int) -> list[object]:
    """Times are those of a solve, on average."""
    name = f"{assets} x {periods}, {'with' if has_impact else 'no'} impact"
    run = partial(backtest, market(assets, days, report.settings.seed), periods, has_impact)
    ours, cold = run(method="cvxlap"), run(method="cvxlap", warm_start=False)
    solver = RIVALS[has_impact]
    rivals = {solver: run(solver=solver, ignore_dpp=True)}
    if (assets, periods, has_impact) == COMPILED_ONCE:
        rivals[f"{solver}, compiled once"] = run(solver=solver)
    best = min(rivals, key=lambda solver: sum(rivals[solver].seconds))
    # Each day's holdings follow from the last, so the trades differ by the errors of all days so far.
    reference = run(**(REFERENCE if has_impact else REFERENCE_QP)).trades
    ours_off, theirs_off = (
        np.abs(each.trades - reference).max() / np.abs(reference).max() for each in (ours, rivals[best])
    )
    report.require(f"{name}: the same trades", ours_off <= SAME_TRADES)
    times, target = sum(rivals[best].seconds) / sum(ours.seconds), TARGETS[assets, periods]
    report.target(f"{name}: at least {target}x", f"{times:.3g}x", times >= target)
    seconds = [f"{np.mean(each.seconds):.3g}" for each in (ours, cold, rivals[best])]
    iterations = f"{np.mean(ours.iterations):.0f}, {np.mean(cold.iterations):.0f}"
    return [
        name,
        days,
        *seconds[:2],
        iterations,
        best,
        seconds[2],
        f"{times:.3g}x",
        f"{ours_off:.0e}, {theirs_off:.0e}",
    ]


def main(settings: Namespace) -> int:
    report = Report(settings)
    rows = [
        race(report, *size, has_impact, min(settings.days, MOST_DAYS.get((*size, has_impact), settings.days)))
        for size in TARGETS
        for has_impact in (False, True)
    ]
    header = "Model", "Days", "cvxlap, s", "Cold, s", "Iterations, and cold", "Rival", "Its seconds", "Ratio"
    print_table("cvxportfolio", (*header, "Trades off by, and the rival's"), rows)
    return report.exit_code


if __name__ == "__main__":
    flags = ArgumentParser(description=__doc__)
    flags.add_argument("--days", type=int, default=20, help="of each back-test (default: 20)")
    flags.add_argument("--seed", type=int, default=0)
    flags.set_defaults(quick=False)
    sys.exit(main(flags.parse_args()))
