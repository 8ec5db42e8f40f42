"""The objective, the violation and the sizes of a point, found by evaluating the CVXPY expressions."""

import cvxpy as cp
import numpy as np

from benchmarks.accuracy.model import Model

CANCELLATION_FLOOR = 0.1
"""An objective counts as at least this share of its parts, which may cancel."""
COST_FLOOR = 1e-4
"""An objective counts as at least this share of the family's typical one."""
COLUMN_FLOOR = 0.1
"""A column counts as at least this share of its entry's natural size."""
NUDGE, NUDGES = 1e-6, 4


def objective(model: Model) -> tuple[float, float]:
    """The objective at the variables' values, and the size that its errors are relative to."""
    with np.errstate(all="ignore"):
        parts = [np.nan if (value := cost.value) is None else float(value) for cost in model.costs]
    parts.append(float(model.strength.value) * model.case.graph.energy(model.x))
    bulk = sum(map(abs, parts))
    return sum(parts), max(
        abs(sum(parts)), CANCELLATION_FLOOR * bulk, COST_FLOOR * model.case.family.cost_unit
    )


def distances(x: np.ndarray, target: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Each entry's distance from the target, over the largest size that the entry has on any node."""
    return abs(x - target) / np.maximum(abs(target).max(axis=0), COLUMN_FLOOR * units)


def violation(model: Model, constraints: list[cp.Constraint]) -> float:
    """The worst violation, over the size of its own row of its constraint."""
    with np.errstate(all="ignore"):
        excesses = [(constraint, np.asarray(constraint.violation())) for constraint in constraints]
    broken = [(constraint, excess) for constraint, excess in excesses if excess.any()]
    sides = [side for constraint, _ in broken for side in constraint.args]
    sizes = iter(_sizes(model, sides))
    worst = [0.0]
    for constraint, excess in broken:
        own = [next(sizes) for _ in constraint.args]
        by_row = [size if size.shape == excess.shape else np.full(excess.shape, size.max()) for size in own]
        worst.append(np.max(excess / np.maximum(np.max(by_row, axis=0), np.finfo(float).tiny)))
    return float(np.max(worst))


def _sizes(model: Model, sides: list[cp.Expression]) -> list[np.ndarray]:
    """Each side's value or, if greater, how far it moves when each variable moves by its own size.

    The second gives `x >= 0` and `sum(x) == 0` a size, in whatever units they are written.
    """
    rng, family, x = np.random.default_rng(0), model.case.family, model.x
    private = [(variable, variable.value) for variable in model.private]
    values = [np.asarray(side.value) for side in sides]
    sizes = [abs(value) for value in values]
    for _ in range(NUDGES):
        model.x = x + NUDGE * np.maximum(abs(x).max(axis=0), family.units) * rng.normal(size=x.shape)
        for variable, value in private:
            variable.save_value(value + NUDGE * family.units.max() * rng.normal(size=variable.shape))
        moves = [abs(side.value - value) / NUDGE for side, value in zip(sides, values, strict=True)]
        sizes = [np.fmax(size, move) for size, move in zip(sizes, moves, strict=True)]
    model.x = x
    for variable, value in private:
        variable.save_value(value)
    return sizes
