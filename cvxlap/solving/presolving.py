"""Runs a solve on the presolved model, and again on the model as it was read if that gives no solution."""

from collections.abc import Callable

import cvxpy as cp

from cvxlap.compiler.presolved import Presolved
from cvxlap.errors import BlockError, FarLimitError
from cvxlap.methods.single.solve import Found
from cvxlap.presolve.far_limits import FarLimits
from cvxlap.solving.result import Result
from cvxlap.solving.runlog import RunLog
from cvxlap.termination import gate


class BlocksNeededError(Exception):
    """A model whose blocks have not been looked for needs them. The single solve may have had its turn."""

    def __init__(self, found: Found | None) -> None:
        self.found = found


def through_presolve(
    presolved: Presolved | None,
    run: Callable[[Found | None], tuple[Result, str]],
    found: Found | None,
    log: RunLog,
) -> tuple[Result, str]:
    """So a certificate is one of the model as the user wrote it, and a warning names the user's own rows."""
    if presolved is None or not presolved.is_reduced:
        return run(found)
    log.progress.removed(presolved.presolve.describe)
    usual = presolved.allowed
    while True:
        try:
            result, failed = run(found)
            log.expects_no_solution = result.status in (gate.INFEASIBLE, gate.UNBOUNDED)
            if not _retreat(presolved, result.status):
                break
        except (FarLimitError, BlockError, cp.SolverError, BlocksNeededError) as error:
            is_untried = isinstance(error, BlocksNeededError) and error.found is None
            if is_untried or not _retreat(presolved, _status_of(error)):
                raise
        found = None
        log.progress.found("presolve", lambda: "undone, since it has led to no solution")
    if result.status != gate.OPTIMAL:  # It was not presolve's fault.
        presolved.allow(usual)
    return result, failed


def _retreat(presolved: Presolved, status: str | None) -> bool:
    """Undo what may have caused this ending, if anything. Far limits cannot have made a model infeasible."""
    if status in (gate.OPTIMAL, gate.USER_LIMIT) or not presolved.is_reduced:
        return False
    is_far, *others = (isinstance(each, FarLimits) for each in presolved.presolve.steps)
    allowed = presolved.allowed
    if is_far and (status == gate.UNBOUNDED or not (others or status == gate.INFEASIBLE)):
        presolved.allow(allowed._replace(far_limits=False))
    elif others or not is_far:
        presolved.allow(allowed._replace(reductions=False))
    return presolved.allowed != allowed


def _status_of(error: Exception) -> str | None:
    if isinstance(error, BlocksNeededError):
        return error.found and error.found.status
    return gate.UNBOUNDED if isinstance(error, FarLimitError) else None
