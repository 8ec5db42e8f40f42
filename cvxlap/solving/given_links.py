"""The links that a user gives, and the variables that blocks share, as one more source."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias

import cvxpy as cp
import numpy as np

from cvxlap.blocks import to_minimize
from cvxlap.compiler.source import Source
from cvxlap.compiler.trees import add_up, show
from cvxlap.errors import LINKS, ModelError
from cvxlap.limits import listed
from cvxlap.solving.layout import Layout

Link: TypeAlias = cp.Expression | cp.Constraint


def read_links(links: Any) -> list[Link]:
    if links is None:
        return []
    if isinstance(links, Mapping):
        raise ModelError("links must be a list of costs and constraints. Pass list(links.values()).")
    is_single = isinstance(links, cp.Expression | str) or not isinstance(links, Iterable)
    read = [_link(at, link) for at, link in enumerate([links] if is_single else listed(links, "links"))]
    # A cost that is given twice counts twice, as it would in a sum.
    return list(
        {id(link) if isinstance(link, cp.Constraint) else -at: link for at, link in enumerate(read)}.values()
    )


def _link(position: int, link: Any) -> Link:
    if isinstance(link, bool | np.bool_):
        return cp.Constant(0) <= (0 if link else -1)
    if isinstance(link, cp.Constraint):
        return link
    try:
        return to_minimize(link)
    except ModelError:
        remedy = "Use cp.sum, or make it real." if isinstance(link, cp.Expression) else "Make the list flat."
        raise ModelError(
            f"links[{position}] must be a real scalar CVXPY expression or a constraint, "
            f"not {show(link)}. {remedy}"
        ) from None


def links_source(links: Sequence[Link], blocks: Sequence[Source], layout: Layout) -> Source | None:
    """None if there are no links, and no two blocks share a variable."""
    coupled = {id(source.coupled[0]): source for source in blocks[::-1]}
    users: dict[int, Source] = {}
    shared = {}
    for source in blocks:
        for variable in source.leaves.variables:
            owner = coupled.get(id(variable), source)
            if owner is not source:
                raise ModelError(
                    f"{layout.name(sorted([owner.nodes[0], source.nodes[0]]))} share the variable "
                    f"{variable.name()}, which is the first argument of one. Give each block its own, and "
                    "pass what ties them in links=."
                )
            if users.setdefault(id(variable), source) is not source:
                shared[id(variable)] = variable
    if not links and not shared:
        return None
    costs = add_up((1, link) for link in links if isinstance(link, cp.Expression))
    constraints, none = [link for link in links if isinstance(link, cp.Constraint)], np.zeros(0, int)
    return Source(
        costs, constraints, [*shared.values()], np.array([LINKS]), none, none, borrowed=frozenset(users)
    )
