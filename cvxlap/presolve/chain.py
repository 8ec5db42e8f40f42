"""Applies the reductions in turn, and takes a solution back through them."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array
from cvxlap.model.composite import Composite
from cvxlap.presolve.balances import Balances
from cvxlap.presolve.base import Reduction
from cvxlap.presolve.constant_rows import ConstantRows
from cvxlap.presolve.copied_variables import CopiedVariables
from cvxlap.presolve.defined_variables import DefinedVariables
from cvxlap.presolve.duplicate_rows import DuplicateRows
from cvxlap.presolve.far_limits import FarLimits
from cvxlap.presolve.fixed_variables import FixedVariables
from cvxlap.presolve.paired_inequalities import PairedInequalities
from cvxlap.presolve.redundant_rows import RedundantRows
from cvxlap.presolve.substitution import Substitution
from cvxlap.presolve.survey import Survey, is_contradictory
from cvxlap.termination.rows import RowTerms

# A second round of `DefinedVariables` would eliminate the states that the first has left in one equality.
REDUCTIONS: Sequence[type[Reduction]] = (
    DuplicateRows,
    PairedInequalities,
    CopiedVariables,
    FixedVariables,
    DefinedVariables,
    Balances,
    DuplicateRows,
    RedundantRows,
    ConstantRows,
)


class Allowed(NamedTuple):
    far_limits: bool = True
    reductions: bool = True


class Presolve:
    """It keeps its analysis for as long as that holds. All else is about the last model."""

    def __init__(self) -> None:
        self.steps: list[Reduction] = []
        self._analysis: tuple[tuple[int, ...], list[Reduction]] | None = None

    @np.errstate(all="ignore")
    def reduce(self, survey: Survey, allowed: Allowed) -> Composite:
        # Far limits depend on the numbers alone, so they are looked for each time.
        far, survey = _analysed(survey, [FarLimits] * allowed.far_limits)
        self.steps, model = far, survey.model
        if allowed.reductions:
            model = self._reduced(survey)
            if len(self.steps) > len(far) and is_contradictory(model):  # It may be rounding, or need a name.
                self.steps, model = far, survey.model
        if self.steps:
            self._model = model
        return model

    def _reduced(self, survey: Survey) -> Composite:
        shape, steps = self._analysis or ((), [])
        model = survey.model if shape == survey.model.matrix.shape else None
        self._analysis, pinned = None, survey.pinned
        for step in steps:
            model = model and step.apply(model)
            pinned = pinned[step.columns] if model else pinned
        if model is None or pinned.sum() < survey.pinned.sum():
            steps, reduced = _analysed(survey, REDUCTIONS)
            model = reduced.model
        self._analysis, self.steps = (survey.model.matrix.shape, steps), self.steps + steps
        return model

    @property
    def substitutes(self) -> bool:
        return any(isinstance(step, Substitution) for step in self.steps)

    def describe(self) -> str:
        counts: Counter[str] = Counter()
        for step in self.steps:
            counts[step.name] += len(step.removed)
        return ", ".join(f"{name} ({count:,})" for name, count in counts.items())

    def columns(self, width: int) -> Array:
        """Those of the original that stay."""
        kept = np.arange(width)
        for step in self.steps:
            kept = kept[step.columns]
        return kept

    def original_rows(self, rows: Array) -> Array:
        for step in reversed(self.steps):
            rows = step.rows[rows]
        return rows

    def cost(self, linear: Array, constant: float) -> tuple[Array, float]:
        """A further linear cost and constant, in the reduced model."""
        for step in self.steps:
            linear, left = step.cost(linear)
            constant += left
        return linear, constant

    def primal(self, z: Array) -> Array:
        for step in reversed(self.steps):
            z = step.primal(z)
        return z

    @np.errstate(all="ignore")
    def postsolve(self, z: Array, y: Array, added_linear: Array) -> tuple[Array, Array]:
        """Every column and every dual of the original. `added_linear` add to its linear cost."""
        if self.substitutes:  # That needs the slopes of the smooth rows too.
            y = RowTerms(self._model.rows).completed(self._model.matrix @ z + self._model.rows.offset, y)
        costs = [added_linear]
        for step in self.steps[:-1]:
            costs.append(step.cost(costs[-1])[0])
        for step in reversed(self.steps):
            z = step.primal(z)
            y = step.dual(z, y, costs.pop())
        return z, y


def _analysed(survey: Survey, kinds: Sequence[type[Reduction]]) -> tuple[list[Reduction], Survey]:
    steps = []
    for kind in kinds:
        step = kind.find(survey)
        reduced = step and step.apply(survey.model)
        if step and reduced and survey.variable[step.columns].any():  # A solver needs something to solve.
            steps.append(step)
            survey = Survey(reduced, survey.pinned[step.columns], survey.variable[step.columns])
    return steps, survey
