"""Workers of the user's Dask cluster, reached through `Client.run`."""

import asyncio
import math
import pkgutil
import time
import uuid
from collections.abc import Callable, Collection, Coroutine
from concurrent import futures
from contextlib import suppress
from typing import Any

import cvxpy as cp

from cvxlap.executors import dask_worker
from cvxlap.executors.fleet import Fleet, Link, NoWorkersError
from cvxlap.executors.messages import WorkerLostError
from cvxlap.executors.remote import RemoteExecutor

PATIENCE_SECONDS = 20.0
"""How long a cluster may have no worker, or a silent scheduler."""
ROSTER_SECONDS = 1.0
"""How often the scheduler is asked which workers have come and gone."""
RETRY_SECONDS = 0.1
RELEASE_SECONDS = 2.0


def _submit(client: Any, coroutine: Coroutine[Any, Any, Any]) -> futures.Future[Any]:
    """Run on the client's event loop, where its methods are awaitable, so that calls overlap."""
    try:
        return asyncio.run_coroutine_threadsafe(coroutine, client.loop.asyncio_loop)
    except RuntimeError as error:  # The loop is closed.
        coroutine.close()
        failed: futures.Future[Any] = futures.Future()
        failed.set_exception(error)
        return failed


async def _addresses(client: Any) -> list[str]:
    return list(await client.nthreads())


class DaskLink(Link):
    def __init__(self, client: Any, address: str) -> None:
        self.address = address
        self.is_listed = True
        self.released: futures.Future[None] | None = None
        self._client = client
        # New for each link, because a worker that was given up for lost may still hold older kernels.
        self._token = uuid.uuid4().hex
        self._admission = _submit(client, self._admit())
        self.reply: futures.Future[Any] = self._admission

    def send(self, message: bytes) -> None:
        self.reply = _submit(self._client, self._ask(message))

    def receive(self) -> bytes:
        if not self.reply.done():
            raise WorkerLostError(f"{self.address} left the cluster")
        try:
            message = self.reply.result()
        except ImportError as error:
            self.close()
            raise cp.SolverError(
                f"The Dask worker at {self.address} can't import cvxlap ({error}). "
                "Install the same version on every worker with: pip install cvxlap"
            ) from error
        except Exception as error:
            raise WorkerLostError(f"{self.address} failed with {type(error).__name__}: {error}") from error
        if message is None:
            raise WorkerLostError(f"{self.address} has lost its blocks")
        return message

    def close(self) -> None:
        self.is_open, self.pid = False, None
        if not self.is_listed:
            self._admission.cancel()
            self.reply.cancel()
        elif self.released is None and self._client.status == "running":
            self.released = _submit(self._client, self._release())

    async def _admit(self) -> None:
        # The import takes a second, and would block the event loop if unpickling `admit` caused it.
        await self._run(asyncio.to_thread, pkgutil.resolve_name, f"{dask_worker.__name__}:admit")
        self.pid = await self._run(dask_worker.admit, self._token, self._client.id)

    async def _admitted(self) -> None:
        if self._admission.done():
            return self._admission.result()
        await asyncio.wrap_future(self._admission)

    async def _ask(self, message: bytes) -> bytes | None:
        await self._admitted()
        return await self._run(dask_worker.cvxlap_answer, self._token, message)

    async def _release(self) -> None:
        with suppress(Exception):
            await self._admitted()
            if self.address in await _addresses(self._client):
                await self._run(dask_worker.release, self._token)

    async def _run(self, function: Callable[..., Any], *args: Any) -> Any:
        return (await self._client.run(function, *args, workers=[self.address]))[self.address]


class DaskFleet(Fleet[DaskLink]):
    def __init__(self, client: Any, limit: int | None) -> None:
        super().__init__()
        self._client, self._limit = client, limit
        self._roster: list[str] = []
        self._roster_time = -math.inf

    def muster(self, parts: int) -> None:
        if self._roster_is_old() or not self.links or not all(link.is_open for link in self.links):
            self._read_roster(need_worker=True)
        # A link that is no longer listed stays until a request on it has been seen to fail.
        self.links = [link for link in self.links if link.is_open]
        linked = {link.address for link in self.links}
        for address in self._roster:
            if address not in linked and len(self.links) < min(self._limit or parts, parts):
                self.links.append(DaskLink(self._client, address))

    def wait(self, links: Collection[DaskLink]) -> list[DaskLink]:
        while not (ready := [link for link in links if link.reply.done() or not link.is_listed]):
            replies = [link.reply for link in links]
            if not futures.wait(replies, ROSTER_SECONDS, futures.FIRST_COMPLETED).done:
                self._read_roster(need_worker=False)  # A call to a dead worker takes long to fail.
        return ready

    def close(self) -> None:
        links = self.links
        super().close()
        if not self._client.asynchronous:  # Garbage collection can run on the client's own loop.
            futures.wait([link.released for link in links if link.released], RELEASE_SECONDS)

    def _roster_is_old(self) -> bool:
        return time.monotonic() - self._roster_time > ROSTER_SECONDS

    def _read_roster(self, need_worker: bool) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while (roster := self._ask_scheduler()) is None or (need_worker and not roster):
            if time.monotonic() > deadline:
                raise _silent_scheduler_error() if roster is None else _no_workers_error()
            time.sleep(RETRY_SECONDS)
        self._roster, self._roster_time = roster, time.monotonic()
        listed = set(roster)
        for link in self.links:
            link.is_listed = link.address in listed

    def _ask_scheduler(self) -> list[str] | None:
        if self._client.status in ("closing", "closed"):
            raise cp.SolverError(
                "The Dask client is closed, or has lost its scheduler. Pass a new dask.distributed.Client."
            )
        answer = _submit(self._client, _addresses(self._client))
        try:
            return answer.result(PATIENCE_SECONDS)
        except Exception:
            return None
        finally:
            answer.cancel()


def _no_workers_error() -> cp.SolverError:
    return NoWorkersError(
        f"The Dask cluster has had no worker for {PATIENCE_SECONDS:g} s. Start one with `dask worker` or "
        "cluster.scale(n), wait for it with client.wait_for_workers(1), and solve again."
    )


def _silent_scheduler_error() -> cp.SolverError:
    return cp.SolverError(
        f"The Dask scheduler has not answered for {PATIENCE_SECONDS:g} s. "
        "Restart it, and pass a new dask.distributed.Client."
    )


class DaskExecutor(RemoteExecutor):
    def __init__(self, client: Any, limit: int | None) -> None:
        super().__init__(DaskFleet(client, limit))

    @property
    def name(self) -> str:
        return "dask"
