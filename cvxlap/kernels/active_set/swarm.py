"""Many tiny blocks of smooth losses, with bounds and kinks on single columns.

The proximal term makes their Hessians nearly diagonal, so a few passes of coordinate descent take the place
of a factor, and an update does no more than its tolerance asks. A node that is slow goes to the dense kernel.
"""

from collections.abc import Iterator

import numpy as np

from cvxlap.arrays import Array, norm
from cvxlap.kernels.active_set.dense import DenseRecipe, DenseSteps
from cvxlap.kernels.active_set.descent import Quadratics, descend
from cvxlap.kernels.active_set.kernel import RIGID, TINY, ActiveSetKernel
from cvxlap.kernels.active_set.smooth import OVERSHOOT, smooth_terms
from cvxlap.kernels.backoff import Backoff
from cvxlap.kernels.base import Kernel
from cvxlap.kernels.composite import CompositeKernel, CompositeRecipe
from cvxlap.kernels.conic.kernel import check_bounded
from cvxlap.kernels.profile import Profile, similar_batches
from cvxlap.model.composite import Composite
from cvxlap.model.folding import Folded
from cvxlap.model.lines import Lines, RowSet, densify
from cvxlap.model.subdifferential import Subdifferential, build_breakpoints

_BATCH_CELLS = 4e6  # Of the Hessians and the rows. A call must run along thousands of nodes to pay.
_QP_STEPS, _SMOOTH_STEPS = 2, 12
_UNEVEN = 10  # The nodes meet a tolerance in the mean square, and none is more than this many times off.
_FIRST_TARGET, _LATER_TARGET = (
    3,
    0.3,
)  # Times the tolerance. Most nodes end far inside what the worst is allowed.
_MODELLED = 3e-3  # Of a smooth node's first residual. Its quadratic model is good for no more.
_ROUNDING = 1e-14
_TRUSTED = 1e-10  # Up from this tolerance, the descent's own account of its error will do.
_SLOW = 0.02  # A step that leaves more of the residual shows that the Hessians are stale.


class SwarmRecipe(CompositeRecipe):
    name = DenseRecipe.name

    @staticmethod
    def batches(profile: Profile, owners: Array) -> Iterator[Array]:
        columns, rows = profile.columns, profile.rows
        for width in np.flatnonzero(np.bincount(columns[owners])):
            own = owners[columns[owners] == width]
            # Padding up to a few times the usual number of rows costs less than another batch.
            depth = np.maximum(rows / (2 * rows[own].mean() + 1), 1)
            yield from similar_batches(own, (columns + rows) * columns, _BATCH_CELLS, 2 * depth - 0.1)

    @property
    def cost(self) -> float:
        return 5e-4 + 5e-9 * self.model.matrix.nnz + 5e-8 * len(self.model.linear)

    def build(self, previous: Kernel | None) -> CompositeKernel:
        return SwarmKernel(self.model, previous)


class SwarmKernel(CompositeKernel):
    """Its arrays have a line a slot, with the nodes along it."""

    _z: Array

    def __init__(self, model: Composite, previous: Kernel | None) -> None:
        super().__init__(model)
        folded, count = Folded(model), len(model.nodes)
        self._columns = columns = Lines(model.column_owner, count)
        self._smooth = smooth_terms(RowSet(model, ~folded.mask, columns))
        self._cost, self._is_contradictory = folded.cost, self._by_slot(folded.contradictory).any(axis=0)
        self._curvature, self._own_linear = self._constant(folded.curvature), self._constant(folded.linear)
        self._subdifferential = Subdifferential(
            self._constant(build_breakpoints(folded.lower, folded.upper, folded.kinks))
        )
        self._prepared_for: Array | None = None
        self._backoff = Backoff()
        self._reserve: tuple[Array, ActiveSetKernel] | None = None
        is_warm = isinstance(previous, SwarmKernel) and previous._z.shape == columns.shape[::-1]
        start = previous._z if is_warm else np.zeros(columns.shape[::-1])  # type: ignore[union-attr]
        self._model = model
        self._hessians: Array | None = None
        self._move_to(self._subdifferential.prox(start, RIGID))
        self.update_linear(model)

    def _by_slot(self, flat: Array) -> Array:
        return np.ascontiguousarray(flat.reshape(*flat.shape[:-1], *self._columns.shape).mT)

    def _constant(self, flat: Array) -> Array:
        """With one node for all, if they are alike."""
        width = self._columns.shape[1]
        is_alike = np.array_equal(flat[..., width:], flat[..., :-width])
        return flat[..., :width, None].copy() if is_alike else self._by_slot(flat)

    def update_linear(self, model: Composite) -> None:
        self._model, self._reserve = model, None
        self._linear = self._constant(model.linear) + self._own_linear

    def _move_to(self, z: Array) -> None:
        point, quadratic = self._smooth.at(z.T), self._model.quadratic
        gradient = np.ascontiguousarray(point.gradient.T)
        gradient = gradient + self._by_slot(quadratic @ z.T.ravel()) if quadratic.nnz else gradient
        self._z, self._point, self._gradient = z, point, gradient

    def _fresh_hessians(self) -> Array:
        hessians, quadratic = self._smooth.hessians_by_slot(self._point), self._model.quadratic
        return hessians + densify(quadratic, self._columns, self._columns).T if quadratic.nnz else hessians

    def minimize(self, weight: Array, rhs: Array, tolerance: float) -> tuple[Array, float, float]:
        if weight is not self._prepared_for:
            self._added, self._prepared_for = self._constant(weight) + self._curvature, weight
        start, model = self._z, self._model
        self._rhs = rhs
        with np.errstate(all="ignore"):
            error = np.full(len(model.nodes), np.inf)
            error = self._iterate(self._by_slot(rhs), tolerance) if self._backoff.due()[0] else error
            failed = np.flatnonzero(~(error <= _UNEVEN * tolerance) | self._is_contradictory)
            self._backoff.record(2 * len(failed) < len(error))
            if len(failed):
                error[failed] = self._finish(failed, start, weight, rhs, tolerance)
        z = self._z.T.ravel()
        value = self._cost(z) + self._smooth.value(self._point)
        value += z @ model.linear + (z @ (model.quadratic @ z) / 2 if model.quadratic.nnz else 0)
        return z, float(value), _mean(error)

    def _iterate(self, rhs: Array, tolerance: float) -> Array:
        """Gives each node's relative error."""
        is_quadratic, added, rhs = self._smooth.quadratic, self._added, rhs - self._linear
        hessians = self._hessians = self._fresh_hessians() if self._hessians is None else self._hessians
        given = np.abs(rhs) + (np.abs(self._linear) + TINY)
        residual, diagonal = self._gradient + added * self._z - rhs, np.einsum("iin->in", hessians) + added
        scales = self._scales(given, diagonal, tolerance)
        for count in range(_QP_STEPS if is_quadratic else _SMOOTH_STEPS):
            z, target = (
                self._z.copy(),
                np.full(len(scales[0]), tolerance * (_LATER_TARGET if count else _FIRST_TARGET)),
            )
            if not is_quadratic:
                last = (self._subdifferential.residual_from(z, -residual) / scales).max(axis=0)
                target = np.maximum(target, _MODELLED * last.clip(max=1))
            model = Quadratics(hessians, added, diagonal, self._subdifferential)
            slopes, error = descend(model, z, residual, scales, target)
            is_cut = self._step_to(z, hessians)
            if is_quadratic and tolerance > _TRUSTED and _meets(error, tolerance):
                break
            residual = self._gradient + added * z - rhs
            scales = self._scales(given, diagonal, tolerance) if count or not is_quadratic else scales
            error = np.where(is_cut, np.inf, (np.abs(residual + slopes) / scales).max(axis=0))
            if _meets(error, tolerance):
                break
            if not is_quadratic and (_mean(error) > _SLOW * _mean(last) or np.any(error > last / 2 + target)):
                hessians = self._hessians = self._fresh_hessians()
                diagonal = np.einsum("iin->in", hessians) + added
        return error

    def _step_to(self, z: Array, hessians: Array) -> Array | bool:
        """Marks the nodes at which that was too far. They stop short, and `z` is changed to say where."""
        start, point, gradient = self._z, self._point, self._gradient
        self._move_to(z)
        if self._smooth.quadratic:
            return False
        move = z - start
        promised = np.einsum("in,in->n", move, np.einsum("ijn,jn->in", hessians, move) + self._added * move)
        if np.all(np.einsum("in,in->n", move, self._gradient - gradient) <= OVERSHOOT * promised):
            return False
        length = self._smooth.step_lengths(point, move.T, promised)
        if (is_cut := length < 1).any():
            np.copyto(z, start + length * move, where=is_cut)
            self._move_to(z)
        return is_cut

    def _scales(self, given: Array, diagonal: Array, tolerance: float) -> Array:
        """What each slot's residual is measured against.

        Descent leaves its error along flat directions, which only the added curvature must hold. So that is
        its share of the terms that cancel, and their rounding.
        """
        root = np.sqrt(diagonal)
        scales = root * np.abs(self._z)
        np.multiply(root, scales.max(axis=0), out=scales)
        scales += given
        scales += np.abs(self._gradient)
        scales *= self._added / diagonal + _ROUNDING / tolerance
        return scales

    def _finish(self, nodes: Array, start: Array, weight: Array, rhs: Array, tolerance: float) -> float:
        z, columns = self._z.copy(), self._model.select(nodes).columns
        z[:, nodes] = start[:, nodes]
        try:
            if self._reserve is None or not np.array_equal(nodes, self._reserve[0]):
                self._reserve = nodes, ActiveSetKernel(self._model.take(nodes), DenseSteps, None)
            found, _, error = self._reserve[1].minimize(weight[columns], rhs[columns], tolerance)
            z[:, nodes] = found.reshape(len(nodes), -1).T
        finally:
            self._move_to(z)
            self._hessians = self._hessians if self._smooth.quadratic else None
        return error

    def check_bounded(self) -> None:
        check_bounded(self._model)

    def details(self) -> tuple[Array, Array]:
        z, count = self._z.T.ravel(), len(self._model.rows)
        folded, slope = Folded(self._model), self._gradient + self._added * self._z + self._linear
        duals = np.zeros(count)
        duals[folded.mask] = folded.duals(z, self._rhs - slope.T.ravel())
        return z, duals


def _mean(errors: Array) -> float:
    return norm(errors) / len(errors) ** 0.5


def _meets(errors: Array, tolerance: float) -> bool:
    return _mean(errors) <= tolerance and errors.max() <= _UNEVEN * tolerance
