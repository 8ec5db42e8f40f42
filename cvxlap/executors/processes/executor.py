"""Workers on this machine, each at the far end of one of pathos' pipes."""

import os
from collections.abc import Callable, Collection
from contextlib import suppress
from itertools import islice
from subprocess import TimeoutExpired

import cvxpy as cp
from multiprocess.connection import wait
from pathos.helpers import mp

from cvxlap.executors.processes.spawning import start_worker
from cvxlap.executors.remote.executor import RemoteExecutor
from cvxlap.executors.remote.fleet import Channel, Fleet
from cvxlap.executors.remote.messages import WorkerLostError

POLL_SECONDS = 1.0
EXIT_SECONDS = 2.0
MOST_HANDLES = 60
"""Windows waits on at most 64 at once, and Python needs some of those."""


class ProcessChannel(Channel):
    def __init__(self) -> None:
        self.connection, far_end = mp.Pipe()
        with far_end:
            self.process = start_worker(far_end)
        self.pid = self.process.pid
        self._owner = os.getpid()
        self._has_spoken = False

    @property
    def is_inherited(self) -> bool:
        """This is a fork of the process that the worker belongs to."""
        return self._owner != os.getpid()

    def send(self, message: bytes) -> None:
        # An interrupt leaves half a message in the pipe, and the channel closed so that it is replaced.
        self.is_open = False
        with suppress(OSError):
            self.connection.send_bytes(message)
        self.is_open = True

    def receive(self) -> bytes:
        self.is_open = False
        with suppress(EOFError, OSError):
            if self.connection.poll():
                message = self.connection.recv_bytes()
                self.is_open = self._has_spoken = True
                return message
        with suppress(TimeoutExpired):
            self.process.wait(EXIT_SECONDS)
        code = self.process.returncode or 0
        if code > 0 and not self._has_spoken:
            raise cp.SolverError(
                f"A worker process could not start (exit code {code}); its error is on stderr. "
                "Use executor='threads', which needs no process."
            )
        raise WorkerLostError(f"it ended with {f'signal {-code}' if code < 0 else f'exit code {code}'}")

    def close(self) -> None:
        self.is_open, self.pid = False, None
        if not self.is_inherited:
            self.process.kill()
            self.process.communicate()  # It also closes the worker's input.
        self.connection.close()


class ProcessFleet(Fleet[ProcessChannel]):
    def __init__(self, limit: int) -> None:
        super().__init__()
        self._limit = limit

    def muster(self, parts: int, checkpoint: Callable[[], None] | None) -> None:
        for channel in self.channels:
            if not channel.is_open or channel.is_inherited:
                channel.close()
        self.channels = [channel for channel in self.channels if channel.is_open]
        while len(self.channels) < min(self._limit, parts):
            self.channels.append(ProcessChannel())

    def wait(self, channels: Collection[ProcessChannel]) -> list[ProcessChannel]:
        # Every reply is needed in the end, so those of the oldest requests can be awaited first.
        owners = {channel.connection: channel for channel in islice(channels, MOST_HANDLES)}
        while True:
            ready = [owners[connection] for connection in wait(list(owners), POLL_SECONDS)]
            # A dead worker's own children can hold its pipe open.
            if ready := ready or [channel for channel in channels if channel.process.poll() is not None]:
                return ready


class ProcessExecutor(RemoteExecutor):
    def __init__(self, limit: int) -> None:
        super().__init__(ProcessFleet(limit))

    @property
    def name(self) -> str:
        return "processes"
