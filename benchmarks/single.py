"""Each workload as one CVXPY problem, written for speed and without cvxlap.

All are vectorized over one flat variable, node after node, and hand the solver their sparse quadratic
terms as one matrix, which saves it a variable and a constraint for each squared difference.
"""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from benchmarks.harness.case import Model
from benchmarks.workloads import Covariance, LinearPrograms, Portfolio, Regression, Smoothing, chain_laplacian


def _half_quad_form(x: cp.Expression, matrix: sp.sparray) -> cp.Expression:
    return cp.quad_form(x, cp.psd_wrap(sp.csc_array(matrix / 2)))


def _by_entry(laplacian: sp.sparray, weights: np.ndarray) -> sp.sparray:
    return sp.kron(laplacian, sp.diags_array(weights), format="csc")


def _row_sums(x: cp.Expression, shape: tuple[int, int]) -> cp.Expression:
    return cp.sum(cp.reshape(x, shape, order="C"), axis=1)


def _model(x: cp.Variable, shape: tuple[int, ...], objective: cp.Expression, constraints: list) -> Model:
    return Model(cp.Problem(cp.Minimize(objective), constraints), lambda: x.value.reshape(shape))


def portfolio(data: Portfolio, differences: bool = False, parametric: bool = False) -> Model:
    """Cash and the last period are eliminated, and with them every equality constraint."""
    shape = periods, risky = data.returns[:, :-1].shape
    x = cp.Variable(periods * risky)
    forecast = cp.Parameter(risky, value=data.returns[0, :-1])
    if parametric:
        gain = forecast @ cp.sum(cp.reshape(x, shape, order="C"), axis=0)
    else:
        gain = data.returns[:, :-1].ravel() @ x
    exposure = sp.block_diag(data.loadings[:, :-1].mT, format="csc") @ x
    specific = data.specific_variance[:, :-1].ravel()
    cost = np.tile(data.short_cost[:-1], periods) @ cp.neg(x) - gain
    quadratic = sp.diags_array(2 * data.risk_aversion * specific)
    if differences:
        steps = sp.eye_array(periods + 1, periods) - sp.eye_array(periods + 1, periods, k=-1)
        cost += cp.sum_squares(_by_entry(steps, np.sqrt(data.trade_cost[:-1] / 2)) @ x)
    else:
        quadratic += _by_entry(chain_laplacian(periods + 2)[1:-1, 1:-1], data.trade_cost[:-1])
    cost += _half_quad_form(x, quadratic)
    if data.risk_aversion:
        cost += data.risk_aversion * cp.sum_squares(exposure)
    constraints = []
    if data.position_limit < np.inf:
        constraints += [x >= -data.position_limit, x <= data.position_limit]
    if data.leverage_limit < np.inf:
        constraints.append(_row_sums(cp.abs(x), shape) <= data.leverage_limit)
    if data.risk_limit < np.inf:
        parts = exposure, cp.multiply(np.sqrt(specific), x)
        risks = cp.hstack([cp.reshape(part, (periods, -1), order="C") for part in parts])
        constraints.append(cp.SOC(np.full(periods, data.risk_limit), risks, axis=1))

    def update(revised: Portfolio) -> None:
        forecast.value = revised.returns[0, :-1]

    return Model(
        cp.Problem(cp.Minimize(cost), constraints), lambda: data.plan(x.value.reshape(shape)), update
    )


def covariance(data: Covariance) -> Model:
    """The variable holds only the upper triangles."""
    nodes, dim, _ = data.empirical.shape
    rows, columns = np.triu_indices(dim)
    place = np.zeros((dim, dim), int)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    places = place + len(rows) * np.arange(nodes)[:, None, None]
    copies = np.where(rows == columns, 1.0, 2.0)
    x = cp.Variable(nodes * len(rows))
    linear = (data.shifted[:, rows, columns] * copies).ravel() @ x
    log_dets = cp.sum(cp.hstack([cp.log_det(x[index]) for index in places]))
    coupling = _half_quad_form(x, _by_entry(data.laplacian, data.strength * copies))
    return Model(cp.Problem(cp.Minimize(linear - log_dets + coupling)), lambda: x.value[places])


def regression(data: Regression) -> Model:
    """Least squares is compressed to each node's Gram matrix."""
    design = data.design()
    x = cp.Variable(design.shape[1])
    coupling = _by_entry(data.laplacian, np.full(data.shape[1], data.strength))
    local = 0.1 * sp.eye_array(x.size) if data.loss == "logistic" else design.T @ design
    cost = _half_quad_form(x, local + coupling) - (design.T @ data.target) @ x
    if data.loss == "simplex":
        return _model(x, data.shape, cost, [x >= 0, _row_sums(x, data.shape) == 1])
    cost += cp.norm1(x) if data.loss == "lasso" else cp.sum(cp.logistic(design @ x))
    return _model(x, data.shape, cost, [])


def linear_programs(data: LinearPrograms) -> Model:
    x = cp.Variable(data.cost.size)
    cost = data.cost.ravel() @ x + _half_quad_form(x, _by_entry(data.laplacian, np.ones(data.cost.shape[1])))
    resources = sp.block_diag(data.usage, format="csc") @ x <= data.capacity.ravel()
    return _model(x, data.cost.shape, cost, [resources, x >= 0, x <= 1])


def smoothing(data: Smoothing) -> Model:
    x = cp.Variable(data.readings.size)
    coupling = _by_entry(data.laplacian, np.full(data.readings.shape[1], data.strength))
    cost = _half_quad_form(x, sp.eye_array(x.size) + coupling) - data.readings.ravel() @ x
    return _model(x, data.readings.shape, cost, [x >= 0])
