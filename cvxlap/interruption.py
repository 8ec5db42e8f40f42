"""The time limit of the solve under way, which every layer can read, and Ctrl-C within a library's solver."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType


class OutOfTimeError(BaseException):
    """Like Ctrl-C, it must pass through code that takes any `Exception` for a solver's failure."""


_END: ContextVar[list[float]] = ContextVar("end")
"""In a list, so that helper threads see a change."""


@contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    token = _END.set([time.perf_counter() + seconds])
    try:
        yield
    finally:
        _END.reset(token)


def remaining() -> float:
    """In seconds, and never below zero."""
    return max(_END.get([math.inf])[0] - time.perf_counter(), 0.0)


def check_time() -> None:
    if not remaining():
        raise OutOfTimeError


def expire() -> None:
    """End the work of the threads that Ctrl-C does not reach."""
    _END.get([math.inf])[0] = -math.inf


@contextmanager
def stop_request() -> Iterator[Callable[[], bool]]:
    """For a solver's callback, which must not raise: whether to stop. Ctrl-C is raised afterwards."""
    handler, raised = signal.getsignal(signal.SIGINT), list[BaseException]()
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield lambda: not remaining()
        return

    def hold_back(number: int, frame: FrameType | None) -> None:
        try:
            handler(number, frame)
        except BaseException as error:
            raised.append(error)

    signal.signal(signal.SIGINT, hold_back)
    try:
        yield lambda: bool(raised) or not remaining()
    finally:
        signal.signal(signal.SIGINT, handler)
        if raised:
            raise raised[0]
