"""What a remote executor needs from the library that runs its workers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import Generic, TypeVar

import cvxpy as cp


class NoWorkersError(cp.SolverError):
    """The cluster has no worker, and none came in time."""


class Channel(ABC):
    """The driver's connection to one worker's `Host`."""

    pid: int | None = None
    is_open = True
    kept: frozenset[int] | None = frozenset()
    """The parts that the worker last agreed to keep; None while that is in doubt."""

    @abstractmethod
    def send(self, message: bytes) -> None:
        """Send without waiting for the answer. If the worker is gone, `receive` says so."""

    @abstractmethod
    def receive(self) -> bytes:
        """The reply that `Fleet.wait` announced, which may be a stale one; or raise `WorkerLostError`."""

    @abstractmethod
    def close(self) -> None:
        """Release the worker's kernels, and clear `is_open`."""


C = TypeVar("C", bound=Channel)


class Fleet(ABC, Generic[C]):
    def __init__(self) -> None:
        self.channels: list[C] = []

    @abstractmethod
    def muster(self, parts: int, checkpoint: Callable[[], None] | None) -> None:
        """Drop the closed channels and open new ones: at least one in all, and no more than are of use.

        `checkpoint` is called while it waits for a worker, and may raise.
        """

    @abstractmethod
    def wait(self, channels: Collection[C]) -> list[C]:
        """Block until some of these have a reply or have lost their worker."""

    def close(self) -> None:
        for channel in self.channels:
            channel.close()
        self.channels = []
