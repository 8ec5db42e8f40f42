"""The links as `algorithms/links/` needs them.

Their *arguments* are `x` and then their own rows. Each is an affine function of their columns `z`.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxlap.arrays import Array, Sparse, entry_rows, totals
from cvxlap.coupling.operator import ROW_SUM_ROUNDING, Coupling
from cvxlap.functions.base import trait
from cvxlap.functions.piecewise import is_hinge, is_kinked
from cvxlap.functions.rows import ties
from cvxlap.functions.sums import RowFunctions
from cvxlap.model.composite import Composite, stack_rows
from cvxlap.model.split_form import Form
from cvxlap.stiffness import reciprocal
from cvxlap.ties.distinct import Distinct
from cvxlap.ties.link_system import LinkSystem


class Links:
    def __init__(self, model: Composite, owners: Array, usual_cost: float) -> None:
        """`owners` has each entry's node."""
        self.model, self._form, self.usual_cost = model, Form(model), usual_cost
        self.distinct = Distinct(model, owners)
        """Its own `x` has only these entries."""
        column, sign, owners = (
            each[self.distinct.kept] for each in (model.entry_column, model.entry_sign, owners)
        )
        self._column, self._sign = column, sign
        form, size, width = self._form, len(column), len(model.linear)
        self.size, self.energy = size, Coupling(model.quadratic)
        form.update_linear(model.without_quadratic())  # It would cancel in the value.
        picks = sp.csr_array((sign, column, np.arange(size + 1)), (size, width))
        self.matrix = stack_rows([picks, form.matrix], [0, 0], width)
        self.matrix.sum_duplicates()
        self.squared = self.matrix.power(2)
        self.offset = np.pad(form.offset, (size, 0))
        self.run = np.concatenate([np.arange(size), size + form.run])
        self.firsts = np.flatnonzero(np.diff(self.run, prepend=-1))
        self.fixed = size + form.fixed
        self._transpose = sp.csr_array(self.matrix.T)
        self._hessian = sp.csr_array(form.cross + sp.diags_array(form.diagonal))
        self._copies = np.bincount(column, minlength=width)
        self.curvature, self.has_only_entries = form.curvature, bool(self._copies.all())

        rows, padding = form.rows, (size, len(form.stepped))
        is_open = np.isinf(rows["lower"]), np.isinf(rows["upper"])
        self.is_equality = np.pad(is_kinked(rows) & is_open[0] & is_open[1], padding)
        is_finite = trait(rows, "is_finite") & ~(is_kinked(rows) & (is_open[0] | is_open[1]))
        self.is_bounded = np.pad(~is_finite, padding)
        has_bound = np.isfinite(form.folded.lower) | np.isfinite(form.folded.upper)
        self.is_bounded[size + len(rows) :] = has_bound[form.stepped]
        user = np.zeros(width, int)
        user[column] = owners
        is_shared = totals(column, user[column] != owners, width) > 0
        self.is_bounded[:size] = is_shared[column]
        kind = np.where(rows["limited"], 1, rows["kind"].astype(int) + 2)
        self.family = np.pad(2 * kind + is_finite, padding, constant_values=((0, 1),))
        self.limit = np.full(len(self.offset), -1)
        is_in_limit = rows["limited"]
        is_in_limit[form.heads] = True
        members = np.flatnonzero(is_in_limit)
        self.limit[size + members] = form.heads.searchsorted(members, "right") - 1
        self.heads = size + form.heads

    @property
    def cost(self) -> float:
        """A rough guess at the seconds that its share of a step takes."""
        return 2e-4 + 5e-8 * (self.matrix.nnz + self._hessian.nnz + self._form.squares.nnz)

    @cached_property
    def _system(self) -> LinkSystem:
        squares = self._form.squares
        return LinkSystem(stack_rows([self.matrix, squares], [0, 0], squares.shape[1]), self._hessian)

    @cached_property
    def groups(self) -> Array:
        ones = np.ones(len(self._copies))
        rows = stack_rows([self._form.matrix, self._form.squares], [0, 0], len(ones))
        rows = rows[np.abs(rows @ ones) <= ROW_SUM_ROUNDING * (abs(rows) @ ones)]
        firsts = rows.indices[rows.indptr[entry_rows(rows)]]
        graph = sp.csr_array((np.ones(rows.nnz), (firsts, rows.indices)), self._hessian.shape)
        return connected_components(graph + (self._hessian < 0), directed=False)[1]

    @cached_property
    def _hinges(self) -> tuple[Array, Sparse]:
        """For the model's rows with a kink, the head of each one's limit or -1, and their slopes."""
        rows = self.model.rows
        at, heads = np.flatnonzero(is_hinge(rows)), np.where(rows["limited"], -1, np.arange(len(rows)))
        slopes = sp.diags_array(np.maximum(rows[at]["upper"], -rows[at]["lower"]))
        heads = np.where(rows["limited"], np.maximum.accumulate(heads), -1)[at]
        return heads, sp.csr_array(slopes @ abs(self.model.matrix[at]))

    def kink_forces(self, y: Array) -> Array:
        """On each column, the most that its kinks can bear, under these duals of the model's rows."""
        heads, slopes = self._hinges
        return np.append(y, 1)[heads] @ slopes

    @cached_property
    def _lone_terms(self) -> Array:
        """The arguments that are a limit's terms, each with a kink on one column."""
        rows = self._form.rows
        is_alone = np.diff(self._form.matrix.indptr)[: len(rows)] == 1
        return self.size + np.flatnonzero(is_hinge(rows) & rows["limited"] & is_alone)

    def on_kinks(self, z: Array, chosen: Array) -> Array:
        at, z = self._lone_terms[chosen[self._lone_terms] == 0], z.copy()
        first = self.matrix.indptr[at]
        z[self.matrix.indices[first]] = 0.0 - self.offset[at] / self.matrix.data[first]
        return z

    def _bounds(self) -> tuple[Array, Array]:
        """The model's rows that bound one column, and those columns."""
        matrix, rows = self.model.matrix, self.model.rows
        bounds = np.flatnonzero(self._form.folded.mask & is_kinked(rows) & np.isinf(rows["upper"]))
        return bounds, matrix.indices[matrix.indptr[bounds]]

    def drive(self, push: Array) -> Array:
        """On each entry of the model, from a push on the rows' arguments."""
        on_columns = -(push[self.size :] @ self._form.matrix) * reciprocal(self._copies)
        return self.model.entry_sign * on_columns[self.model.entry_column]

    def contradictions(self) -> Array:
        """The model's rows whose bounds on one column leave it no value."""
        bounds, columns = self._bounds()
        return bounds[self._form.folded.contradictory[columns]]

    def prox(self, v: Array, rho: Array) -> Array:
        fixed = self._form.fixed
        if len(fixed):
            v, rho = v.copy(), rho.copy()
            v[fixed], rho[fixed] = self._form.offset[fixed], np.inf
        return self._form.prox(v, rho)

    def duals(self, v: Array, u: Array, rho: Array) -> Array:
        return self._form.duals(v, u, rho)

    def arguments(self, z: Array) -> Array:
        image = self.matrix @ z
        image += self.offset
        return image

    def factor(self, rho: Array) -> None:
        self._system.factor(np.pad(rho, (0, self._form.squares.shape[0]), constant_values=1))

    def unmet(self, z: Array, duals: Array) -> Array:
        form, force = self._form, self._transpose @ duals
        force += form.slope
        force += form.folded.curvature * z
        if self.model.quadratic.nnz:
            force += self.energy.apply_to_differences(z)
        if form.squares.nnz:
            force += (form.squares @ z) @ form.squares
        return force

    def solve(self, force: Array) -> Array:
        return self._system.solve(force)

    def agreed(self, z: Array, x: Array, before: Array | None = None) -> Array:
        column, folded, values = self._column, self._form.folded, self._sign * x
        z = z.clip(folded.lower, folded.upper)
        z[column] = np.where(self.is_bounded[: self.size], z[column], values)
        if before is not None:
            held = np.flatnonzero(self.is_bounded[: self.size] & ((x == before) | (x == 0)))
            z[column[held]] = values[held]
        return z

    @cached_property
    def _kink_steps(self) -> Array:
        return self._form.stepped.searchsorted(self._form.folded.kinks[0])

    def value(self, z: Array, rows: Array) -> float:
        form, (column, knot, left, right) = self._form, self._form.folded.kinks
        # The form takes kinks on one column at `z`.
        ends = rows[form.steps][self._kink_steps] - knot, z[column] - knot
        at_rows, at_z = (np.maximum(left * each, right * each).sum() for each in ends)
        return (
            form.value(z, rows) + at_rows - at_z + (self.energy.energy(z) if self.model.quadratic.nnz else 0)
        )

    @cached_property
    def _terms(self) -> tuple[Array, RowFunctions]:
        places = np.flatnonzero(self._form.rows["limited"])
        return self.size + places, RowFunctions(self._form.rows[places].changed(limited=False))

    def limit_excess(self, arguments: Array) -> Array:
        places, functions = self._terms
        values, heads = functions.values(arguments[places]), arguments[self.heads]
        used, bulk = (totals(self.limit[places], each, len(heads)) for each in (values, np.abs(values)))
        return (used + heads) / (bulk + np.abs(heads) + 1e-300)

    def row_duals(self, z: Array, u: Array, y: Array) -> Array:
        """One for each of the model's rows, from the arguments and their duals."""
        form, z = self._form, z.copy()
        z[form.stepped] = u[self.size :][form.steps]
        return form.model_duals(z, y[self.size :])

    def argument_duals(self, z: Array, on_entries: Array, y: Array) -> Array:
        """The way back, at a solution. Bounds and kinks of single columns take what the rest leave."""
        form, on_entries = self._form, on_entries[self.distinct.kept] * self.distinct.counts
        duals = np.concatenate(
            [on_entries, y[: len(form.is_kept)][form.is_kept], np.zeros(len(form.stepped))]
        )
        duals[self.size :][form.steps] = -self.unmet(z, duals)[form.stepped]
        return duals

    def model_rows(self, wanted: Array) -> Array:
        """Those that the wanted arguments stand for."""
        form, model, own = self._form, self.model, wanted[self.size :]
        found, columns = np.zeros(len(model.rows), bool), np.zeros(len(model.linear), bool)
        found[form.is_kept], columns[form.stepped] = own[form.own], own[form.steps]
        bounds, bounded = self._bounds()
        found[bounds] = columns[bounded]
        tie = ties(model.rows)
        return np.flatnonzero(np.isin(tie, tie[found]))
