"""What the driver needs of a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

from cvxlap.arrays import Array
from cvxlap.termination.gate import Errors


class Tolerances(NamedTuple):
    absolute: float
    relative: float
    frobenius: bool = False


class Start(NamedTuple):
    x: Array
    gradient: Array | None = None
    """Of the graph's term."""
    base_rho: float | None = None
    """Set when the run that this continues ended in the solved form."""
    links: Any = None
    """Where a run with links ended. It only saves time, so pickles leave it out."""
    found_by: str = ""
    """It is "newton" or "single" if one of those found it. Pickles leave this and the next out too."""
    cost: float | None = None
    """The estimated seconds of the last few runs, on average."""

    def mapped(self, to_axes: Callable[[Array], Array]) -> "Start":
        gradient = None if self.gradient is None else to_axes(self.gradient)
        return self._replace(x=to_axes(self.x), gradient=gradient)


class Reached(Protocol):
    @property
    def objective(self) -> float: ...
    @property
    def residual(self) -> float: ...


class Method(ABC):
    name: str
    """Its `algorithm` in the statistics."""
    constant = 0.0
    """What its objectives leave out."""
    status: str | None = None
    """The gate's. It is set before the iteration that it belongs to is given."""
    errors: Errors | None = None
    """Of its last claim."""

    @abstractmethod
    def __iter__(self) -> Iterator[Reached]:
        """One for each iteration, until it has a status or gives up."""

    @abstractmethod
    def stop(self, wants_details: bool) -> Reached | None:
        """Cut it short, and move to its best point. None if it has none that could be an answer."""

    @abstractmethod
    def end(self) -> Start:
        """Its present point, as a later solve would start from it."""

    @abstractmethod
    def details(self) -> Any:
        """The private variables and the duals there, or None if it no longer has them."""

    def offer(self) -> Start | None:
        """A point that is worth handing to another method."""
        return None

    def take(self, start: Start) -> None:  # noqa: B027
        """Go on from another method's offer, if it can."""
