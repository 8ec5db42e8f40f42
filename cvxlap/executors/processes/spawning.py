"""Starts a fresh interpreter that inherits little but `sys.path`.

A fork can deadlock after a multithreaded solve. A plain spawn runs the user's script again, refuses to
start from a daemonic process, and leaves a resource tracker behind.
"""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from multiprocess import resource_tracker, spawn
from pathos.helpers import mp

CONTEXT = mp.get_context("spawn")
NOT_INHERITED = {"init_main_from_name", "init_main_from_path", "start_method"}

_lock = threading.Lock()


def start_process(target: Callable[..., None], *args: Any) -> Any:
    process = CONTEXT.Process(target=target, args=args, name="cvxlap-worker", daemon=True)
    with _lock, ExitStack() as undo:
        prepare = spawn.get_preparation_data

        def prepare_less(name: str) -> dict[str, Any]:
            return {key: value for key, value in prepare(name).items() if key not in NOT_INHERITED}

        undo.enter_context(_replaced(spawn, "get_preparation_data", prepare_less))
        # The ban on a daemon's children is there to prevent orphans, and these end with their parent.
        undo.enter_context(_replaced(mp.current_process(), "_config", _not_daemonic()))
        if os.name == "posix":
            sink = undo.enter_context(open(os.devnull, "wb"))
            undo.enter_context(_replaced(resource_tracker, "getfd", sink.fileno))
            # The child inherits the mask. It holds during imports, and while OSQP has its own handler.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            undo.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        process.start()
    return process


def _not_daemonic() -> dict[str, Any]:
    return {**mp.current_process()._config, "daemon": False}


@contextmanager
def _replaced(owner: object, name: str, value: object) -> Iterator[None]:
    original = getattr(owner, name)
    try:
        setattr(owner, name, value)
        yield
    finally:
        setattr(owner, name, original)
