"""Finds whom a warning should name, when a model has no solution or its run was cut short."""

from contextlib import suppress

import numpy as np

from cvxlap.arrays import Array
from cvxlap.compiler.canonical import PROMISED_ACCURACY
from cvxlap.compiler.plan import Plan
from cvxlap.compiler.sources import Sources
from cvxlap.compiler.trees import show
from cvxlap.errors import BlockError, NoSolutionError
from cvxlap.interruption import OutOfTimeError, time_limit
from cvxlap.methods.single.solve import Single
from cvxlap.methods.single.undivided import Graph
from cvxlap.solving.deadline import Deadline
from cvxlap.solving.sweeper import Sweeper
from cvxlap.termination import gate

_TOLERANCE = 1e-6  # A rougher update would not be handed to the kernels that give verdicts.


def culprits(
    status: str, sweeper: Sweeper, plan: Plan, single: Single, graph: Graph, deadline: Deadline
) -> tuple[tuple[int, ...], Array | None]:
    """The nodes to name for a status that the single solve has proven, or else the links' rows."""
    nodes: tuple[int, ...] = (0,)
    has_links = plan.links is not None
    is_tied = has_links or bool(graph.strength and graph.coupling.own_diagonal.any())
    if is_tied or len(graph.offsets) > 2:
        with time_limit(deadline.remaining + deadline.grace):
            nodes = _failed_nodes(status, sweeper, is_tied)
    if nodes or not has_links or status != gate.INFEASIBLE:
        return nodes, None
    is_blamed = np.ones(len(plan.link_rows()), bool)
    with suppress(OutOfTimeError), time_limit(deadline.remaining + deadline.grace):
        is_blamed = single.blamed(graph, plan.link_rows())
    return nodes, np.flatnonzero(is_blamed)


def _failed_nodes(status: str, sweeper: Sweeper, is_tied: bool) -> tuple[int, ...]:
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


def still_broken(sources: Sources, has_links: bool) -> str:
    """A sentence on what the variables' values fail to meet, if there is anything to say."""
    violation, constraint = sources.worst_violation()
    if constraint is None or violation <= PROMISED_ACCURACY:
        return f"Its links and constraints hold to {violation:.1g}. " if has_links else ""
    what, worst = "links and constraints" if has_links else "constraints", show(constraint, 100)
    return f"Its {what} do not all hold yet: the largest violation is {violation:.3g}, in {worst}. "
