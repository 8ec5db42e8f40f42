"""Solving (strength * L + diag(rho)) z = rhs, again and again.

Vectors are reshaped to one row for each row of `coupling.matrix`, so that all columns are solved at once.
"""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import islice
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from cvxlap.arrays import Array, Sparse, norm
from cvxlap.cg import ConjugateGradients
from cvxlap.coupling.definite import chain_stride, definite_solver, fill_is_small
from cvxlap.coupling.operator import ROW_SUM_ROUNDING, Coupling
from cvxlap.coupling.spectrum import dense

EPSILON = float(np.finfo(float).eps)
INVERSE_UP_TO_ROWS = 400
INVERSE_UP_TO_STIFFNESS = 1e11
MILD_STIFFNESS = 30
LARGE_SIZE = 100_000
REFINEMENTS = 8
MAX_CG_STEPS = 20_000
# With more entries than this, that many CG steps cost less than a factor for each column.
FACTOR_AT_ONCE, QUICK_CG_STEPS = 2000, 100
# What a sparse factor of a large grid costs in CG steps on one column, and what a solve with it costs.
FACTOR_IN_STEPS, SOLVE_IN_STEPS = 500, 12
ITERATES_FIRST = 10_000  # With fewer entries, NumPy's calls make a step dearer than that.


class Resolvent:
    """Keeps its factor or preconditioner for as long as `rho` is the same object and `strength` is equal."""

    def __init__(self, coupling: Coupling) -> None:
        self.coupling = coupling
        self._cached: tuple[Array, float, _Solver] | None = None

    def solve(self, rhs: Array, rho: Array, strength: float, guess: Array, tolerance: float) -> Array:
        """z, to within about `tolerance` in the 2-norm. `guess` is a warm start, and is left as it was."""
        if strength == 0:
            return rhs / rho
        if self._cached is None or self._cached[0] is not rho or self._cached[1] != strength:
            self._cached = None  # Free the old factor before making the new one.
            self._cached = (rho, strength, self._solver(rho, strength))
        shape = (-1, self.coupling.width)
        return self._cached[2].solve(rhs.reshape(shape), guess.reshape(shape), tolerance).ravel()

    def solve_once(self, sides: list[Array], rho: Array, strength: float, allowed: Array) -> list[Array]:
        """z for each right-hand side, each entry within about `allowed`, for a `rho` that will not return.

        A few CG steps often do, and cost less than a factor. The kept factor stays.
        """
        shape = (-1, self.coupling.width)
        system = _System(self.coupling, strength, rho.reshape(shape), self._floating)
        # No entry is further off than the largest residual over rho, which no weak edge can hide.
        bound, solutions = (rho * allowed).reshape(shape), []
        if rho.size > FACTOR_AT_ONCE and system.stiffness > MILD_STIFFNESS and self._only_attracts:
            bound = np.maximum(bound, _harmless_residual(system, allowed.reshape(shape))) / 2
        solver: _Solver | None = None
        for rhs in (side.reshape(shape) for side in sides):
            run = ConjugateGradients(system.multiply, lambda residual: residual / system.diagonal, rhs)
            steps = islice(run, QUICK_CG_STEPS if solver is None and rho.size > FACTOR_AT_ONCE else 1)
            if any(np.all(np.abs(run.residual) <= bound) for _ in steps):
                solutions.append(run.solution.ravel())
            else:
                solver = solver or self._solver(rho, strength)
                solutions.append(solver.solve(rhs, 0 * rhs, float(allowed.min())).ravel())
        return solutions

    def __getstate__(self) -> dict[str, Any]:
        """A SuperLU factor cannot be pickled, and is made again on demand."""
        return {"coupling": self.coupling, "_cached": None}

    def _solver(self, rho: Array, strength: float) -> "_Solver":
        columns = rho.reshape(-1, self.coupling.width)
        shared = bool((columns == columns[:, :1]).all())
        system = _System(
            self.coupling, strength, (columns[:, :1] if shared else columns).copy(), self._floating
        )
        if shared:
            affordable = self._one_factor_is_cheap
        else:
            # On a mild system, a few CG steps cost little more than one solve with so many factors.
            mild_and_large = system.stiffness <= MILD_STIFFNESS and rho.size > LARGE_SIZE
            affordable = not mild_and_large and self._a_factor_a_column_is_cheap
        if not affordable:
            return _Iterative(system)
        price = FACTOR_IN_STEPS / (self.coupling.width if shared else 1)
        may_iterate = price > QUICK_CG_STEPS and rho.size > ITERATES_FIRST and system.stiffness <= price
        return _Patient(system, price) if may_iterate and not self._is_chain else _Factored(system)

    @cached_property
    def _only_attracts(self) -> bool:
        return not np.any(sp.triu(self.coupling.matrix, k=1).data > 0)

    @cached_property
    def _is_chain(self) -> bool:
        return bool(chain_stride(sp.csr_array(self.coupling.matrix)))

    @cached_property
    def _one_factor_is_cheap(self) -> bool:
        return isinstance(self.coupling.matrix, np.ndarray) or fill_is_small(self.coupling.matrix)

    @cached_property
    def _a_factor_a_column_is_cheap(self) -> bool:
        return fill_is_small(self.coupling.matrix, copies=self.coupling.width)

    @cached_property
    def _floating(self) -> Sparse:
        """One indicator row for each component on which L sends constants to zero."""
        matrix = sp.csr_array(self.coupling.matrix)
        count, component = connected_components(matrix, directed=False)
        anchored = np.abs(matrix.sum(axis=1)) > ROW_SUM_ROUNDING * abs(matrix).sum(axis=1)
        rows = np.arange(len(component))
        indicators = sp.csr_array((np.ones(len(rows)), (component, rows)), shape=(count, len(rows)))
        return indicators[np.flatnonzero(indicators @ anchored == 0)]


class _System:
    """The matrix strength * L + diag(rho). `rho` has one column, or one for each right-hand side.

    Only rho resists a constant shift of a floating component, and a stiff L drowns it in rounding. So those
    shifts are found apart, from sums in which L cancels exactly.
    """

    def __init__(self, coupling: Coupling, strength: float, rho: Array, floating: Sparse) -> None:
        self.coupling, self.strength, self.rho = coupling, strength, rho
        self.matrix = strength * coupling.matrix
        self.diagonal = self.matrix.diagonal()[:, None] + rho
        self.stiffness = float((self.diagonal / rho).max())
        self._gather, self._spread = floating, sp.csr_array(floating.T)
        self._mass = floating @ rho

    def multiply(self, z: Array) -> Array:
        image = self.matrix @ z
        image += self.rho * z
        return image

    def shift(self, force: Array) -> Array:
        """The constant on each floating component with which rho balances the sum of `force`."""
        return self._spread @ (self._gather @ force / self._mass)

    def centred(self, z: Array, rhs: Array) -> Array:
        return z + self.shift(rhs - self.rho * z)

    def residual(self, z: Array, rhs: Array) -> Array:
        """For a centred z. Differences are taken before weights apply, so that equal neighbours cancel."""
        resistance = self.strength * self.coupling.apply_to_differences(z).reshape(z.shape)
        residual = rhs - self.rho * z - resistance
        return residual - self.rho * self.shift(residual)


def _harmless_residual(system: _System, allowed: Array) -> Array:
    """One that moves no entry further than `allowed`, where its neighbours hold it better than its rho does.

    The inverse has no negative entry, so a rough solve for one load bounds the effect of any smaller load.
    """
    load = system.diagonal
    run = ConjugateGradients(system.multiply, lambda residual: residual / load, load)
    if any(np.all(run.residual <= load / 2) for _ in islice(run, QUICK_CG_STEPS // 2)):
        return load / 2 * np.min(allowed / run.solution, axis=0).clip(min=0)
    return np.zeros(load.shape)


class _Factored:
    def __init__(self, system: _System) -> None:
        self._system = system
        self._inverse = _factorize(system)

    def solve(self, rhs: Array, guess: Array, tolerance: float) -> Array:
        system = self._system
        relative_error = min(10 * EPSILON * system.stiffness, 1.0)
        if relative_error < 1e-8:
            z = self._inverse(rhs)
            if relative_error < 1e-13 or relative_error * norm(z) <= tolerance:
                return z
            guess = z
        z = system.centred(guess, rhs)
        for _ in range(REFINEMENTS):
            previous, z = z, system.centred(z + self._inverse(system.residual(z, rhs)), rhs)
            if relative_error * norm(z - previous) <= max(tolerance, 10 * EPSILON * norm(z)):
                break
        return z


def _factorize(system: _System) -> Callable[[Array], Array]:
    # A rho that vanished in the sum would leave the matrix singular. Refinement makes up for the floor.
    rho = np.maximum(system.rho, 1e-14 * system.diagonal)
    rows, columns = rho.shape
    if columns > 1:
        copies = sp.kron(sp.eye_array(columns), sp.csr_array(system.matrix), format="csr")
        solve = definite_solver(copies + sp.diags_array(rho.ravel(order="F")))
        return lambda rhs: solve(rhs.ravel(order="F")).reshape(rhs.shape, order="F")
    matrix = system.matrix + sp.diags_array(rho[:, 0])
    if rows <= INVERSE_UP_TO_ROWS and system.stiffness <= INVERSE_UP_TO_STIFFNESS:
        return np.linalg.inv(dense(matrix)).__matmul__
    if isinstance(matrix, np.ndarray):
        return partial(scipy.linalg.lu_solve, scipy.linalg.lu_factor(matrix), check_finite=False)
    return definite_solver(matrix)


class _Patient:
    """CG, until its steps have cost as much more than solves with a factor would as that factor does.

    Early values of rho last for a few solves, and those need little accuracy.
    """

    def __init__(self, system: _System, price: float) -> None:
        self._system, self._left = system, price
        self._factored: _Factored | None = None
        self._multiply = system.multiply
        if system.rho.shape[1] == 1:
            self._multiply = sp.csr_array(system.matrix + sp.diags_array(system.rho[:, 0])).__matmul__

    def solve(self, rhs: Array, guess: Array, tolerance: float) -> Array:
        system = self._system
        if self._factored is None:
            self._left += SOLVE_IN_STEPS
            residual = rhs - self._multiply(guess)
            run = ConjugateGradients(self._multiply, lambda residual: residual / system.diagonal, residual)
            for _ in islice(run, int(self._left)):
                self._left -= 1
                if norm(run.preconditioned) * system.stiffness <= tolerance:
                    return guess + run.solution
            self._factored = _Factored(system)
        return self._factored.solve(rhs, guess, tolerance)


class _Iterative:
    """Jacobi-preconditioned CG, with the constants of floating components deflated."""

    def __init__(self, system: _System) -> None:
        self._system = system
        self._smallest_eigenvalue = 1 / system.stiffness
        if system.stiffness > MILD_STIFFNESS:
            self._smallest_eigenvalue = max(self._smallest_eigenvalue, self._probe())

    def solve(self, rhs: Array, guess: Array, tolerance: float) -> Array:
        system = self._system
        z = system.centred(guess, rhs)
        run = ConjugateGradients(system.multiply, self._precondition, system.residual(z, rhs))
        rounding = EPSILON * max(norm(z), norm(run.preconditioned))
        _iterate(run, max(tolerance * self._smallest_eigenvalue, rounding))
        return system.centred(z + run.solution, rhs)

    def _precondition(self, residual: Array) -> Array:
        system = self._system
        if system.stiffness <= MILD_STIFFNESS:
            return residual / system.diagonal
        scaled = (residual - system.rho * system.shift(residual)) / system.diagonal
        scaled -= system.shift(system.rho * scaled)
        return scaled

    def _probe(self) -> float:
        """The smallest eigenvalue after deflation, which turns a residual into an error.

        A warm solve ends too soon to reveal it, so it comes from one solve with a random right-hand side.
        """
        system = self._system
        rhs = np.random.default_rng(0).standard_normal(system.rho.shape) * np.sqrt(system.diagonal)
        run = ConjugateGradients(system.multiply, self._precondition, rhs)
        _iterate(run, 1e-3 * norm(run.preconditioned) / np.sqrt(rhs.size))
        return run.smallest_ritz_value()


_Solver = _Factored | _Patient | _Iterative


def _iterate(run: ConjugateGradients, target: float) -> None:
    for _ in islice(run, MAX_CG_STEPS):
        if not norm(run.preconditioned) > target:
            return
