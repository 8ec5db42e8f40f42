"""The prox of a stretch of a split form's rows."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.rows import ties
from cvxlap.functions.sums import RowFunctions
from cvxlap.model.split_form import SplitForm
from cvxlap.model.subdifferential import Subdifferential


class RowProx:
    def __init__(self, form: SplitForm, span: slice) -> None:
        count = len(form.rows)
        own = slice(min(span.start, count), min(span.stop, count))
        steps = slice(max(span.start - count, 0), max(span.stop - count, 0))
        self._count = own.stop - own.start
        self._functions = form.functions if self._count == count else RowFunctions(form.rows[own])
        self._steps = Subdifferential(form.subdifferential.breakpoints[:, steps])
        self._absorbed = form.absorbed and form.absorbed.within(span)
        fixed = form.fixed[(form.fixed >= span.start) & (form.fixed < span.stop)]
        self._fixed, self._constants = fixed - span.start, form.offset[fixed]

    def __call__(self, v: Array, rho: Array) -> Array:
        """The heads that are constants stay as they are, and are written into `v`."""
        count = self._count
        if len(self._fixed):
            rho = rho.copy()
            v[self._fixed], rho[self._fixed] = self._constants, np.inf
        v = self._absorbed.prox(v, rho) if self._absorbed else v
        if count == len(v):
            return self._functions.prox(v, rho)
        steps = self._steps.prox(v[count:], rho[count:])
        return np.concatenate([self._functions.prox(v[:count], rho[:count]), steps]) if count else steps

    def write_multipliers(self, y: Array) -> None:
        """This turns `rho * (v - u)` into the subgradient that the last call has found."""
        self._functions.write_multipliers(y)


def whole_functions(form: SplitForm, spans: list[slice]) -> list[slice]:
    """These stretches of its rows, moved so that they cut no run and no limit."""
    tie, cuts = ties(form.rows), np.array([0, *(span.stop for span in spans)])
    inside = cuts < len(tie)
    cuts[inside] = tie.searchsorted(tie[cuts[inside]])
    cuts = np.unique(cuts).tolist()
    return list(map(slice, cuts[:-1], cuts[1:]))
