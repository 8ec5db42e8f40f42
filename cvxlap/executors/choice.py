"""From the `executor` and `workers` keywords to an executor."""

import sys
from numbers import Integral
from typing import Any

from cvxlap.errors import ModelError, suggestion
from cvxlap.executors.base import Executor
from cvxlap.executors.cpus import default_workers
from cvxlap.executors.local.auto import AutoExecutor
from cvxlap.executors.local.serial import SerialExecutor
from cvxlap.executors.local.threads import ThreadExecutor

NAMES = ("auto", "serial", "threads", "processes")


def check_choice(choice: Any, workers: int | None) -> None:
    """Raise `ModelError` unless `make_executor` can use these."""
    if workers is not None and (
        isinstance(workers, bool) or not isinstance(workers, Integral) or workers < 1
    ):
        raise ModelError(f"workers must be a positive integer, or None for every CPU, not {workers!r}.")
    if isinstance(choice, str):
        _check_name(choice)
    else:
        _check_client(choice)


def make_executor(choice: Any, workers: int | None = None) -> Executor:
    """The executor for a name or a `distributed.Client`. No worker starts before its first `load`."""
    check_choice(choice, workers)
    # The remote executors are imported on demand, because their dependencies are slow to import.
    if not isinstance(choice, str):
        from cvxlap.executors.dask.executor import DaskExecutor

        return DaskExecutor(choice, workers)
    if choice == "serial":
        return SerialExecutor()
    limit = int(workers or default_workers())
    if choice == "processes":
        from cvxlap.executors.processes.executor import ProcessExecutor

        return ProcessExecutor(limit)
    return ThreadExecutor(limit) if choice == "threads" else AutoExecutor(limit)


def _check_name(name: str) -> None:
    if name.lower() in ("dask", "distributed"):
        raise ModelError(
            "To run on Dask, pass the client itself: solve(executor=dask.distributed.Client(...)). "
            "Install Dask with: pip install distributed"
        )
    if name not in NAMES:
        raise ModelError(f"There is no executor {name!r}. {suggestion(name, NAMES)}")


def _check_client(client: Any) -> None:
    distributed = sys.modules.get("distributed")  # Whoever holds a Client has imported it.
    if distributed is None or not isinstance(client, distributed.Client):
        raise ModelError(
            f"executor must be a name or a dask.distributed.Client, not a {type(client).__name__}. "
            + suggestion("", NAMES)
        )
    if client.status in ("closing", "closed"):
        raise ModelError("The Dask client is closed. Pass a new dask.distributed.Client.")
    if client.asynchronous or client.status == "newly-created":
        raise ModelError("The Dask client is asynchronous. Pass one made with asynchronous=False.")
