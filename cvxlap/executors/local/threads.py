"""Kernels in this process, run by a pool of threads."""

import time
from collections.abc import Callable, Sequence
from typing import Any

from cvxlap.executors.local.pool import ThreadPool
from cvxlap.executors.local.serial import Answer, Resident, SerialExecutor, Work
from cvxlap.kernels.base import Part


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

    def load(self, parts: Sequence[Part], checkpoint: Callable[[], None] | None = None) -> None:
        self._pool.wait_until_idle()  # A second Ctrl-C can leave a thread inside a kernel.
        self._cpu_seconds = {}
        super().load(parts, checkpoint)

    def _run_each(self, work: Work[Answer]) -> list[Answer]:
        self._pool.wait_until_idle()
        return self._run_in_pool(list(self._residents.values()), work)

    def map(self, work: Callable[[int], Any], count: int) -> list[Any]:
        if count < 2 or self.name == "serial":
            return super().map(work, count)
        answers: dict[int, Any] = {}
        self._pool.run(lambda job: answers.update({job: work(job)}), range(count), min(self._limit, count))
        return [answers[job] for job in range(count)]

    def close(self) -> None:
        self._pool.close()
        self._cpu_seconds = {}
        super().close()

    def _run_in_pool(self, residents: list[Resident], work: Work[Answer]) -> list[Answer]:
        answers: dict[int, Answer] = {}
        cpu_seconds = self._cpu_seconds

        def timed(job: int) -> None:
            began = time.thread_time()
            answers[job] = work(residents[job])
            cpu_seconds[residents[job]] = time.thread_time() - began

        jobs = range(len(residents))
        expected = [cpu_seconds.get(resident) or resident.recipe.cost for resident in residents]
        longest_first = sorted(jobs, key=expected.__getitem__, reverse=True)
        self._pool.run(timed, longest_first, min(self._limit, len(residents)))
        return [answers[job] for job in jobs]
