"""Workers of the user's Dask cluster, reached through `Client.run` and kept by `claims.py`."""

import asyncio
import math
import pkgutil
import time
import uuid
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

import cvxpy as cp

from cvxlap.errors import warn
from cvxlap.executors.dask import worker
from cvxlap.executors.dask.claims import Vacancies, submit_lease
from cvxlap.executors.dask.loop import ClientLoop, Job
from cvxlap.executors.remote.executor import RemoteExecutor
from cvxlap.executors.remote.fleet import Channel, Fleet, NoWorkersError
from cvxlap.executors.remote.messages import WorkerLostError

PATIENCE_SECONDS = 20.0
"""How long a cluster may have no worker and none on order, or a silent scheduler."""
ROSTER_SECONDS = 1.0
"""How often the scheduler is asked which workers have come and gone."""
RETRY_SECONDS = 0.1
RELEASE_SECONDS = 2.0


async def _addresses(client: Any) -> list[str]:
    return list(await client.nthreads())


class DaskChannel(Channel):
    def __init__(self, client: Any, loop: ClientLoop, address: str) -> None:
        self.address = address
        self.is_listed = True
        self.released: Job | None = None
        self._client, self._loop = client, loop
        # New for each channel, because a worker that was given up for lost may still hold older kernels.
        self._token = uuid.uuid4().hex
        self._admission = loop.start(self._admit)
        self.reply = self._admission
        self._leases = 0
        self._lease: Job | None = None

    def lease(self) -> None:
        if self._lease is None:
            self._leases += 1
            self._lease = self._loop.start(self._begin_lease, self._leases)

    def end_lease(self) -> list[Job]:
        lease, self._lease = self._lease, None
        return [] if lease is None else [self._loop.start(self._end_lease, lease, self._leases)]

    def send(self, message: bytes) -> None:
        self.reply = self._loop.start(self._ask, message)

    def receive(self) -> bytes:
        if not self.reply.is_done:
            raise WorkerLostError(f"{self.address} left the cluster")
        try:
            message = self.reply.task.result()
        except ImportError as error:
            self.close()
            raise cp.SolverError(
                f"The Dask worker at {self.address} can't import cvxlap ({error}). "
                "Install the same version on every worker with: pip install cvxlap"
            ) from error
        except (Exception, asyncio.CancelledError) as error:
            raise WorkerLostError(f"{self.address} failed with {type(error).__name__}: {error}") from error
        if message is None:
            raise WorkerLostError(f"{self.address} has lost its blocks")
        return message

    def close(self) -> None:
        self.is_open, self.pid = False, None
        self.end_lease()
        if not self.is_listed:
            self._loop.cancel(self._admission)
            self._loop.cancel(self.reply)
        elif self.released is None and self._client.status == "running":
            self.released = self._loop.start(self._release)

    async def _admit(self) -> None:
        # The import takes a second, and would block the event loop if unpickling `admit` caused it.
        await self._run(asyncio.to_thread, pkgutil.resolve_name, f"{worker.__name__}:admit")
        self.pid = await self._run(worker.admit, self._token, self._client.id)

    async def _ask(self, message: bytes) -> bytes | None:
        await self._admission.task
        return await self._run(worker.cvxlap_answer, self._token, message)

    async def _begin_lease(self, number: int) -> Any:
        await self._admission.task
        return submit_lease(self._client, self.address, self._token, number)

    async def _end_lease(self, lease: Job, number: int) -> None:
        future = await lease.task
        try:
            if self.is_open and await self._run(worker.cvxlap_let_go, self._token, number):
                await future
        finally:
            future.release()

    async def _release(self) -> None:
        await self._admission.task
        if self.address in await _addresses(self._client):
            await self._run(worker.release, self._token)

    async def _run(self, function: Callable[..., Any], *args: Any) -> Any:
        return (await self._client.run(function, *args, workers=[self.address]))[self.address]


class DaskFleet(Fleet[DaskChannel]):
    def __init__(self, client: Any, limit: int | None) -> None:
        super().__init__()
        self._client, self._loop, self._limit = client, ClientLoop(client), limit
        self._roster: list[str] = []
        self._roster_time = -math.inf
        self._vacancies = Vacancies(client, self._loop)
        self._wanted, self._is_at_work = 1, False

    @contextmanager
    def at_work(self) -> Iterator[None]:
        try:
            self._is_at_work = True
            self._claim()
            yield
        finally:
            self._is_at_work = False
            self._vacancies.set(0)
            # A worker that is closed under a running task logs a warning.
            self._await([job for channel in self.channels for job in channel.end_lease()])

    def _claim(self) -> None:
        """The workers in use, and at most as many again: a cluster grows only while the solve lasts."""
        if self._is_at_work:
            held = [channel for channel in self.channels if channel.is_open and channel.is_listed]
            self._vacancies.set(min(self._wanted - len(held), len(held)) if held else 1)
            for channel in held:
                channel.lease()

    def muster(self, parts: int, checkpoint: Callable[[], None] | None) -> None:
        self._wanted = min(self._limit or parts, parts)
        if (
            self._roster_is_old()
            or not self.channels
            or not all(channel.is_open for channel in self.channels)
        ):
            self._await_worker(checkpoint)
        # A channel that is no longer listed stays until a request on it has been seen to fail.
        self.channels = [channel for channel in self.channels if channel.is_open]
        reached = {channel.address for channel in self.channels}
        for address in self._roster:
            if address not in reached and len(self.channels) < self._wanted:
                self.channels.append(DaskChannel(self._client, self._loop, address))
        self._claim()

    def wait(self, channels: Collection[DaskChannel]) -> list[DaskChannel]:
        def is_ready(channel: DaskChannel) -> bool:
            return channel.reply.is_done or not channel.is_listed

        while not self._loop.wait(lambda: any(map(is_ready, channels)), ROSTER_SECONDS):
            self._read_roster()  # A call to a dead worker takes long to fail.
        return list(filter(is_ready, channels))

    def close(self) -> None:
        channels = self.channels
        super().close()
        self._await([channel.released for channel in channels if channel.released])

    def _await(self, releases: list[Job]) -> None:
        if not self._client.asynchronous:  # Garbage collection can run on the client's own loop.
            self._loop.wait(lambda: all(job.is_done for job in releases), RELEASE_SECONDS)

    def _roster_is_old(self) -> bool:
        return time.monotonic() - self._roster_time > ROSTER_SECONDS

    def _await_worker(self, checkpoint: Callable[[], None] | None) -> None:
        deadline, has_warned = time.monotonic() + PATIENCE_SECONDS, False
        self._read_roster()
        while not self._roster:
            self._claim()
            if checkpoint is not None:
                checkpoint()
            if time.monotonic() > deadline:
                # A batch queue may take hours. Only the cluster object knows that it has asked.
                if not getattr(self._client.cluster, "requested", None):
                    raise _no_workers_error()
                if not has_warned:
                    warn(
                        "Still waiting for the workers that the Dask cluster has asked for. Check its queue."
                    )
                    has_warned = True
            time.sleep(RETRY_SECONDS)
            self._read_roster()

    def _read_roster(self) -> None:
        deadline = time.monotonic() + PATIENCE_SECONDS
        while (roster := self._ask_scheduler()) is None:
            if time.monotonic() > deadline:
                raise _silent_scheduler_error()
            time.sleep(RETRY_SECONDS)
        self._roster, self._roster_time = roster, time.monotonic()
        listed = set(roster)
        for channel in self.channels:
            channel.is_listed = channel.address in listed

    def _ask_scheduler(self) -> list[str] | None:
        job = self._loop.start(_addresses, self._client)
        self._loop.wait(lambda: job.is_done or self._client_is_closed(), PATIENCE_SECONDS)
        if self._client_is_closed():
            raise cp.SolverError(
                "The Dask client is closed, or has lost its scheduler. Pass a new dask.distributed.Client."
            )
        if job.is_done and not job.task.cancelled() and not job.task.exception():
            return job.task.result()
        self._loop.cancel(job)
        return None

    def _client_is_closed(self) -> bool:
        return self._client.status in ("closing", "closed")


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
    _fleet: DaskFleet

    def __init__(self, client: Any, limit: int | None) -> None:
        super().__init__(DaskFleet(client, limit))

    @property
    def name(self) -> str:
        return "dask"

    def at_work(self) -> AbstractContextManager[None]:
        return self._fleet.at_work()
