"""Threads for as long as they measure faster than one thread."""

import time
from collections.abc import Callable, Sequence
from typing import Any

from cvxlap.executors.base import Question
from cvxlap.executors.local.serial import Answer, Work
from cvxlap.executors.local.threads import ThreadExecutor
from cvxlap.kernels.base import Part

TINY_SWEEP_SECONDS = 2e-3
TINY_PART_SECONDS = 5e-5
"""Below this, handing over the GIL costs more than a part."""
WORTHWHILE_SPEEDUP = 1.1
FIRST_PATIENCE, MAX_PATIENCE = 10, 160
"""Sweeps between two trials, for each sweep's worth of time that a trial is expected to waste."""
LEAST_WASTE = 0.3


class Referee:
    """Decides from the sweeps' times whether the next one uses threads.

    Threads whose CPU time hardly exceeds the wall time have lost outright. But a fight for the GIL also
    burns CPU time, so the side that is behind gets a trial now and then. Sweeps speed up as a solve
    goes on, so a trial has to beat the sweeps both before and after it.
    """

    def __init__(self, expected_seconds: float, parts: int) -> None:
        self._tiny_seconds = max(TINY_SWEEP_SECONDS, parts * TINY_PART_SECONDS)
        self._threads_lead = expected_seconds > self._tiny_seconds
        self._on_trial = False
        self._trial_seconds: float | None = None
        self._leader_seconds = 0.0
        self._sweeps_since_trial = 0
        self._sweeps_without_overlap = 0
        self._patience = FIRST_PATIENCE
        self._waste = 0.0

    @property
    def use_threads(self) -> bool:
        return self._threads_lead != self._on_trial

    def record(self, seconds: float, cpu_seconds: float) -> None:
        """Take in the sweep that ran as `use_threads` said."""
        if self._on_trial:
            self._on_trial, self._trial_seconds = False, seconds
        elif self._trial_seconds is not None:
            self._judge(self._trial_seconds, min(self._leader_seconds, seconds))
        elif max(seconds, cpu_seconds) < self._tiny_seconds:
            self._threads_lead = False
        else:
            self._follow_leader(seconds, cpu_seconds)

    def _follow_leader(self, seconds: float, cpu_seconds: float) -> None:
        self._leader_seconds = seconds
        self._sweeps_since_trial += 1
        if self._threads_lead:
            overlap = cpu_seconds / seconds
            self._waste = max(overlap - 1, LEAST_WASTE)
            overlapped = overlap > WORTHWHILE_SPEEDUP
            self._sweeps_without_overlap = 0 if overlapped else self._sweeps_without_overlap + 1
            if self._sweeps_without_overlap == 2:
                self._begin_round(threads_lead=False)
        self._on_trial = self._sweeps_since_trial >= self._patience * self._waste

    def _judge(self, trial_seconds: float, leader_seconds: float) -> None:
        serial, threaded = trial_seconds, leader_seconds
        if not self._threads_lead:
            serial, threaded = threaded, serial
        self._waste = max(max(serial, threaded) / max(min(serial, threaded), 1e-9) - 1, LEAST_WASTE)
        self._begin_round(threads_lead=threaded * WORTHWHILE_SPEEDUP < serial)

    def _begin_round(self, threads_lead: bool) -> None:
        self._threads_lead, self._trial_seconds = threads_lead, None
        self._sweeps_since_trial = self._sweeps_without_overlap = 0
        self._patience = min(2 * self._patience, MAX_PATIENCE)


class AutoExecutor(ThreadExecutor):
    """A user's code may not be thread-safe, so it runs on the calling thread while nothing else does."""

    def __init__(self, limit: int) -> None:
        super().__init__(limit)
        self._referee = Referee(0.0, 0)
        self._shareable = 0
        self._used_threads = False

    @property
    def name(self) -> str:
        return "threads" if self._used_threads else "serial"

    @property
    def workers(self) -> int:
        return min(self._limit, self._shareable) if self._used_threads else 1

    def load(self, parts: Sequence[Part], checkpoint: Callable[[], None] | None = None) -> None:
        known_keys = set(self._residents)
        super().load(parts, checkpoint)
        costs = [part.recipe.cost for part in parts if not part.recipe.runs_user_code]
        if known_keys != set(self._residents) or len(costs) != self._shareable:
            overlapping = sum(part.recipe.cost for part in parts if part.recipe.overlaps)
            expected = sum(costs) if 2 * overlapping > sum(costs) else 0.0
            self._referee, self._shareable = Referee(expected, len(costs)), len(costs)
            self._used_threads = False

    def ask(self, question: Callable[[Part], Question]) -> list[Any]:
        """It goes as the sweeps do, and its time says nothing of theirs."""
        return self._split(lambda each: question(each.part)(each.kernel), self._used_threads)[0]

    def _run_each(self, work: Work[Answer]) -> list[Answer]:
        self._used_threads = min(self._limit, self._shareable) > 1 and self._referee.use_threads
        answers, seconds = self._split(work, self._used_threads)
        self._referee.record(seconds, sum(self._cpu_seconds.values()) if self._used_threads else seconds)
        return answers

    def _split(self, work: Work[Answer], uses_threads: bool) -> tuple[list[Answer], float]:
        """Also gives the seconds of the parts that may be shared."""
        self._pool.wait_until_idle()
        residents = list(self._residents.values())
        answers = {r: work(r) for r in residents if r.recipe.runs_user_code}
        shared = [resident for resident in residents if resident not in answers]
        began = time.perf_counter()
        if uses_threads:
            answers.update(zip(shared, self._run_in_pool(shared, work), strict=True))
        else:
            answers.update({resident: work(resident) for resident in shared})
        return [answers[resident] for resident in residents], time.perf_counter() - began
