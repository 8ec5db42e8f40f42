"""The objectives that the estimators document, in plain CVXPY. Nothing here uses cvxlap."""

import cvxpy as cp
import numpy as np

EDGE_COSTS = {"squared": lambda step: cp.sum_squares(step) / 2, "l1": cp.norm1, "l2": cp.norm2}


def coupling(variables, edges, edge_cost="squared"):
    return sum(w * EDGE_COSTS[edge_cost](cp.vec(variables[u] - variables[v], "C")) for u, v, w in edges)


def losses(model, scores, y):
    if scores.shape[1] > 1:
        return cp.log_sum_exp(scores, axis=1) - scores[np.arange(len(y)), y]
    score, y, loss = scores[:, 0], y.astype(float), getattr(model, "loss", "log")
    if loss == "log":
        return cp.logistic(cp.multiply(1 - 2 * y, score))
    return {
        "squared": (y - score) ** 2 / 2,
        "huber": cp.huber(y - score, model.epsilon) / 2,
        "quantile": model.quantile * cp.pos(y - score) + (1 - model.quantile) * cp.neg(y - score),
        "poisson": cp.exp(score) - cp.multiply(y, score),
    }[loss]


class LinearFit:
    """Of an array X with the node in column 0, weighted edges, and `shared` as a list of positions."""

    def __init__(self, model, X, y, weight=None):
        weight = np.ones(len(X)) if weight is None else weight
        columns = [at for at in range(1, X.shape[1]) if at != model.offset]
        design = np.column_stack([X[:, columns], np.ones(len(X))])
        offset = np.zeros((len(X), 1)) if model.offset is None else X[:, [model.offset]]
        outputs = y.max() + 1 if not hasattr(model, "loss") and y.max() > 1 else 1
        count = 1 + max(max(u, v) for u, v, _ in model.graph)
        self.variables = thetas = [cp.Variable((outputs, len(columns) + 1)) for _ in range(count)]
        total, constraints = model.strength * coupling(thetas, model.graph, model.edge_cost), []
        for node, theta in enumerate(thetas):
            own, coef = X[:, 0] == node, theta[:, :-1]
            if weight[own].any():
                total += weight[own] @ losses(model, design[own] @ theta.T + offset[own], y[own])
            size = model.l1_ratio * cp.sum(cp.abs(coef)) + (1 - model.l1_ratio) / 2 * cp.sum_squares(coef)
            total += weight[own].sum() * model.alpha * size
            constraints += [coef >= 0] * model.positive + [theta[:, -1] == 0] * (not model.fit_intercept)
            for at in map(columns.index, model.shared or []):
                constraints += [theta[:, at] == thetas[0][:, at]] * (node > 0)
        self.problem = cp.Problem(cp.Minimize(total), constraints)
        # One number added to every class's intercept changes nothing, and Clarabel needs it pinned.
        pinned = [cp.sum(thetas[0][:, -1]) == 0] * bool(outputs > 1 and model.fit_intercept)
        self.best = cp.Problem(self.problem.objective, constraints + pinned).solve(cp.CLARABEL)
        self.coef, self.intercept = np.split(np.stack([theta.value for theta in thetas]), [-1], axis=-1)

    def assert_is_reached_by(self, model):
        """Kinks leave many solutions, so this compares the objective and not the coefficients."""
        for node, theta in enumerate(self.variables):
            theta.value = np.column_stack([np.atleast_2d(model.coef_[node]), model.intercept_[node]])
        assert all(np.all(each.violation() == 0) for each in self.problem.constraints)
        np.testing.assert_allclose(self.problem.objective.value, self.best, rtol=2e-5, atol=2e-5)


def precisions(model, X):
    """Each node's, in the units of X, which has the node in column 0."""
    features, width = X[:, 1:], X.shape[1] - 1
    centred = features - features.mean(axis=0) * (not model.assume_centered)
    scale = np.sqrt(np.mean(centred**2, axis=0))
    z = np.column_stack([centred / scale, np.ones((len(X), int(not model.assume_centered)))])
    count = 1 + max(max(u, v) for u, v, _ in model.graph)
    matrices = [cp.Variable((z.shape[1],) * 2, symmetric=True) for _ in range(count)]
    total = model.strength * coupling(matrices, model.graph, model.edge_cost)
    for node in np.unique(X[:, 0]).astype(int):
        own, matrix = z[X[:, 0] == node], matrices[node]
        inner = matrix[:width, :width]
        size = model.alpha * cp.trace(inner) + model.sparsity * cp.sum(
            cp.abs(inner - cp.diag(cp.diag(inner)))
        )
        total += (cp.trace(own.T @ own @ matrix) + len(own) * (size - cp.log_det(matrix))) / 2
    cp.Problem(cp.Minimize(total)).solve(cp.CLARABEL)
    return np.stack([matrix.value[:width, :width] for matrix in matrices]) / np.outer(scale, scale)
