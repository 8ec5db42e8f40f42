"""CVXPY's id counter and caches are shared by all threads, so cvxlap compiles one model at a time."""

import threading

CVXPY_LOCK = threading.RLock()
