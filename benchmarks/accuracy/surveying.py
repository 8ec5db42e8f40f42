"""Solves a model without ties and without cvxlap, to learn how to scale its ties and keep them feasible."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator

from benchmarks.accuracy import measures
from benchmarks.accuracy.cases import Case, Step
from benchmarks.accuracy.conic import WholeModel
from benchmarks.accuracy.model import Model
from benchmarks.accuracy.reference import find_reference
from benchmarks.accuracy.ties.tie import Survey, evened

LEAST_SPREAD, SHRINKAGE, ROOM = 1e-3, 0.3, 0.05
"""In natural units."""


def take_survey(rng: Generator, case: Case, step: Step) -> Survey:
    model, units = Model(case, step), case.family.units
    whole = WholeModel(model)
    inside = _feasible_point(whole, None)
    reference = find_reference(case, step)
    free = reference.x if reference else inside
    mean = np.broadcast_to(free.mean(axis=0), free.shape)

    agreed = _feasible_point(whole, mean)
    spread = max(np.sqrt(np.mean(((free - agreed) / units) ** 2)), LEAST_SPREAD)
    gain = case.family.cost_unit
    if reference:
        loss = np.nan_to_num(measures.objective(model)[0] - reference.value)
        gain = np.clip(loss, 0.01 * reference.size * min(spread, 1), max(reference.size, gain * len(free)))

    shrinkage = SHRINKAGE * rng.random(units.shape) * np.minimum(abs(mean), units)
    edge = _feasible_point(whole, mean - np.sign(mean) * shrinkage)
    anchor = edge + (inside - edge) * ROOM / max(abs((inside - edge) / units).max(), 1)
    return Survey(evened(free, units), evened(anchor, units), spread * units.max(), float(gain))


def _feasible_point(whole: WholeModel, target: np.ndarray | None) -> np.ndarray:
    """The nearest to the target. With none, an interior-point solver ends well inside the constraints."""
    curvature, linear = np.zeros((2, len(whole.units)))
    if target is not None:
        curvature[whole.coupled_columns] = 1
        linear[whole.coupled_columns] = -target / whole.units[whole.coupled_columns]
    quadratic = sp.diags_array(curvature, format="csc")
    point = replace(whole.program.rescaled(whole.units, 1), quadratic=quadratic, linear=linear).solve()
    primal = whole.units * point.primal
    whole.assign(primal)
    return primal[whole.coupled_columns]
