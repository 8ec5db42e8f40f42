"""Polishes an interior point of a quadratic program, by a few steps of an active-set method."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from cvxlap.arrays import Array, Sparse
from cvxlap.kernels.conic.program import Answer, ConeProgram
from cvxlap.termination.kkt import ROUNDING, absolute

# A good interior point shows all but a few of the active rows. Each step takes a factor.
_MOST_WRONG, _MOST_STEPS = 30, 8
_TOGETHER = 30  # Rows that block a step within this factor of the first one become active with it.
_SHIFT = 1e-13  # It lets a singular system be factored, and refinement takes it out again.
_FAINTEST = 1e-3  # Of the objective. A column with less curvature has the shift and the rounding of this.
_REFINEMENTS = 6


@np.errstate(all="ignore")
def polish(program: ConeProgram, q: Array, y: Array) -> Answer:
    """The KKT point near zero and `y`, to rounding. Rows, columns and the objective must be near one."""
    kkt = sp.block_array([[program.P, program.A.T], [program.A, None]], format="csr")
    width, terms, right = len(q), absolute(kkt), np.append(-q, program.b)
    units = np.append(program.P.diagonal() + _FAINTEST, -np.ones(len(y)))
    is_inequality = np.arange(len(right)) >= width + program.equalities
    x = np.append(np.zeros(width), y)
    is_active = ~is_inequality | (x > right)
    for _ in range(_MOST_STEPS):
        at, candidate = np.flatnonzero(is_active), x * is_active
        try:
            candidate[at] = _solved(kkt[at][:, at], _SHIFT * units[at], right[at], candidate[at])
        except RuntimeError:  # Rounding has cancelled the shift.
            break
        residual = right - kkt @ candidate
        rounding = ROUNDING * (terms @ np.abs(candidate) + np.abs(right) + np.abs(units))
        enters = ~is_active & (residual < -rounding)
        leaves = is_inequality & (candidate * (terms @ np.append(1 / rounding[:width], 0 * y)) < -1)
        if not (enters.any() or leaves.any()):
            is_exact = np.all(np.abs(residual[at]) <= rounding[at])
            return Answer("solved" if is_exact else "failed", candidate[:width], candidate[width:])
        if np.sum(enters | leaves) > _MOST_WRONG:
            break
        slack = (right - kkt @ x).clip(min=0)
        share = np.where(enters, slack / (slack - residual), np.inf)
        is_active = (is_active | (enters & (share <= _TOGETHER * share.min()))) & ~leaves
        x[:width] += min(share.min(), 1) * (candidate - x)[:width]
    return Answer("failed")


def _solved(matrix: Sparse, shift: Array, right: Array, x: Array) -> Array:
    factor = splu(sp.csc_array(matrix + sp.diags_array(shift)), relax=1, panel_size=1)  # For little fill.
    for _ in range(_REFINEMENTS):
        x = x + factor.solve(right - matrix @ x)
    return x
