"""Finds whom to name, once the single solve has shown that a model has no solution."""

from contextlib import suppress

import numpy as np

from cvxlap.errors import BlockError, NoSolutionError
from cvxlap.interruption import OutOfTimeError
from cvxlap.solving.sweeper import Sweeper

_TOLERANCE = 1e-6  # A rougher update would not be handed to the kernels that give verdicts.


def failed_nodes(status: str, sweeper: Sweeper, is_tied: bool) -> tuple[int, ...]:
    """Those that are infeasible or unbounded on their own."""
    size = sum(len(part.entries) for part in sweeper.parts)
    try:
        with suppress(BlockError, OutOfTimeError):
            sweeper.prox(np.zeros(size), np.ones(size), _TOLERANCE)
            if status == "unbounded" and not is_tied:
                sweeper.check_bounded()
    except NoSolutionError as verdict:
        return verdict.nodes if verdict.status == status else ()
    return ()
