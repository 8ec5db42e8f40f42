"""Kernels in this process, run one after another."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

from cvxlap.arrays import Array
from cvxlap.executors.base import Executor, Orders, Question
from cvxlap.executors.slicing import Share
from cvxlap.kernels.base import Kernel, Outcome, Part, Recipe


@dataclass(frozen=True, eq=False)
class Resident:
    """A started part."""

    part: Part
    kernel: Kernel
    share: Share

    @property
    def recipe(self) -> Recipe:
        return self.part.recipe

    def run(self, v: Array, alpha: Array, tolerance: float, orders: Orders) -> Outcome:
        return self.kernel.run(
            v[self.share.index], self.share.of_alpha(alpha), tolerance, orders.get(self.part.key)
        )


Answer = TypeVar("Answer")
Work = Callable[[Resident], Answer]


class SerialExecutor(Executor):
    def __init__(self) -> None:
        self._residents: dict[Hashable, Resident] = {}

    @property
    def name(self) -> str:
        return "serial"

    @property
    def workers(self) -> int:
        return 1

    def load(self, parts: Sequence[Part], checkpoint: Callable[[], None] | None = None) -> None:
        has_started = False
        for part in parts:  # Stored one by one, so that an interrupted load keeps what it has built.
            old = self._residents.get(part.key)
            if old is None or old.recipe is not part.recipe:
                if has_started and checkpoint is not None:
                    checkpoint()
                has_started = True
            self._residents[part.key] = _updated(old, part)
        self._residents = {part.key: self._residents[part.key] for part in parts}

    def sweep(self, v: Array, alpha: Array, tolerance: float, orders: Orders | None = None) -> list[Outcome]:
        return self._run_each(lambda resident: resident.run(v, alpha, tolerance, orders or {}))

    def ask(self, question: Callable[[Part], Question]) -> list[Any]:
        return self._run_each(lambda resident: question(resident.part)(resident.kernel))

    def _run_each(self, work: Work[Answer]) -> list[Answer]:
        return list(map(work, self._residents.values()))

    def close(self) -> None:
        self._residents = {}


def _updated(old: Resident | None, part: Part) -> Resident:
    if old is None:
        return Resident(part, part.recipe.start(), Share(part.entries))
    kernel = old.kernel if old.recipe is part.recipe else part.recipe.start(old.kernel)
    return Resident(part, kernel, old.share.moved_to(part.entries))
