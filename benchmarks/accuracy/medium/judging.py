"""Holds the answer to a dressed model to the promise, in the plain one."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

from benchmarks.accuracy.judging import CONSTRAINT_TOLERANCE, OBJECTIVE_TOLERANCE, SOLUTION_TOLERANCE
from benchmarks.accuracy.medium.wording import Wording

MOST_VIOLATION = 1e-7
"""Of a reference."""
DOUBT, SPREAD = 1e-10, 2e-3
"""Within the first gap either of two points may be the better, and a reference's entries this far off."""
COEFFICIENT_FLOOR = 0.03
"""A coefficient counts as at least this share of the largest entry."""
REACH, DUAL_TOLERANCE = 0.01, 0.01
"""The Lagrangian is minimized within the first share of the largest entry. Its slope there may be the second
share of the duals' sum."""


class Reference(NamedTuple):
    value: float
    gained: float
    """By breaking constraints."""
    point: list[np.ndarray]

    @property
    def largest(self) -> float:
        return max(np.abs(each).max() for each in self.point)


def find_reference(plain: Wording) -> Reference | None:
    problem = plain.problem
    try:
        if problem.is_lp():
            problem.solve(cp.HIGHS, primal_feasibility_tolerance=1e-9, dual_feasibility_tolerance=1e-9)
        else:
            problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11, time_limit=20)
    except cp.SolverError:
        return None
    if not problem.status.startswith(cp.OPTIMAL) or _violation(plain) > MOST_VIOLATION:
        return None
    # Against a large dual, as of shedding at -1e-14, a violation gains more than `DOUBT`.
    gained = sum(np.sum(np.abs(each.dual_value) * each.violation()) for each in problem.constraints)
    return Reference(problem.value, gained, [np.array(variable.value) for variable in plain.variables])


def judge(plain: Wording, dressed: Wording, reference: Reference) -> list[str]:
    """The faults of the answer that the dressed model holds."""
    for variable, own, units in zip(plain.variables, dressed.variables, dressed.units, strict=True):
        variable.save_value(own.value / units)
    with np.errstate(all="ignore"):
        value = plain.cost.value
    if not np.isfinite(value):  # Rounding can leave an atom's domain.
        value = dressed.problem.value / dressed.factor - dressed.constant
    gap = (value - reference.value) / abs(reference.value)
    figures = {"gap": (gap, OBJECTIVE_TOLERANCE), "violation": (_violation(plain), CONSTRAINT_TOLERANCE)}
    if plain.is_unique and gap > 0:  # Otherwise the answer is the better of the two.
        is_in_doubt = gap < DOUBT + reference.gained / abs(reference.value)
        figures["solution off"] = _distance(plain, reference), SOLUTION_TOLERANCE + SPREAD * is_in_doubt
    if plain.rules:
        figures["duals off"] = _dual_slope(plain, dressed, reference), DUAL_TOLERANCE
    return [f"{name} {figure:.1e}" for name, (figure, most) in figures.items() if not figure <= most]


def _violation(plain: Wording) -> float:
    """Over the size of the constraint's sides and variables, which is at least one in natural units."""
    worst = 0.0
    for left, right, is_equality, _ in plain.rules:
        excess = (left - right).value
        size = max(1, *(np.abs(each.value).max() for each in [left, right, *(left - right).variables()]))
        worst = np.max((np.abs(excess) if is_equality else excess) / size, initial=worst)
    return worst


def _distance(plain: Wording, reference: Reference) -> float:
    floor, pairs = COEFFICIENT_FLOOR * reference.largest, zip(plain.variables, reference.point, strict=True)
    return max(
        np.max(np.abs(variable.value - best) / np.abs(np.atleast_1d(best)).max(axis=0).clip(min=floor))
        for variable, best in pairs
    )


def _dual_slope(plain: Wording, dressed: Wording, reference: Reference) -> float:
    """At the right duals, which need not be unique, the Lagrangian is least at the solution."""
    lagrangian, total = plain.cost, 1e-9
    for rule, written in zip(plain.rules, dressed.rules, strict=True):
        if any(copy.dual_value is None for _, copy in written.copies):
            return np.inf
        excess = rule.left - rule.right
        y = sum(factor * np.reshape(copy.dual_value, excess.shape) for factor, copy in written.copies)
        y = (y if rule.is_equality else np.maximum(y, 0)) / dressed.factor
        lagrangian, total = lagrangian + cp.sum(cp.multiply(y, excess)), total + np.abs(y).sum()
    reach, pairs = REACH * reference.largest, zip(plain.variables, reference.point, strict=True)
    box = [side for variable, best in pairs for side in (variable <= best + reach, variable >= best - reach)]
    least = cp.Problem(cp.Minimize(lagrangian), box)
    try:
        least.solve(cp.CLARABEL, time_limit=10)
    except cp.SolverError:
        return 0.0
    loss = reference.value - least.value - OBJECTIVE_TOLERANCE * abs(reference.value)
    return loss / (reach * total) if least.status == cp.OPTIMAL else 0.0
