"""What a remote executor needs from the library that runs its workers."""

from abc import ABC, abstractmethod
from collections.abc import Collection
from typing import Generic, TypeVar

import cvxpy as cp


class NoWorkersError(cp.SolverError):
    """The cluster has no worker, and none came in time."""


class Link(ABC):
    """The driver's line to one worker's `Host`."""

    pid: int | None = None
    is_open = True
    kept: frozenset[int] | None = frozenset()
    """The slots that the worker last agreed to keep; None while that is in doubt."""

    @abstractmethod
    def send(self, message: bytes) -> None:
        """Send without waiting for the answer. If the worker is gone, `receive` says so."""

    @abstractmethod
    def receive(self) -> bytes:
        """The reply that `Fleet.wait` announced, which may be a stale one; or raise `WorkerLostError`."""

    @abstractmethod
    def close(self) -> None:
        """Release the worker's kernels, and clear `is_open`."""


L = TypeVar("L", bound=Link)


class Fleet(ABC, Generic[L]):
    def __init__(self) -> None:
        self.links: list[L] = []

    @abstractmethod
    def muster(self, parts: int) -> None:
        """Drop the closed links and open new ones: at least one in all, and no more than are of use."""

    @abstractmethod
    def wait(self, links: Collection[L]) -> list[L]:
        """Block until some of these have a reply or have lost their worker."""

    def close(self) -> None:
        for link in self.links:
            link.close()
        self.links = []
