"""What every executor is: a place where kernels live between sweeps."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from operator import methodcaller
from typing import Any

from cvxlap.arrays import Array
from cvxlap.kernels.base import Kernel, Order, Outcome, Part, Verdict, verdict_on_boundedness

Orders = Mapping[Hashable, Order]
"""By the keys of the parts that take only one step."""
Question = Callable[[Kernel], Any]
"""It must pickle."""


class Executor(ABC):
    @property
    @abstractmethod
    def name(self) -> str:
        """One of "serial", "threads", "processes" and "dask": what ran the last sweep."""

    @property
    @abstractmethod
    def workers(self) -> int: ...

    def at_work(self) -> AbstractContextManager[None]:
        """Surrounds a solve. Within it, whoever lends the workers must see that they are needed."""
        return nullcontext()

    @abstractmethod
    def load(self, parts: Sequence[Part], checkpoint: Callable[[], None] | None = None) -> None:
        """Make exactly these parts resident.

        A part whose key and recipe object are unchanged keeps its kernel. A known key with a new
        recipe gets `recipe.start(old_kernel)`, on the same worker. `checkpoint` is called between
        starts. If it raises, the kernels that have started are kept for the next load.
        """

    @abstractmethod
    def sweep(self, v: Array, alpha: Array, tolerance: float, orders: Orders | None = None) -> list[Outcome]:
        """Each part's `run(v[entries], alpha[entries], tolerance, order)`, in the order of `load`."""

    @abstractmethod
    def ask(self, question: Callable[[Part], Question]) -> list[Any]:
        """Each kernel's answer after the last sweep, in the order of `load`. Only the answers travel back."""

    def map(self, work: Callable[[int], Any], count: int) -> list[Any]:
        """`work` on each of so many chunks that stay in this process. Threads may share them out."""
        return list(map(work, range(count)))

    def details(self) -> list[Any]:
        return self.ask(lambda _: methodcaller("details"))

    def boundedness(self) -> list[Verdict | None]:
        return self.ask(lambda _: verdict_on_boundedness)

    @abstractmethod
    def close(self) -> None:
        """Release every worker and kernel. Calling it twice is harmless."""
