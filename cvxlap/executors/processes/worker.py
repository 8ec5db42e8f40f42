"""The life of a worker process."""

import os
import signal
import sys
import threading
from contextlib import suppress
from queue import SimpleQueue
from typing import Any

from cvxlap.executors.remote.host import Host
from cvxlap.executors.remote.messages import Reply, Request, encode


def serve(connection: Any) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    _die_with_parent(_taken_input())
    host = Host()
    requests: SimpleQueue[Request] = SimpleQueue()
    threading.Thread(target=_listen, args=(connection, host, requests), daemon=True).start()
    with suppress(OSError):
        connection.send_bytes(encode(Reply(0)))  # Tells the driver that start-up succeeded.
        while True:
            reply = host.answer(requests.get())
            _flush_output()
            connection.send_bytes(reply)


def _listen(connection: Any, host: Host, requests: SimpleQueue[Request]) -> None:
    """On a thread of its own, so that a newer request or the driver's end is seen during a prox."""
    try:
        while True:
            requests.put(host.accept(connection.recv_bytes()))
    finally:
        os._exit(0)


def _taken_input() -> int:
    """The driver's pipe, which leaves a user's function an empty input that cannot block it."""
    pipe = os.dup(0)
    with open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)
    return pipe


def _die_with_parent(sentinel: int) -> None:
    """Have Linux send a fatal SIGIO when the parent's pipe closes, since a solver may hold the GIL."""
    if sys.platform == "linux":
        import fcntl

        signal.signal(signal.SIGIO, signal.SIG_DFL)
        fcntl.fcntl(sentinel, fcntl.F_SETOWN, os.getpid())
        fcntl.fcntl(sentinel, fcntl.F_SETFL, fcntl.fcntl(sentinel, fcntl.F_GETFL) | os.O_ASYNC)


def _flush_output() -> None:
    """A worker ends by being killed, which would lose what a user's function has printed."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(AttributeError, OSError, ValueError):
            stream.flush()
