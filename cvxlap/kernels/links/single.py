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

# The size that each try gives the objective. None leaves the model as it is, in case the point is far off.
_TRIES = (1e2, None, 1e4, 1e2, 1.0)
_ACCURATE = 1e-2  # In multiples of eps_rel.
# An interior point can be far off where the objective hardly tells. So on a model with no more nonzeros than
# this, two tries must agree to within this many times eps_rel.
_SMALL, _AGREED = 20_000, 10
_STEP_FRACTION = 0.9  # Shorter steps than Clarabel's own keep its point central, and so nearer the solution.
_FAR = 1e3  # In multiples of the point's size, how far a claim that there is no solution must hold.
_VANISHED = 1e-9  # An objective of zero is measured against this share of that at the point.
_LOST = 1e-3  # An answer with a larger error is no better a guide than the point.


class Single(NamedTuple):
    status: str
    """One of a problem's, or "failed"."""
    z: Array = np.zeros(0)
    y: Array = np.zeros(0)


class _Try(NamedTuple):
    error: float
    value: float
    z: Array
    y: Array


def solve_near(
    model: Composite, z: Array, sizes: Array, magnitude: float, relative: float, seconds: float
) -> Single:
    """`sizes` are those of the coupled columns, and `magnitude` is that of the objective."""
    cones, to_duals = to_cones(model)
    padding, ends = (0, len(cones.linear) - len(z)), time.perf_counter() + seconds
    centre, sizes, size = np.pad(z, padding), np.pad(sizes, padding), magnitude or 1.0
    tries: list[_Try] = []
    verdict, accurate = "failed", _ACCURATE * relative
    for target in _TRIES:
        natural = equilibrate(cones, sizes)
        scaled, column_scale, row_scale = natural if target else (cones, np.ones(len(centre)), 1.0)
        origin, factor = (centre, target / size) if target else (0 * centre, 1.0)
        program, slope = _about(scaled, origin / column_scale, factor)
        options = {"time_limit": ends - time.perf_counter(), "max_step_fraction": _STEP_FRACTION}
        if options["time_limit"] <= 0:
            break
        answer = Clarabel(program, options).solve(slope, 0, None)
        if answer.status != "solved":
            verdict = answer.status if not target and _is_shown(answer, model, program, z) else verdict
            continue
        point = origin + column_scale * answer.z
        with np.errstate(all="ignore"):
            value = model.value(point[: len(z)])
        found, lengths = max(abs(value), _VANISHED * magnitude) or 1.0, np.maximum(np.abs(point), natural[1])
        error = _error(program, slope, answer, lengths / column_scale, found * factor)
        tries.append(_Try(error, value, point[: len(z)], to_duals @ (answer.y * row_scale / factor)))
        best = _best(tries, accurate)
        allowed = np.where(model.coupled, _AGREED * relative * sizes[: len(z)], np.inf)
        agreeing = sum(bool(np.all(np.abs(each.z - best.z) <= allowed)) for each in tries)
        if best.error <= accurate and (agreeing > 1 or cones.matrix.nnz > _SMALL):
            return Single("optimal", best.z, best.y)
        if best is tries[-1] and (error < _LOST or not target):
            centre, sizes, size = point, _sizes_at(point, sizes, cones.coupled), found
    if tries and (best := _best(tries, accurate)).error < _LOST:
        return Single("optimal_inaccurate", best.z, best.y)
    return Single(verdict)


def _best(tries: list[_Try], accurate: float) -> _Try:
    """Among the accurate, the model's own value decides, since stiff terms magnify a cone form's errors."""
    return min(tries, key=lambda each: (max(each.error, accurate), each.value))


def _sizes_at(point: Array, sizes: Array, is_coupled: Array) -> Array:
    """The same, unless they come from a point that has run away."""
    most = _FAR * np.abs(point[is_coupled]).max()
    return np.clip(sizes, np.abs(point), most) if 0 < most < np.inf else sizes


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


def _is_shown(answer: Answer, model: Composite, program: ConeProgram, z: Array) -> bool:
    """Solvers claim of a badly scaled model too that it has no solution."""
    if answer.status == "infeasible":
        lengths = np.pad(np.abs(z), (0, program.A.shape[1] - len(z))) + 1
        return bool(_FAR * np.abs(answer.y @ program.A) @ lengths < -(answer.y @ program.b))
    if answer.status != "unbounded":
        return False
    with np.errstate(all="ignore"):
        for start in (0 * z, z):  # Either may be outside a domain, or lost in rounding.
            way = answer.z[: len(z)] * _FAR * (norm(start) or 1) / (norm(answer.z[: len(z)]) or 1)
            here, near, far = (model.value(start + share * way) for share in (0, 1, _FAR))
            if far - here < _FAR / 2 * (near - here) < 0:
                return True
    return False


def _error(program: ConeProgram, slope: Array, answer: Answer, lengths: Array, size: float) -> float:
    """The larger of a bound on the gap, beside the objective's size, and the rows' relative violation."""
    _, z, y, slack = answer
    with np.errstate(all="ignore"):
        primal = np.abs(program.A @ z + slack - program.b)
        dual = np.abs(program.P @ z + slope + y @ program.A)
        gap = abs(y @ slack) + np.abs(y) @ primal + dual @ lengths
        reach = abs(program.A) @ lengths + np.abs(slack)
        for cone in program.cones:
            reach[cone.rows] = reach[cone.rows].max()
        error = np.max(np.append(primal / (reach + _VANISHED), gap / size))
    return float(error) if np.isfinite(error) else np.inf
