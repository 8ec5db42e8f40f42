"""Writes one model plainly, or dressed as a user might: the mathematics stay the same."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from benchmarks.accuracy.chance import log_uniform

DRESSES = ("units", "global", "rows", "cost", "constant", "bounds", "duplicates", "redundant")
"""A unit for each coefficient, or one for all. A factor on each constraint, or on the objective. A large
constant, slack bounds of 1e9 and more, every constraint twice, and its sum once more."""


class Rule(NamedTuple):
    """A constraint in natural units."""

    left: cp.Expression
    right: cp.Expression
    is_equality: bool
    copies: list[tuple[float, cp.Constraint]]
    """As the problem has it, each with its factor."""


class Wording:
    """A family calls `variable`, `at_most` and `equal`, and returns its cost, all in natural units."""

    def __init__(self, family: "Family", seed: int, dress: Collection[str] = (), size: float = 1.0) -> None:
        """`size` is that of the optimal value."""
        self._dress, self._rng = dress, np.random.default_rng([seed, 1])
        self._unit, self.factor = self._scale("global", 1e-4, 1e6), self._scale("cost", 1e-6, 1e6)
        self.variables: list[cp.Variable] = []
        self.units: list[np.ndarray] = []
        self.rules: list[Rule] = []
        self._constraints: list[cp.Constraint] = []
        self.is_unique = True
        """A family that may have several solutions clears it."""
        self.cost = whole = family(self, np.random.default_rng([seed, 0]))
        self.constant = size * self._scale("constant", 1e3, 1e9) * ("constant" in dress)
        whole = whole + self.constant if self.constant else whole
        self.problem = cp.Problem(cp.Minimize(_times(self.factor, whole)), self._constraints)

    def _scale(self, dress: str, low: float, high: float, shape: tuple[int, ...] | None = None) -> Any:
        return log_uniform(self._rng, low, high, shape) if dress in self._dress else 1.0

    def variable(self, *shape: int) -> cp.Expression:
        """Each column of a matrix is a coefficient, with a unit of its own."""
        variable = cp.Variable(shape)
        units = np.full(shape, self._unit) * self._scale("units", 1e-3, 1e3, shape[1:])
        self.variables.append(variable)
        self.units.append(units)
        if "bounds" in self._dress:
            far = max(1e9, 1e6 * units.max())
            self._constraints += [variable <= far, variable >= -far]
        return variable if np.all(units == 1) else cp.multiply(1 / units, variable)

    def at_most(self, left: Any, right: Any) -> None:
        self._require(*map(cp.Expression.cast_to_const, (left, right)), is_equality=False)

    def equal(self, left: Any, right: Any) -> None:
        self._require(*map(cp.Expression.cast_to_const, (left, right)), is_equality=True)

    def _require(self, left: cp.Expression, right: cp.Expression, is_equality: bool) -> None:
        copies = []
        for _ in range(1 + ("duplicates" in self._dress)):
            factor = self._scale("rows", 1e-4, 1e4)
            a, b = _times(factor, left), _times(factor, right)
            copies.append((factor, a == b if is_equality else a <= b))
        self._constraints += [constraint for _, constraint in copies]
        if "redundant" in self._dress and (left - right).size > 1:
            self._constraints.append(cp.sum(left - right) <= 1)
        self.rules.append(Rule(left, right, is_equality, copies))


Family = Callable[[Wording, Generator], cp.Expression]


def draw_dress(seed: int) -> list[str]:
    rng = np.random.default_rng([seed, 2])
    return sorted(map(str, rng.choice(DRESSES, rng.choice([1, 2, 2, 3, 3, 4]), replace=False)))


def _times(factor: float, expression: cp.Expression) -> cp.Expression:
    return expression if factor == 1 else factor * expression
