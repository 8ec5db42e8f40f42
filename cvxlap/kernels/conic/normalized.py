"""A cone program that is kept scaled so that each node's lengths and forces are about one."""

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array
from cvxlap.kernels.composite.equilibration import equilibrate, scale, typical_length
from cvxlap.kernels.composite.model import Composite
from cvxlap.kernels.composite.rows import is_kinked
from cvxlap.kernels.conic.attempts import Attempts, UnsolvedError
from cvxlap.kernels.conic.program import Answer, ConeProgram, list_cones

_DRIFT = 30
_RESCALINGS = 4
_UNLIKE_OCTAVES = 8


class NormalizedCones:
    def __init__(self, cones: Composite, linear: Array, curvature: Array, attempts: Attempts) -> None:
        """`linear` is added to the program's own cost. `curvature` is a guess for the coupled columns."""
        self._cones, self._priced, self._guess, self._attempts = cones, linear, curvature, attempts
        self._integer = bool(cones.integrality.any())
        self._set_units(np.ones(len(cones.linear)))

    def _set_units(self, units: Array) -> None:
        self._model, self._column_scale, self._row_scale = equilibrate(self._cones, units)
        self._units, self._curvature = units, self._model.quadratic.diagonal()
        self._typical = typical_length(self._model)
        self.length = self._force = self._weight = self._shortest = np.zeros(0)
        self._last: Answer | None = None
        self.reprice(self._priced)

    def _wanted_units(self, weight: Array) -> Array:
        """One tolerance suits coupled columns of very unlike curvature only in units that even it out."""
        model, known = self._cones, self._guess > 0
        logs = np.log2(self._guess + weight, out=np.zeros(len(weight)), where=known)
        means = model.count(model.column_owner, logs) / np.maximum(model.count(model.column_owner, known), 1)
        excess = (logs - means[model.column_owner]) * known
        unlike = model.largest(model.column_owner, excess) > _UNLIKE_OCTAVES
        return np.exp2(-np.round(excess / 2) * unlike[model.column_owner])

    def reprice(self, linear: Array) -> None:
        self._priced, self._linear = linear, self._model.linear + linear * self._column_scale

    def resume(self, other: "NormalizedCones") -> None:
        if other._last is not None:
            self._last, self.length, self._force = other._last, other.length, other._force
            self._shortest = other._shortest

    def solve(self, weight: Array, pull: Array, tolerance: float) -> tuple[Array, Array, float]:
        """The columns, the rows' duals, and the error relative to the coupled columns."""
        owner = self._model.column_owner
        if self._guess.any() and not np.array_equal(units := self._wanted_units(weight), self._units):
            self._set_units(units)
        model, weight, pull = self._model, weight * self._column_scale**2, pull * self._column_scale
        firmest = model.largest(owner, self._curvature + weight)
        steepest = model.largest(owner, np.abs(self._linear) + np.abs(pull))
        length = self.length if len(self.length) else self._first_length(steepest, firmest)
        failure, failed_at = None, length
        for remaining in reversed(range(_RESCALINGS)):
            self._normalize(weight, length, np.maximum(steepest, firmest * length) + 1e-200)
            try:
                answer, error = self._attempts.solve(
                    (self._linear - pull) / self._force[owner], tolerance, self._last
                )
            except UnsolvedError as unsolved:
                # A weak proximal term can put the answer so far off that solvers lose it.
                if not remaining or self._integer or not weight.any():
                    raise
                reach = steepest / model.largest(owner, weight)
                if np.all(reach <= 1e3 * length):
                    raise
                if failure is None:
                    failure, failed_at = unsolved, length
                length = np.maximum(length, reach if remaining == 1 else np.sqrt(length * reach))
                continue
            self._last = answer
            coupled, whole = (model.largest(owner, z) for z in (answer.z * model.coupled, answer.z))
            if failure is not None and np.all(coupled * self.length <= failed_at):
                # The answer is not far off after all, and the longer scale only hides its faults.
                self.length, self._last, self._weight = failed_at, None, np.zeros(0)
                raise failure
            # Private columns are arbitrary while the proximal term drowns their cost, so they count less.
            private = np.minimum(whole * self.length, 10 * self._typical)
            length = np.maximum(np.maximum(coupled * self.length, private), self._shortest)
            if self._integer or not _drifted(length, self.length):
                break
        # Where every cone has its tip at zero, nothing gives so small an answer a scale.
        tip = (self._typical == 0) & (whole <= 1e-8)
        z = answer.z * np.where(tip, 0, self.length)[owner] * self._column_scale
        y = answer.y * self._force[model.row_owner] * self._row_scale
        return z, y, error / np.clip(coupled.max(), 1e-30, 1)

    def _first_length(self, steepest: Array, firmest: Array) -> Array:
        unconstrained = steepest / np.where(firmest > 0, firmest, np.inf)
        length = np.where(self._typical > 0, self._typical, unconstrained)
        length[(length == 0) | self._integer] = 1
        # An answer of zero has no scale of its own.
        self._shortest = 1e-4 * np.minimum(length, np.where(unconstrained > 0, unconstrained, length))
        return length

    def _normalize(self, weight: Array, length: Array, force: Array) -> None:
        same = np.array_equal(weight, self._weight)
        if same and not _drifted(length, self.length) and not _drifted(force, self._force):
            return
        model, self._weight = self._model, np.zeros(0)
        if self._last is not None:
            stretch, strain = self.length / length, (self._force / force)[model.row_owner]
            _, z, y, slack = self._last
            self._last = Answer(
                "solved", z * stretch[model.column_owner], y * strain, slack * stretch[model.row_owner]
            )
        self.length, self._force = length, force
        quadratic = sp.csr_array(model.quadratic + sp.diags_array(weight))
        linear = is_kinked(model.rows)
        equalities = int(np.sum(linear & np.isinf(model.rows["lower"])))
        program = ConeProgram(
            P=sp.csc_array(scale(quadratic, (length / force)[model.column_owner], np.ones(len(weight)))),
            A=sp.csc_array(model.matrix),
            b=-model.rows["offset"] / length[model.row_owner],
            equalities=equalities,
            inequalities=int(linear.sum()) - equalities,
            cones=list_cones(model.rows),
            integrality=model.integrality,
        )
        self._attempts.load(program)
        self._weight = weight


def _drifted(new: Array, old: Array) -> bool:
    return bool(np.any((new > _DRIFT * old) | (old > _DRIFT * new)))
