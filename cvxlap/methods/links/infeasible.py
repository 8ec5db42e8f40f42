"""Says when links may not be met, so that a certificate is worth looking for, and which they are."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.methods.links.base import Links, Visit

_CLOSED = 0.1  # No more than this share of the gap may be explained by a move of the columns.
_MOVE = 10  # That move, in multiples of their sizes.
_BLAMED = 1e-4  # Of the largest share that a constraint has in the gap.


def gap(links: Links, visit: Visit) -> Array:
    apart = visit.image - visit.chosen
    # A cost gives way to a force that is large enough.
    apart[links.size :] *= _constrains(links)[links.size :]
    return apart


def is_held_open(links: Links, visit: Visit, sizes: Array) -> bool:
    """Whether no move of the columns would close the gap between the two sides."""
    apart = gap(links, visit)
    push = visit.rho * apart
    return bool(
        links.is_bounded.any() and _MOVE * np.abs(push @ links.matrix) @ sizes < _CLOSED * push @ apart
    )


def blamed(links: Links, visit: Visit) -> Array:
    """The arguments that are constraints, and hold the gap open."""
    shares = visit.rho * (visit.image - visit.chosen) ** 2 * _constrains(links)
    shares[: links.size] = 0
    return shares > _BLAMED * shares.max()


def _constrains(links: Links) -> Array:
    return links.is_bounded | (links.limit >= 0)
