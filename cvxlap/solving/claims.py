"""Gathers the residuals of a run's point for the gate: from the parts, and from their ties."""

from collections.abc import Sequence
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from cvxlap.arrays import Array, as_index, group_largest, group_mean, totals
from cvxlap.compiler.plan import Plan
from cvxlap.kernels.base import Part
from cvxlap.kernels.composite import CompositeRecipe
from cvxlap.methods.sweeps import Iterate
from cvxlap.model.composite import Composite
from cvxlap.solving.sweeper import Sweeper
from cvxlap.stiffness import reciprocal
from cvxlap.termination.edges import Edges
from cvxlap.termination.gate import Residuals
from cvxlap.termination.kkt import KNOWN, Conditions, Gradient, Mean, Sums
from cvxlap.termination.parts import Surroundings, kernel_share, share
from cvxlap.termination.sizes import floors, shortest_of
from cvxlap.ties.laplacian import Laplacian
from cvxlap.ties.links import Links

_RESOLVED = 1e-10  # A hundred times the error of the most accurate block solves.
_SAMPLED = 101  # One in so many rows with an offset is read first.
# An entry counts as at least this share of the move that its kinks can prevent, or of its block's largest.
_NOISE = 1e-3
_OFF = 1e-13  # Of a gradient. Rounding in the check explains no larger difference.


class _Parts:
    def __init__(self, sweeper: Sweeper, *ties: Composite) -> None:
        self._sweeper = sweeper
        self._models = [*(recipe.model for recipe in sweeper.composite_recipes()), *ties]
        self._shortest = cache(partial(shortest_of, self._models))

    def floors(self, largest: Array) -> Array:
        """From the largest of each column's like. A sample of the data mostly shows that none vanishes."""
        is_clear = largest.all() and largest.min() >= self._shortest(_SAMPLED)
        return floors(largest, 0 if is_clear else self._shortest(1))

    def gathered(
        self,
        x: Array,
        tie_gradient: Array,
        floor: Array,
        last: tuple[Array, Array] | None,
        details: Sequence[Any] | None,
        curvature: Array | None = None,
    ) -> tuple[Sums, Gradient]:
        """`last` has the last sweep's subgradient and weights, which are all that an opaque block shows."""
        sweeper, has_private = self._sweeper, not all(each.coupled.all() for each in self._models)
        least = self.floors(np.zeros(1)).item() if has_private else 0.0

        def around(part: Part) -> Surroundings:
            at = as_index(part.entries)
            return Surroundings(
                x[at], tie_gradient[at], floor[at], least, None if curvature is None else curvature[at]
            )

        details = details or sweeper.kept
        if details is None:
            shares = sweeper.ask(lambda part: partial(kernel_share, around(part)))
        else:
            shares = [
                share(part.recipe.model, own[0], own[1], around(part))
                if isinstance(part.recipe, CompositeRecipe)
                else None
                for part, own in zip(sweeper.parts, details, strict=False)
            ]
        sums, gradient = [Sums()], Gradient(*np.zeros((3, len(x))))
        for part in reversed(sweeper.parts):
            at, found = as_index(part.entries), shares.pop()
            if found is None:
                assert last is not None
                own = np.abs(last[0][at]) + last[1][at] * np.maximum(np.abs(x[at]), floor[at])
                found = Sums(longest=np.inf), Gradient(last[0][at] + tie_gradient[at], own, 0 * own)
            sums.append(found[0])
            for whole, piece in zip(gradient, found[1], strict=True):
                whole[at] = piece
        return Sums.of(sums), gradient


class UnlinkedClaims:
    def __init__(self, sweeper: Sweeper, graph: Laplacian, plan: Plan) -> None:
        self._parts, self._graph, self._plan, self._sweeper = _Parts(sweeper), graph, plan, sweeper
        self.constant = plan.constant

    @cached_property
    def _edges(self) -> Edges | None:
        return Edges(self._graph.coupling, self._graph.strength) if self._graph.is_coupled else None

    def of_iterate(self, iterate: Iterate) -> tuple[Residuals, Array]:
        residuals, true = self._checked(iterate.u, iterate.z, iterate.objective, (iterate.y, iterate.rho))
        return residuals, iterate.y if true is None else true

    def of_details(self, x: Array, value: float, details: Sequence[Any]) -> Residuals:
        return self._checked(x, x, value, None, details)[0]

    @np.errstate(all="ignore")
    def _checked(
        self,
        x: Array,
        anchor: Array,
        value: float,
        last: tuple[Array, Array] | None,
        details: Sequence[Any] | None = None,
    ) -> tuple[Residuals, Array | None]:
        edges, parts, components = self._edges, self._parts, self._graph.coupling.components
        floor = parts.floors(components.largest(np.abs(x)))
        tie_gradient = edges.tie_gradient(anchor) if edges else 0 * x
        sums, gradient = parts.gathered(x, tie_gradient, floor, last, details, self._graph.curvature)
        true, sizes = None, np.maximum(np.abs(x), floor, out=floor)
        # Only an iterative kernel's error is a residual, which can understate that in `x`.
        if last is not None and self._sweeper.shares_steps():
            true = np.subtract(gradient.residual, tie_gradient, out=tie_gradient)
            is_off = np.abs(true - last[0]) > _OFF * (gradient.cost + gradient.held + np.abs(true))
            np.copyto(true, last[0], where=~is_off)
        sums = _whole(sums, edges, gradient, x, anchor, sizes, components.mean)
        original = self._plan.postsolved(x, lambda: details or self._sweeper.details())
        return sums.residuals(value, self.constant, original), true


class LinkedClaims:
    def __init__(self, sweeper: Sweeper, links: Links, plan: Plan) -> None:
        self._parts, self._links = _Parts(sweeper, links.model), links
        self._plan, self._sweeper, self.constant = plan, sweeper, plan.constant

    @cached_property
    def _ties(self) -> tuple[Conditions, Edges | None]:
        links = self._links
        edges = Edges(links.energy, 1.0) if links.model.quadratic.nnz else None
        return Conditions(links.model.without_quadratic(), KNOWN), edges

    def of_iterate(self, iterate: Iterate) -> tuple[Residuals, Array]:
        links, place = self._links, self._links.distinct.place
        y = links.row_duals(iterate.answer, iterate.u, iterate.y)
        last = iterate.y[: links.size][place], iterate.rho[: links.size][place]
        residuals, subgradient = self._checked(iterate.answer, iterate.z, y, iterate.objective, last)
        return residuals, totals(np.arange(links.size)[place], subgradient, links.size)

    def of_details(self, x: Array, value: float, details: Sequence[Any]) -> Residuals:
        """The links' own come last, and hold `x` too."""
        z, y = details[-1]
        return self._checked(z, z, y[: len(self._links.model.rows)], value, None, details)[0]

    def _like(self, z: Array, y: Array) -> Array:
        """The largest of each column's like. Where kinks hold all near zero, it may be a solver's noise."""
        links, sweeper, column = self._links, self._sweeper, self._links.model.entry_column
        largest, slopes = group_largest(links.groups, z), links.kink_slopes(y)
        if slopes.any() and largest.min() < _NOISE * largest.max():
            held = slopes[column] * reciprocal(sweeper.curvature())
            np.maximum.at(
                largest, column, _NOISE * np.minimum(held, group_largest(sweeper.owners(), z[column]))
            )
        return largest

    def _checked(
        self,
        z: Array,
        anchor: Array,
        y: Array,
        value: float,
        last: tuple[Array, Array] | None,
        details: Sequence[Any] | None = None,
    ) -> tuple[Residuals, Array]:
        (conditions, edges), parts, model = self._ties, self._parts, self._links.model
        column, sign, groups = model.entry_column, model.entry_sign, self._links.groups
        with np.errstate(all="ignore"):
            floor = parts.floors(self._like(z, y))
            own, gradient, sizes, _ = conditions.balance(model.linear, model.rows.offset, z, y, floor)
            x = sign * z[column]
            sums, (residual, cost, held) = parts.gathered(x, 0 * x, sizes[column], last, details)
            for whole, piece in zip(gradient, (sign * residual, cost, held), strict=True):
                whole += totals(column, piece, len(z))
            if edges:
                gradient.residual[:] += edges.tie_gradient(anchor)
            sums = _whole(
                Sums.of([own, sums]), edges, gradient, z, anchor, sizes, partial(group_mean, groups)
            )
            original = self._plan.postsolved(x, lambda: details or [*self._sweeper.details(), (z, y)])
            return sums.residuals(value, self.constant, original), residual


def _whole(
    sums: Sums,
    edges: Edges | None,
    gradient: Gradient,
    z: Array,
    anchor: Array,
    sizes: Array,
    mean: Mean,
) -> Sums:
    """A column is solved together with its like, so a gradient far below their `mean` is not resolved."""
    rounding = gradient.rounding + _RESOLVED * mean(np.nan_to_num(gradient.cost, posinf=0))
    if edges is None:
        return Sums.of([sums, gradient.sums(sizes, rounding, mean)])
    return Sums.of([sums, edges.sums(gradient, z, anchor, sizes, rounding, sums.longest, mean)])
