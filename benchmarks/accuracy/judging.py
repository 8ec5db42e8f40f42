"""Holds an answer to what `optimal` promises."""

import numpy as np

from benchmarks.accuracy import measures
from benchmarks.accuracy.model import Model
from benchmarks.accuracy.reference import Reference

OBJECTIVE_TOLERANCE, CONSTRAINT_TOLERANCE, SOLUTION_TOLERANCE = 1e-6, 1e-6, 1e-3
MOST_SPREAD = 1e-4
"""An inexact reference shows where the solution is only if a second solve lands this near."""


def judge(model: Model, reported: float, reference: Reference) -> list[str]:
    """The faults of the answer that the model's variables hold. An empty list means that it is right."""
    if not all(variable.value is not None for variable in [*model.coupled, *model.private]):
        return ["a variable has no value"]
    value, constraints = measures.objective(model)[0], model.constraints
    if not np.isfinite(value):  # Rounding can leave an atom's domain, so that is judged as a constraint.
        value, constraints = reported, [*constraints, *model.cost.domain]
    faults = judge_point(model, model.x, value, reference)
    if not abs(reported - value) <= OBJECTIVE_TOLERANCE * max(reference.size, abs(value)):
        faults.append(f"reported value {reported:.9g}, true {value:.9g}")
    violation = measures.violation(model, constraints)
    if not violation <= CONSTRAINT_TOLERANCE:
        faults.append(f"violation {violation:.1e}")
    return faults


def judge_point(model: Model, x: np.ndarray, value: float, reference: Reference) -> list[str]:
    """The faults that the coupled entries and their objective show by themselves."""
    faults = []
    excess = value - reference.value
    gap, allowance = excess / reference.size, OBJECTIVE_TOLERANCE * reference.size + reference.doubt
    # A value below an inexact reference's may well be the better of the two.
    # Without constraints, a lower one shows that the reference is not exact after all.
    is_exact = reference.exact and (bool(model.constraints) or not excess < -allowance / 1000)
    if not (abs(excess) if is_exact else excess) <= allowance:
        faults.append(f"objective {value:.9g} vs {reference.value:.9g} (gap {gap:.1e})")
    trusted = is_exact or (reference.spread <= MOST_SPREAD and excess > reference.doubt)
    if model.case.unique and trusted:
        distance = measures.distances(x, reference.x, model.case.family.units).max()
        if not distance <= SOLUTION_TOLERANCE + reference.spread:
            kind = "exact" if reference.exact else "confirmed"
            faults.append(f"solution off {distance:.1e} (gap {gap:.1e}, {kind} reference)")
    return faults
