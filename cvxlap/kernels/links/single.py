"""One interior-point solve of a whole model, in the units of a point that is near its solution."""

import time
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, norm
from cvxlap.functions.piecewise import is_kinked
from cvxlap.kernels.composite.equilibration import equilibrate
from cvxlap.kernels.composite.model import Composite
from cvxlap.kernels.conic.program import Answer, ConeProgram, list_cones, to_cones
from cvxlap.kernels.conic.solvers import Clarabel

# For each try: whether it is in the point's units, and the size that it gives the objective.
_TRIES = ((True, 1e2), (True, 1e4), (False, 1e2), (True, 1.0))
# In multiples of eps_rel. An interior point can be as far off as the root of its gap, so a small model gets
# its tries to reach the second.
_ACCURATE, _SHARP = 1e-2, 1e-5
_SMALL = 20_000  # In nonzeros.
_LEAST_CLAIMS = 2  # So many tries must show that there is no solution.
_FAR = 1e3  # In multiples of the point's own size, how far that must hold.
_VANISHED = 1e-9  # An objective of zero is measured against this share of that at the point.
_LOST = 1e-3  # An answer with a larger error is no better a guide than the point.


class Single(NamedTuple):
    status: str
    """"optimal", "infeasible", "unbounded" or "failed"."""
    z: Array = np.zeros(0)
    y: Array = np.zeros(0)


def solve_near(
    model: Composite, z: Array, sizes: Array, magnitude: float, relative: float, seconds: float
) -> Single:
    """`sizes` are those of the coupled columns, and `magnitude` is that of the objective."""
    cones, to_duals = to_cones(model)
    padding, ends = (0, len(cones.linear) - len(z)), time.perf_counter() + seconds
    centre, sizes, size = np.pad(z, padding), np.pad(sizes, padding), magnitude or 1.0
    enough = relative * (_SHARP if cones.matrix.nnz <= _SMALL else _ACCURATE)
    natural = equilibrate(cones, sizes)
    best, least, claims = Single("failed"), np.inf, []
    for is_scaled, target in _TRIES:
        scaled, column_scale, row_scale = natural if is_scaled else equilibrate(cones)
        lengths = np.maximum(np.abs(centre), natural[1]) / column_scale
        program, slope = _about(scaled, centre / column_scale, target / size)
        options = {"time_limit": ends - time.perf_counter(), "max_step_fraction": 0.9}
        if options["time_limit"] <= 0:
            break
        answer = Clarabel(program, options).solve(slope, 0, None)
        if answer.status == "unbounded" and _falls(model, z, (column_scale * answer.z)[: len(z)], size):
            claims.append(answer.status)
        if answer.status == "infeasible" and _separates(program, answer.y, lengths):
            claims.append(answer.status)
        if answer.status != "solved":
            continue
        point = centre + column_scale * answer.z
        found = max(abs(model.value(point[: len(z)])), _VANISHED * magnitude) or 1.0
        lengths = np.maximum(np.abs(point), natural[1]) / column_scale
        error = _error(program, slope, answer, lengths, found * target / size)
        if error < least:
            duals = to_duals @ (answer.y * row_scale * size / target)
            best, least = Single("optimal", point[: len(z)], duals), error
        if least <= enough:
            break
        if error == least < _LOST:
            centre = point
        size = found if error == least else size
    if least <= _ACCURATE * relative:
        return best
    verdict = next(
        (each for each in ("infeasible", "unbounded") if claims.count(each) >= _LEAST_CLAIMS), "failed"
    )
    return Single(verdict if not least < _LOST else "failed")


def _about(cones: Composite, centre: Array, factor: float) -> tuple[ConeProgram, Array]:
    """The program in the step from the centre, and its linear cost."""
    kinked = is_kinked(cones.rows)
    inequalities = int(np.sum(kinked & np.isfinite(cones.rows["lower"])))
    program = ConeProgram(
        P=sp.csc_array(factor * cones.quadratic),
        A=sp.csc_array(cones.matrix),
        b=-(cones.matrix @ centre + cones.rows["offset"]),
        equalities=int(kinked.sum()) - inequalities,
        inequalities=inequalities,
        cones=list_cones(cones.rows),
        integrality=cones.integrality,
    )
    return program, factor * (cones.linear + cones.quadratic @ centre)


def _falls(model: Composite, z: Array, way: Array, size: float) -> bool:
    """Whether the objective keeps on falling this way. Solvers claim so of a badly scaled model too."""
    way = way * _FAR * (norm(z) or 1) / (norm(way) or 1)
    with np.errstate(all="ignore"):
        start, near, far = (model.value(z + share * way) for share in (0, 1, _FAR))
    return bool(far - start < _FAR / 2 * (near - start) < 0 and far < start - size)


def _separates(program: ConeProgram, y: Array, lengths: Array) -> bool:
    return bool(_FAR * np.abs(y @ program.A) @ lengths < -(y @ program.b))


def _error(program: ConeProgram, slope: Array, answer: Answer, lengths: Array, size: float) -> float:
    """The larger of a bound on the gap, beside the objective's size, and the rows' relative violation."""
    _, z, y, slack = answer
    with np.errstate(all="ignore"):
        primal = np.abs(program.A @ z + slack - program.b)
        dual = np.abs(program.P @ z + slope + y @ program.A)
        gap = abs(y @ slack) + np.abs(y) @ primal + dual @ lengths
        reach = abs(program.A) @ lengths + np.abs(slack)
        error = np.max(np.append(primal / (reach + _VANISHED), gap / size))
    return float(error) if np.isfinite(error) else np.inf
