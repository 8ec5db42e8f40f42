"""Quadratic programs solved to rounding, by linear algebra that is refined in extended precision.

An interior-point solver stops at a small gap, which leaves entries on weak edges or in small units far off.
Its point only suggests which inequalities are active. With none, one linear system is the whole answer.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from benchmarks.accuracy.conic import Point, Program

ROUNDS, REFINEMENTS, EQUILIBRATIONS = 12, 30, 8
SHIFT = 1e-14
"""Lets a singular system be factored. Refinement removes its effect."""
RESIDUAL_TOLERANCE, FEASIBILITY_TOLERANCE, SIGN_TOLERANCE = 1e-15, 1e-13, 1e-18


def polish(program: Program, start: Point) -> tuple[Point, np.ndarray] | None:
    """A point that meets the optimality conditions, and its last correction. None if none is found."""
    inequality = np.arange(len(program.bounds)) >= program.cones.zero
    active = ~inequality | (start.dual > start.slack)
    matrix = program.matrix.tocsr()
    for _ in range(ROUNDS):
        system = sp.block_array([[program.quadratic, matrix[active].T], [matrix[active], None]], format="csr")
        right = np.r_[-program.linear, program.bounds[active]]
        solution, correction, solved = _refine(system, right, np.r_[start.primal, start.dual[active]])
        primal, dual = solution[: len(start.primal)], np.zeros(len(active))
        dual[active] = solution[len(primal) :]
        slack = program.bounds - matrix @ primal
        allowance = FEASIBILITY_TOLERANCE * (1 + abs(matrix) @ abs(primal))
        entering = ~active & (slack < -allowance)
        leaving = inequality & (dual < -SIGN_TOLERANCE * abs(dual).max())
        if not (entering.any() or leaving.any()):
            if not solved or np.any(abs(slack[active]) > allowance[active]):
                return None
            return Point(primal, dual, np.where(active, 0, slack.clip(0)), True), correction[: len(primal)]
        active = (active | entering) & ~leaving
    return None


def _refine(
    system: sp.csr_array, right: np.ndarray, start: np.ndarray
) -> tuple[np.ndarray, np.ndarray, bool]:
    """A solution near the start, its last correction, and whether the residual is down to rounding."""
    scales = _equilibrate(system)
    system = sp.diags_array(scales) @ system @ sp.diags_array(scales)
    right, solution = (scales * right).astype(np.longdouble), (start / scales).astype(np.longdouble)
    try:
        factors = splu(sp.csc_array(system + SHIFT * sp.eye_array(len(right))))
    except RuntimeError:  # Singular even so.
        return start, np.full(len(start), np.inf), False
    system, last = system.astype(np.longdouble), np.inf
    for _ in range(REFINEMENTS):
        correction = factors.solve((right - system @ solution).astype(float))
        solution += correction
        size = abs(correction).max()
        if not size < 0.9 * last:
            break
        last = size
    solved = abs(right - system @ solution).max() <= RESIDUAL_TOLERANCE * abs(start / scales).max()
    return (scales * solution).astype(float), scales * correction, bool(solved)


def _equilibrate(system: sp.csr_array) -> np.ndarray:
    """Ruiz's symmetric scaling, in powers of two so that it rounds nothing."""
    entries, scales = system.tocoo(), np.ones(system.shape[0])
    for _ in range(EQUILIBRATIONS):
        largest = np.zeros(len(scales))
        np.maximum.at(largest, entries.row, abs(entries.data) * scales[entries.row] * scales[entries.col])
        scales /= np.sqrt(np.where(largest > 0, largest, 1))
    return 2.0 ** np.rint(np.log2(scales))
