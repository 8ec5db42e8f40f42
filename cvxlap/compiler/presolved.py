"""A source whose model is presolved before any method sees it, and postsolved before it is written back."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from cvxlap.arrays import Array, group_largest
from cvxlap.compiler.compiled import Compiled
from cvxlap.compiler.source import Source
from cvxlap.compiler.trees import write_value
from cvxlap.errors import FarLimitError
from cvxlap.model.composite import Composite
from cvxlap.presolve.chain import Allowed, Presolve
from cvxlap.presolve.far_limits import FarLimits
from cvxlap.presolve.survey import Survey
from cvxlap.termination.kkt import Postsolved
from cvxlap.termination.original import Original, breaks


class Presolved(Compiled):
    def __init__(
        self, source: Source, is_complex: bool, is_among_many: bool, elsewhere: Callable[[], float]
    ) -> None:
        """`elsewhere` gives the longest length in the data of the other sources."""
        super().__init__(source, is_complex, is_among_many)
        self.presolve, self.allowed, self._elsewhere = Presolve(), Allowed(), elsewhere
        self._reduced: tuple[int, Source, Composite | None] | None = None
        """With the version and the source that it is for. There is no model if nothing was removed."""
        self._original: Original | None = None

    def allow(self, allowed: Allowed) -> None:
        if allowed != self.allowed:
            self.allowed, self.version = allowed, self.version._replace(rows=self.version.rows + 1)

    def model(self, is_last_use: bool = False) -> Composite:
        reduced = self._current()
        return super().model(is_last_use) if reduced is None else reduced

    def as_read(self) -> Composite:
        return super().model()

    @property
    def is_reduced(self) -> bool:
        return self._current() is not None

    def _current(self) -> Composite | None:
        if self._reduced is None or self._reduced[:2] != (self.version.rows, self.source):
            self._reduced, model = None, self._reduce(self.as_read())
            self._reduced = self.version.rows, self.source, model
        return self._reduced[2]

    def _reduce(self, model: Composite) -> Composite | None:
        if self.log_det is not None or model.integrality.any():
            return None
        variable, pinned = np.zeros(len(model.linear), int), np.zeros(len(model.linear), bool)
        for number, each in enumerate(self.source.leaves.variables, 1):
            column, sign = super().columns_of(each)
            variable[column[sign != 0]], pinned[column[sign != 0]] = number, id(each) in self.source.borrowed
        entries = self.source.entry_index if self.source.pinned is None else self.source.pinned
        pinned[self.lift.column[0, entries]] = True
        size = sum(each.size for each in self.source.leaves.variables)
        if self.is_complex or not self.lift.sign[0, :size].all():
            pinned[:] = True  # An entry that is always zero stands on another's column.
        reduced = self.presolve.reduce(Survey(model, pinned, variable, self._elsewhere), self.allowed)
        if not (self.presolve.steps and model.is_finite):  # Bad data is named where the user wrote it.
            return None
        kept = self.presolve.columns(len(variable))
        self._variable, self._position = variable, np.full(len(variable), -1)
        self._position[kept] = np.arange(len(kept))
        return reduced

    def parametric(self) -> tuple[Array, float] | None:
        parametric = super().parametric()
        if not self.is_reduced:
            return parametric
        self._parametric = parametric[0] if parametric else np.zeros(len(self._position))
        return parametric and self.presolve.cost(*parametric)

    def columns_of(self, variable: cp.Variable) -> tuple[Array, Array]:
        """An eliminated entry has the sign zero."""
        column, sign = super().columns_of(variable)
        column = self.reduced_columns(column)
        return column.clip(min=0), sign * (column >= 0)

    def reduced_columns(self, columns: Array) -> Array:
        """Where these of the reading have gone, or -1."""
        return self._position[columns.clip(min=0)] if self.is_reduced else columns

    def written_as(self, rows: Array) -> list[Any]:
        return super().written_as(self.presolve.original_rows(rows) if self.is_reduced else rows)

    def entries(self, z: Array) -> Array:
        model, z = self.as_read(), self.presolve.primal(z) if self.is_reduced else z
        return model.entry_sign * z[model.entry_column]

    @property
    def is_loosened(self) -> bool:
        """Whether a point can pass the gate in the reduced model, and fail it in the original."""
        return self.is_reduced and (
            self.presolve.substitutes or isinstance(self.presolve.steps[0], FarLimits)
        )

    def postsolved(self, z: Array, noise: float) -> Postsolved | None:
        """It raises if the point is beyond a limit that was set aside."""
        if not self.is_loosened:
            return None
        model, reduced, first = self.as_read(), self.model(), self.presolve.steps[0]
        z = self.presolve.primal(z[: len(reduced.linear)])
        if isinstance(first, FarLimits) and breaks(model.reordered(None, first.removed), z):
            raise FarLimitError
        if not self.presolve.substitutes:
            return None
        if self._original is None or not self._original.fits(model, noise):
            self._original = Original(model, noise)
        constant = self.presolve.cost(self._parametric, reduced.constant.sum() - model.constant.sum())[1]
        like = group_largest(self._variable, z)
        return self._original.measure(model.linear + self._parametric, model.rows.offset, z, like, constant)

    def write_eliminated(self, x: Array) -> None:
        """Give a value to each variable that `x` alone determines."""
        if self.is_reduced and self.source.may_link and not self.is_complex:
            model = self.model()
            z, is_used = np.full(len(model.linear), np.nan), model.entry_sign != 0
            z[model.entry_column[is_used]] = (model.entry_sign * x)[is_used]
            z = self.presolve.primal(z)
            for variable in self.source.leaves.variables:
                column, sign = super().columns_of(variable)
                if not np.isnan(values := np.where(sign != 0, sign * z[column], 0)).any():
                    write_value(variable, values[: variable.size].reshape(variable.shape))

    def write(self, z: Array, y: Array, value: float) -> float:
        if self.is_reduced:
            z, y = self.presolve.postsolve(z[: len(self.model().linear)], y, self._parametric)
        return super().write(z, y, value)
