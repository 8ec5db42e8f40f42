"""Kernels in this process, run by a pool of threads."""

import time
from collections.abc import Sequence
from typing import Any

from cvxlap.arrays import Array
from cvxlap.executors.local.pool import ThreadPool
from cvxlap.executors.local.serial import Resident, SerialExecutor
from cvxlap.kernels.base import Outcome, Part


class ThreadExecutor(SerialExecutor):
    """Parts start on the calling thread, since compiling holds the GIL, and sweep on any thread."""

    def __init__(self, limit: int) -> None:
        super().__init__()
        self._limit = limit
        self._pool = ThreadPool()
        self._cpu_seconds: dict[Resident, float] = {}

    @property
    def name(self) -> str:
        return "threads"

    @property
    def workers(self) -> int:
        return max(1, min(self._limit, len(self._residents)))

    def load(self, parts: Sequence[Part]) -> None:
        self._pool.wait_until_idle()  # A second Ctrl-C can leave a thread inside a kernel.
        self._cpu_seconds = {}
        super().load(parts)

    def sweep(self, v: Array, alpha: Array, tolerance: float) -> list[Outcome]:
        self._pool.wait_until_idle()
        return self._sweep_in_pool(list(self._residents.values()), v, alpha, tolerance)

    def details(self) -> list[Any]:
        self._pool.wait_until_idle()
        return super().details()

    def close(self) -> None:
        self._pool.close()
        self._cpu_seconds = {}
        super().close()

    def _sweep_in_pool(
        self, residents: list[Resident], v: Array, alpha: Array, tolerance: float
    ) -> list[Outcome]:
        outcomes: dict[int, Outcome] = {}
        cpu_seconds = self._cpu_seconds

        def work(job: int) -> None:
            began = time.thread_time()
            outcomes[job] = residents[job].prox(v, alpha, tolerance)
            cpu_seconds[residents[job]] = time.thread_time() - began

        jobs = range(len(residents))
        expected = [cpu_seconds.get(resident) or resident.recipe.cost for resident in residents]
        longest_first = sorted(jobs, key=expected.__getitem__, reverse=True)
        self._pool.run(work, longest_first, min(self._limit, len(residents)))
        return [outcomes[job] for job in jobs]
