"""Threads that help the calling thread through a list of jobs.

Unlike those of `concurrent.futures`, they never hold up the interpreter's exit, and the caller does
not wait for one that wakes too late to be of use.
"""

import contextvars
import threading
import weakref
from collections import deque
from collections.abc import Callable, Iterable
from functools import partial
from queue import SimpleQueue

from cvxlap.interruption import expire

JOIN_SECONDS = 1.0


class ThreadPool:
    def __init__(self) -> None:
        self._helpers: list[_Helper] = []
        weakref.finalize(self, _dismiss, self._helpers)

    def run(self, work: Callable[[int], None], jobs: Iterable[int], threads: int) -> None:
        """Call `work` on each job. After an error no job begins, and those under way finish."""
        self._helpers[:] = [helper for helper in self._helpers if helper.is_alive()]  # None survives a fork.
        while len(self._helpers) < threads - 1:
            self._helpers.append(_Helper())
        waiting = deque(jobs)
        errors: dict[int, BaseException] = {}
        drain = partial(_drain, work, waiting, errors)
        try:
            for helper in self._helpers[: threads - 1]:
                helper.inbox.put(partial(contextvars.copy_context().run, drain))
            drain()
            self.wait_until_idle()
        except KeyboardInterrupt:
            expire()
            raise
        finally:
            waiting.clear()
            self.wait_until_idle()
        if errors:
            try:
                # An interrupt must not hide behind an ordinary error.
                raise errors[
                    min(errors, key=lambda job: (not isinstance(errors[job], KeyboardInterrupt), job))
                ]
            finally:
                errors.clear()  # Or a cycle through the traceback would keep the threads alive.

    def wait_until_idle(self) -> None:
        for helper in self._helpers:
            with helper.busy:
                pass

    def close(self) -> None:
        _dismiss(self._helpers)


class _Helper(threading.Thread):
    def __init__(self) -> None:
        super().__init__(name="cvxlap-helper", daemon=True)
        self.inbox: SimpleQueue[Callable[[], None] | None] = SimpleQueue()
        self.busy = threading.Lock()
        self.start()

    def run(self) -> None:
        while task := self.inbox.get():
            with self.busy:
                task()
                del task  # An idle thread must not keep kernels alive.


def _drain(work: Callable[[int], None], waiting: deque[int], errors: dict[int, BaseException]) -> None:
    while True:
        try:
            job = waiting.popleft()
        except IndexError:
            return
        try:
            work(job)
        except BaseException as error:
            waiting.clear()
            errors[job] = error
            if isinstance(error, KeyboardInterrupt):
                expire()


def _dismiss(helpers: list[_Helper]) -> None:
    while helpers:
        helper = helpers.pop()
        helper.inbox.put(None)
        if helper is not threading.current_thread():  # Garbage collection can run on any thread.
            helper.join(JOIN_SECONDS)
