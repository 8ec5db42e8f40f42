"""Process-wide state that a solve changes, and puts back."""

import ctypes
import functools
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

_get_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
_set_handler = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p)(
    ("PyOS_setsig", ctypes.pythonapi)
)

_lock = threading.RLock()
_solves: set[object] = set()
_undo = ExitStack()
_blas_turn = threading.Lock()
_this_thread = threading.local()


@contextmanager
def solving() -> Iterator[None]:
    """Hold BLAS to one thread, and leave Ctrl-C working. Solves may nest, and overlap in threads."""
    solve, outer = object(), getattr(_this_thread, "undo", None)
    try:
        with _lock:
            first = not _solves
            _solves.add(solve)
            if first:
                _undo.enter_context(_sigint_preserved())
        with ExitStack() as _this_thread.undo:
            limit_blas()
            yield
    finally:
        _this_thread.undo = outer
        with _lock:
            _solves.discard(solve)
            if not _solves:
                _undo.close()


def limit_blas() -> None:
    """Hold the limit until this thread's solve ends, unless another solve holds it.

    threadpoolctl lets only the thread that set a limit lift it, and two limits that overlap restore each
    other's values. So one solve holds it at a time, and the others call this to take over.
    """
    undo = getattr(_this_thread, "undo", None)
    if undo is not None and _blas_turn.acquire(blocking=False):
        undo.callback(_blas_turn.release)
        undo.enter_context(_blas(len(sys.modules)).limit(limits=1))


@functools.lru_cache(maxsize=1)
def _blas(module_count: int) -> ThreadpoolController:
    """The search for libraries takes milliseconds, so it is repeated only after an import."""
    return ThreadpoolController().select(user_api="blas")


@contextmanager
def _sigint_preserved() -> Iterator[None]:
    """OSQP and SCS swap the C handler for their own, and overlapping solves put back the wrong one.

    Unlike `signal.signal`, the C interface works from any thread.
    """
    python_handler, c_handler = signal.getsignal(signal.SIGINT), _get_handler(signal.SIGINT)
    try:
        yield
    finally:
        replaced_on_purpose = callable(signal.getsignal(signal.SIGINT)) != callable(python_handler)
        if not replaced_on_purpose and _get_handler(signal.SIGINT) != c_handler:
            _set_handler(signal.SIGINT, c_handler)
