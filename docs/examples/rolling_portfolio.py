"""Each month, plan six months ahead and make the first trade. Only Parameters change between solves."""

import time

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import STOCKS, monthly_returns, save

import cvxlap

HORIZON, WINDOW, RISK_AVERSION, TRADE_COST = 6, 60, 4.0, 0.1
n = len(STOCKS)

held, usual, recent = cp.Parameter(n), cp.Parameter(n), cp.Parameter(n)
risk_root = cp.Parameter((n, n))
now, *ahead = [cp.Variable(n) for _ in range(HORIZON + 1)]
blocks = [cvxlap.Block(now, 0, [now == held])]
for month, x in enumerate(ahead, 1):
    forecast = usual + 0.7**month * (recent - usual)
    utility = forecast @ x - RISK_AVERSION / 2 * cp.sum_squares(risk_root @ x)
    blocks.append(cvxlap.Block(x, cp.Maximize(utility), [x >= 0, cp.sum(x) <= 1]))
problem = cvxlap.Problem(blocks, [(month, month + 1) for month in range(HORIZON)], strength=TRADE_COST)

returns = monthly_returns().loc["2002":]
held.value = np.zeros(n)
weights, gains, seconds = [], [], []
for today in range(WINDOW, len(returns)):
    past, outcome = returns.iloc[today - WINDOW : today].to_numpy(), returns.iloc[today].to_numpy()
    usual.value, recent.value = past.mean(axis=0), past[-12:].mean(axis=0)
    risk_root.value = np.linalg.cholesky(np.cov(past.T)).T
    began = time.perf_counter()
    problem.solve()
    seconds.append(time.perf_counter() - began)
    weights.append(ahead[0].value)
    gains.append(weights[-1] @ outcome - TRADE_COST / 2 * np.sum((weights[-1] - held.value) ** 2))
    held.value = weights[-1] * (1 + outcome) / (1 + gains[-1])

print(f"{len(seconds)} solves: the first {1e3 * seconds[0]:.0f} ms, median {1e3 * np.median(seconds):.0f} ms")
results = pd.DataFrame({"plan, after costs": gains, "equal weights, no costs": returns[WINDOW:].mean(axis=1)})
for name, monthly in results.items():
    print(f"{name:24} return {12 * monthly.mean():.1%} a year, volatility {12**0.5 * monthly.std():.1%}")

figure, (top, bottom) = plt.subplots(2, figsize=(9, 5.5), sharex=True, layout="constrained")
top.stackplot(results.index, 100 * np.transpose(weights), labels=STOCKS)
top.set(title="Holdings (the rest is cash)", ylabel="percent of wealth", ylim=(0, 100))
top.legend(loc="upper left", bbox_to_anchor=(1, 1), reverse=True, frameon=False)
for (name, monthly), color in zip(results.items(), ["black", "darkgray"], strict=True):
    bottom.semilogy((1 + monthly).cumprod(), color=color, label=name)
bottom.set_yticks([0.5, 1, 2, 5, 10, 20], ["0.5", "1", "2", "5", "10", "20"])
bottom.set(title="Growth of one dollar", ylabel="dollars", xlim=results.index[[0, -1]])
bottom.legend(frameon=False)
save(figure, __file__)
