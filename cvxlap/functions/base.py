"""What every function is."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.rows import Rows, by_record, own

if TYPE_CHECKING:
    from cvxlap.functions.cone_forms import Cones, Form

SMALLEST_POSITIVE = 1e-100

FUNCTIONS: list[type["Function"]] = []
"""By kind."""


class Function(ABC):
    """A batch of one convex function, each on a *run* of rows.

    Arrays are shaped (runs, length), or (runs,) if it is `scalar`.
    """

    kind: ClassVar[int]
    scalar: ClassVar[bool] = False
    is_cone: ClassVar[bool] = False
    is_smooth: ClassVar[bool] = False
    """It defines `slope` and `curvature`, which the Newton kernels use."""
    is_polyhedral: ClassVar[bool] = False
    is_finite: ClassVar[bool] = False
    """It has a value everywhere, unless its own fields make it a constraint."""
    is_homogeneous: ClassVar[bool] = False
    """Twice the argument gives twice the value, so its weight can take the argument's unit."""
    is_spectral: ClassVar[bool] = False
    """Its run is a matrix, which its prox decomposes."""
    takes_uneven_rho: ClassVar[bool] = False
    """Its prox gets a `rho` for each row, not each run, so a splitting can favour the rows that count."""
    has_power_cones: ClassVar[bool] = False
    """In its cone form. Few solvers take those, so for a named one CVXPY compiles its atom."""
    needs_positive: ClassVar[bool] = False
    """Its domain ends where a row is zero."""

    def __init_subclass__(cls, abstract: bool = False) -> None:
        if not abstract:
            cls.kind = len(FUNCTIONS)
            FUNCTIONS.append(cls)

    def __init__(self, rows: Array) -> None:
        """From the rows' records."""
        first = rows if self.scalar else rows[:, 0]
        self.weight, self.parameter = own(first["weight"]), own(first["parameter"])
        """One a run."""

    @staticmethod
    def variant(rows: Array) -> Array | None:
        """A number for each row, if runs with unlike numbers cannot share a batch."""
        return None

    @abstractmethod
    def value(self, u: Array) -> Array:
        """One a run. Constraints and domains count as met."""

    @abstractmethod
    def prox(self, v: Array, rho: Array) -> Array:
        """The `u` that minimizes `value(u) + rho * (u - v)**2 / 2`."""

    @abstractmethod
    def to_cones(self, u: "Form", cones: "Cones") -> None:
        """Write the same function for a cone solver."""

    @staticmethod
    @abstractmethod
    def plain(u: Array, rows: Array) -> float:
        """One run's value, slowly and as it is defined: infinite outside the domain."""

    def slope(self, u: Array) -> Array:
        raise NotImplementedError

    def curvature(self, u: Array) -> Array:
        raise NotImplementedError

    def typical_curvature(self, offset: Array) -> Array | float:
        """For each run, a rough guess from the data that scales as a second derivative does, or zero."""
        return 0.0


class Cone(Function, abstract=True):
    """The constraint that `-u` is in a cone, which is how solvers write it."""

    is_cone = True

    @abstractmethod
    def project(self, s: Array) -> Array:
        """Onto the cone."""

    @staticmethod
    @abstractmethod
    def holds(s: Array, rows: Array) -> bool:
        """Whether one run is in the cone."""

    def __init__(self, rows: Array) -> None:
        super().__init__(rows)
        self.exponents = rows["parameter"].copy()

    def value(self, u: Array) -> Array:
        return np.zeros(len(u))

    def prox(self, v: Array, rho: Array) -> Array:
        return -self.project(-v)

    def to_cones(self, u: "Form", cones: "Cones") -> None:
        cones.inside(type(self), -u, self.exponents)

    @classmethod
    def plain(cls, u: Array, rows: Array) -> float:  # type: ignore[override]
        return 0.0 if cls.holds(-u, rows) else np.inf


@by_record
def trait(records: Array, name: str) -> Array:
    """For each row, that attribute of its function's class."""
    return np.array([getattr(function, name) for function in FUNCTIONS]).take(records["kind"])


def is_cone(rows: Rows) -> Array:
    return trait(rows, "is_cone")


def is_smooth(rows: Rows) -> Array:
    """Piecewise rows do not count, even if they are squares."""
    return trait(rows, "is_smooth")


def has_exponent(rows: Rows) -> Array:
    """Such a row's argument has a unit of its own."""
    return is_smooth(rows) & ~trait(rows, "needs_positive")
