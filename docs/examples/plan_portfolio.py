"""Plan a year of monthly holdings from real prices, then check the plan against one big solve."""

import cvxpy as cp
import numpy as np
import pandas as pd
from common import STOCKS, monthly_returns

import cvxlap

MONTHS, RISK_AVERSION, TRADE_COST, POSITION_LIMIT = 12, 4.0, 0.1, 0.35

returns = monthly_returns().tail(120)
usual, recent, risk = returns.mean().to_numpy(), returns.tail(12).mean().to_numpy(), returns.cov().to_numpy()

# Each month holds a share of wealth in every stock, and the rest in cash. The plan starts and ends in cash.
holdings = [cp.Variable(len(STOCKS) + 1, nonneg=True) for _ in range(MONTHS + 1)]
blocks = []
for month, x in enumerate(holdings):
    stocks, forecast = x[:-1], usual + 0.7**month * (recent - usual)
    utility = forecast @ stocks - RISK_AVERSION / 2 * cp.quad_form(stocks, risk)
    limit = POSITION_LIMIT if 0 < month < MONTHS else 0
    blocks.append(cvxlap.Block(x, cp.Maximize(utility), [cp.sum(x) == 1, stocks <= limit]))

# An edge charges for the trades between two months. Cash moves for free.
costs = np.append(np.full(len(STOCKS), TRADE_COST), 0)
problem = cvxlap.Problem(blocks, [(month, month + 1, costs) for month in range(MONTHS)])
problem.solve()

months = pd.period_range(returns.index[-1], periods=MONTHS + 1, freq="M")
plan = pd.DataFrame([100 * x.value for x in holdings], months, [*STOCKS, "cash"])
print("Planned holdings, in percent of wealth (prices: Yahoo Finance, through matplotlib)")
print(plan.abs().round(1))
stats = problem.solver_stats
kernels = ", ".join(f"{name} ({count} blocks)" for name, count in stats.kernels.items())
print(f"\n{problem.status} after {stats.num_iters} sweeps; kernels: {kernels}\n")
print(problem.check())
