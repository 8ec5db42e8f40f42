"""The kinds of rows that Newton's method takes. Those with kinks keep duals, as in an interior-point method.

Near a point, the duals of every kind are `predicted_dual + W @ move`. `W` is `diag(weight)`, less for each
run the outer product of its `rank_one`.
"""

from abc import ABC, abstractmethod

import numpy as np

from cvxlap.arrays import Array, totals
from cvxlap.functions.base import is_smooth, trait
from cvxlap.functions.euclidean_norm import EuclideanNorm
from cvxlap.functions.piecewise import Piecewise, is_square
from cvxlap.functions.rows import Rows, run_numbers
from cvxlap.functions.sums import RowFunctions


class Terms(ABC):
    y: Array
    weight: Array
    rank_one: Array | None = None
    barriers = 0
    """How many products of a slack and a dual it drives to zero."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.functions = rows, RowFunctions(rows)
        self.run = run_numbers(rows)
        self.has_runs = bool(rows["continues"].any())

    def by_run(self, values: Array) -> Array:
        return np.bincount(self.run, values)

    def times(self, move: Array) -> Array:
        """`W @ move`."""
        if self.rank_one is None:
            return self.weight * move
        return self.weight * move - self.rank_one * self.by_run(self.rank_one * move)[self.run]

    def start(self, u: Array, mu: float, unit: Array, regularization: Array) -> None:  # noqa: B027
        """With about this complementarity. `unit` is the curvature that each row meets in its columns."""

    @abstractmethod
    def linearize(self, u: Array) -> None: ...

    def predicted_dual(self, mu: float, corrects: bool) -> Array:
        """At the complementarity `mu`. If it `corrects`, it allows for the predictor's second order."""
        return self.y

    def follow(self, move: Array) -> float:
        """Find the duals' direction for the last `mu`. Gives the longest step that stays inside."""
        return np.inf

    def complementarity(self, step: float) -> float:
        """Their sum after such a step."""
        return 0.0

    def advance(self, step: float) -> None:  # noqa: B027
        """Along the last direction."""

    def gap(self, u: Array) -> float:
        """By how much the functions exceed their minorants at the duals. A broken constraint counts too."""
        return 0.0


class Smooth(Terms):
    @staticmethod
    def takes(rows: Rows) -> Array:
        return is_square(rows) | (is_smooth(rows) & ~trait(rows, "needs_positive"))

    def linearize(self, u: Array) -> None:
        self.y, self.weight = self.functions.slopes(u), self.functions.curvatures(u)
        if self.has_runs:
            self.rank_one = self.weight / np.sqrt(self.rows["weight"])

    def stiffen(self, share: float) -> None:
        """To at least this share of each row's usual curvature."""
        self.weight = np.maximum(self.weight, share * self.functions.typical_curvature())


class Kinks(Terms):
    """Each finite end of a dual's range has a dual slack, and a slack of the row."""

    _dual_slack_direction: Array
    _slack_direction: Array

    @staticmethod
    def takes(rows: Rows) -> Array:
        return (rows["kind"] == Piecewise.kind) & ~is_square(rows)

    def __init__(self, rows: Rows) -> None:
        super().__init__(rows)
        self._lower, self._upper, self._delta = (rows[name] for name in ("lower", "upper", "delta"))
        self._is_free = self._lower < self._upper
        below, above = (
            np.flatnonzero(np.isfinite(end) & self._is_free) for end in (self._lower, self._upper)
        )
        self._row, self._sign = (
            np.concatenate([below, above]),
            np.repeat([1.0, -1.0], [len(below), len(above)]),
        )
        self.barriers = len(self._row)

    def _by_row(self, values: Array) -> Array:
        return totals(self._row, values, len(self._delta))

    def start(self, u: Array, mu: float, unit: Array, regularization: Array) -> None:
        row, sign, half = self._row, self._sign, (self._upper - self._lower) / 2
        self._regularization = regularization
        length = np.maximum(np.abs(u), np.sqrt(mu * (1 / unit + self._delta)))
        self._dual_slack = np.where(np.isfinite(half), half, mu / length)[row]
        self.y = np.where(self._is_free, 0, self._lower)
        self.y[row] = np.where(sign > 0, self._lower[row], self._upper[row]) + sign * self._dual_slack
        spare = (sign * (self._delta * self.y - u)[row]).clip(min=0)
        self._slack = spare * np.isfinite(half[row]) + mu / self._dual_slack

    def linearize(self, u: Array) -> None:
        self._excess = u - self._delta * self.y
        self.weight = self._is_free / (
            self._delta + self._by_row(self._slack / self._dual_slack) + self._regularization
        )

    def predicted_dual(self, mu: float, corrects: bool) -> Array:
        self._target = (
            mu - self._dual_slack_direction * self._slack_direction if corrects else mu
        ) / self._dual_slack
        self._shift = self.weight * (self._excess + self._by_row(self._sign * self._target))
        return self.y + self._shift

    def follow(self, move: Array) -> float:
        self.dual_direction = self._shift + self.weight * move
        self._dual_slack_direction = self._sign * self.dual_direction[self._row]
        self._slack_direction = self._target - self._slack * (
            1 + self._dual_slack_direction / self._dual_slack
        )
        fall = min(
            np.min(self._dual_slack_direction / self._dual_slack, initial=0),
            np.min(self._slack_direction / self._slack, initial=0),
        )
        return -1 / fall if fall else np.inf

    def complementarity(self, step: float) -> float:
        if not step:
            return float(self._dual_slack @ self._slack)
        return float(
            (self._dual_slack + step * self._dual_slack_direction)
            @ (self._slack + step * self._slack_direction)
        )

    def advance(self, step: float) -> None:
        self.y = (self.y + step * self.dual_direction).clip(self._lower, self._upper)
        self._dual_slack, self._slack = (
            self._dual_slack + step * self._dual_slack_direction,
            self._slack + step * self._slack_direction,
        )

    def gap(self, u: Array) -> float:
        return float(np.abs(self.functions.values(u) - self.y * (u - self._delta * self.y / 2)).sum())


class Norms(Terms):
    """`(bound, u)` and `(radius, -y)` lie in second-order cones, with Nesterov and Todd's scaling."""

    @staticmethod
    def takes(rows: Rows) -> Array:
        return rows["kind"] == EuclideanNorm.kind

    def __init__(self, rows: Rows) -> None:
        super().__init__(rows)
        self._radius, self.has_runs = rows["weight"][~rows["continues"]], True
        self.barriers = len(self._radius)

    def start(self, u: Array, mu: float, unit: Array, regularization: Array) -> None:
        self._regularization = regularization
        self.y, self._copy = np.zeros(len(u)), u.copy()
        self._bound = 2 * np.sqrt(self.by_run(u * u)) + mu / self._radius

    def _inside(self, head: Array, tail: Array) -> Array:
        length = np.sqrt(self.by_run(tail * tail))
        return (head - length) * (head + length)

    def linearize(self, u: Array) -> None:
        run, self._excess = self.run, u - self._copy
        self._dual_slack = self._inside(self._radius, self.y)
        primal, dual = np.sqrt(self._inside(self._bound, self._copy)), np.sqrt(self._dual_slack)
        twice = np.sqrt(
            2 + 2 * (self._bound * self._radius - self.by_run(self._copy * self.y)) / (primal * dual)
        )
        self._head = (self._bound / primal + self._radius / dual) / twice
        self._tail = (self._copy / primal[run] + self.y / dual[run]) / twice[run]
        self._eta_squared = primal / dual
        self.weight = 1 / (self._eta_squared[run] + self._regularization)
        scaled = self.weight * self._tail
        self.rank_one = scaled / np.sqrt(0.5 / self._eta_squared + self.by_run(scaled * self._tail))[run]

    def predicted_dual(self, mu: float, corrects: bool) -> Array:
        self._target = mu / self._dual_slack
        self._shift = self.times(self._excess + self._copy - self._target[self.run] * self.y)
        return self.y + self._shift

    def follow(self, move: Array) -> float:
        run, self.dual_direction = self.run, self._shift + self.times(move)
        along = 2 * self._eta_squared * self.by_run(self._tail * self.dual_direction)
        self._bound_direction = self._target * self._radius - self._bound + along * self._head
        self._copy_direction = (
            self._target[run] * self.y
            - self._copy
            + self._eta_squared[run] * self.dual_direction
            + along[run] * self._tail
        )
        return min(
            self._longest(self._bound, self._copy, self._bound_direction, self._copy_direction),
            self._longest(self._radius, self.y, 0 * self._radius, self.dual_direction),
        )

    def _longest(self, head: Array, tail: Array, head_direction: Array, tail_direction: Array) -> float:
        inside, across = self._inside(head, tail), head * head_direction - self.by_run(tail * tail_direction)
        spread = np.sqrt((across**2 - inside * self._inside(head_direction, tail_direction)).clip(min=0))
        fall = np.max((spread - across) / inside)
        return 1 / fall if fall > 0 else np.inf

    def complementarity(self, step: float) -> float:
        if not step:
            return float(self._bound @ self._radius - self._copy @ self.y)
        bound, copy = self._bound + step * self._bound_direction, self._copy + step * self._copy_direction
        return float(bound @ self._radius - copy @ (self.y + step * self.dual_direction))

    def advance(self, step: float) -> None:
        self._bound, self._copy = (
            self._bound + step * self._bound_direction,
            self._copy + step * self._copy_direction,
        )
        self.y = self.y + step * self.dual_direction

    def gap(self, u: Array) -> float:
        return float(self.functions.values(u).sum() - self.y @ u)


KINDS: tuple[type[Smooth | Kinks | Norms], ...] = Smooth, Kinks, Norms


def is_all_smooth(rows: Rows) -> bool:
    return bool(Smooth.takes(rows).all())


def takes_all(rows: Rows) -> bool:
    return not rows["limited"].any() and bool(np.any([kind.takes(rows) for kind in KINDS], axis=0).all())
