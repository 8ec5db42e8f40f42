"""Tells links that cannot be met from duals that are only slow to grow."""

import numpy as np

from cvxlap.algorithms.base import TIGHTEST, Blocks
from cvxlap.algorithms.links.base import Links, Visit
from cvxlap.arrays import Array
from cvxlap.errors import BlockError, NoSolutionError

# The push is this many times what it takes to move the point by its own length or match its duals.
_HARDER = 1e4
_CLOSED = 0.1  # No more than this share of the gap may close, nor be explained by a move of the columns.
_MOVE = 10  # That move, in multiples of their sizes.
_BLAMED = 1e-4  # Of the largest share that a constraint has in the gap.


def _apart(links: Links, visit: Visit) -> Array:
    apart = visit.image - visit.chosen
    # A cost gives way to a force that is large enough.
    apart[links.size :] *= _constrains(links)[links.size :]
    return apart


def is_held_open(links: Links, visit: Visit, sizes: Array) -> bool:
    """Whether no move of the columns would close the gap between the two sides."""
    apart = _apart(links, visit)
    push = visit.rho * apart
    return bool(
        links.is_bounded.any() and _MOVE * np.abs(push @ links.matrix) @ sizes < _CLOSED * push @ apart
    )


def is_infeasible(blocks: Blocks, links: Links, visit: Visit, sizes: Array) -> bool:
    """Whether a hard push along the gap fails to close it too. That gives a plane between the two sides."""
    if not is_held_open(links, visit, sizes):
        return False
    size, rho, apart = links.size, visit.rho, _apart(links, visit)
    push = rho * apart
    gap = float(push @ apart)
    work = (rho * visit.chosen) @ visit.chosen + np.abs(visit.duals) @ np.abs(visit.chosen)
    hardness = _HARDER * (1 + work / gap + np.sqrt(visit.duals @ (visit.duals / rho) / gap))
    point = visit.chosen + visit.duals / rho + hardness * apart
    try:
        x = blocks.prox(point[:size], rho[:size].copy(), TIGHTEST).x
    except (NoSolutionError, BlockError):
        return False
    pushed = np.concatenate([x, links.prox(point[size:], rho[size:])])
    return bool(abs(push @ (pushed - visit.chosen)) < _CLOSED * gap)


def blamed(links: Links, visit: Visit) -> Array:
    """The arguments that are constraints, and hold the gap open."""
    shares = visit.rho * (visit.image - visit.chosen) ** 2 * _constrains(links)
    shares[: links.size] = 0
    return shares > _BLAMED * shares.max()


def _constrains(links: Links) -> Array:
    return links.is_bounded | (links.limit >= 0)
