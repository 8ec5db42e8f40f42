"""The share of a solve that goes into checking its claims."""

import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial
from multiprocessing import get_context
from statistics import median
from typing import Any
from unittest.mock import patch

from benchmarks import covariance, portfolio, stratified
from benchmarks.harness.case import Case
from benchmarks.harness.report import Report, print_table
from cvxlap.methods.single.claims import Claims
from cvxlap.solving.claims import LinkedClaims, UnlinkedClaims

MOST_SHARE, RUNS = 0.1, 3
CHECKS = {
    Claims: ("__init__", "point"),
    UnlinkedClaims: ("of_iterate", "of_details"),
    LinkedClaims: ("of_iterate", "of_details"),
}


def _share(case: Case) -> tuple[float, float]:
    """The seconds from building the model to having the answer, and the checks' share of them."""
    data, spent = case.data(), []

    def timed(check: Callable[..., Any]) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            began, found = time.perf_counter(), check(*arguments)
            spent.append(time.perf_counter() - began)
            return found

        return call

    with ExitStack() as stack:
        for kind, names in CHECKS.items():
            for name in names:
                stack.enter_context(patch.object(kind, name, timed(getattr(kind, name))))
        began = time.perf_counter()
        case.decomposed(data).problem.solve()
        seconds = time.perf_counter() - began
    return seconds, sum(spent) / seconds


def run(report: Report, variants: dict[str, dict[str, Any]]) -> None:
    """On the main workloads. `variants` are those of the portfolio."""
    cases = {name: partial(portfolio.case, **variant) for name, variant in variants.items()}
    cases["covariance"] = covariance.case
    cases |= {loss: partial(stratified.case, loss, side) for loss, (side, _) in stratified.MODELS.items()}
    cases["portfolio_large"] = partial(portfolio.case, periods=300)
    cases["lasso_large"] = partial(stratified.case, "lasso", 316)
    rows = []
    for name, case in cases.items():
        with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as fresh:
            seconds, share = map(median, zip(*fresh.map(_share, [case()] * RUNS), strict=True))
        rows.append([f"`{name}`", f"{seconds:.2g}", f"{share:.1%}"])
        report.target(
            f"the gate takes at most {MOST_SHARE:.0%} of `{name}`", rows[-1][-1], share <= MOST_SHARE
        )
    print_table("The gate", ("Model", "Seconds", "In the gate"), rows)
