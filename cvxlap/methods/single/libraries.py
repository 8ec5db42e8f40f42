"""Which library suits a cone program, and the settings that it gets."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxlap.functions.second_order_cone import SecondOrderCone
from cvxlap.functions.semidefinite_cone import SemidefiniteCone
from cvxlap.kernels.base import SolverChoice
from cvxlap.kernels.conic.program import ConeProgram

# In flops an entry of the factor: where the simplex method is worth a try, and where a method that seldom
# factors beats one that does so in every step.
_SIMPLEX_ABOVE, _ITERATIVE_ABOVE = 75, 270
_PIVOT = 2e-9  # Seconds a nonzero, on a network or on dense data. Elsewhere a pivot can take ten times that.
_OF_A_NETWORK, _ARC = 0.75, 3  # The share of its entries that are 1 or -1, and its most entries a column.
# Clarabel's factor grows as the sixth power of a matrix's side, and a step of SCS as the third.
_WIDEST_MATRIX = 20
# The estimate of fill errs on the high side, which favours Clarabel over PIQP. So Clarabel must win by the
# first factor, and by the second where the fill is over so many times the data, as on a mesh.
_MARGIN, _MARGIN_ON_A_MESH, _MESH = 2, 4, 10
_SHORT_CONE = 4  # Clarabel factors a longer second-order cone as sparse.
_IN_RESERVE = 2500  # Iterations of SCS. Where an interior-point method has failed, more seldom help.
_TOLERANCE = 1e-3  # In multiples of eps_rel.
_FINEST = 1e-13  # A smaller tolerance is lost in rounding.


def in_turn(program: ConeProgram) -> list[SolverChoice]:
    """The likely fastest comes first."""
    work, clarabel = program.work, SolverChoice("CLARABEL")
    interior = [clarabel] if program.cones else [SolverChoice("PIQP"), clarabel]
    margin = _MARGIN_ON_A_MESH if work.fill > _MESH * work.nonzeros else _MARGIN
    if margin * work.clarabel_seconds < work.piqp_seconds:
        interior.reverse()
    has_dense_data, fills_in = work.fill < 2 * work.nonzeros, work.flops > _ITERATIVE_ABOVE * work.fill
    if not (program.cones or program.P.nnz):
        usual = [interior[0], SolverChoice("HIGHS"), interior[1]]
        if work.is_dense or work.flops <= _SIMPLEX_ABOVE * work.fill:
            return usual
        if has_dense_data or _is_network(program):
            # Nothing foretells how many pivots it needs, so it may spend what the next library would.
            pivots = int(seconds(program) / (_PIVOT * work.nonzeros))
            return [SolverChoice("HIGHS", {"simplex_iteration_limit": pivots}), *usual]
        return [SolverChoice("HIGHS", {"solver": "ipx"}), *usual] if fills_in else usual
    is_wide = any(
        cone.kind == SemidefiniteCone.kind and cone.order > _WIDEST_MATRIX for cone in program.cones
    )
    if is_wide or (has_dense_data and fills_in and interior[0] is clarabel):
        return [SolverChoice("SCS"), *interior]
    return [*interior, SolverChoice("SCS", {"max_iters": _IN_RESERVE})] if program.cones else interior


def _is_network(program: ConeProgram) -> bool:
    rows = sp.csr_array(program.A)
    entries = np.abs(rows[np.diff(rows.indptr) > 1].data)
    return len(entries) <= _ARC * rows.shape[1] and np.mean(entries == 1) >= _OF_A_NETWORK


def seconds(program: ConeProgram) -> float:
    """A rough guess, for an interior-point method."""
    work = program.work
    return work.clarabel_seconds if program.cones else min(work.piqp_seconds, work.clarabel_seconds)


def settings(
    name: str | None, program: ConeProgram, relative: float, is_retry: bool
) -> tuple[float, dict[str, Any]]:
    """A tolerance, and the library's own options."""
    usual = max(_TOLERANCE * relative, _FINEST)
    tolerance = max(usual / (100 if is_retry else 10 if program.is_small else 1), _FINEST)
    options: dict[str, Any] = {}
    if name == "CLARABEL":
        options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_infeas_abs", "tol_infeas_rel"), _FINEST)
        options |= {"relative_gap": tolerance, "tol_feas": tolerance, "max_step_fraction": 0.99}
        # Refinement takes a third of its time. Without it, it stalls on the cones that it factors as sparse.
        is_long = (cone.kind == SecondOrderCone.kind and cone.size > _SHORT_CONE for cone in program.cones)
        options["iterative_refinement_enable"] = is_retry or program.is_small or any(is_long)
    elif name == "PIQP":
        options = {"eps_abs": tolerance / 100, "eps_rel": tolerance / 10, "max_iter": 120}
        options |= {"eps_duality_gap_abs": tolerance / 100, "eps_duality_gap_rel": tolerance / 10}
        # At its default, rounding in a large factor can stall it one step short of the end.
        options["reg_lower_limit"] = tolerance / 10
    elif name == "SCS":
        options = {"eps_abs": usual / 10, "eps_rel": usual, "eps_infeas": 1e-10, "max_iters": 100_000}
    elif name == "OSQP":
        options = {"eps_abs": usual / 10, "eps_rel": usual / 10, "max_iter": 100_000}
    return tolerance, options
