"""Turns the nodes into parts for the kernels, keeps those up to date, and writes their answers back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse, as_index, concatenated_ranges, index_type
from cvxlap.compiler.compiled import Compiled
from cvxlap.compiler.links.joining import find_twins, join, links_alone
from cvxlap.compiler.rotation import column_map, principal_axes, turned
from cvxlap.compiler.sources import Sources
from cvxlap.compiler.trees import stored_numbers
from cvxlap.errors import LINKS
from cvxlap.kernels.base import Part, Recipe, SolverChoice
from cvxlap.kernels.composite.model import Composite, concatenate
from cvxlap.kernels.direct.logdet import LogDetRecipe, symmetric_axes
from cvxlap.kernels.routing import route
from cvxlap.locks import CVXPY_LOCK

MANY_NODES = 20  # With fewer, CVXPY compiles each one in a tenth of a second all told.

_Settings = tuple[SolverChoice, bool, bool]
Opaque = Mapping[int, Callable[[SolverChoice], Recipe]]
"""What makes the recipe of each node that is in no source, because the user gave it as a function."""


class Plan:
    def __init__(
        self, sources: Sources, opaque: Opaque, is_linked: bool = False, surveyed: Compiled | None = None
    ) -> None:
        """With `is_linked` it has `links` even if no row is one. `surveyed` has read the only source."""
        are_many = len(sources.offsets) > MANY_NODES
        self._compiled = [surveyed or Compiled(source, sources.is_complex, are_many) for source in sources]
        self._is_linked = is_linked
        self.links: Composite | None = None
        """What ties the nodes, but for the graph. Its entries are all of `x`, which may have added ones."""
        self._entry_places = self._linked_columns = np.zeros(0, int)
        self._offsets, self._opaque = sources.offsets, opaque
        self._opaque_parts: tuple[SolverChoice, list[Part]] | None = None
        self._models: dict[int, Composite] = {}
        self._values: dict[int, Any] = {}
        self.has_new_values = False
        """Whether a Parameter differs from what the refresh before the last one saw."""
        self._settings: _Settings | None = None
        self._may_level = False
        self._infinite: set[int] = set()
        """The ids of the Parameters that hold an infinity."""
        self._stale: dict[int, bool] = {}
        """The sources that wait to be read, and whether more than their prices has changed."""
        self._renewed, self._repriced = np.zeros((2, len(self._offsets)), bool)
        """The nodes that have been read since their parts were made."""
        self._places: list[tuple[Array, tuple[Array | slice, ...]]] = []
        self._turn: Sparse | None = None
        self._axes: Array | Sparse | None = None
        """If set, the kernels' entries are each node's coordinates along these columns."""
        self._parts: list[Part] = []

    def refresh(
        self,
        solver: SolverChoice,
        closed_forms: bool = True,
        may_turn: bool = False,
        progress: Callable[[int, int], None] | None = None,
        checkpoint: Callable[[], None] | None = None,
    ) -> list[Part]:
        """The parts at the Parameters' present values. One whose data has not changed is the same object.

        With `may_turn`, their entries may lie along other axes than the user's. `checkpoint` is called
        after each piece of work. If it raises, the next call goes on from there.
        """
        self._may_level = closed_forms
        closed_forms = closed_forms and solver.name is None and not self._is_linked
        settings = solver, closed_forms, may_turn and not self._opaque
        self._find_stale(settings)
        self._read_stale(settings[1], solver.name is None, progress, checkpoint)
        self._update_parts(solver, settings[2])
        if self._is_linked and not self._compiled:
            self.links = links_alone(int(self._offsets[-1]))
        if self._opaque_parts is None or self._opaque_parts[0] != solver:
            offsets = self._offsets
            parts = [
                Part(node, recipe(solver), np.array([node]), np.arange(offsets[node], offsets[node + 1]))
                for node, recipe in self._opaque.items()
            ]
            self._opaque_parts = solver, parts
        return self._parts + self._opaque_parts[1]

    def to_kernel_axes(self, x: Array) -> Array:
        return x if self._axes is None else (x.reshape(-1, self._axes.shape[0]) @ self._axes).ravel()

    def to_user_axes(self, x: Array) -> Array:
        return x if self._axes is None else (x.reshape(-1, self._axes.shape[1]) @ self._axes.T).ravel()

    def kernel_width(self, width: int) -> int:
        """How many entries a node of this many has along the kernels' axes."""
        return width if self._axes is None else self._axes.shape[1]

    def _find_stale(self, settings: _Settings) -> None:
        values, changed = self._read_parameters()
        everything, self._settings = settings != self._settings, None
        for position, compiled in enumerate(self._compiled):
            if everything or not changed.isdisjoint(map(id, compiled.source.leaves.parameters)):
                anew = everything or not changed.isdisjoint(compiled.structural_parameters)
                self._stale[position] = anew or self._stale.get(position, False)
                compiled.forget_progress()
        self._infinite -= changed
        self._infinite |= {key for key in changed if np.isinf(stored_numbers(values[key])).any()}
        self.has_new_values = bool(changed and self._values)
        self._values, self._settings = values, settings

    def _read_stale(
        self,
        closed_forms: bool,
        own_kernels: bool,
        progress: Callable[[int, int], None] | None,
        checkpoint: Callable[[], None] | None,
    ) -> None:
        stale = sorted(self._stale.items())
        for done, (position, anew) in enumerate(stale, 1):
            compiled = self._compiled[position]
            with CVXPY_LOCK:
                if anew:
                    infinite = not self._infinite.isdisjoint(map(id, compiled.source.leaves.parameters))
                    self._models[position] = compiled.evaluate(
                        closed_forms, infinite, checkpoint, own_kernels
                    )
                else:
                    self._models[position] = compiled.reprice()
            (self._renewed if anew else self._repriced)[compiled.source.nodes] = True
            del self._stale[position]
            if progress is not None:
                progress(done, len(stale))
            if checkpoint is not None:
                checkpoint()

    def _update_parts(self, solver: SolverChoice, may_turn: bool) -> None:
        renewed, repriced = self._renewed.copy(), self._repriced
        if not (renewed.any() or repriced.any()):
            return
        self._renewed[:] = True  # An error below leaves every part to be made again.
        if renewed.any():
            self._group(solver, renewed, may_turn)
        if repriced.any():
            self._reprice(repriced)
        self._renewed[:] = self._repriced[:] = False
        if not self._values:
            self._models.clear()  # Without Parameters, the parts' own copies are all that is needed.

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
        log_det = np.concatenate(
            [
                np.zeros(len(model.nodes)) if compiled.log_det is None else compiled.log_det
                for compiled, model in zip(self._compiled, models, strict=True)
            ]
        )
        self.links = None
        if self._is_linked or whole.nodes[-1] == LINKS:
            whole, may_turn = self._link(whole, renewed), False
        else:
            self._linked_columns = np.zeros(0, int)
        self._entry_columns, self._entry_signs = whole.entry_column, whole.entry_sign
        axes = principal_axes(whole) if may_turn and not log_det.any() else None
        self._turn = None if axes is None else column_map(whole, axes)
        if self._turn is not None:
            whole = turned(whole, self._turn)
        offsets, packed = self._offsets, may_turn and bool(log_det.all())
        if packed:  # One triangle of each matrix halves the algorithm's work.
            axes = symmetric_axes(round(offsets[1] ** 0.5))
            offsets = np.arange(len(offsets)) * axes.shape[1]
        if axes is not None or self._axes is not None:
            renewed[:] = True
        self._axes = axes
        kind: Any
        last: Composite | None = None
        known = {part.key: part for part in self._parts}
        parts, places, is_all_new = [], [], bool(renewed[whole.nodes].all())
        for kind, owners in route(whole, solver, log_det > 0, self.links is not None, self._may_level):
            nodes, selection = whole.nodes[owners], whole.spans(owners)
            key = kind.__name__, nodes.tobytes()
            if key not in known or renewed[nodes].any():
                if kind is LogDetRecipe:
                    recipe = kind(
                        nodes,
                        whole.linear[selection[0]],
                        whole.constant[owners],
                        log_det[owners],
                        packed,
                    )
                else:
                    model = whole.take(owners, may_share=is_all_new)
                    last = model if last is None else model.sharing(last)
                    recipe = kind(last, solver)
                entries = self._entry_places[selection[2]] if self.links else _entries(offsets, nodes)
                known[key] = Part(key, recipe, nodes, entries)
            parts.append(known[key])
            places.append((owners, selection))
        self._parts, self._places = parts, places

    def _link(self, whole: Composite, renewed: Array) -> Composite:
        twins = find_twins(self._compiled, np.cumsum([0, *self._sizes[:, 0]]))
        places, size = _entries(self._offsets, whole.nodes[whole.nodes != LINKS]), int(self._offsets[-1])
        whole, places, self.links = join(whole, places, size, twins)
        if not np.array_equal(whole.entry_column, self._linked_columns):
            renewed[:] = True
        self._entry_places, self._linked_columns, self._twins = places, whole.entry_column, twins
        self._link_place = whole.select(np.flatnonzero(whole.nodes == LINKS))
        return whole

    def links_written_as(self, rows: Array) -> list[Any]:
        """The terms and constraints that these rows of `links` come from."""
        if not self._compiled:
            return []
        own = self._link_place.rows - self._sizes[:-1, 1].sum()
        return self._compiled[-1].written_as(own[rows[rows < len(own)]])

    def _reprice(self, repriced: Array) -> None:
        linear = np.concatenate([model.linear for model in self._models.values()])
        linear = linear if self._turn is None else self._turn.T @ linear
        constant = np.concatenate([model.constant for model in self._models.values()])
        if self.links and len(own := self._link_place.columns):
            padding = 0, len(self.links.linear) - len(own)
            self.links = replace(self.links, linear=np.pad(linear[own], padding), constant=constant[-1:])
        for at, (part, (owners, selection)) in enumerate(zip(self._parts, self._places, strict=True)):
            if repriced[part.nodes].any():
                recipe: Any = part.recipe
                self._parts[at] = replace(
                    part, recipe=recipe.repriced(linear[selection[0]], constant[owners])
                )

    def write(self, x: Array, details: Sequence[Any], value: float) -> float:
        """Set all values and duals from the details of the parts, and last those of any links.

        Gives the objective's unexplained error.
        """
        if not self._compiled:
            return 0.0
        z, y = (np.zeros(total) for total in self._sizes.sum(axis=0))
        own = details[: len(self._parts)]  # Those of the opaque parts come last, and hold nothing to write.
        for part, (_, (columns, rows, entries)), found in zip(self._parts, self._places, own, strict=True):
            if found is None:
                z[self._entry_columns[entries]] = x[_entries(self._offsets, part.nodes)]
            else:
                z[columns], y[rows] = found
        if self.links:
            (columns, rows, _), (link_z, link_y), twins = self._link_place, details[-1], self._twins
            z[columns], y[rows], used = link_z[: len(columns)], link_y[: len(rows)], self._entry_signs != 0
            # Copies of a shared variable agree only nearly, and a twin that no row holds has no value yet.
            agreed = self.links.entry_sign * link_z[self.links.entry_column]
            z[self._entry_columns[used]] = (self._entry_signs * agreed[self._entry_places])[used]
            z[twins.in_links] = twins.sign * z[twins.in_block]
        z = z if self._turn is None else self._turn @ z
        column_ends, row_ends = np.cumsum(self._sizes, axis=0)[:-1].T
        shares = zip(self._compiled, np.split(z, column_ends), np.split(y, row_ends), strict=True)
        return sum(compiled.write(columns, rows, value) for compiled, columns, rows in shares)


def _entries(offsets: Array, nodes: Array) -> Array:
    if isinstance(as_index(nodes), slice):
        return np.arange(offsets[nodes[0]], offsets[nodes[-1] + 1], dtype=index_type(offsets[-1]))
    return concatenated_ranges(offsets[nodes], offsets[nodes + 1] - offsets[nodes])


def _same(new: Any, old: Any) -> bool:
    if sp.issparse(new) and sp.issparse(old):
        return (new != old).nnz == 0
    return not sp.issparse(new) and not sp.issparse(old) and np.array_equal(new, old)
