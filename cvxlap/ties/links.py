"""The links as ties: any rows on `x`, and on columns of their own."""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxlap.arrays import Array, Sparse, entry_rows, even_spans, group_largest, group_mean, norm, totals
from cvxlap.coupling.operator import ROW_SUM_ROUNDING, Coupling
from cvxlap.functions.base import trait
from cvxlap.functions.piecewise import is_hinge, is_kinked
from cvxlap.functions.rows import ties
from cvxlap.functions.sums import RowFunctions
from cvxlap.model.composite import Composite, stack_rows
from cvxlap.model.row_prox import RowProx, whole_functions
from cvxlap.model.split_form import SplitForm
from cvxlap.stiffness import reciprocal, spread_stiffness
from cvxlap.ties.base import CHUNK, STIFFEST, Map, Ties, in_turn
from cvxlap.ties.distinct import Distinct
from cvxlap.ties.link_system import LinkSystem

_LOST = 1e-27  # Of the largest stiffness. A smaller one is rounding.
_RIGID = 1e6  # Times what its columns resist with. A stiffer row would drown them in the factor's damping.


class Units(NamedTuple):
    stiffness: Array
    """Of each column."""
    of_runs: Array
    is_guessed: Array
    """The columns that are tied to none with curvature."""
    is_blind: bool
    """No block has any."""


class Links(Ties):
    def __init__(self, model: Composite, owners: Array, usual_cost: float) -> None:
        """`owners` has each entry's node."""
        self.model, self._form, self._usual_cost = model, SplitForm(model), usual_cost
        self.distinct = Distinct(model, owners)
        """Its own `x` has only these entries."""
        column, sign, owners = (
            each[self.distinct.kept] for each in (model.entry_column, model.entry_sign, owners)
        )
        self.entry_columns = self._column = column
        self._sign, self._owners = sign, owners
        form, size, width = self._form, len(column), len(model.linear)
        self.size, self.energy = size, Coupling(model.quadratic)
        form.update_linear(model.without_quadratic())  # It would cancel in the value.
        self._picks = picks = sp.csr_array((sign, column, np.arange(size + 1)), (size, width))
        self.matrix = stack_rows([picks, form.matrix], [0, 0], width)
        self.matrix.sum_duplicates()
        self.squared = self.matrix.power(2)
        self.offset = np.pad(form.offset, (size, 0))
        self.run = np.concatenate([np.arange(size), size + form.run])
        """The rows of one share their `rho`."""
        self.firsts = np.flatnonzero(np.diff(self.run, prepend=-1))
        self.fixed = size + form.fixed
        """The heads that are constants."""
        own = whole_functions(form, even_spans(len(form.offset), CHUNK))
        self.spans = even_spans(size, CHUNK) + [slice(size + each.start, size + each.stop) for each in own]
        self._column_spans = even_spans(width, max(CHUNK * width // len(self.offset), 1))
        self._hessian = sp.csr_array(form.cross + sp.diags_array(form.diagonal))
        self._copies = np.bincount(column, minlength=width)
        self.has_only_entries = bool(self._copies.all())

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
        """The rows that cannot take every value, and the copies of shared variables."""
        self.bounded = np.flatnonzero(self.is_bounded)
        kind = np.where(rows["limited"], 1, rows["kind"].astype(int) + 2)
        self.family = np.pad(2 * kind + is_finite, padding, constant_values=((0, 1),))
        """A number that the rows of like functions share. It is zero for `x`."""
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

    def kink_slopes(self, y: Array) -> Array:
        """On each column, the most that its kinks can bear, under these duals of the model's rows."""
        heads, slopes = self._hinges
        return np.append(y, 1)[heads] @ slopes

    @cached_property
    def _lone_terms(self) -> Array:
        """The arguments that are a limit's terms, each with a kink on one column."""
        rows = self._form.rows
        is_alone = np.diff(self._form.matrix.indptr)[: len(rows)] == 1
        return self.size + np.flatnonzero(is_hinge(rows) & rows["limited"] & is_alone)

    def on_kinks(self, z: Array, u: Array) -> Array:
        """With the columns that the functions hold at a kink of their own put on it."""
        at, z = self._lone_terms[u[self._lone_terms] == 0], z.copy()
        first = self.matrix.indptr[at]
        z[self.matrix.indices[first]] = 0.0 - self.offset[at] / self.matrix.data[first]
        return z

    def _bounds(self) -> tuple[Array, Array]:
        """The model's rows that bound one column, and those columns."""
        matrix, rows = self.model.matrix, self.model.rows
        bounds = np.flatnonzero(self._form.folded.mask & is_kinked(rows) & np.isinf(rows["upper"]))
        return bounds, matrix.indices[matrix.indptr[bounds]]

    def descent(self, y: Array) -> Array:
        """For each entry of the model, minus the gradient that these duals of the rows give it."""
        on_columns = -(y[self.size :] @ self._form.matrix) * reciprocal(self._copies)
        return self.model.entry_sign * on_columns[self.model.entry_column]

    def contradictions(self) -> Array:
        """The model's rows whose bounds on one column leave it no value."""
        bounds, columns = self._bounds()
        return bounds[self._form.folded.contradictory[columns]]

    @cached_property
    def _proxes(self) -> dict[int, RowProx]:
        own = ((chunk, span) for chunk, span in enumerate(self.spans) if span.start >= self.size)
        return {
            chunk: RowProx(self._form, slice(span.start - self.size, span.stop - self.size))
            for chunk, span in own
        }

    @cached_property
    def _chunks(self) -> tuple[list[Sparse], list[Sparse]]:
        """Of `K`, and of its transpose."""
        transpose = sp.csr_array(self.matrix.T)
        return [self.matrix[span] for span in self.spans], [transpose[span] for span in self._column_spans]

    def prox(self, chunk: int, v: Array, rho: Array) -> Array:
        return self._proxes[chunk](v, rho)

    def duals(self, v: Array, u: Array, rho: Array) -> Array:
        """The subgradient that the last proxes have found."""
        y = rho * (v - u)
        for chunk, prox in self._proxes.items():
            prox.write_multipliers(y[self.spans[chunk]])
        return y

    def rows(self, z: Array) -> Array:
        """`K @ z + b`."""
        rows = self.matrix @ z
        rows += self.offset
        return rows

    def start(self, z: Array, rho: Array) -> None:
        self._z, self._rho, self._rows, self._load = z, rho, self.rows(z), np.empty(len(rho))
        self._is_factored = False

    def load(self, chunk: int, target: Array) -> None:
        span = self.spans[chunk]
        np.multiply(np.subtract(self._rows[span], target, out=target), self._rho[span], out=self._load[span])

    def solve(self, tolerance: float, each: Map) -> Array:
        """Solving for the change keeps the factor's errors out of the answer."""
        if not self._is_factored:
            self._factor(self._rho, each)
            self._is_factored = True
        gradient, transposes = self._gradient(self._z), self._chunks[1]

        def gather(chunk: int) -> None:
            gradient[self._column_spans[chunk]] += transposes[chunk] @ self._load

        each(gather, len(transposes))
        self._z = self._z - self._system.solve(gradient, each)
        return self._z

    def rows_of(self, chunk: int) -> Array:
        span = self.spans[chunk]
        return np.add(self._chunks[0][chunk] @ self._z, self.offset[span], out=self._rows[span])

    def _factor(self, rho: Array, each: Map = in_turn) -> None:
        self._system.factor(np.pad(rho, (0, self._form.squares.shape[0]), constant_values=1), each)

    def _gradient(self, z: Array) -> Array:
        form = self._form
        gradient = form.folded.curvature * z
        gradient += form.slope
        if self.model.quadratic.nnz:
            gradient += self.energy.apply_to_differences(z)
        if form.squares.nnz:
            gradient += (form.squares @ z) @ form.squares
        return gradient

    def dual_residual(self, z: Array, y: Array) -> Array:
        return self._gradient(z) + self.gathered(y)

    def factorable(self, curvature: Array, rho: Array) -> Array:
        curvature, size = np.minimum(curvature, STIFFEST * rho), self.size
        softness = self.squared @ reciprocal(totals(self._column, curvature[:size], len(self._copies)))
        curvature[size:] = np.minimum(curvature, _RIGID / softness)[size:]
        return curvature

    def inverse(self, curvature: Array, allowed: Array) -> Callable[[Array], Array]:
        self._is_factored = False
        self._factor(curvature)
        return self._system.solve

    def meet(self, stiffness: Callable[[], Array]) -> None:
        """Before each solve. The function gives what each entry's block resists with."""
        self._blocks_stiffness = stiffness
        vars(self).pop("units", None)

    @cached_property
    def units(self) -> Units:
        """From the blocks' curvature, through the rows if need be."""
        size, width, column, copies = self.size, len(self._copies), self._column, self._copies
        own = self._blocks_stiffness()[self.distinct.kept] * self.distinct.counts
        terms = np.flatnonzero(self.limit >= 0)
        terms, lengths = terms[terms != self.heads[self.limit[terms]]], np.bincount(self.run)

        def row_units(inverse: Array) -> Array:
            inverse[self.heads] += totals(self.limit[terms], inverse[terms], len(self.heads))
            counts, sums = (np.add.reduceat(each, self.firsts) for each in (1.0 * (inverse > 0), inverse))
            return (counts * reciprocal(sums)).repeat(lengths)

        own *= own > _LOST * own.max()
        stiffness, unit = spread_stiffness(self.squared, totals(column, own, width), row_units)
        if (is_guessed := stiffness == 0).any():
            usual = np.median(stiffness[stiffness > 0]) if stiffness.any() else self._usual_cost
            guess = np.where(self._form.curvature > 0, self._form.curvature, usual * copies)
            stiffness, unit = spread_stiffness(
                self.squared, np.where(stiffness > 0, stiffness, guess), row_units
            )
        unit[:size] = np.where(own > 0, own, (stiffness / copies.clip(min=1))[column])
        stiffness, unit = np.where(stiffness > 0, stiffness, 1), np.where(unit > 0, unit, 1)
        return Units(stiffness, unit[self.firsts], is_guessed, not own.any())

    @property
    def stiffness(self) -> Array:
        return self.units.stiffness

    def edge_weights(self) -> Array:
        return self._form.curvature[self._column]

    def largest(self, values: Array) -> Array:
        return group_largest(self.groups, values)

    def mean(self, values: Array) -> Array:
        return group_mean(self.groups, values)

    def sum_by_function(self, values: Array) -> Array:
        function = np.concatenate([self._owners, self._owners.max() + 1 + self.run[self.size :]])
        return np.bincount(function, values)[function]

    def typical(self, sizes: Array) -> float:
        return norm(sizes[self._column]) / self.size**0.5

    def by_run(self, weights: Array) -> Array:
        return np.maximum.reduceat(weights, self.firsts)[self.run]

    def gathered(self, y: Array) -> Array:
        return y @ self.matrix

    def row_sizes(self, sizes: Array) -> Array:
        return np.sqrt(self.squared @ sizes**2)

    def column_sizes(self, sizes: Array) -> Array:
        return np.sqrt((sizes * ~self.is_equality) ** 2 @ self.squared)

    def on_entries(self, dual_residual: Array, correction: Array) -> Array:
        """Copies share what the rows leave."""
        return correction - self._picks @ ((dual_residual + correction @ self._picks) / self._copies)

    def on_columns(self, move: Array) -> Array:
        return move @ self._picks / self._copies

    def violation(self, u: Array, rows: Array, sizes: Array) -> float:
        bounded = self.bounded
        sizes = np.maximum.reduceat(self.row_sizes(sizes) + np.abs(self.offset), self.firsts)
        shares = np.abs(rows - u)[bounded] / (sizes[self.run[bounded]] + 1e-300)
        return float(np.max(np.append(shares, self._limit_excess(rows))))

    def agreed(self, z: Array, x: Array, before: Array | None = None) -> Array:
        """`z` within its bounds, with each column that is one entry set to that.

        A copy that is zero, or has not moved since `before`, is on a kink and sets its column too.
        """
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

    def value(self, z: Array, u: Array) -> float:
        rows = u[self.size :]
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

    def _limit_excess(self, arguments: Array) -> Array:
        places, functions = self._terms
        values, heads = functions.values(arguments[places]), arguments[self.heads]
        used, terms = (totals(self.limit[places], each, len(heads)) for each in (values, np.abs(values)))
        return (used + heads) / (terms + np.abs(heads) + 1e-300)

    def row_duals(self, z: Array, u: Array, y: Array) -> Array:
        """One for each of the model's rows, from the arguments and their duals."""
        form, z = self._form, z.copy()
        z[form.stepped] = u[self.size :][form.steps]
        return form.model_duals(z, y[self.size :])

    def argument_duals(self, z: Array, on_entries: Array, y: Array) -> Array:
        """The inverse of `row_duals`, at a solution. Single columns' bounds and kinks take the rest."""
        form, on_entries = self._form, on_entries[self.distinct.kept] * self.distinct.counts
        duals = np.concatenate(
            [on_entries, y[: len(form.is_kept)][form.is_kept], np.zeros(len(form.stepped))]
        )
        duals[self.size :][form.steps] = -self.dual_residual(z, duals)[form.stepped]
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
