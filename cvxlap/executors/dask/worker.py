"""What the driver calls on a Dask worker. The work goes to a thread, to keep the event loop free."""

import asyncio
import logging
import math
import os
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from distributed import secede

from cvxlap.executors.remote.host import Host

CLIENT_CHECK_SECONDS = 5.0


class Tenant:
    """One executor's kernels on this worker."""

    def __init__(self, watcher: asyncio.Task[None]) -> None:
        self.host = Host()
        self.thread = ThreadPoolExecutor(1, thread_name_prefix="cvxlap-host")
        self.watcher = watcher
        self._change = threading.Condition()
        self._last_begun = self._last_ended = 0.0

    def hold(self, number: int) -> None:
        with self._change:
            self._last_begun = max(self._last_begun, number)
            self._change.wait_for(lambda: self._last_ended >= number)

    def let_go(self, number: float) -> bool:
        """End the leases up to this one, and say whether it had begun."""
        with self._change:
            self._last_ended = max(self._last_ended, number)
            self._change.notify_all()
            return self._last_begun >= number


registry: dict[str, Tenant] = {}


async def admit(token: str, client_id: str, dask_worker: Any) -> int:
    logging.getLogger("distributed.worker").addFilter(_is_worth_logging)
    registry[token] = Tenant(asyncio.create_task(_release_after_client(token, client_id, dask_worker)))
    return os.getpid()


async def cvxlap_answer(token: str, message: bytes) -> bytes | None:
    """None if this worker does not know the token, as after a restart."""
    if (tenant := registry.get(token)) is None:
        return None
    return await asyncio.wrap_future(tenant.thread.submit(tenant.host.answer, tenant.host.accept(message)))


def hold(token: str, number: int) -> None:
    """The task of a lease."""
    if tenant := registry.get(token):
        secede()  # It frees the worker's thread for other tasks, and rules out the worker's retirement.
        tenant.hold(number)


async def cvxlap_let_go(token: str, number: int) -> bool:
    return token in registry and registry[token].let_go(number)


async def release(token: str) -> None:
    if tenant := registry.pop(token, None):
        tenant.let_go(math.inf)
        tenant.host.abandon()
        tenant.thread.shutdown(wait=False)
        tenant.watcher.cancel()


async def _release_after_client(token: str, client_id: str, worker: Any) -> None:
    """A client that closed or died before its executor can no longer ask for the release."""
    try:
        while worker.status.name not in ("closing", "closed", "failed"):
            await asyncio.sleep(CLIENT_CHECK_SECONDS)
            with suppress(OSError):
                events = await worker.scheduler.events(topic=client_id)
                if events and events[-1][1].get("action") == "remove-client":
                    return
    finally:
        await release(token)


def _is_worth_logging(record: logging.LogRecord) -> bool:
    """Dask would otherwise log a line for every iteration and solve."""
    return record.args not in ((cvxlap_answer.__name__,), (cvxlap_let_go.__name__,))
