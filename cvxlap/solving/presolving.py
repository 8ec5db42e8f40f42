"""Runs a solve on the presolved model, and again on the model as it was read if that gives no solution."""

from collections.abc import Callable

import cvxpy as cp

from cvxlap.compiler.presolved import Presolved
from cvxlap.errors import BlockError, FarLimitError
from cvxlap.single.solve import Found
from cvxlap.solving.display import Progress
from cvxlap.solving.result import Result
from cvxlap.termination import gate


class BlocksNeededError(Exception):
    """A model whose blocks have not been looked for needs them. The single solve may have had its turn."""

    def __init__(self, found: Found | None) -> None:
        self.found = found


def through_presolve(
    presolved: Presolved | None,
    run: Callable[[Found | None], tuple[Result, str]],
    found: Found | None,
    progress: Progress,
) -> tuple[Result, str]:
    """So a certificate is one of the model as the user wrote it, and a warning names the user's own rows."""
    if presolved is None or not presolved.is_reduced:
        return run(found)
    progress.removed(presolved.presolve.describe)
    try:
        result, failed = run(found)
        if result.status in (gate.OPTIMAL, gate.USER_LIMIT):
            return result, failed
    except (FarLimitError, BlockError, cp.SolverError, BlocksNeededError) as error:
        if isinstance(error, BlocksNeededError) and error.found is None:
            raise
    progress.found("presolve", lambda: "undone, since it has led to no solution")
    presolved.switch(is_on=False)
    result, failed = run(None)
    if result.status != gate.OPTIMAL:  # It was not presolve's fault.
        presolved.switch(is_on=True)
    return result, failed
