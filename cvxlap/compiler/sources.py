"""All the sources of one problem, and what is read from or written to their CVXPY objects as a whole."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.constraints import Equality, Inequality

from cvxlap.arrays import Array
from cvxlap.compiler.source import Source
from cvxlap.compiler.trees import checksum, stored_value, write_dual, write_value

_MEASURED = Equality, Inequality, cp.NonNeg, cp.Zero, cp.SOC, cp.PSD


class Sources:
    """`offsets` says where each node starts in `x`, in which a complex entry takes two places."""

    def __init__(self, sources: Sequence[Source], offsets: Array, is_complex: bool) -> None:
        self._sources, self.offsets, self.is_complex = sources, offsets, is_complex

    def __iter__(self) -> Iterator[Source]:
        return iter(self._sources)

    def _of_nodes(self) -> Iterator[Source]:
        return (source for source in self if not source.is_links)

    @property
    def is_integer(self) -> bool:
        return any(source.is_integer for source in self)

    @property
    def has_constraints(self) -> bool:
        return any(source.constraints for source in self)

    def data(self) -> Iterator[Any]:
        """The value of every constant."""
        return (constant.value for source in self for constant in source.leaves.constants)

    def check_parameters(self) -> None:
        for source in self:
            for parameter in source.leaves.parameters:
                source.check_parameter(parameter)

    def checksum(self, strength: float) -> int:
        """Of the strength and the Parameters' present values. Pickles hold one, so it must not change."""
        parameters: dict[int, cp.Parameter] = {id(p): p for source in self for p in source.leaves.parameters}
        return checksum([strength, *parameters.values()])

    def read_coupled(self) -> Array:
        """`x` as the variables hold it, with zero where they hold no number."""
        x = np.zeros(self.offsets[-1])
        for source in self._of_nodes():
            if any(stored_value(variable) is not None for variable in source.coupled):
                values = source.coupled_values()
                self._entries(x, source)[:] = values if self.is_complex else values.real
        x[~np.isfinite(x)] = 0
        return x

    def write_coupled(self, x: Array) -> None:
        """Give the coupled variables these values, and leave everything else without one."""
        self.clear_values()
        self.clear_duals()
        for source in self._of_nodes():
            source.write_coupled(self._entries(x, source))

    def worst_violation(self) -> tuple[float, cp.Constraint | None]:
        """At the variables' values. For the other kinds of constraint CVXPY would run a solver."""
        worst, culprit = 0.0, None
        for constraint in (each for source in self for each in source.constraints):
            if type(constraint) in _MEASURED:
                with np.errstate(all="ignore"), suppress(ValueError, np.linalg.LinAlgError):
                    if (violation := float(np.max(constraint.violation()))) > worst:
                        worst, culprit = violation, constraint
        return worst, culprit

    def value(self) -> float:
        """Of the objectives, by CVXPY. It is NaN where that would fail, or would solve an inner model."""
        if not any(source.leaves.inner_models for source in self):
            with np.errstate(all="ignore"), suppress(ValueError, RecursionError):
                return float(sum(np.sum(source.objective.value).real for source in self))
        return np.nan

    def clear_values(self) -> None:
        for source in self:
            for variable in source.leaves.variables:
                write_value(variable, None)

    def clear_duals(self) -> None:
        for source in self:
            for constraint in source.constraints:
                write_dual(constraint, None)

    def _entries(self, x: Array, source: Source) -> Array:
        """A view."""
        entries = x[self.offsets[source.nodes[0]] : self.offsets[source.nodes[-1] + 1]]
        return entries.view(complex) if self.is_complex else entries
