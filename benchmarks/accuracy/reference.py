"""The answer to compare with, found without cvxlap, and how far it can be trusted."""

from dataclasses import dataclass, replace

import numpy as np

from benchmarks.accuracy import measures
from benchmarks.accuracy.cases import Case, Step
from benchmarks.accuracy.conic import Point, Program, WholeModel
from benchmarks.accuracy.exact import polish
from benchmarks.accuracy.model import Model

ROUNDING = 1e-12
MOST_VIOLATION, MOST_DOUBT = 1e-8, 1e-7
FEASIBLE = 1e-15
"""Up to this violation the value is a true upper bound, whatever the residuals of the solver's own rows."""
SETTLED = 1e-8
"""A polished point is exact if refinement last moved it by less than this."""

# Whether to use natural units, the size to give the objective, and Clarabel's settings.
ATTEMPTS = [
    (True, 1.0, {}),
    (True, 1e3, {"static_regularization_constant": 1e-10}),
    (False, None, {}),
    (True, 30.0, {"max_step_fraction": 0.9}),
    (True, 1e5, {"max_step_fraction": 0.8, "equilibrate_enable": False}),
    (False, 1e2, {"max_step_fraction": 0.8}),
]


@dataclass(frozen=True)
class Reference:
    x: np.ndarray
    value: float
    size: float
    """What errors of the objective are relative to."""
    doubt: float
    """How far rounding and infeasibility may have put the value below the optimum."""
    exact: bool
    """Whether `x` is the unique solution, to rounding."""
    spread: float = np.inf
    """The distance to a second solve that was scaled otherwise."""


def find_reference(case: Case, step: Step) -> Reference | None:
    """An exact answer if there is one, else the better of two solves. None if no solve is accurate."""
    model = Model(case, step)
    whole = WholeModel(model)
    found: list[Reference] = []
    size = case.family.cost_unit
    for natural, target, settings in ATTEMPTS:
        units = whole.units if natural else np.ones_like(whole.units)
        cost_unit = size / target if target else 1.0
        program = whole.program.rescaled(units, cost_unit) if target else whole.program
        point, movement = _solve(program, settings)
        whole.assign(units * point.primal)
        value, latest_size = measures.objective(model)
        if not np.isfinite(value):
            continue
        size, violation = latest_size, measures.violation(model, model.constraints)
        doubt = ROUNDING * size
        if violation > FEASIBLE:
            doubt += 2 * cost_unit * program.gain_from_infeasibility(point)
        if not (point.converged and violation <= MOST_VIOLATION and doubt <= MOST_DOUBT * size):
            continue
        x, moved = model.x, (units * movement)[whole.coupled_columns]
        if case.unique and measures.distances(x + moved, x, case.family.units).max() <= SETTLED:
            return Reference(x, value, size, doubt, exact=True, spread=0.0)
        found.append(Reference(x, value, size, doubt, exact=False))
        if len(found) == 2:
            best, other = sorted(found, key=lambda reference: reference.value + reference.doubt)
            return replace(best, spread=float(measures.distances(other.x, best.x, case.family.units).max()))
    return found[0] if found else None


def _solve(program: Program, settings: dict) -> tuple[Point, np.ndarray]:
    """A point and its last correction, which is infinite unless it could be polished."""
    point = program.solve(**settings)
    with np.errstate(all="ignore"):
        polished = polish(program, point) if program.polyhedral else None
    return polished or (point, np.full(len(point.primal), np.inf))
