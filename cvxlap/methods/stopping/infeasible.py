"""Says when links may not be met, so that a certificate is worth looking for, and which they are."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.methods.sweeps import Iterate
from cvxlap.ties.links import Links

_CLOSED = 0.1  # No more than this share of the primal residual may be explained by a move of the columns.
_MOVE = 10  # That move, in multiples of their sizes.
_BLAMED = 1e-4  # Of the largest share that a constraint has in the residual.


def violations(links: Links, iterate: Iterate) -> Array:
    """The primal residual without that of the costs, which a dual that is large enough would close."""
    residual = iterate.step.copy()
    residual[links.size :] *= (links.is_bounded | (links.limit >= 0))[links.size :]
    return residual


def is_held_open(links: Links, iterate: Iterate, sizes: Array) -> bool:
    """Whether no move of the columns would close it."""
    residual = violations(links, iterate)
    y = iterate.rho * residual
    return bool(len(links.bounded) and _MOVE * np.abs(links.gathered(y)) @ sizes < _CLOSED * y @ residual)


def blamed(links: Links, iterate: Iterate) -> Array:
    """The rows that are constraints, and hold it open."""
    shares = iterate.rho * violations(links, iterate) ** 2
    shares[: links.size] = 0
    return shares > _BLAMED * shares.max()
