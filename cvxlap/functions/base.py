"""What every function is, and the records that say which one a row of a model belongs to."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from cvxlap.arrays import Array

if TYPE_CHECKING:
    from cvxlap.functions.cone_forms import Cones, Form

SMALLEST_POSITIVE = 1e-100

ROW = np.dtype(
    [
        ("offset", float),
        ("lower", float),  # This and the next two describe a piecewise row.
        ("upper", float),
        ("delta", float),
        ("weight", float),  # Any other function's factor.
        ("parameter", float),  # Its one setting, such as an exponent.
        ("kind", np.int8),
        ("continues", bool),  # In the same run as the row before.
        ("limited", bool),  # A term of the last limit before it, and not of the objective.
    ],
    align=True,
)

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
        first = rows if self.scalar else rows[:, 0]
        self.weight, self.parameter = first["weight"].copy(), first["parameter"].copy()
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


def make_rows(offset: Array, **fields: ArrayLike) -> Array:
    rows = np.zeros(len(offset), ROW)
    rows["offset"] = offset
    for name, value in fields.items():
        rows[name] = value
    return rows


def join_rows(pieces: Sequence[Array]) -> Array:
    """NumPy joins records field by field, and plain bytes many times faster."""
    return np.concatenate([np.zeros(0, np.uint8), *(piece.view(np.uint8) for piece in pieces)]).view(ROW)


def trait(rows: Array, name: str) -> Any:
    """For each row, that attribute of its function's class."""
    return np.array([getattr(function, name) for function in FUNCTIONS]).take(rows["kind"])


def is_cone(rows: Array) -> Array:
    return trait(rows, "is_cone")


def is_smooth(rows: Array) -> Array:
    """Piecewise rows do not count, even if they are squares."""
    return trait(rows, "is_smooth")


def run_numbers(rows: Array) -> Array:
    """For each row, its run's, counted from zero."""
    return np.cumsum(~rows["continues"]) - 1


def ties(rows: Array) -> Array:
    """For each row, a number that it shares with the rest of its run, or of its limit."""
    return np.cumsum(~(rows["continues"] | rows["limited"])) - 1
