"""What the algorithms work on, and what one iteration of any of them gives."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from cvxlap.admm.anderson import Anderson
from cvxlap.arrays import Array, Sparse, absolute_dot, norm, norm_of, weighted_square
from cvxlap.coupling.operator import Coupling
from cvxlap.coupling.resolvent import Resolvent

# An entry on no edge needs a proximal weight only to keep its subproblem bounded.
_LOOSE = 1e-6
ROUNDING = 1e-14
TIGHTEST = 1e-12
"""The most accuracy that a block solve is asked for."""


class Sweep(NamedTuple):
    x: Array
    objective: float
    error: float


class Advance(NamedTuple):
    x: Array
    objective: float
    hidden: Array
    """The state that the blocks stepped from. It is another object if they have changed its units."""
    ways: list[Array]
    """Their steps from there, in pieces."""


class Blocks(Protocol):
    def prox(self, v: Array, alpha: Array, tolerance: float, is_brief: bool = False) -> Sweep:
        """Minimize `sum_i f_i(x_i) + sum(alpha * (x - v)**2) / 2`.

        If it `is_brief`, blocks that share steps report a large error sooner than work long.
        """

    def shares_steps(self) -> bool:
        """Whether any block iterates in a way that `advance` can share."""

    def steps_an_update(self) -> float:
        """Roughly how many shared steps cost as much as solving the blocks without them."""

    def advance(
        self, v: Array, alpha: Array, tolerance: float, hidden: Array | None, retunes: bool, wants_value: bool
    ) -> Advance:
        """`prox`, but those blocks take one step from their hidden state, or else from their last answer."""

    def check_bounded(self) -> None:
        """Raise `NoSolutionError` if a block is unbounded on its own. It costs as much as a sweep."""

    def curvature(self) -> Array:
        """A rough guess at each entry's curvature, or zero. It shows entries that differ in units."""

    def stiffness(self) -> Array:
        """The same, where an entry with none takes its units from those that its block ties it to."""

    def owners(self) -> Array:
        """Each entry's node."""

    def levelled(self, weights: Array) -> Array:
        """Raised, in place, to one value a node for the blocks that need that."""

    def evened(self, rho: Array) -> Array:
        """The same, but to the node's geometric mean."""

    def is_polyhedral(self) -> bool:
        """Whether every block is known to be a linear program."""

    def keep(self, details: Any = None) -> Any:
        """Save and give the last sweep's private variables and duals, since the next ones only probe.

        `details`, from an earlier call, take their place.
        """

    def release(self) -> None:
        """Forget what `keep` saved."""


@dataclass(frozen=True, eq=False)
class Model:
    """Minimize `sum_i f_i(x_i) + strength * x @ L @ x / 2`."""

    blocks: Blocks
    coupling: Coupling
    resolvent: Resolvent
    strength: float
    majorizer: Array
    """Zero on entries that need none."""
    convex: bool
    has_duals: bool
    offsets: Array
    """Where each node starts in `x`, and then the length of `x`."""
    constant: float
    """The objective's. The blocks leave it out."""

    @cached_property
    def widest(self) -> int:
        return int(np.diff(self.offsets).max())

    @cached_property
    def laplacian(self) -> Sparse:
        """`strength * L`, with a row for each entry."""
        return self.strength * sp.csr_array(self.coupling.with_width(1).matrix)

    def node_sum(self, values: Array) -> Array:
        """For each entry, the sum of its node's values."""
        return np.repeat(np.add.reduceat(values, self.offsets[:-1]), np.diff(self.offsets))

    def node_rms(self, values: Array) -> Array:
        """For each entry, the root mean square of its node's values."""
        widths = np.diff(self.offsets)
        return np.repeat(np.sqrt(np.add.reduceat(values * values, self.offsets[:-1]) / widths), widths)

    def force(self, x: Array) -> Array:
        """The gradient of the coupling term."""
        force = self.coupling.apply(x)
        force *= self.strength
        return force

    def exact_force(self, x: Array) -> Array:
        """Slower, but the rounding of strong edges does not hide the pull of weak ones."""
        return self.strength * self.coupling.apply_to_differences(x)

    def energy(self, x: Array, force: Array) -> float:
        quick = 0.5 * float(x @ force)
        cancels = quick < 1e-7 * self._largest_weight * float(x @ x)
        return self.strength * self.coupling.energy(x) if cancels else quick

    @cached_property
    def _largest_weight(self) -> float:
        return float(self.majorizer.max())

    @cached_property
    def is_coupled(self) -> bool:
        return self.strength > 0 and bool(self.coupling.own_diagonal.any())

    @cached_property
    def metric(self) -> Array | float:
        """ADMM's rho on each entry is this times `base_rho`."""
        return self.coupling.components.relative_curvature(self.curvature)

    @cached_property
    def curvature(self) -> Array:
        return self.blocks.curvature()

    def resolvable(self, weights: Array) -> Array:
        """Proximal weights, raised where the blocks' curvature would lose them in rounding."""
        return np.maximum(weights, ROUNDING * self.curvature)

    def rounding(self, iterate: "Iterate") -> float:
        """How far rounding may put the objective off. A residual can be far smaller than its terms."""
        terms, size = weighted_square(self.curvature, iterate.x), iterate.magnitude
        # Where only constraints tell the blocks apart, what is left is the edges' rounding.
        edges = 0 if iterate.blocks_objective else ROUNDING**2 * weighted_square(self.majorizer, iterate.x)
        return ROUNDING * (10 * size + math.sqrt(size * terms)) + TIGHTEST**2 * terms + edges

    def blur(self, iterate: "Iterate") -> float:
        """That, and what inexact block solves add: a point may be cheap only because it is infeasible."""
        work = absolute_dot(iterate.subgradient, iterate.x) if iterate.error else 0.0
        relative_error = iterate.error / max(iterate.proximal_force, 1e-300)
        return self.rounding(iterate) + relative_error * (work + iterate.magnitude)

    @cached_property
    def typical_weight(self) -> float:
        """The majorizer, on the scale of `base_rho`."""
        return _typical(self.majorizer / self.metric)


def proximal_weights(majorizer: Array, cap: Array | float | None = None) -> Array:
    """The majorizer, no higher than `cap`, and positive."""
    capped = majorizer if cap is None else np.minimum(majorizer, cap)
    return capped if capped.all() else np.where(capped > 0, capped, _LOOSE * _typical(capped))


def _typical(weights: Array) -> float:
    positive = weights[weights > 0]
    return float(np.exp(np.log(positive).mean())) if len(positive) else 1.0


@dataclass(frozen=True, eq=False)
class Iterate:
    x: Array
    subgradient: Array
    """Of the blocks' objectives at `x`."""
    force: Array
    """The coupling's gradient at `anchor`."""
    anchor: Array
    """`x` itself in MM, and its smoothed twin in ADMM."""
    alpha: Array
    step: Array
    """The fixed-point residual, in the units of `x`."""
    residual: float
    """The norm of `subgradient` plus the coupling's gradient at `x`."""
    blocks_objective: float
    energy: float
    error: float
    base_rho: float | None = None
    """Set in ADMM."""

    @property
    def imbalance(self) -> Array:
        """It is zero at a solution."""
        return self.subgradient + self.force

    @property
    def objective(self) -> float:
        return self.blocks_objective + self.energy

    @property
    def magnitude(self) -> float:
        """The size of the objective's two parts, which may cancel. A block may not know its value."""
        return self.energy + (0.0 if math.isnan(self.blocks_objective) else abs(self.blocks_objective))

    @cached_property
    def mismatch(self) -> float:
        return self.residual if self.anchor is self.x else norm_of(np.add, self.subgradient, self.force)

    @cached_property
    def length(self) -> float:
        return norm(self.x)

    @cached_property
    def proximal_force(self) -> float:
        """The size of the proximal term's gradient at zero, to which block errors are relative."""
        return norm_of(np.multiply, self.alpha, self.x)

    @cached_property
    def step_length(self) -> float:
        return norm(self.step)

    @property
    def noise(self) -> float:
        """The relative change in `x` that rounding and inexact block solves can cause."""
        return 10 * (ROUNDING + self.error / max(self.proximal_force, 1e-300))


class Mark(NamedTuple):
    """What is worth keeping of an iterate that lies far back."""

    x: Array
    objective: float
    magnitude: float
    length: float

    @staticmethod
    def of(iterate: Iterate) -> "Mark":
        return Mark(iterate.x, iterate.objective, iterate.magnitude, iterate.length)


def same_step(old: Iterate, new: Iterate, within: float) -> bool:
    """The residual has stayed as it was, as it does where the objective is linear."""
    allowed = within * new.mismatch
    return abs(new.mismatch - old.mismatch) < allowed and norm(new.imbalance - old.imbalance) < allowed


class Start(NamedTuple):
    x: Array
    force: Array | None = None
    base_rho: float | None = None
    """Set when the run that this continues ended in ADMM."""
    links: Any = None
    """Where a run with links ended. It only saves time, so pickles leave it out."""
    found_by: str = ""
    """It is "newton" or "single" if one of those found it. Pickles leave this and the next out too."""
    cost: float | None = None
    """The estimated seconds of the last few runs, on average."""

    def mapped(self, to_axes: Callable[[Array], Array]) -> "Start":
        return self._replace(x=to_axes(self.x), force=None if self.force is None else to_axes(self.force))


class Method(ABC):
    name: str
    base_rho: float | None = None
    anderson: Anderson | None = None

    @abstractmethod
    def step(self, tolerance: float) -> Iterate:
        """Take one iteration, which is one sweep."""
