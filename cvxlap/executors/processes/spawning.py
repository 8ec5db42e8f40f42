"""Starts a fresh interpreter that inherits little but `sys.path`.

A fork can deadlock after a multithreaded solve. The spawn of `multiprocess` runs the user's script again,
refuses to start from a daemonic process, and leaves a resource tracker behind.
"""

import os
import pickle
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress
from typing import Any

_BOOT = """
import pickle, sys
sys.path[:], sys.argv[:] = pickle.load(sys.stdin.buffer)
kind, handle = pickle.load(sys.stdin.buffer)
from cvxlap.executors.processes.worker import serve
serve(kind(handle))
"""


def start_worker(connection: Any) -> subprocess.Popen[bytes]:
    """It serves this end of a pipe. Its input stays open for as long as this process lives."""
    handle = connection.fileno()
    passing: dict[str, Any]
    with ExitStack() as undo:
        if sys.platform == "win32":
            os.set_handle_inheritable(handle, True)
            passing = {"startupinfo": subprocess.STARTUPINFO(lpAttributeList={"handle_list": [handle]})}
        else:
            passing = {"pass_fds": [handle]}
            # The child inherits the mask. It holds during imports, and while OSQP has its own handler.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            undo.callback(signal.pthread_sigmask, signal.SIG_SETMASK, mask)
        flags = ["-P", *(f"-W{option}" for option in sys.warnoptions)]
        process = subprocess.Popen([sys.executable, *flags, "-c", _BOOT], stdin=subprocess.PIPE, **passing)
    assert process.stdin is not None
    with suppress(OSError):  # A worker that has died already is found out by its pipe.
        process.stdin.write(pickle.dumps((sys.path, sys.argv)) + pickle.dumps((type(connection), handle)))
        process.stdin.flush()
    return process
