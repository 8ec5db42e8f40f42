"""Writes a run's answer to the user's variables and constraints, and holds its value to the model's."""

from dataclasses import replace
from typing import Any

import numpy as np

from cvxlap.arrays import Array
from cvxlap.compiler.canonical import PROMISED_ACCURACY
from cvxlap.compiler.plan import Plan
from cvxlap.compiler.readings import Readings
from cvxlap.compiler.sources import Sources
from cvxlap.methods.single.solve import Found, Single
from cvxlap.methods.single.undivided import Graph
from cvxlap.model.composite import links_alone
from cvxlap.model.graph_term import with_graph
from cvxlap.solving.result import Result
from cvxlap.termination import gate
from cvxlap.termination.kkt import ROUNDING

Details = Found | list[Any] | None
"""The single solve's answer, or those of the parts. Without any, only the coupled variables get values."""


class Writer:
    def __init__(self, readings: Readings, plan: Plan, single: Single, has_opaque: bool) -> None:
        self._readings, self._plan, self._single, self._has_opaque = readings, plan, single, has_opaque

    def write(self, result: Result, details: Details, graph: Graph) -> Result:
        sources = self._readings.sources
        if result.end is None:
            sources.clear_values()
            sources.clear_duals()
            return result
        if details is None:
            sources.write_coupled(result.end.x)
            if self._readings.presolved:
                self._readings.presolved.write_eliminated(result.end.x)
            return result
        if isinstance(details, Found):
            discrepancy, constant = self._single.write(details), details.constant
        else:
            discrepancy, constant = self._plan.write(result.end.x, details, result.value), self._plan.constant
        promised = PROMISED_ACCURACY * abs(result.value)
        # A form that is expanded about a far point, as in `quad_form(x - level, P)`, cancels its constant.
        is_rounded = ROUNDING * abs(constant) > promised and not self._has_opaque
        value = _evaluated(sources, graph, result.end.x) if is_rounded else np.nan
        allowed = promised + (result.errors.allowed_gap if result.errors else 0)
        status = gate.as_written(result.status, discrepancy, allowed)
        return replace(result, status=status, value=value if np.isfinite(value) else result.value)


def _evaluated(sources: Sources, graph: Graph, x: Array) -> float:
    """The objective as it was written."""
    if graph.edge_cost == "squared":
        return sources.value() + graph.strength * graph.coupling.energy(x)
    return sources.value() + with_graph(links_alone(len(x)), *graph).value(x)
