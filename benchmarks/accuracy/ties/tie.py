"""What a tie is, what it is scaled by, and the variables that it is written on."""

from collections.abc import Callable
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np

Place = int | slice
"""One node, or a run of the rows of a stacked variable."""


@dataclass(frozen=True)
class Survey:
    """The model before it is tied. Points have a row for each node, and are `evened`."""

    free: np.ndarray
    """The solution."""
    anchor: np.ndarray
    """A point inside the blocks' constraints, with the nodes close together. Every tie allows it."""
    spread: float
    """About how far the solution's entries are from agreeing."""
    gain: float
    """About what it would cost to make them agree."""

    def weight(self, size: float, power: float) -> float:
        """The weight at which the `power` of something of this size, at every entry, costs `gain`."""
        return self.gain / (self.free.size * size**power)

    def limit(self, measure: Callable[[np.ndarray], np.ndarray], share: float) -> np.ndarray:
        """A bound on the measure that leaves the anchor room and, if it can, cuts off the solution."""
        low = measure(self.anchor)
        return low + share * np.maximum(measure(self.free) - low, 0.1 * self.spread)


@dataclass(frozen=True)
class Piece:
    cost: cp.Expression | float = 0
    constraints: list[cp.Constraint] = field(default_factory=list)
    owner: Place | None = None
    """The block that it is written in. None makes it a link."""


def evened(x: np.ndarray, units: np.ndarray) -> np.ndarray:
    """A row for each node, with every entry in the largest unit, which a tie's own variables have too."""
    return (x * (units.max() / units)).reshape(len(x), -1)


class Nodes:
    """The evened variables, as a user would reach them: all rows of a stack at once, or one by one."""

    def __init__(self, coupled: list[cp.Variable], stacked: bool, units: np.ndarray) -> None:
        self.stacked, self._rows = stacked, []
        for x in coupled:
            if np.ptp(units):
                x = cp.multiply(np.broadcast_to(units.max() / units, x.shape), x)
            shape = (x.shape[0], units.size) if stacked else (units.size,)
            self._rows.append(x if x.shape == shape else cp.reshape(x, shape, order="C"))

    def windows(self, width: int) -> list[tuple[Place, list[cp.Expression]]]:
        """Each run of consecutive nodes, with the place of its first."""
        if not self.stacked:
            return [(at, self._rows[at : at + width]) for at in range(len(self._rows) - width + 1)]
        (x,) = self._rows
        count = x.shape[0] - width + 1
        return [(slice(count), [x[at : at + count] for at in range(width)] if width > 1 else [x])]

    def each(self) -> list[tuple[Place, cp.Expression]]:
        return [(at, x) for at, (x,) in self.windows(1)]

    def differences(self, order: int = 1) -> list[cp.Expression]:
        runs = [run for _, run in self.windows(order + 1)]
        return [run[1] - run[0] if order == 1 else run[2] - 2 * run[1] + run[0] for run in runs]


def row_norms(x: cp.Expression, p: float) -> cp.Expression:
    return cp.norm(x, p, axis=1 if x.ndim == 2 else None)


@dataclass(frozen=True)
class Tie:
    name: str
    datum: Callable[[Survey], np.ndarray | float]
    """Its weight or its bound, which may become a Parameter."""
    write: Callable[[Nodes, cp.Expression], list[Piece]]
