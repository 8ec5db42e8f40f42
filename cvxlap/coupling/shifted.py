"""The matrix `strength * L + diag(rho)`, and the two ways to solve with it.

Vectors have one row for each row of `coupling.matrix`, so that all columns are solved at once.
"""

from collections.abc import Callable
from functools import cached_property, partial
from itertools import islice

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse, norm
from cvxlap.cg import ConjugateGradients
from cvxlap.coupling.definite import symmetric_lu
from cvxlap.coupling.multigrid import Cycle, Hierarchy
from cvxlap.coupling.operator import Coupling
from cvxlap.coupling.spectrum import dense

EPSILON = float(np.finfo(float).eps)
INVERSE_UP_TO_ROWS = 400
INVERSE_UP_TO_STIFFNESS = 1e11
DROWNING_STIFFNESS = 1e8  # Beyond it, the rounding of L shows in the constants that only rho holds.
REFINEMENTS = 8
MAX_CG_STEPS = 20_000
CYCLE_IN_STEPS = 4  # What a step of CG costs with multigrid, in steps without.


class Shifted:
    """`rho` has one column, or one for each right-hand side.

    Only rho resists a constant shift of a floating component, and a stiff L drowns it in rounding. So those
    shifts are found apart, from sums in which L cancels exactly.
    """

    def __init__(self, coupling: Coupling, strength: float, rho: Array) -> None:
        self.coupling, self.strength, self.rho = coupling, strength, rho
        self.diagonal = strength * coupling.own_diagonal[:, None] + rho
        self.stiffness = float((self.diagonal / rho).max())

    def multiply(self, z: Array) -> Array:
        product = self.coupling.matrix @ z
        product *= self.strength
        product += self.rho * z
        return product

    @cached_property
    def _mass(self) -> Array:
        return self.coupling.floating @ self.rho

    def shift(self, load: Array) -> Array:
        """The constant on each floating component with which rho balances the sum of `load`."""
        floating: Sparse = self.coupling.floating
        return floating.T @ (floating @ load / self._mass)

    def centred(self, z: Array, rhs: Array) -> Array:
        return z + self.shift(rhs - self.rho * z)

    def residual(self, z: Array, rhs: Array) -> Array:
        """For a centred z. Differences are taken before weights apply, so that equal neighbours cancel."""
        resistance = self.strength * self.coupling.apply_to_differences(z).reshape(z.shape)
        residual = rhs - self.rho * z - resistance
        return residual - self.rho * self.shift(residual)


class Factored:
    def __init__(self, system: Shifted) -> None:
        self._system = system
        self._inverse = _factorize(system)

    def solve(self, rhs: Array, guess: Array, tolerance: float, share: float) -> Array:
        """To within `tolerance`, or that `share` of the way from `guess`."""
        system = self._system
        relative_error = min(10 * EPSILON * system.stiffness, 1.0)
        if relative_error < 1e-8:
            z = self._inverse(rhs)
            if relative_error < max(share, 1e-13) or relative_error * norm(z) <= tolerance:
                return z
            guess = z
        z = system.centred(guess, rhs)
        for _ in range(REFINEMENTS):
            previous, z = z, system.centred(z + self._inverse(system.residual(z, rhs)), rhs)
            if relative_error * norm(z - previous) <= max(tolerance, max(share, 10 * EPSILON) * norm(z)):
                break
        return z


def _factorize(system: Shifted) -> Callable[[Array], Array]:
    # A rho that vanished in the sum would leave the matrix singular. Refinement makes up for the floor.
    rho = np.maximum(system.rho, 1e-14 * system.diagonal)
    (rows, columns), chains = rho.shape, system.coupling.chains
    is_tiny = columns == 1 and rows <= INVERSE_UP_TO_ROWS and system.stiffness <= INVERSE_UP_TO_STIFFNESS
    if chains and not is_tiny and (solve := chains.solver(system.strength, rho)):
        return solve
    matrix = system.strength * system.coupling.matrix
    if columns > 1:
        copies = sp.kron(sp.eye_array(columns), sp.csr_array(matrix), format="csr")
        factor = symmetric_lu(copies + sp.diags_array(rho.ravel(order="F")))
        return lambda rhs: factor.solve(rhs.ravel(order="F")).reshape(rhs.shape, order="F")
    matrix = matrix + sp.diags_array(rho[:, 0])
    if is_tiny:
        return np.linalg.inv(dense(matrix)).__matmul__
    if isinstance(matrix, np.ndarray):
        return partial(scipy.linalg.lu_solve, scipy.linalg.lu_factor(matrix), check_finite=False)
    return symmetric_lu(matrix).solve


class Iterative:
    """Conjugate gradients, under multigrid or, on a mild system, under the diagonal alone."""

    def __init__(self, system: Shifted, hierarchy: Hierarchy | None) -> None:
        self._system = system
        self._cycle = hierarchy and Cycle(hierarchy, system.strength, system.rho)
        self._deflates = system.stiffness > DROWNING_STIFFNESS
        self.step_cost = CYCLE_IN_STEPS if hierarchy else 1
        self.spent = 0
        """In steps without multigrid."""

    def run(self, rhs: Array) -> ConjugateGradients:
        """It does not deflate, so it is for a caller who judges its residual."""
        return ConjugateGradients(self._system.multiply, self.approximate, rhs)

    def solve(self, rhs: Array, guess: Array, tolerance: float, share: float, budget: float) -> Array | None:
        """As `Factored` does, unless it has `spent` its budget first."""
        system, z = self._system, guess
        if self._deflates:
            z = system.centred(guess, rhs)
            residual = system.residual(z, rhs)
        else:
            residual = rhs - system.multiply(z)
        run = ConjugateGradients(system.multiply, self._precondition, residual)
        rounding = EPSILON * max(norm(z), norm(run.preconditioned))
        target = max(tolerance and tolerance * self._smallest_eigenvalue, rounding)
        least_energy = share**2 * run.energy
        for _ in islice(run, MAX_CG_STEPS):
            if np.all(run.energy <= least_energy) or not norm(run.preconditioned) > target:
                break
            self.spent += self.step_cost
            if self.spent > budget:
                return None
        return system.centred(z + run.solution, rhs) if self._deflates else z + run.solution

    def approximate(self, residual: Array) -> Array:
        return self._cycle(residual) if self._cycle else residual / self._system.diagonal

    def _precondition(self, residual: Array) -> Array:
        if not self._deflates:
            return self.approximate(residual)
        system = self._system
        scaled = self.approximate(residual - system.rho * system.shift(residual))
        scaled -= system.shift(system.rho * scaled)
        return scaled

    @cached_property
    def _smallest_eigenvalue(self) -> float:
        """After preconditioning. It turns a residual into an error.

        A warm solve ends too soon to reveal it, so it comes from one solve with a random right-hand side.
        """
        system = self._system
        if not self._cycle:
            return 1 / system.stiffness
        rhs = np.random.default_rng(0).standard_normal(system.rho.shape) * np.sqrt(system.diagonal)
        run = ConjugateGradients(system.multiply, self._precondition, rhs)
        target = 1e-3 * norm(run.preconditioned) / np.sqrt(rhs.size)
        any(not norm(run.preconditioned) > target for _ in islice(run, MAX_CG_STEPS))
        return max(run.smallest_ritz_value(), 1 / system.stiffness)
