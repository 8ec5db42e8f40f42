"""Solving (strength * L + diag(rho)) z = rhs, again and again, by whichever way is cheapest."""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, entry_rows
from cvxlap.coupling.definite import fill_is_small
from cvxlap.coupling.multigrid import Hierarchy
from cvxlap.coupling.operator import Coupling
from cvxlap.coupling.shifted import Factored, Iterative, Shifted

MILD_STIFFNESS = 100  # Up to it, plain steps of CG cost less than multigrid's fewer ones.
# With more entries than this, that many plain steps cost less than a factor for each column.
FACTOR_AT_ONCE, QUICK_CG_STEPS = 2000, 100
# What a sparse factor of a typical grid costs in plain steps on one column, and what a solve with it costs.
FACTOR_IN_STEPS, SOLVE_IN_STEPS, TYPICAL_GRID = 500, 12, 100_000
ITERATES_FIRST = 10_000  # With fewer entries, NumPy's calls make a step dearer than that.
_NEARLY_LINEAR = 1e-6  # A solve with no larger a share of error serves CG as a fixed inverse.


class Resolvent:
    """Keeps its factor for as long as `rho` is the same object and `strength` is equal.

    Multigrid's levels serve every `rho` and `strength`.
    """

    def __init__(self, coupling: Coupling) -> None:
        self.coupling = coupling
        self._cached: tuple[Array, float, _Solver] | None = None

    def solve(
        self, rhs: Array, rho: Array, strength: float, guess: Array, tolerance: float, share: float = 0.0
    ) -> Array:
        """z, to within about `tolerance` in the 2-norm, or that `share` of its distance from `guess`."""
        if strength == 0:
            return rhs / rho
        if self._cached is None or self._cached[0] is not rho or self._cached[1] != strength:
            self._cached = None  # Free the old factor before making the new one.
            self._cached = (rho, strength, _Solver(self, self._shifted(rho, strength)))
        shape = (-1, self.coupling.width)
        return self._cached[2].solve(rhs.reshape(shape), guess.reshape(shape), tolerance, share).ravel()

    def for_once(self, rho: Array, strength: float, allowed: Array, share: float) -> Callable[[Array], Array]:
        """Gives z with each entry within about that share of `allowed`, for a `rho` that will not return.

        A few CG steps often do, and cost less than a factor. The kept factor stays.
        """
        system, shape, least = (
            self._shifted(rho, strength),
            (-1, self.coupling.width),
            share * float(allowed.min()),
        )
        iterates = rho.size > FACTOR_AT_ONCE and not self.has_no_fill
        # Levels that the run has not needed would cost more than the plain steps.
        quick = Iterative(system, vars(self).get("hierarchy") if iterates else None)
        # No entry is further off than the largest residual over rho, which no weak edge can hide.
        if iterates and system.stiffness > MILD_STIFFNESS and self.only_attracts:
            harmless = _harmless_residual(quick, system.diagonal, allowed.reshape(shape))
            bound = np.maximum(harmless, (rho * allowed).reshape(shape)) * (share / 2)
        else:
            bound = share * (rho * allowed).reshape(shape)
        solver: _Solver | None = None

        def solve(side: Array) -> Array:
            nonlocal solver
            rhs = side.reshape(shape)
            z = _within(quick, rhs, bound, QUICK_CG_STEPS if iterates and solver is None else 0)
            if z is None:
                solver = solver or _Solver(self, system)
                z = solver.solve(rhs, 0 * rhs, least, 0.0)
            return z.ravel()

        return solve

    def preconditioner(self, rho: Array, strength: float) -> Callable[[Array], Array]:
        """A rough inverse that is linear and positive definite."""
        if self.has_no_fill:
            return lambda rhs: self.solve(rhs, rho, strength, 0 * rhs, 0.0, _NEARLY_LINEAR).reshape(rhs.shape)
        approximate, width = self.iterative(self._shifted(rho, strength)).approximate, self.coupling.width
        return lambda rhs: approximate(rhs.reshape(-1, width)).reshape(rhs.shape)

    def iterative(self, system: Shifted) -> Iterative:
        return Iterative(system, self.hierarchy if system.stiffness > MILD_STIFFNESS else None)

    def __getstate__(self) -> dict[str, Any]:
        """A SuperLU factor cannot be pickled, and is made again on demand."""
        return {"coupling": self.coupling, "_cached": None}

    def _shifted(self, rho: Array, strength: float) -> Shifted:
        columns = rho.reshape(-1, self.coupling.width)
        is_shared = bool((columns == columns[:, :1]).all())
        return Shifted(self.coupling, strength, columns[:, :1].copy() if is_shared else columns)

    @cached_property
    def hierarchy(self) -> Hierarchy:
        return Hierarchy(sp.csr_array(self.coupling.matrix))

    @cached_property
    def only_attracts(self) -> bool:
        matrix = sp.csr_array(self.coupling.matrix)
        return not np.any((matrix.data > 0) & (entry_rows(matrix) != matrix.indices))

    @cached_property
    def has_no_fill(self) -> bool:
        """As on chains, and on graphs with no more edges than nodes."""
        matrix = self.coupling.matrix
        is_sparse = isinstance(matrix, sp.sparray) and matrix.nnz <= 3 * matrix.shape[0]
        return is_sparse and (self.coupling.chains is not None or self._one_factor_is_cheap)

    def can_factor(self, copies: int) -> bool:
        return self.has_no_fill or (self._one_factor_is_cheap if copies == 1 else self._all_factors_are_cheap)

    @cached_property
    def _one_factor_is_cheap(self) -> bool:
        return isinstance(self.coupling.matrix, np.ndarray) or fill_is_small(self.coupling.matrix)

    @cached_property
    def _all_factors_are_cheap(self) -> bool:
        return fill_is_small(self.coupling.matrix, copies=self.coupling.width)


def _within(solver: Iterative, rhs: Array, bound: Array, plain_steps: int) -> Array | None:
    """A solution whose residual is nowhere above the bound, if it costs no more than that."""
    if np.all(np.abs(rhs) <= bound):
        return np.zeros(rhs.shape)
    run = solver.run(rhs)
    steps = islice(run, plain_steps // solver.step_cost)
    return run.solution if any(np.all(np.abs(run.residual) <= bound) for _ in steps) else None


def _harmless_residual(solver: Iterative, load: Array, allowed: Array) -> Array:
    """One that moves no entry further than `allowed`, where its neighbours hold it better than its rho does.

    The inverse has no negative entry, so a rough solve for one load bounds the effect of any smaller load.
    """
    run = solver.run(load)
    if any(np.all(2 * run.residual <= load) for _ in islice(run, QUICK_CG_STEPS // 2 // solver.step_cost)):
        return load / 2 * np.min(allowed / run.solution, axis=0).clip(min=0)
    return np.zeros(load.shape)


class _Solver:
    """A factor where that is cheap. Otherwise CG, until it has cost more than a factor and its solves would.

    Early values of rho last for a few solves, and those need little accuracy.
    """

    def __init__(self, resolvent: Resolvent, system: Shifted) -> None:
        self._resolvent, self._system, (rows, self._copies) = resolvent, system, system.rho.shape
        coupling = system.coupling
        # A planar graph's factor grows faster than its nodes.
        self._budget = FACTOR_IN_STEPS * max(rows / TYPICAL_GRID, 1) ** 0.5 * self._copies / coupling.width
        is_cheap = self._budget <= QUICK_CG_STEPS or coupling.size <= ITERATES_FIRST or resolvent.has_no_fill
        self._method: Factored | Iterative
        if (is_cheap or isinstance(coupling.matrix, np.ndarray)) and resolvent.can_factor(self._copies):
            self._method = Factored(system)
        else:
            self._method = resolvent.iterative(system)

    def solve(self, rhs: Array, guess: Array, tolerance: float, share: float) -> Array:
        self._budget += SOLVE_IN_STEPS
        while isinstance(self._method, Iterative):
            z = self._method.solve(rhs, guess, tolerance, share, self._budget)
            if z is not None:
                return z
            if self._resolvent.can_factor(self._copies):
                self._method = Factored(self._system)
            self._budget = math.inf
        return self._method.solve(rhs, guess, tolerance, share)
