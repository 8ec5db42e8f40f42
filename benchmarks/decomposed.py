"""Each workload as a user would write it for cvxlap."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np

import cvxlap
from benchmarks.harness.case import Model
from benchmarks.workloads import (
    Covariance,
    Interpolation,
    LinearPrograms,
    Portfolio,
    Regression,
    Smoothing,
    edges,
)


def _model(problem: cvxlap.Problem, update: Callable | None = None) -> Model:
    return Model(problem, lambda: np.asarray(problem.solution), update)


def portfolio(data: Portfolio, parametric: bool = False) -> Model:
    """With `parametric`, all periods share one Parameter for the returns."""
    x = [cp.Variable(len(data.cash)) for _ in range(data.periods)]
    forecast = cp.Parameter(len(data.cash), value=data.returns[0])
    blocks = []
    for t, held in enumerate(x[:-1]):
        exposure = data.loadings[t].T @ held
        specific = cp.multiply(np.sqrt(data.specific_variance[t]), held)
        cost = data.short_cost @ cp.neg(held) - (forecast if parametric else data.returns[t]) @ held
        if data.risk_aversion:
            cost += data.risk_aversion * (cp.sum_squares(exposure) + cp.sum_squares(specific))
        if t == 0:
            cost += 0.5 * data.trade_cost @ cp.square(held - data.cash)
        constraints = [cp.sum(held) == 1]
        if data.position_limit < np.inf:
            constraints += [held[:-1] >= -data.position_limit, held[:-1] <= data.position_limit]
        if data.leverage_limit < np.inf:
            constraints.append(cp.norm1(held[:-1]) <= data.leverage_limit)
        if data.risk_limit < np.inf:
            constraints.append(cp.norm(cp.hstack([exposure, specific])) <= data.risk_limit)
        blocks.append(cvxlap.Block(held, cost, constraints))
    blocks.append(cvxlap.Block(x[-1], constraints=[x[-1] == data.cash]))
    problem = cvxlap.Problem(blocks, [(t, t + 1, data.trade_cost) for t in range(data.periods - 1)])

    def update(revised: Portfolio) -> None:
        forecast.value = revised.returns[0]

    return _model(problem, update=update)


def covariance(data: Covariance) -> Model:
    blocks = []
    for empirical in data.empirical:
        theta = cp.Variable(empirical.shape, symmetric=True)
        loss = cp.trace(empirical @ theta) - cp.log_det(theta) + data.kappa * cp.trace(theta)
        blocks.append(cvxlap.Block(theta, loss))
    return _model(cvxlap.Problem(blocks, edges(data.laplacian), strength=data.strength))


def regression(data: Regression) -> Model:
    theta = cp.Variable(data.shape)
    score = cp.sum(cp.multiply(data.features, theta[data.node]), axis=1)
    squares = 0.5 * cp.sum_squares(score - data.target)
    if data.loss == "lasso":
        stack = cvxlap.Stack(theta, squares + cp.sum(cp.abs(theta)))
    elif data.loss == "simplex":
        stack = cvxlap.Stack(theta, squares, [theta >= 0, cp.sum(theta, axis=1) == 1])
    else:
        loss = cp.sum(cp.logistic(score) - cp.multiply(data.target, score))
        stack = cvxlap.Stack(theta, loss + 0.05 * cp.sum_squares(theta))
    return _model(cvxlap.Problem(stack, edges(data.laplacian), strength=data.strength))


def linear_programs(data: LinearPrograms) -> Model:
    blocks = []
    for cost, usage, capacity in zip(data.cost, data.usage, data.capacity, strict=True):
        x = cp.Variable(len(cost))
        blocks.append(cvxlap.Block(x, cost @ x, [usage @ x <= capacity, x >= 0, x <= 1]))
    return _model(cvxlap.Problem(blocks, edges(data.laplacian)))


def smoothing(data: Smoothing) -> Model:
    x = cp.Variable(data.readings.shape)
    stack = cvxlap.Stack(x, 0.5 * cp.sum_squares(x - data.readings), [x >= 0])
    return _model(cvxlap.Problem(stack, edges(data.laplacian), strength=data.strength))


def interpolation(data: Interpolation) -> Model:
    x = cp.Variable(data.laplacian.shape[0])
    stack = cvxlap.Stack(x, 0.5 * cp.sum_squares(x[data.seen] - data.readings))
    return _model(cvxlap.Problem(stack, edges(data.laplacian), strength=data.strength))
