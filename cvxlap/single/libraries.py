"""Which library suits a cone program, and the settings that it gets."""

from typing import Any

from cvxlap.functions.semidefinite_cone import SemidefiniteCone
from cvxlap.kernels.conic.program import ConeProgram

# In flops an entry of the factor. Above the first, the simplex method beats an interior-point method. Above
# the second SCS does, which seldom factors, if the data is dense and so at least half of the factor.
_SIMPLEX_ABOVE, _SCS_ABOVE = 75, 300
# Clarabel's factor grows as the sixth power of a matrix's side, and a step of SCS as the third.
_WIDEST_MATRIX = 20
_TOLERANCE = 1e-3  # In multiples of eps_rel.
_FINEST = 1e-13


def in_turn(program: ConeProgram) -> list[str]:
    """The likely fastest comes first."""
    work = program.work
    interior = ["CLARABEL"] if program.cones else ["PIQP", "CLARABEL"]
    if work.clarabel_seconds < work.piqp_seconds:
        interior.sort()
    if not (program.cones or program.P.nnz):
        by_simplex = work.flops > _SIMPLEX_ABOVE * work.fill and not work.is_dense
        return ["HIGHS", *interior] if by_simplex else [interior[0], "HIGHS", interior[1]]
    is_wide = any(
        cone.kind == SemidefiniteCone.kind and cone.order > _WIDEST_MATRIX for cone in program.cones
    )
    has_dense_data = work.flops > _SCS_ABOVE * work.fill and work.fill < 2 * work.nonzeros
    if is_wide or (has_dense_data and interior[0] == "CLARABEL"):
        return ["SCS", *interior]
    return [*interior, "SCS"] if program.cones else interior


def seconds(program: ConeProgram) -> float:
    """A rough guess, for an interior-point method."""
    work = program.work
    return work.clarabel_seconds if program.cones else min(work.piqp_seconds, work.clarabel_seconds)


def settings(
    name: str | None, program: ConeProgram, relative: float, is_retry: bool
) -> tuple[float, dict[str, Any]]:
    """A tolerance, and the library's own options."""
    usual = max(_TOLERANCE * relative, _FINEST)
    tolerance = max(usual / (100 if is_retry or program.is_small else 1), _FINEST)
    options: dict[str, Any] = {}
    if name == "CLARABEL":
        options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_infeas_abs", "tol_infeas_rel"), _FINEST)
        options |= {"relative_gap": tolerance, "tol_feas": tolerance, "max_step_fraction": 0.99}
        options["iterative_refinement_enable"] = is_retry or program.is_small  # It takes a third of the time.
    elif name == "PIQP":
        options = {"eps_abs": tolerance, "eps_rel": tolerance / 10, "max_iter": 120}
        options |= {"eps_duality_gap_abs": tolerance / 100, "eps_duality_gap_rel": tolerance / 10}
    elif name == "SCS":
        options = {"eps_abs": usual / 10, "eps_rel": usual, "eps_infeas": 1e-10, "max_iters": 100_000}
    elif name == "OSQP":
        options = {"eps_abs": usual / 10, "eps_rel": usual / 10, "max_iter": 100_000}
    return tolerance, options
