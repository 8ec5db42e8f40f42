"""Where kernels live and run: this thread, a pool of threads, processes or a Dask cluster."""

from cvxlap.executors.base import Executor
from cvxlap.executors.choice import check_choice, make_executor
from cvxlap.executors.cpus import default_workers

__all__ = ["Executor", "check_choice", "default_workers", "make_executor"]
