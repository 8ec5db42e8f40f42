"""The families of plain models, each solved as it is written: by `method="cvxlap"`, and by one solver."""

from argparse import Namespace
from dataclasses import dataclass
from functools import cached_property, partial
from statistics import geometric_mean

import cvxpy as cp
import numpy as np

import cvxlap
from benchmarks.assorted_models import ASSORTED
from benchmarks.field_models import LINKED, SMOOTHED, Smooth, plain
from benchmarks.gallery_models import GALLERY
from benchmarks.harness.case import Case, Model, each_solver
from benchmarks.harness.race import Race
from benchmarks.harness.report import Report, print_table
from benchmarks.linked_models import LINKED_GALLERY
from benchmarks.practice_models import PRACTICE

# For each family: the speed-up aimed for on each model, and in their geometric mean.
TARGETS = {
    "field": (SMOOTHED, 4, 15),
    "gallery": (GALLERY, 2, 10),
    "linked": (LINKED, 2, 8),
    "linked_gallery": (LINKED_GALLERY, 0.5, 1.1),
    "practice": (PRACTICE, 0.5, 1.1),
    "assorted": (ASSORTED, 0.5, 1.1),
}
BUILDERS = {builder.__name__: builder for builders, _, _ in TARGETS.values() for builder in builders}
SOLVERS = cp.SCS, cp.CLARABEL, cp.OSQP, cp.PIQP, cp.HIGHS  # The last three take only LPs and QPs.
UNCHANGED_TARGET = 1.5


@dataclass(frozen=True)
class Field:
    """It judges an answer on a copy of the model that no solver has touched, and that has no cvxlap in it."""

    name: str

    def problem(self, smooth: Smooth) -> cp.Problem:
        builder, rng = BUILDERS[self.name], np.random.default_rng(0)
        return builder(rng, smooth) if builder in (*SMOOTHED, *GALLERY) else builder(rng)

    @cached_property
    def _judge(self) -> cp.Problem:
        return self.problem(plain)

    def objective(self, answer: np.ndarray) -> float:
        return float(with_answer(self._judge, answer).objective.value)

    def violation(self, answer: np.ndarray) -> float:
        return violation(with_answer(self._judge, answer))


def _in_order_made(problem: cp.Problem) -> list[cp.Variable]:
    return sorted(problem.variables(), key=lambda variable: variable.id)


def flat_answer(problem: cp.Problem) -> np.ndarray:
    return np.concatenate([np.ravel(x.value) for x in _in_order_made(problem)])


def with_answer(problem: cp.Problem, answer: np.ndarray) -> cp.Problem:
    """Gives the variables the values in a `flat_answer`."""
    variables = _in_order_made(problem)
    pieces = np.split(answer, np.cumsum([variable.size for variable in variables])[:-1])
    for variable, values in zip(variables, pieces, strict=True):
        variable.save_value(values.reshape(variable.shape))  # `.value` would refuse a slight violation.
    return problem


def violation(problem: cp.Problem) -> float:
    """Relative to a constraint's size, where that is above one."""
    attributes = [constraint for variable in problem.variables() for constraint in variable.domain]
    shares = [
        np.max(constraint.violation()) / max(1, *(np.abs(side.value).max() for side in constraint.args))
        for constraint in (*problem.constraints, *attributes)
    ]
    return float(np.max(shares, initial=0))


def _model(smooth: Smooth, data: Field) -> Model:
    problem = data.problem(smooth)
    return Model(problem, partial(flat_answer, problem))


def case(name: str, smooth: Smooth = cvxlap.penalty) -> Case:
    singles = each_solver(partial(_model, plain), *SOLVERS)
    return Case(
        partial(Field, name),
        partial(_model, smooth),
        singles,
        label=name,
        options={"method": "cvxlap"},
        must_finish=False,
    )


def cold_solve(report: Report, name: str) -> Race:
    race = report.race(case(name))
    for builders, factor, _ in TARGETS.values():
        if BUILDERS[name] in builders:
            report.speedup(race, factor)
    return race


def unchanged(report: Report) -> None:
    """The smoothed models with their graph term written by hand, beside those with `penalty`."""
    settings, rows = Namespace(**vars(report.settings) | {"solvers": []}), []
    for name in (builder.__name__ for builder in SMOOTHED):
        named, found = (Race(case(name, smooth), settings).ours for smooth in (cvxlap.penalty, plain))
        rows.append((name, named.seconds, found.seconds, found.seconds / named.seconds))
        report.require(f"cvxlap reaches the optimum of {name} both ways", named.accurate and found.accurate)
    cells = [(name, *(f"{figure:.3g}" for figure in figures)) for name, *figures in rows]
    print_table("Finding the blocks", ("Model", "With penalty, s", "Unchanged, s", "Ratio"), cells)
    worst = max(row[-1] for row in rows)
    claim = f"an unchanged model takes at most {UNCHANGED_TARGET}x the time"
    report.target(claim, f"{worst:.3g}x", worst <= UNCHANGED_TARGET)


def report_means(report: Report, results: dict[str, object]) -> None:
    """Of each family that has run whole. A single solve that was stopped counts for the time that it had."""
    for family, (builders, _, factor) in TARGETS.items():
        races = [results.get(builder.__name__) for builder in builders]
        if all(isinstance(race, Race) and race.rival() for race in races):
            mean = geometric_mean(race.rival().seconds / race.ours.seconds for race in races)
            met = mean >= factor and all(race.ours.accurate for race in races)
            report.target(f"the {family} models are {factor}x as fast in geometric mean", f"{mean:.3g}x", met)
