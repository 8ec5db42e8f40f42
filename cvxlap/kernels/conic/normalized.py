"""A cone program in the step from a nearby point, scaled so that lengths and gradients are about one.

Measured from zero, a high level or a heavy proximal weight would set those scales, and a solver's tolerance
would hide the block's own cost.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array
from cvxlap.functions.base import is_cone
from cvxlap.functions.piecewise import is_kinked
from cvxlap.kernels.conic.attempts import PROVEN, Attempts
from cvxlap.kernels.conic.program import Answer, cone_program
from cvxlap.kernels.conic.residents import UnsolvedError
from cvxlap.model.composite import Composite
from cvxlap.model.equilibration import equilibrate, scale, typical_length

_DRIFT = 30
_REFINEMENTS = 4
_UNLIKE_OCTAVES = 8
_CLOSEST_LOOK = 1e-4  # At the tip of a cone nothing has a size, so a length stops at this share of another.
_FAINTEST_COST = 1e-12  # Beside the proximal term. A fainter one is lost in that term's rounding.
_VANISHED = 1e-5  # Of the shortest length. An interior point stops about this far from a smooth tip.
_NO_COST = 1e-11  # In lengths. No solver resolves less.
_IDLE = 1e-6  # A scaled dual below this is a solver's noise.
_IN_SIGHT = 1e3  # In lengths. Solvers find an answer this far from the centre, though less accurately.
_FARTHEST_LIMIT = 1e4  # In lengths. A slack limit farther off would set the scale of a solver's own tests.


class Solution(NamedTuple):
    z: Array
    y: Array
    error: float
    """Relative to the coupled columns."""
    length: Array
    """The scale at which each node was solved."""
    spread: Array
    """The size of what each node's cones hold, as a share of its coupled columns'. A level makes it small."""


class _Look(NamedTuple):
    """One solve. All but its solution are in the equilibrated model's units."""

    solution: Solution
    z: Array
    error: float
    length: Array
    """The scale that would suit this answer."""
    strayed: bool
    """The answer is far from the centre."""


class NormalizedCones:
    def __init__(self, cones: Composite, linear: Array, curvature: Array, attempts: Attempts) -> None:
        """`linear` is added to the program's own cost. `curvature` is a guess for the coupled columns."""
        self._cones, self._given_linear, self.guess, self._attempts = cones, linear, curvature, attempts
        self._integer = bool(cones.integrality.any())
        self._is_inequality = is_kinked(cones.rows) & np.isfinite(cones.rows["lower"])
        self._is_argument = is_cone(cones.rows) | (abs(cones.matrix) @ ~cones.coupled > 0)
        self._is_argument &= abs(cones.matrix) @ cones.coupled > 0
        self._shortest = np.full(len(cones.nodes), np.inf)
        """The least length, since an answer of zero has none of its own."""
        self._set_units(np.ones(len(cones.linear)))

    def _set_units(self, units: Array) -> None:
        self._model, self._column_scale, self._row_scale = equilibrate(self._cones, units)
        self._units, self._curvature = units, self._model.quadratic.diagonal()
        self._typical, self._links = typical_length(self._model), abs(self._model.matrix).T
        self._forget()
        self.update_linear(self._given_linear)

    def _forget(self) -> None:
        self._length = self._gradient_scale = self._weight = np.zeros(0)
        self._centre = np.zeros(len(self._units))
        self._last: Answer | None = None

    def _wanted_units(self, weight: Array) -> Array:
        """One tolerance suits coupled columns of very unlike curvature only in units that even it out."""
        model, known = self._cones, self.guess > 0
        logs = np.log2(self.guess + weight, out=np.zeros(len(weight)), where=known)
        means = model.count(model.column_owner, logs) / np.maximum(model.count(model.column_owner, known), 1)
        excess = (logs - means[model.column_owner]) * known
        unlike = model.largest(model.column_owner, excess) > _UNLIKE_OCTAVES
        return np.exp2(-np.round(excess / 2) * unlike[model.column_owner])

    def update_linear(self, linear: Array) -> None:
        self._given_linear, self._linear = linear, self._model.linear + linear * self._column_scale

    def resume(self, other: "NormalizedCones") -> None:
        if other._last is not None:
            self._last, self._length, self._gradient_scale = other._last, other._length, other._gradient_scale
            self._centre = other._centre * other._column_scale / self._column_scale
            self._shortest = other._shortest

    def solve(self, weight: Array, rhs: Array, tolerance: float) -> Solution:
        if self.guess.any() and not np.array_equal(units := self._wanted_units(weight), self._units):
            self._set_units(units)
        weight, rhs = weight * self._column_scale**2, rhs * self._column_scale
        if not np.array_equal(weight, self._weight):
            first = self._first_length(weight, rhs)
        try:
            found = self._find(weight, rhs, self._length if len(self._length) else first, tolerance)
        except UnsolvedError:
            self._forget()
            raise
        return found.solution if self._integer else self._refine(found, weight, rhs, tolerance)

    def _find(self, weight: Array, rhs: Array, length: Array, tolerance: float) -> _Look:
        """An answer at the scale that is known, or else at a longer one."""
        model, owner = self._model, self._model.column_owner
        if self._centre.any():
            with suppress(UnsolvedError):
                return self._look(self._centre, weight, rhs, length, tolerance)
            self._forget()
            length = self._first_length(weight, rhs)
        try:
            return self._look(self._centre, weight, rhs, length, tolerance)
        except UnsolvedError:
            if self._integer or not weight.any():
                raise
            # A weak proximal term can put the answer so far off that solvers lose it.
            reach = model.largest(owner, np.abs(self._linear) + np.abs(rhs)) / model.largest(owner, weight)
            for share in (0.5, 0.75, 1) if np.any(reach > _IN_SIGHT * length) else ():
                longer = length * np.maximum(reach / length, 1) ** share
                with suppress(UnsolvedError):
                    found = self._look(self._centre, weight, rhs, longer, tolerance)
                    if np.any(model.largest(owner, found.z * model.coupled) > length):
                        return found
                    break  # The answer is not far off after all, and the longer scale only hides its faults.
            raise

    def _refine(self, found: _Look, weight: Array, rhs: Array, tolerance: float) -> Solution:
        """Solve again from the answer and at its own scale, for as long as that promises a better one."""
        for turn in range(_REFINEMENTS):
            coarseness = np.max(self._gradient_scale / self._gradient(found.z, weight, rhs, found.length)[1])
            blurred = coarseness > _DRIFT and coarseness * found.error > tolerance
            rough = turn == 0 and found.error > max(tolerance, PROVEN)
            if not (blurred or rough or found.strayed or _drifted(found.length, self._length)):
                break
            try:
                found = self._look(found.z, weight, rhs, found.length, tolerance)
            except UnsolvedError:
                self._forget()
                break
        return found.solution

    def _look(self, centre: Array, weight: Array, rhs: Array, length: Array, tolerance: float) -> _Look:
        model, owner = self._model, self._model.column_owner
        gradient, gradient_scale = self._gradient(centre, weight, rhs, length)
        self._normalize(weight, centre, length, gradient_scale)
        answer, error = self._attempts.solve(gradient / self._gradient_scale[owner], tolerance, self._last)
        self._last, z = answer, centre + answer.z * self._length[owner]
        hemmed_in = bool(np.any(answer.slack[self._drawn_in] < _FARTHEST_LIMIT / 2))
        strayed = hemmed_in or np.abs(answer.z * model.coupled).max() > _IN_SIGHT
        coupled = model.largest(owner, z * model.coupled)
        spread = self._spread(z, coupled)
        # A private column that nothing presses on is arbitrary.
        pressed = (self._linear != 0) | (self._curvature > 0) | (self._links @ np.abs(answer.y) > _IDLE)
        # At the tip of a cone only noise is left, and it must not pass for an answer or a cost.
        vanished = np.abs(z) <= _VANISHED * self._shortest[owner]
        tip = model.count(owner, model.coupled & ~vanished) == 0
        costless = ~model.coupled & (self._linear > 0) & (np.abs(z) <= _NO_COST * self._length[owner])
        solution = Solution(
            z=z * ~(tip[owner] & vanished | costless) * self._column_scale,
            y=answer.y * self._gradient_scale[model.row_owner] * self._row_scale,
            error=1.0 if hemmed_in else error / max(np.max(coupled / self._length), 1e-30),
            length=self._length,
            spread=spread,
        )
        private = np.minimum(model.largest(owner, z * (pressed & ~model.coupled)), 10 * self._typical)
        length = np.maximum(np.maximum(spread * coupled, private), self._shortest)
        return _Look(solution, z, error, length, strayed)

    def _spread(self, z: Array, coupled: Array) -> Array:
        model = self._model
        arguments = (model.matrix @ (z * model.coupled) + model.rows["offset"])[self._is_argument]
        largest = model.largest(model.row_owner[self._is_argument], arguments)
        return np.where(largest > 0, largest / np.maximum(coupled, largest + 1e-300), 1).clip(
            min=_CLOSEST_LOOK
        )

    def _first_length(self, weight: Array, rhs: Array) -> Array:
        model = self._model
        largest_curvature = model.largest(model.column_owner, self._curvature + weight)
        steepest = model.largest(model.column_owner, np.abs(self._linear) + np.abs(rhs))
        unconstrained = steepest / np.where(largest_curvature > 0, largest_curvature, np.inf)
        length = np.where(self._typical > 0, self._typical, unconstrained)
        length[(length == 0) | self._integer] = 1
        least = np.minimum(length, np.where(unconstrained > 0, unconstrained, length))
        self._shortest = np.minimum(self._shortest, _CLOSEST_LOOK * least)
        return length

    def _gradient(self, z: Array, weight: Array, rhs: Array, length: Array) -> tuple[Array, Array]:
        """The cost's gradient at `z`, and each node's largest one within a length of there."""
        model, owner = self._model, self._model.column_owner
        own, proximal = self._linear + model.quadratic @ z, weight * z - rhs
        gradient_scale = model.largest(
            owner, np.maximum(np.abs(own) + np.abs(proximal), self._curvature * length[owner])
        )
        # The proximal weight counts in full from zero, which may be far from feasible. Near an answer it
        # must not drown the block's own cost.
        largest_curvature, cost = model.largest(owner, weight) * length, model.largest(owner, own) * z.any()
        largest_curvature = np.where(
            cost > 0,
            np.clip(_DRIFT * cost, _FAINTEST_COST * largest_curvature, largest_curvature),
            largest_curvature,
        )
        return own + proximal, np.maximum(gradient_scale, largest_curvature) + 1e-200

    def _normalize(self, weight: Array, centre: Array, length: Array, gradient_scale: Array) -> None:
        same = centre is self._centre and np.array_equal(weight, self._weight)
        if same and not _drifted(length, self._length) and not _drifted(gradient_scale, self._gradient_scale):
            return
        model, self._weight = self._model, np.zeros(0)
        b = -(model.matrix @ centre + model.rows["offset"]) / length[model.row_owner]
        # From a feasible centre, drawing a limit in changes nothing unless the answer comes near it.
        self._drawn_in = self._is_inequality & (b > _FARTHEST_LIMIT) & centre.any()
        b[self._drawn_in] = _FARTHEST_LIMIT
        if self._last is not None:
            _, z, y, slack = self._last
            z = (self._centre - centre + z * self._length[model.column_owner]) / length[model.column_owner]
            slack = slack * (self._length / length)[model.row_owner]
            slack[self._is_inequality] = np.maximum(b - model.matrix @ z, 0)[self._is_inequality]
            self._last = Answer(
                "solved", z, y * (self._gradient_scale / gradient_scale)[model.row_owner], slack
            )
        self._centre, self._length, self._gradient_scale = centre, length, gradient_scale
        quadratic = sp.csr_array(model.quadratic + sp.diags_array(weight))
        quadratic = scale(quadratic, (length / gradient_scale)[model.column_owner], np.ones(len(weight)))
        self._attempts.load(cone_program(model, quadratic, b))
        self._weight = weight


def _drifted(new: Array, old: Array) -> bool:
    return bool(np.any((new > _DRIFT * old) | (old > _DRIFT * new)))
