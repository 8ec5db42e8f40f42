"""Plan a year of monthly trades from real prices, then check the plan against one big solve."""

from itertools import pairwise

import cvxpy as cp
import numpy as np
import pandas as pd
from common import STOCKS, monthly_returns

import cvxlap

MONTHS, RISK_AVERSION, POSITION_LIMIT = 12, 4.0, 0.35
HALF_SPREAD, IMPACT, TURNOVER_LIMIT = 0.001, 0.05, 0.15

returns = monthly_returns().tail(120)
usual, recent, risk = returns.mean().to_numpy(), returns.tail(12).mean().to_numpy(), returns.cov().to_numpy()

# Each month holds a share of wealth in every stock, and the rest in cash. The plan starts in cash.
holdings = [cp.Variable(len(STOCKS) + 1, nonneg=True) for _ in range(MONTHS + 1)]
blocks = []
for month, x in enumerate(holdings):
    stocks, forecast = x[:-1], usual + 0.7**month * (recent - usual)
    utility = forecast @ stocks - RISK_AVERSION / 2 * cp.quad_form(stocks, risk)
    limit = POSITION_LIMIT if month else 0
    blocks.append(cvxlap.Block(x, cp.Maximize(utility), [cp.sum(x) == 1, stocks <= limit]))

# An edge charges half the spread on the trades between two months. Cash moves for free.
spreads = [(month, month + 1, np.append(np.full(len(STOCKS), HALF_SPREAD), 0)) for month in range(MONTHS)]
# Market impact grows as the 3/2 power of a trade, and with the stock's volatility.
trades = [cp.abs(after[:-1] - before[:-1]) for before, after in pairwise(holdings)]
impacts = [IMPACT * np.sqrt(risk.diagonal()) @ trade**1.5 for trade in trades]
turnovers = [cp.sum(trade) <= TURNOVER_LIMIT for trade in trades]

problem = cvxlap.Problem(blocks, spreads, edge_cost="l1", links=[*impacts, *turnovers])
problem.solve()

months = pd.period_range(returns.index[-1], periods=MONTHS + 1, freq="M")
plan = pd.DataFrame([100 * x.value for x in holdings], months, [*STOCKS, "cash"])
plan["turnover"] = [0, *(100 * trade.value.sum() for trade in trades)]
plan["price"] = [0, *(100 * float(limit.dual_value) for limit in turnovers)]
print("Planned holdings and turnover, in percent of wealth (prices: Yahoo Finance, through matplotlib)")
print("The price is what more turnover would earn, in percent of the amount traded.")
print(plan.abs().round(1))
print(f"\n{problem.status}, by the algorithm {problem.solver_stats.algorithm!r}\n")
print(problem.check())
