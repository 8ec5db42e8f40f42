"""Turns the nodes into parts for the kernels, keeps those up to date, and writes their answers back."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from cvxlap.arrays import Array, Sparse, as_index, concatenated_ranges, index_type
from cvxlap.compiler.compiled import Checkpoint, Version
from cvxlap.compiler.joining import find_twins, join
from cvxlap.compiler.partitioned import Partitioned
from cvxlap.compiler.readings import Counter, Readings
from cvxlap.compiler.rotation import column_map, principal_axes, rotated
from cvxlap.errors import LINKS
from cvxlap.kernels.base import Part, Recipe, SolverChoice
from cvxlap.kernels.direct.logdet import LogDetRecipe, symmetric_axes
from cvxlap.kernels.routing import route
from cvxlap.model.composite import Composite, concatenate, links_alone
from cvxlap.structure.scaled import Groups, Scaled, find_scaled
from cvxlap.termination.kkt import KNOWN, Postsolved

_Settings = tuple[SolverChoice, bool, bool, bool]
Opaque = Mapping[int, Callable[[SolverChoice], Recipe]]
"""What makes the recipe of each node that is in no source, because the user gave it as a function."""


class Plan:
    def __init__(self, readings: Readings, opaque: Opaque, is_linked: bool = False) -> None:
        """With `is_linked` it has `links` even if no row is one."""
        self._readings = readings
        self._partitioned: dict[int, Partitioned] = {}
        self._is_linked = is_linked
        self.links: Composite | None = None
        """What ties the nodes, but for the graph. Its entries are all of `x`, which may have added ones."""
        self._entry_places = self._linked_columns = np.zeros(0, int)
        self._offsets, self._opaque = readings.sources.offsets, opaque
        self._opaque_parts: tuple[SolverChoice, list[Part]] | None = None
        self._models: dict[int, Composite] = {}
        self._versions: dict[int, Version] = {}
        """Of the readings that those come from."""
        self._settings: _Settings | None = None
        self._may_level = False
        self._renewed, self._has_new_linear = np.zeros((2, len(self._offsets)), bool)
        """The nodes that have been read since their parts were made."""
        self._places: list[tuple[Array, tuple[Array | slice, ...]]] = []
        self._rotation: Sparse | None = None
        self._axes: Array | Sparse | None = None
        """If set, the kernels' entries are each node's coordinates along these columns."""
        self._parts: list[Part] = []
        self._constants: dict[int, float] = {}
        self.scaled: Scaled | None = None
        """Set if the parts and the links are in other units than the user's."""
        self._of_levels = 0.0

    @property
    def constant(self) -> float:
        """The objective's. The parts leave it out, so that it loosens no test and rounds nothing away."""
        return sum(self._constants.values()) + self._of_levels

    def read(
        self,
        solver: SolverChoice,
        closed_forms: bool = True,
        progress: Counter = None,
        checkpoint: Checkpoint = None,
    ) -> None:
        """Bring the readings up to date, in the form that `refresh` needs."""
        self._may_level, is_unnamed = closed_forms, solver.name is None
        closed_forms = closed_forms and is_unnamed and not self._is_linked
        self._readings.refresh(closed_forms, is_unnamed, progress, checkpoint)

    def refresh(
        self, solver: SolverChoice, may_rotate: bool = False, groups: Groups | None = None
    ) -> list[Part]:
        """The parts for what has been read. One whose data has not changed is the same object.

        With `may_rotate`, their entries may lie along other axes than the user's.
        With `groups`, a linked model may be scaled.
        """
        groups = None if self._opaque else groups  # A user's function takes the user's units.
        settings = solver, self._may_level, may_rotate and not self._opaque, groups is None
        if settings != self._settings or (self.scaled and groups and not self.scaled.suits(groups)):
            self._versions, self._settings = {}, settings
        self._partition()
        self._update_parts(solver, settings[2], groups)
        if self._is_linked and not self._partitioned:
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
        if self.scaled:
            return (x - self.scaled.levels) / self.scaled.units
        return x if self._axes is None else (x.reshape(-1, self._axes.shape[0]) @ self._axes).ravel()

    def to_user_axes(self, x: Array) -> Array:
        if self.scaled:
            return self.scaled.levels + self.scaled.units * x
        return x if self._axes is None else (x.reshape(-1, self._axes.shape[1]) @ self._axes.T).ravel()

    def kernel_width(self, width: int) -> int:
        """How many entries a node of this many has along the kernels' axes."""
        return width if self._axes is None else self._axes.shape[1]

    def _partition(self) -> None:
        if not self._models and list(self._versions.values()) != [each.version for each in self._readings]:
            self._versions = {}  # They are all needed again.
        for position, compiled in enumerate(self._readings):
            seen = self._versions.get(position)
            if seen != compiled.version:
                is_new = seen is None or seen.rows != compiled.version.rows
                if is_new:
                    self._partitioned[position] = Partitioned(compiled)
                model = self._partitioned[position].with_parametric()
                self._models[position] = replace(model, constant=np.zeros(len(model.constant)))
                self._constants[position] = float(model.constant.sum())
                (self._renewed if is_new else self._has_new_linear)[compiled.source.nodes] = True
                self._versions[position] = compiled.version

    def _update_parts(self, solver: SolverChoice, may_rotate: bool, groups: Groups | None) -> None:
        renewed, has_new_linear = self._renewed.copy(), self._has_new_linear
        if not (renewed.any() or has_new_linear.any()):
            return
        self._renewed[:] = True  # An error below leaves every part to be made again.
        if renewed.any():
            self._group(solver, renewed, may_rotate, groups)
        if has_new_linear.any():
            self._update_linear(has_new_linear)
        self._renewed[:] = self._has_new_linear[:] = False
        if not self._readings.has_parameters:
            self._models.clear()  # Without Parameters, the parts' own copies are all that is needed.

    def _group(self, solver: SolverChoice, renewed: Array, may_rotate: bool, groups: Groups | None) -> None:
        models = list(self._models.values())
        whole = concatenate(models)
        self._sizes = np.array([(len(model.linear), len(model.rows)) for model in models])
        log_det = np.concatenate(
            [
                np.zeros(len(model.nodes)) if compiled.log_det is None else compiled.log_det
                for compiled, model in zip(self._readings, models, strict=True)
            ]
        )
        self.links = None
        if self._is_linked or whole.nodes[-1] == LINKS:
            whole, may_rotate = self._link(whole, renewed, groups), False
        else:
            renewed |= self.scaled is not None
            self._linked_columns, self.scaled, self._of_levels = np.zeros(0, int), None, 0.0
        self._entry_columns, self._entry_signs = whole.entry_column, whole.entry_sign
        axes = principal_axes(whole) if may_rotate and not log_det.any() else None
        self._rotation = None if axes is None else column_map(whole, axes)
        if self._rotation is not None:
            whole = rotated(whole, self._rotation)
        offsets, packed = self._offsets, may_rotate and bool(log_det.all())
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
                    recipe = kind(nodes, whole.linear[selection[0]], log_det[owners], packed)
                else:
                    model = whole.take(owners, may_share=is_all_new)
                    last = model if last is None else model.sharing(last)
                    recipe = kind(last, solver)
                entries = self._entry_places[selection[2]] if self.links else _entries(offsets, nodes)
                known[key] = Part(key, recipe, nodes, entries)
            parts.append(known[key])
            places.append((owners, selection))
        self._parts, self._places = parts, places

    def _link(self, whole: Composite, renewed: Array, groups: Groups | None) -> Composite:
        twins = find_twins(list(self._partitioned.values()), np.cumsum([0, *self._sizes[:, 0]]))
        places, size = _entries(self._offsets, whole.nodes[whole.nodes != LINKS]), int(self._offsets[-1])
        last, self._of_levels = self.scaled, 0.0
        self.scaled = groups and find_scaled(whole, places, twins, groups, last)
        renewed |= self.scaled is not last
        if self.scaled:
            self._of_levels, whole = float(whole.linear @ self.scaled.centre), self.scaled.apply(whole)
        whole, places, self.links = join(whole, places, size, twins)
        if not np.array_equal(whole.entry_column, self._linked_columns):
            renewed[:] = True
        self._entry_places, self._linked_columns, self._twins = places, whole.entry_column, twins
        self._link_place = whole.select(np.flatnonzero(whole.nodes == LINKS))
        return whole

    def link_rows(self) -> Array:
        """For each of the links' own rows, its place in the reading of the last source."""
        if not self._partitioned:
            return np.zeros(0, int)
        *_, last = self._partitioned.values()
        return last.as_read(self._link_place.rows - self._sizes[:-1, 1].sum())

    def links_written_as(self, rows: Array) -> list[Any]:
        """The terms and constraints that these rows of `links` come from."""
        own, compiled = self.link_rows(), list(self._readings)
        return compiled[-1].written_as(own[rows[rows < len(own)]]) if compiled else []

    def _update_linear(self, has_new_linear: Array) -> None:
        linear = np.concatenate([model.linear for model in self._models.values()])
        linear = linear if self._rotation is None else self._rotation.T @ linear
        if self.scaled:
            self._of_levels, linear = float(linear @ self.scaled.centre), linear * self.scaled.scaling.columns
        if self.links and len(own := self._link_place.columns):
            padding = 0, len(self.links.linear) - len(own)
            self.links = replace(self.links, linear=np.pad(linear[own], padding))
        for at, (part, (_, selection)) in enumerate(zip(self._parts, self._places, strict=True)):
            if has_new_linear[part.nodes].any():
                recipe: Any = part.recipe
                self._parts[at] = replace(part, recipe=recipe.with_linear(linear[selection[0]]))

    def write(self, x: Array, details: Sequence[Any], value: float) -> float:
        """Set all values and duals from the details of the parts, and last those of any links.

        Gives the objective's unexplained error.
        """
        if not self._partitioned:
            return 0.0
        shares = zip(self._partitioned.values(), *self._by_source(x, details), strict=True)
        return sum(each.write(columns, rows, value) for each, columns, rows in shares)

    def postsolved(self, x: Array, details: Callable[[], Sequence[Any]]) -> Postsolved | None:
        """Of a point, unless presolve has changed nothing that the gate goes by."""
        if (presolved := self._readings.presolved) is None or not presolved.is_loosened:
            return None
        *_, last = self._partitioned.values()
        return presolved.postsolved(last.columns_as_read(self._by_source(x, details())[0][-1]), KNOWN)

    def _by_source(self, x: Array, details: Sequence[Any]) -> tuple[list[Array], list[Array]]:
        """The columns and the duals."""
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
        z = z if self._rotation is None else self._rotation @ z
        z, y = self.scaled.restored(z, y) if self.scaled else (z, y)
        column_ends, row_ends = np.cumsum(self._sizes, axis=0)[:-1].T
        return np.split(z, column_ends), np.split(y, row_ends)


def _entries(offsets: Array, nodes: Array) -> Array:
    if isinstance(as_index(nodes), slice):
        return np.arange(offsets[nodes[0]], offsets[nodes[-1] + 1], dtype=index_type(offsets[-1]))
    return concatenated_ranges(offsets[nodes], offsets[nodes + 1] - offsets[nodes])
