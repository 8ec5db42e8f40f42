"""Chooses a kernel for every node, groups the nodes into parts, and keeps them up to date."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse, concatenated_ranges
from cvxlap.compiler.compiled import Compiled
from cvxlap.compiler.rotation import column_map, principal_axes, turned
from cvxlap.compiler.source import Source
from cvxlap.compiler.trees import write_dual, write_value
from cvxlap.kernels.base import Part
from cvxlap.kernels.composite.kernel import Profile, SolverChoice, similar_batches
from cvxlap.kernels.composite.model import Composite, Selection, concatenate
from cvxlap.kernels.direct.logdet import LogDetRecipe, symmetric_axes
from cvxlap.kernels.routing import RECIPES
from cvxlap.locks import CVXPY_LOCK


class Plan:
    def __init__(self, sources: Sequence[Source], offsets: Array, is_complex: bool) -> None:
        self._compiled = [Compiled(source, is_complex) for source in sources]
        self._offsets = offsets
        self._models: dict[int, Composite] = {}
        self._values: dict[int, Any] = {}
        self._settings: tuple[SolverChoice, bool, bool] | None = None
        self._places: list[tuple[Array, Selection]] = []
        self._turn: Sparse | None = None
        self.axes: Array | Sparse | None = None
        """If set, the kernels' entries are each node's coordinates along these columns."""
        self.parts: list[Part] = []

    def refresh(
        self,
        solver: SolverChoice,
        closed_forms: bool = True,
        may_turn: bool = False,
        progress: Callable[[int, int], None] | None = None,
    ) -> None:
        """Bring `parts` up to date. Those whose data has not changed stay the same objects."""
        settings = solver, closed_forms and solver.name is None, may_turn
        values, changed = self._read_parameters()
        everything = settings != self._settings
        stale = [
            (position, compiled)
            for position, compiled in enumerate(self._compiled)
            if everything or not changed.isdisjoint(map(id, compiled.source.leaves.parameters))
        ]
        if not stale:
            return
        self._settings = None  # An error below leaves everything stale.
        renewed, repriced = np.zeros((2, len(self._offsets)), bool)
        for done, (position, compiled) in enumerate(stale, 1):
            with CVXPY_LOCK:
                anew = everything or not changed.isdisjoint(compiled.structural_parameters)
                self._models[position] = compiled.evaluate(settings[1]) if anew else compiled.reprice()
            (renewed if anew else repriced)[compiled.source.nodes] = True
            if progress is not None:
                progress(done, len(stale))
        if renewed.any():
            self._group(solver, renewed, may_turn)
        if repriced.any():
            self._reprice(repriced)
        if not values:
            self._models.clear()  # Without Parameters, the parts' own copies are all that is needed.
        self._settings, self._values = settings, values

    def _read_parameters(self) -> tuple[dict[int, Any], set[int]]:
        values, changed = {}, set()
        for compiled in self._compiled:
            for parameter in compiled.source.leaves.parameters:
                key = id(parameter)
                if key not in values:
                    value = compiled.source.check_parameter(parameter)
                    values[key] = value.copy() if sp.issparse(value) else np.array(value)
                    if not _same(values[key], self._values.get(key)):
                        changed.add(key)
        return values, changed

    def _group(self, solver: SolverChoice, renewed: Array, may_turn: bool) -> None:
        models = list(self._models.values())
        whole = concatenate(models)
        self._sizes = np.array([(len(model.linear), len(model.rows)) for model in models])
        self._entry_columns = whole.entry_column
        log_det = np.concatenate(
            [np.zeros(len(c.source.nodes)) if c.log_det is None else c.log_det for c in self._compiled]
        )
        axes = principal_axes(whole) if may_turn and not log_det.any() else None
        self._turn = None if axes is None else column_map(whole, axes)
        if self._turn is not None:
            whole = turned(whole, self._turn)
        offsets, packed = self._offsets, may_turn and bool(log_det.all())
        if packed:  # One triangle of each matrix halves the algorithm's work.
            axes = symmetric_axes(round(offsets[1] ** 0.5))
            offsets = np.arange(len(offsets)) * axes.shape[1]
        if axes is not None or self.axes is not None:
            renewed[:] = True
        self.axes = axes
        known = {part.key: part for part in self.parts}
        parts, places = [], []
        for kind, owners in _batches(whole, solver, log_det > 0):
            nodes, selection = whole.nodes[owners], whole.select(owners)
            key = kind.__name__, nodes.tobytes()
            if key not in known or renewed[nodes].any():
                if kind is LogDetRecipe:
                    recipe = kind(
                        nodes,
                        whole.linear[selection.columns],
                        whole.constant[owners],
                        log_det[owners],
                        packed,
                    )
                else:
                    recipe = kind(whole.take(owners), solver)
                known[key] = Part(key, recipe, nodes, _entries(offsets, nodes))
            parts.append(known[key])
            places.append((owners, selection))
        self.parts, self._places = parts, places

    def _reprice(self, repriced: Array) -> None:
        linear = np.concatenate([model.linear for model in self._models.values()])
        linear = linear if self._turn is None else self._turn.T @ linear
        constant = np.concatenate([model.constant for model in self._models.values()])
        for at, (part, (owners, selection)) in enumerate(zip(self.parts, self._places, strict=True)):
            if repriced[part.nodes].any():
                recipe: Any = part.recipe
                self.parts[at] = replace(
                    part, recipe=recipe.repriced(linear[selection.columns], constant[owners])
                )

    def write(self, x: Array, details: Sequence[Any], with_duals: bool) -> float:
        """Set all values and duals from the parts' details. Gives the objective's unexplained error."""
        if not self.parts:
            return 0.0
        z, y = (np.zeros(total) for total in self._sizes.sum(axis=0))
        for part, (_, (columns, rows, entries)), found in zip(self.parts, self._places, details, strict=True):
            if found is None:
                z[self._entry_columns[entries]] = x[_entries(self._offsets, part.nodes)]
            else:
                z[columns], y[rows] = found
        z = z if self._turn is None else self._turn @ z
        column_ends, row_ends = np.cumsum(self._sizes, axis=0)[:-1].T
        shares = zip(self._compiled, np.split(z, column_ends), np.split(y, row_ends), strict=True)
        discrepancy = sum(compiled.write(columns, rows) for compiled, columns, rows in shares)
        if not with_duals:
            self.clear(values=False)
        return discrepancy

    def clear(self, values: bool = True) -> None:
        """Set every dual, and every value too if asked, to None."""
        for compiled in self._compiled:
            for variable in compiled.source.leaves.variables if values else ():
                write_value(variable, None)
            for constraint in compiled.source.constraints:
                write_dual(constraint, None)


def _batches(whole: Composite, solver: SolverChoice, is_log_det: Array) -> Iterator[tuple[Any, Array]]:
    sizes = whole.count(whole.column_owner)
    for size in np.unique(sizes[is_log_det]):
        for batch in similar_batches(np.flatnonzero(is_log_det & (sizes == size)), sizes, 3.5e4, sizes):
            yield LogDetRecipe, batch
    if is_log_det.all():
        return
    profile, waiting = Profile(whole, solver), ~is_log_det
    for kind in RECIPES:
        taken = waiting & kind.fits(profile)
        waiting &= ~taken
        for batch in kind.batches(profile, np.flatnonzero(taken)):
            yield kind, batch


def _entries(offsets: Array, nodes: Array) -> Array:
    return concatenated_ranges(offsets[nodes], offsets[nodes + 1] - offsets[nodes])


def _same(new: Any, old: Any) -> bool:
    if sp.issparse(new) and sp.issparse(old):
        return (new != old).nnz == 0
    return not sp.issparse(new) and not sp.issparse(old) and np.array_equal(new, old)
