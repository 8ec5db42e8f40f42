"""Runs coroutines on a Dask client's event loop, where its methods are awaitable and calls overlap.

`concurrent.futures` will not do: a Ctrl-C inside its `wait` can leave a lock held, which freezes the loop.
"""

import asyncio
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from queue import Empty, SimpleQueue
from typing import Any

_running: set[asyncio.Task[Any]] = set()
"""The loop itself refers to its tasks only weakly."""


class Job:
    """`task` is set once the loop has begun the job."""

    task: asyncio.Task[Any]
    is_done = False


class ClientLoop:
    def __init__(self, client: Any) -> None:
        self._loop = client.loop.asyncio_loop
        self._bell: SimpleQueue[None] = SimpleQueue()

    def start(self, function: Callable[..., Coroutine[Any, Any, Any]], *args: Any) -> Job:
        """Jobs begin in order. On a closed loop they never do."""
        job = Job()

        def begin() -> None:
            job.task = self._loop.create_task(function(*args))
            _running.add(job.task)
            job.task.add_done_callback(finish)

        def finish(task: asyncio.Task[Any]) -> None:
            _running.discard(task)
            if not task.cancelled():
                task.exception()  # Or asyncio logs the errors of abandoned jobs.
            job.is_done = True
            if self._bell.empty():
                self._bell.put(None)

        self.soon(begin)
        return job

    def cancel(self, job: Job) -> None:
        self.soon(lambda: job.task.cancel())

    def wait(self, condition: Callable[[], bool], seconds: float) -> bool:
        """Whether the condition, which is tested whenever a job ends, came true in time."""
        deadline = time.monotonic() + seconds
        while not condition():
            try:
                self._bell.get(timeout=max(deadline - time.monotonic(), 0.0))
            except Empty:
                return condition()
        return True

    def soon(self, callback: Callable[[], object]) -> None:
        with suppress(RuntimeError):
            self._loop.call_soon_threadsafe(callback)
