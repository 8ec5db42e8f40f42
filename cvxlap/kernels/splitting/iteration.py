"""ADMM between a batch's quadratic part, by a linear solve, and its functions, by their proxes."""

from copy import copy

import numpy as np

from cvxlap.admm.step import Chunk, Sums
from cvxlap.arrays import Array
from cvxlap.kernels.splitting.rho import BlockRho
from cvxlap.kernels.splitting.system import System
from cvxlap.model.row_prox import RowProx
from cvxlap.model.split_form import SplitForm

# A solution of zero is measured against this share of its node's gradients, and those against the others'.
_VANISHED = 1e-4
# If all gradients vanish, this share of rho's is left. Any more would hide the costs under a stiff coupling.
_OF_PROXIMAL = 1e-10
# A column takes a function's exact value for it if that is within this many times its error.
_NEAR = 100
_ROUNDING = 1e-11  # What may be left of a solution of zero, beside the length that its gradients give.
# What the ties' gradient and their weight amount to over the solution's length, beside the blocks' costs.
_USUAL_STRAIN, _USUAL_STIFFNESS = 10, 1e6


class Iteration:
    def __init__(
        self, form: SplitForm, weight: Array, rhs: Array, previous: "Iteration | None" = None
    ) -> None:
        """`previous` ran the same blocks on older data."""
        self.form, self._system, self._rho = form, System(form), BlockRho(form, weight)
        self._prox, self.chunk = RowProx(form, slice(0, len(form.offset))), Chunk()
        self._weight: Array | None = None
        self._constant: tuple[Array, Array] | None = None
        self.z: Array
        self._y: Array | None
        if previous is not None and previous._fits(form):
            self.z, self._y = previous.z, previous.y
            self._rho.borrow(previous._rho)
        else:
            self.z = np.divide(rhs, weight, out=np.zeros(len(rhs)), where=weight > 0)
            self._y = np.zeros(len(form.offset))
        self._rows = self._u = self._reflected = self._system.forward(self.z)

    def _fits(self, form: SplitForm) -> bool:
        is_alike = self.form.matrix.shape == form.matrix.shape and np.array_equal(self.form.run, form.run)
        return is_alike and bool(np.isfinite(self.z.sum() + self.y.sum()))

    def detour(self) -> "Iteration":
        """A copy that may step, but not retune, and leave this one where it is."""
        other, self._weight = copy(self), None  # They share the factor, so this one must make it again.
        return other

    @property
    def y(self) -> Array:
        """A subgradient of the functions, from the last step."""
        if self._y is None:
            self._y = self._rho.value * (self._reflected - self._u)
            self._prox.write_multipliers(self._y)
        return self._y

    def restart(self) -> None:
        """At the state for which the last step's split variables and duals would be a fixed point."""
        metric = rho = self._rho.value
        if len(self.form.fixed):
            metric = rho.copy()
            metric[self.form.fixed] = 0
        self.chunk.reset(self._u - self.y / rho, metric)

    def retune(self) -> bool:
        """Fit `rho` to what has happened since the last call. If it changes, a `restart` must follow."""
        has_changed = self._weight is not None and self._rho.follow(self._weight, self.z, self._u, self.y)
        self._weight = None if has_changed else self._weight
        return has_changed

    def step(self, weight: Array, rhs: Array, tolerance: float = 0.0, measures: bool = False) -> Sums:
        """`tolerance` is the relative error that its linear solve may have."""
        form, system, rho, chunk = self.form, self._system, self._rho.value, self.chunk
        if weight is not self._weight:
            self._weight = None
            system.factor(weight, rho)
            self._weight, self._diagonal, self._constant = weight, form.diagonal + weight, None
        if system.error <= tolerance:
            load = system.backward(rho * chunk.v)
            load += rhs
            load -= self._constant_load()
            z = system.solve(load)
        else:  # Solving for the change keeps the factor's errors out of the answer.
            load = system.backward(rho * (chunk.v - self._rows))
            load += rhs
            load -= form.slope
            load -= system.hessian_times(self.z, self._diagonal)
            z = self.z + system.solve(load)
        rows = system.forward(z)
        reflected = chunk.reflect(rows)
        u = self._prox(reflected, rho)
        self.z, self._rows, self._reflected, self._u, self._y = z, rows, reflected, u, None
        return chunk.record(u - rows, measures)

    def _constant_load(self) -> Array:
        form = self.form
        if self._constant is None or self._constant[0] is not form.slope:
            self._constant = form.slope, form.slope + self._system.backward(self._rho.value * form.offset)
        return self._constant[1]

    def value(self) -> float:
        """The Lagrangian: the duals weigh the primal residual."""
        own = self.form.own
        return self.form.value(self.z, self._u) + float(self.y[own] @ (self._rows - self._u)[own])

    def value_error(self, answer: Array, subgradient: Array) -> float:
        """A relative bound. Rows that nearly hold can still be worth much of the value."""
        if not answer.any():
            return 0.0
        value, slack = self.value(), float(np.abs(self.y) @ np.abs(self._rows - self._u))
        bound = max(abs(self.form.model.value(answer) - value), slack)
        return bound / (abs(value) + abs(float(subgradient @ answer)) / 2 + 1e-300)

    def errors(self, weight: Array, rhs: Array, may_slide: bool) -> Array:
        """For each node, how far the last step is from optimal, relative to its own lengths and gradients.

        With `may_slide`, a row that still moves counts only by its dual residual, if that is less.
        """
        form, rho, z = self.form, self._rho, self.z
        model, root = form.model, np.sqrt(rho.stiffness)
        of_rows = self._system.backward(self.y)
        of_quadratic = self._system.hessian_times(z, form.diagonal + weight)
        terms = np.abs(of_rows) + np.abs(of_quadratic) + np.abs(rhs) + np.abs(form.slope)
        scale, length = (model.largest(model.column_owner, each) for each in (terms / root, z * root))
        scale, length = (
            scale + _VANISHED * scale.mean() + _OF_PROXIMAL * length * rho.level + 1e-300,
            length + _VANISHED * scale / rho.level + 1e-300,
        )
        dual_residual = (
            model.largest(model.column_owner, (of_rows + of_quadratic + form.slope - rhs) / root) / scale
        )
        reach = length[form.owner] / np.sqrt(rho.unit) + np.abs(form.offset)
        if may_slide:
            reach = np.maximum(reach, scale[form.owner] * np.sqrt(rho.unit) / rho.value)
        self._lengths = length[model.column_owner] / root
        errors = np.maximum(dual_residual, model.largest(form.owner, (self._rows - self._u) / reach))
        return np.where(np.isnan(errors), np.inf, errors * self._strain(weight, rhs))

    def _strain(self, weight: Array, rhs: Array) -> float:
        """Where the coupling's scale or weight dwarfs the blocks' costs, an error counts against those."""
        model, z = self.form.model, self.z
        linear, held = model.linear * z, weight * z
        cost = np.abs(linear).sum() + abs(self.form.value(z, self._u) - linear.sum())
        work = max(float(np.abs(rhs - held) @ np.abs(z)) / _USUAL_STRAIN, float(held @ z) / _USUAL_STIFFNESS)
        return max(work / cost, 1) if cost else 1

    def answer(self, errors: Array) -> Array:
        """`z`, moved within its errors to the zeros, bounds and domains that the functions have found."""
        form, z, (rows, columns, gains) = self.form, self.z.copy(), self._system.single
        exact = (self._u[rows] - form.offset[rows]) / gains
        allowed = _NEAR * errors[form.owner[rows]] * self._lengths[columns]
        # A row with a dual of zero says nothing. Of two others, the later one counts.
        counts = (np.abs(exact - z[columns]) <= allowed) & (self.y[rows] != 0)
        z[columns[counts]] = exact[counts]
        owner = form.model.column_owner
        z *= (form.model.largest(owner, z / self._lengths) > np.clip(_NEAR * errors, _ROUNDING, _VANISHED))[
            owner
        ]
        return z.clip(form.folded.lower, form.folded.upper)
