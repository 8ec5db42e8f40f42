"""Optimal solutions from plain NumPy, each verified by its own optimality residual."""

from collections.abc import Callable
from itertools import count

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import expit

from benchmarks.workloads import Covariance, Portfolio, Regression, chain_laplacian

Map = Callable[[np.ndarray], np.ndarray]


def relative_error(x: np.ndarray, exact: np.ndarray) -> float:
    return float(np.linalg.norm(x - exact) / np.linalg.norm(exact))


def _proximal_gradient(gradient: Map, prox: Map, step: float, x: np.ndarray) -> np.ndarray:
    """Accelerated with restarts, and run until the iterate is a fixed point."""
    ahead, age = x, 0
    for _ in range(100_000):
        new = prox(ahead - step * gradient(ahead))
        if np.linalg.norm(new - ahead) <= 1e-10 * np.linalg.norm(new):
            return new
        age = 0 if np.vdot(ahead - new, new - x) > 0 else age + 1
        x, ahead = new, new + age / (age + 3) * (new - x)
    raise RuntimeError("the reference did not converge")


def portfolio(data: Portfolio) -> np.ndarray:
    """Cash takes up the budget, so with position limits alone the constraints separate by entry."""
    path = chain_laplacian(data.periods + 1)[1:-1, 1:-1]
    largest_variance = np.linalg.norm(data.loadings, 2, axis=(1, 2)).max() ** 2 + data.specific_variance.max()
    step = 1 / (2 * data.risk_aversion * largest_variance + 4 * data.trade_cost.max())

    def gradient(x: np.ndarray) -> np.ndarray:
        risk = (x[:, None] @ data.loadings @ data.loadings.mT)[:, 0] + data.specific_variance * x
        return 2 * data.risk_aversion * risk - data.returns + (path @ x) * data.trade_cost

    def prox(v: np.ndarray) -> np.ndarray:
        return np.clip(v - np.clip(v, -step * data.short_cost, 0), -data.position_limit, data.position_limit)

    held = _proximal_gradient(gradient, prox, step, np.zeros(data.returns.shape))
    return data.plan(held[:, :-1])


def regression(data: Regression) -> np.ndarray:
    design, grams = data.design(), data.grams()
    moments = (design.T @ data.target).reshape(data.shape)
    step = 1 / (np.linalg.eigvalsh(grams).max() + 0.1 + 2 * data.strength * data.laplacian.diagonal().max())

    def gradient(theta: np.ndarray) -> np.ndarray:
        if data.loss == "logistic":
            local = (design.T @ expit(design @ theta.ravel())).reshape(data.shape) + 0.1 * theta
        else:
            local = np.matvec(grams, theta)
        return local - moments + data.strength * (data.laplacian @ theta)

    prox = {"lasso": lambda v: v - np.clip(v, -step, step), "logistic": lambda v: v, "simplex": _onto_simplex}
    return _proximal_gradient(gradient, prox[data.loss], step, np.zeros(data.shape))


def _onto_simplex(rows: np.ndarray) -> np.ndarray:
    shifts = (np.cumsum(-np.sort(-rows), axis=1) - 1) / np.arange(1, rows.shape[1] + 1)
    return np.maximum(rows - shifts.max(axis=1, keepdims=True), 0)


def covariance(data: Covariance, start: np.ndarray | None = None) -> np.ndarray:
    """Newton's method. F is self-concordant, so the final decrement bounds the relative error."""
    theta = start
    if theta is None:
        pooled = np.broadcast_to(data.shifted.mean(axis=0), data.shifted.shape)
        theta = min(np.linalg.inv(data.shifted), np.linalg.inv(pooled), key=data.objective)
    for _ in range(200):
        inverse = np.linalg.inv(theta)
        gradient = data.shifted - inverse + _coupling(data, theta)
        direction = _newton_direction(data, inverse, gradient)
        decrement = np.sqrt(abs(np.vdot(gradient, direction)))
        if decrement <= 1e-5:
            return theta + direction
        value = data.objective(theta)
        for halvings in count():
            trial = theta + direction / 2**halvings
            # A short step always descends, though perhaps by less than rounding.
            if decrement < 0.1 or (np.linalg.eigvalsh(trial).min() > 0 and data.objective(trial) < value):
                break
        theta = trial
    raise RuntimeError("the reference did not converge")


def _across_nodes(matrix: np.ndarray, theta: np.ndarray) -> np.ndarray:
    return (matrix @ theta.reshape(len(theta), -1)).reshape(theta.shape)


def _coupling(data: Covariance, theta: np.ndarray) -> np.ndarray:
    return data.strength * _across_nodes(data.laplacian, theta)


def _newton_direction(data: Covariance, inverse: np.ndarray, gradient: np.ndarray) -> np.ndarray:
    # The preconditioner inverts the Hessian with the nodes uncoupled, or else with all of them alike.
    alike = data.strength > 0.1
    values, basis = np.linalg.eigh(inverse.mean(axis=0, keepdims=True) if alike else inverse)
    stiffness, modes = (
        np.linalg.eigh(data.laplacian.toarray()) if alike else (data.laplacian.diagonal(), None)
    )
    curvature = values[:, None] * values[:, :, None] + data.strength * stiffness[:, None, None]

    def precondition(v: np.ndarray) -> np.ndarray:
        v = basis.mT @ v @ basis
        v = _across_nodes(modes, _across_nodes(modes.T, v) / curvature) if alike else v / curvature
        return basis @ v @ basis.mT

    def operator(apply: Map) -> LinearOperator:
        return LinearOperator((gradient.size,) * 2, lambda v: apply(v.reshape(gradient.shape)), dtype=float)

    hessian = operator(lambda v: inverse @ v @ inverse + _coupling(data, v))
    direction = cg(hessian, -gradient.ravel(), rtol=1e-3, M=operator(precondition))[0].reshape(gradient.shape)
    return (direction + direction.mT) / 2
