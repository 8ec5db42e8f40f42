"""Douglas-Rachford splitting between a block's quadratic part and its functions.

The *state* is where the next linear solve draws the rows to, scaled by the root of `rho`. In those units a
step never lengthens the next, which is what Anderson acceleration needs.
"""

from copy import copy

import numpy as np

from cvxlap.arrays import Array
from cvxlap.kernels.splitting.penalties import Penalties
from cvxlap.kernels.splitting.system import System
from cvxlap.model.split_form import Form

# A node's solution that vanishes is measured against this share of its forces, and those against the others'.
_VANISHED = 1e-4
# If all forces vanish, this share of rho's is left. Any more would hide the costs under a stiff coupling.
_UNFORCED = 1e-10
# A column takes a function's exact value for it if that is within this many times its error.
_NEAR = 100
_ROUNDING = 1e-11  # What may be left of a solution of zero, beside the length that its forces give.
# The work of the coupling's force and of its weight over the solution's length, beside the blocks' costs.
_USUAL_STRAIN, _USUAL_STIFFNESS = 10, 1e6


class Iteration:
    def __init__(self, form: Form, weight: Array, rhs: Array, previous: "Iteration | None" = None) -> None:
        """`previous` ran the same blocks on older data."""
        self.form, self._system, self._penalties = form, System(form), Penalties(form, weight)
        self._weight: Array | None = None
        self._marker: tuple[Array, Array] | None = None
        self.z: Array
        self._y: Array | None
        if previous is not None and previous._fits(form):
            self.z, self._y = previous.z, previous.y
            self._penalties.borrow(previous._penalties)
        else:
            self.z = np.divide(rhs, weight, out=np.zeros(len(rhs)), where=weight > 0)
            self._y = np.zeros(len(form.offset))
        self._image = self._u = self._v = self._system.forward(self.z) + form.offset
        self._take_rho()

    def _fits(self, form: Form) -> bool:
        is_alike = self.form.matrix.shape == form.matrix.shape and np.array_equal(self.form.run, form.run)
        return is_alike and bool(np.isfinite(self.z.sum() + self.y.sum()))

    def detour(self) -> "Iteration":
        """A copy that may step, but not retune, and leave this one where it is."""
        other, self._weight = copy(self), None  # They share the factor, so this one must make it again.
        return other

    def _take_rho(self) -> None:
        self._rho, self._weight = self._penalties.rho, None
        self._root, self._firmness = np.sqrt(self._rho), self._rho.copy()
        self._inverse_root = 1 / self._root
        self._firmness[self.form.fixed], self._root[self.form.fixed] = np.inf, 0

    @property
    def y(self) -> Array:
        """A subgradient of the functions, from the last step."""
        if self._y is None:
            self._y = self.form.duals(self._v, self._u, self._rho)
        return self._y

    def state(self) -> Array:
        """The one that the last step's arguments and duals would be a fixed point for."""
        return self._root * (self._u - self.y / self._rho)

    def retune(self) -> bool:
        """Fit `rho` to what has happened since the last call. If it changes, older states mean nothing."""
        u, y = self._u, self.y
        marker, self._marker = self._marker, (u, y)
        if (
            marker is None
            or self._weight is None
            or not len(u)
            or not self._penalties.follow(self._weight, self.z, u, y, u - marker[0], y - marker[1])
        ):
            return False
        self._take_rho()
        return True

    def step(self, state: Array, weight: Array, rhs: Array) -> Array:
        """Gives the way from this state to the next."""
        form, system = self.form, self._system
        if weight is not self._weight:
            self._weight = None
            system.factor(weight, self._rho)
            self._weight, self._diagonal = weight, form.diagonal + weight
        gap = state * self._inverse_root
        gap -= self._image
        # Solving for the change keeps the factor's errors out of the answer.
        unmet = system.backward(self._rho * gap, self.z)
        unmet += rhs
        unmet -= form.slope
        unmet -= self._diagonal * self.z
        z = self.z + system.solve(unmet)
        image = system.forward(z)
        image += form.offset
        v = image - self._image
        v -= gap
        v += image
        v[form.fixed] = form.offset[form.fixed]
        u = form.prox(v, self._firmness)
        self.z, self._image, self._v, self._u, self._y = z, image, v, u, None
        way = u - image
        way *= self._root
        return way

    def value(self) -> float:
        """The duals price what is left between the rows and their functions' arguments."""
        own = self.form.own
        return self.form.value(self.z, self._u) + float(self.y[own] @ (self._image - self._u)[own])

    def doubt(self, answer: Array, force: Array) -> float:
        """How far off the value may be, relatively. Rows that nearly hold can still be worth much of it."""
        if not answer.any():
            return 0.0
        value, slack = self.value(), float(np.abs(self.y) @ np.abs(self._image - self._u))
        doubt = max(abs(self.form.model.value(answer) - value), slack)
        return doubt / (abs(value) + abs(float(force @ answer)) / 2 + 1e-300)

    def errors(self, weight: Array, rhs: Array, may_slide: bool) -> Array:
        """For each node, how far the last step is from optimal, relative to its own lengths and forces.

        With `may_slide`, a row that still moves counts only for the force that moves it, if that is less.
        """
        form, penalties, z = self.form, self._penalties, self.z
        model, root = form.model, np.sqrt(penalties.stiffness)
        pushed = self._system.backward(self.y)
        bent = (form.diagonal + weight) * z - self._system.backward(np.zeros(len(self.y)), z)
        terms = np.abs(pushed) + np.abs(bent) + np.abs(rhs) + np.abs(form.slope)
        force, length = (model.largest(model.column_owner, each) for each in (terms / root, z * root))
        force, length = (
            force + _VANISHED * force.mean() + _UNFORCED * length * penalties.level + 1e-300,
            length + _VANISHED * force / penalties.level + 1e-300,
        )
        unmet = model.largest(model.column_owner, (pushed + bent + form.slope - rhs) / root) / force
        reach = length[form.owner] / np.sqrt(penalties.unit) + np.abs(form.offset)
        if may_slide:
            reach = np.maximum(reach, force[form.owner] * np.sqrt(penalties.unit) / self._rho)
        self._lengths = length[model.column_owner] / root
        errors = np.maximum(unmet, model.largest(form.owner, (self._image - self._u) / reach))
        return np.where(np.isnan(errors), np.inf, errors * self._strain(weight, rhs))

    def _strain(self, weight: Array, rhs: Array) -> float:
        """Where the coupling's force or weight dwarfs the blocks' costs, an error counts against those."""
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
        # A row that its function does not push says nothing. Of two that do, the later one counts.
        counts = (np.abs(exact - z[columns]) <= allowed) & (self.y[rows] != 0)
        z[columns[counts]] = exact[counts]
        owner = form.model.column_owner
        z *= (form.model.largest(owner, z / self._lengths) > np.clip(_NEAR * errors, _ROUNDING, _VANISHED))[
            owner
        ]
        return z.clip(form.folded.lower, form.folded.upper)
