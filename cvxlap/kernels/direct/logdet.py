"""Blocks of the form `trace(S @ X) - w * log_det(X)`, by batched eigendecompositions.

With `M = v - S / alpha` and `barrier = w / alpha`, the update solves `X - barrier * inv(X) = M`, so `X`
shares its eigenvectors with `M`. While `M` moves little, a few products in the old ones give `X` sooner.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse, norm
from cvxlap.errors import NoSolutionError
from cvxlap.functions.matrices import triangle
from cvxlap.kernels.base import Kernel, Outcome, Recipe
from cvxlap.kernels.profile import similar_batches

_BATCH_ENTRIES = 3.5e4  # A correction holds several matrices a node, which should stay in the cache.
_CORRECTIONS, _SLOWEST_RATE = 5, 0.3
# Eigenvectors that need this many corrections are renewed in the next update.
_STALE = 4


def symmetric_axes(side: int) -> Sparse:
    """As columns, an orthonormal basis of the symmetric matrices."""
    _, scale, place = triangle(side)
    return sp.csr_array(
        (1 / scale[place.ravel()], place.flatten(), np.arange(side**2 + 1)), (side**2, len(scale))
    )


@dataclass(eq=False)
class LogDetRecipe(Recipe):
    nodes: Array
    linear: Array
    weight: Array
    packed: bool
    """The entries are coordinates along `symmetric_axes`."""
    name = "log-det"
    needs_level_alpha = needs_level_rho = True

    @staticmethod
    def batches(sizes: Array, owners: Array) -> Iterator[Array]:
        """A batch's matrices must all have one size."""
        for size in np.unique(sizes[owners]):
            yield from similar_batches(owners[sizes[owners] == size], sizes, _BATCH_ENTRIES, sizes)

    @property
    def cost(self) -> float:
        return 1e-4 + 1e-7 * self.linear.size

    def start(self, previous: Kernel | None = None) -> Kernel:
        return _LogDetKernel(self)

    def with_linear(self, linear: Array) -> "LogDetRecipe":
        return replace(self, linear=linear)


class _LogDetKernel(Kernel):
    def __init__(self, recipe: LogDetRecipe) -> None:
        side = round((len(recipe.linear) / len(recipe.weight)) ** 0.5)
        linear = recipe.linear.reshape(-1, side, side)
        self._recipe, self._linear = recipe, (linear + linear.mT) / 2
        self._half, self._scale, place = triangle(side)
        self._place = place.ravel()
        self._alpha: Array | None = None
        self._basis: tuple[Array, Array] | None = None
        """Eigenvectors of an earlier `M`, and the last `X` in them."""

    def prox(self, v: Array, alpha: Array, tolerance: float) -> Outcome:
        recipe, level = self._recipe, alpha[:: len(alpha) // len(self._linear)]
        if alpha is not self._alpha:
            self._shift, self._barrier = (
                self._linear / level[:, None, None],
                (recipe.weight / level)[:, None],
            )
            self._alpha = alpha
        target = self._as_matrices(v)
        target -= self._shift
        found = self._correct(target, tolerance) if tolerance > 1e-10 else None
        x, log_det, error = found or self._decompose(target)
        objective = self._linear.ravel() @ x.ravel() - recipe.weight @ log_det
        if recipe.packed:
            x = x.reshape(len(x), -1).take(self._half, axis=1) * self._scale
        return Outcome(x.ravel(), float(objective), norm(level * error))

    def check_bounded(self) -> None:
        costs = np.linalg.eigvalsh(self._linear)
        singular = self._recipe.nodes[costs[:, 0] <= 1e-14 * costs[:, -1]]
        if len(singular):
            raise NoSolutionError("unbounded", tuple(singular.tolist()))

    def _as_matrices(self, v: Array) -> Array:
        shape = self._linear.shape
        if self._recipe.packed:
            return (v.reshape(shape[0], -1) * (1 / self._scale)).take(self._place, axis=1).reshape(shape)
        return (v.reshape(shape) + v.reshape(shape).mT) / 2

    def _decompose(self, target: Array) -> tuple[Array, Array, Array]:
        eigenvalues, vectors = np.linalg.eigh(target)
        # The positive root of t**2 - target * t - barrier, in a form that does not cancel.
        spread = np.abs(eigenvalues) + np.sqrt(eigenvalues**2 + 4 * self._barrier)
        roots = np.where(eigenvalues > 0, spread / 2, 2 * self._barrier / spread)
        self._basis = vectors, roots[:, :, None] * np.eye(roots.shape[1])
        scaled = vectors * np.sqrt(roots)[:, None, :]
        return scaled @ scaled.mT, np.log(roots).sum(axis=1), np.zeros(len(target))

    def _correct(self, target: Array, tolerance: float) -> tuple[Array, Array, Array] | None:
        """Newton's method on `(X - M) @ X = barrier * I`, with the Jacobian that a diagonal `M` has."""
        basis, self._basis = self._basis, None
        if basis is None:
            return None
        vectors, x = basis
        target = vectors.mT @ target @ vectors
        slope = np.sqrt(_diagonal(target) ** 2 + 4 * self._barrier)
        damping = 1 / (slope[:, :, None] + slope[:, None, :])
        work = target * damping
        _diagonal(work)[:] = 0
        # The Jacobian errs by about the off-diagonal part's spectral norm, of which this is an estimate.
        rate = 2 * np.sqrt(np.einsum("nij,nij->ni", work, work).max()) + 1e-3
        if rate > _SLOWEST_RATE:
            return None
        allowed, last = tolerance * norm(x), np.inf
        for count in range(1, _CORRECTIONS + 1):
            residual = np.subtract(x, target, out=work) @ x
            _diagonal(residual)[:] -= self._barrier
            np.add(residual, residual.mT, out=work)
            work *= damping
            x -= work
            sizes = _norms(work)
            size = norm(sizes)
            if size > _SLOWEST_RATE * last:
                return None
            # What remains is the tail of a geometric series, at the rate seen so far or else the estimate.
            rate, last = rate if count == 1 else size / last, size
            if 2 * rate * size <= allowed:
                break
        else:
            return None
        try:
            factor = np.linalg.cholesky(x)
        except np.linalg.LinAlgError:
            return None
        self._basis = basis if count < _STALE else None
        scaled = vectors @ factor
        return scaled @ scaled.mT, 2 * np.log(_diagonal(factor)).sum(axis=1), 2 * rate * sizes


def _diagonal(matrices: Array) -> Array:
    return np.einsum("nii->ni", matrices)


def _norms(matrices: Array) -> Array:
    flat = matrices.reshape(len(matrices), -1)
    return np.sqrt(np.vecdot(flat, flat))
