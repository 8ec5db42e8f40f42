"""Plan two years of monthly trades in a simulated market, block by block and as one solve, and time both."""

import sys
import time

import cvxpy as cp
import numpy as np

import cvxlap  # noqa: F401

ASSETS = int(sys.argv[1]) if len(sys.argv) > 1 else 600
FACTORS, MONTHS, RISK_AVERSION, TURNOVER_LIMIT = 30, 24, 10, 0.5

rng = np.random.default_rng(0)
loadings, specific = rng.normal(0, 0.15 / FACTORS**0.5, (ASSETS, FACTORS)), rng.uniform(0.1, 0.3, ASSETS)
forecasts = rng.normal(0.03, 0.05, ASSETS) + rng.normal(0, 0.02, (MONTHS, ASSETS))


def plan() -> cp.Problem:
    """Each month has a portfolio under a factor model. A limit on turnover ties it to the next."""
    holdings = cp.Variable((MONTHS, ASSETS))
    risk = cp.sum_squares(holdings @ loadings) + cp.sum_squares(cp.multiply(specific[None], holdings))
    turnover = cp.sum(cp.abs(cp.diff(holdings, axis=0)), axis=1)
    limits = [cp.sum(holdings, axis=1) == 1, holdings >= -0.01, turnover <= TURNOVER_LIMIT]
    return cp.Problem(cp.Maximize(cp.sum(cp.multiply(forecasts, holdings)) - RISK_AVERSION * risk), limits)


def timed(name: str, **keywords: str) -> tuple[cp.Problem, float]:
    began, problem = time.perf_counter(), plan()
    problem.solve(**keywords)
    seconds = time.perf_counter() - began
    print(f"{name:<22} {problem.status}, value {problem.value:.7f}, {seconds:.2f} s", flush=True)
    return problem, seconds


print(
    f"{ASSETS} assets, {FACTORS} factors, {MONTHS} months. Times run from building the model to the answer."
)
ours, our_seconds = timed("cvxlap", method="cvxlap")
theirs, their_seconds = timed("CVXPY with Clarabel", solver=cp.CLARABEL)

stats = ours.solver_stats.extra_stats
kernels = ", ".join(f"{count} blocks on the {name} kernel" for name, count in stats.kernels.items())
print(f"cvxlap ran {stats.num_iters} iterations of {stats.algorithm}, with {kernels}.")
gap = abs(ours.value / theirs.value - 1)
print(f"It was {their_seconds / our_seconds:.1f} times as fast. The values differ by {gap:.0e}, relatively.")
