"""Blocks of the form `trace(S @ X) - w * log_det(X)`, by batched eigendecompositions.

The update solves `alpha * X - w * inv(X) = M`, so `X` shares its eigenvectors with `M`. While `M`
moves little, a few matrix products in the old eigenvectors give `X` at a third of the cost.
"""

from dataclasses import dataclass, replace

import numpy as np

from cvxlap.arrays import Array, norm
from cvxlap.kernels.base import Kernel, Outcome, Program

_CORRECTIONS, _SLOWEST_RATE = 5, 0.3
# Eigenvectors that need this many corrections are renewed in the next update.
_STALE = 4


@dataclass(eq=False)
class LogDetProgram(Program):
    nodes: Array
    linear: Array
    constant: Array
    weight: Array
    name = "log-det"
    needs_level_alpha = True

    @property
    def cost(self) -> float:
        return 1e-4 + 1e-7 * self.linear.size

    def start(self, previous: Kernel | None = None) -> Kernel:
        return _LogDetKernel(self)

    def repriced(self, linear: Array, constant: Array) -> "LogDetProgram":
        return replace(self, linear=linear, constant=constant)


class _LogDetKernel(Kernel):
    def __init__(self, program: LogDetProgram) -> None:
        side = round((len(program.linear) / len(program.weight)) ** 0.5)
        self._linear = _symmetric(program.linear.reshape(-1, side, side))
        self._constant, self._weight = program.constant.sum(), program.weight[:, None]
        self._nodes = program.nodes
        self._basis: tuple[Array, Array] | None = None
        """Eigenvectors of an earlier `M`, and the last `X` in them."""

    def prox(self, v: Array, alpha: Array, tolerance: float) -> Outcome:
        level = alpha[:: self._linear[0].size, None]
        if not level.any():
            costs = np.linalg.eigvalsh(self._linear)
            singular = self._nodes[costs[:, 0] <= 1e-14 * costs[:, -1]]
            return Outcome(
                v, np.nan, 0.0, "unbounded" if len(singular) else "optimal", tuple(singular.tolist())
            )
        target = v.reshape(self._linear.shape)
        pull = target + target.mT
        pull *= 0.5 * level[:, None]
        pull -= self._linear
        found = self._correct(pull, level, tolerance) if tolerance > 1e-10 else None
        x, log_det, error = found or self._decompose(pull, level)
        objective = self._constant + self._linear.ravel() @ x.ravel() - self._weight.ravel() @ log_det
        return Outcome(x.ravel(), float(objective), error)

    def _roots(self, pulls: Array, alpha: Array) -> tuple[Array, Array]:
        """The positive root of `alpha * t**2 - pull * t - w`, without cancellation, and the slope there."""
        slope = np.sqrt(pulls**2 + 4 * alpha * self._weight)
        spread = np.abs(pulls) + slope
        return np.where(pulls > 0, spread / (2 * alpha), 2 * self._weight / spread), slope

    def _decompose(self, pull: Array, alpha: Array) -> tuple[Array, Array, float]:
        pulls, vectors = np.linalg.eigh(pull)
        roots, _ = self._roots(pulls, alpha)
        self._basis = vectors, roots[:, :, None] * np.eye(roots.shape[1])
        scaled = vectors * np.sqrt(roots)[:, None, :]
        return scaled @ scaled.mT, np.log(roots).sum(axis=1), 0.0

    def _correct(self, pull: Array, alpha: Array, tolerance: float) -> tuple[Array, Array, float] | None:
        """Newton's method on `(alpha * X - M) @ X = w * I`, with the Jacobian that a diagonal `M` has."""
        if self._basis is None:
            return None
        vectors, x = self._basis
        pull = vectors.mT @ pull @ vectors
        _, slope = self._roots(_diagonal(pull), alpha)
        damping = 1 / (slope[:, :, None] + slope[:, None, :])
        work = pull * damping
        _diagonal(work)[:] = 0
        # The Jacobian errs by about the off-diagonal part's spectral norm, of which this is an estimate.
        rate = 2 * np.sqrt(np.vecdot(work, work).max()) + 1e-3
        if rate > _SLOWEST_RATE:
            return None
        x, last = x.copy(), np.inf
        pull /= alpha[:, None]
        damping *= alpha[:, None]
        allowed = tolerance * norm(x)
        for count in range(1, _CORRECTIONS + 1):  # noqa: B007
            residual = np.subtract(x, pull, out=work) @ x
            _diagonal(residual)[:] -= self._weight / alpha
            np.add(residual, residual.mT, out=work)
            work *= damping
            x -= work
            size = _norms(work)
            if norm(size) > _SLOWEST_RATE * last:
                return None
            # What remains is the tail of a geometric series, at the rate seen so far or else the estimate.
            rate = max(norm(size) / last, rate if last == np.inf else 0.0)
            error, last = 2 * rate * size, norm(size)
            if norm(error) <= allowed:
                break
        else:
            return None
        try:
            factor = np.linalg.cholesky(x)
        except np.linalg.LinAlgError:
            return None
        self._basis = (vectors, x) if count < _STALE else None
        scaled = vectors @ factor
        return scaled @ scaled.mT, 2 * np.log(_diagonal(factor)).sum(axis=1), norm(alpha.ravel() * error)


def _diagonal(matrices: Array) -> Array:
    return np.einsum("nii->ni", matrices)


def _norms(matrices: Array) -> Array:
    flat = matrices.reshape(len(matrices), -1)
    return np.sqrt(np.vecdot(flat, flat))


def _symmetric(matrices: Array) -> Array:
    return (matrices + matrices.mT) / 2
