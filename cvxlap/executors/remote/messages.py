"""What the driver and a worker say to each other.

Everything travels as pickle or cloudpickle bytes, because dill corrupts CVXPY's atoms.
"""

import math
import pickle
import traceback
from contextlib import suppress
from typing import Any, NamedTuple

import cloudpickle
import cvxpy as cp

from cvxlap.arrays import Array
from cvxlap.errors import BlockError, ModelError
from cvxlap.executors.base import Question
from cvxlap.kernels.base import Order, Part, Recipe


class Task(NamedTuple):
    """The steps for one part, in order. A step that is None is skipped."""

    part: int
    """Its number, which stays the same on every worker."""
    node: int
    recipe: bytes | None
    alpha: Array | None
    v: Array | None
    tolerance: float
    question: Question | None
    """Its answer goes back in place of the outcome of the prox."""
    order: Order | None = None


class Request(NamedTuple):
    """A worker abandons a request as soon as it has seen a higher number."""

    number: int
    tasks: tuple[Task, ...] = ()
    keep: frozenset[int] | None = None
    """The parts that stay on the worker, if those have changed."""
    seconds: float = math.inf
    """What is left of the time limit."""


class Receipt(NamedTuple):
    """What came of a task."""

    value: Any
    start_seconds: float
    prox_seconds: float


class Failure(NamedTuple):
    """An exception, in a form that always arrives."""

    pickled: bytes
    summary: str
    trace: str

    @classmethod
    def of(cls, error: BaseException) -> "Failure":
        pickled = b""
        with suppress(Exception):
            pickled = encode(error)
        summary = "".join(traceback.format_exception_only(error)).strip()
        return cls(pickled, summary, "".join(traceback.format_exception(error)))

    def exception(self) -> BaseException:
        try:
            error = decode(self.pickled)
        except Exception:
            error = cp.SolverError(f"A worker raised {self.summary}")
        error.add_note(f"On the worker:\n{self.trace.rstrip()}")
        return error


class Reply(NamedTuple):
    number: int
    receipts: tuple[Receipt, ...] = ()
    failure: Failure | None = None


class WorkerLostError(Exception):
    """A worker is gone, or no longer has its parts."""


encode = cloudpickle.dumps
decode = pickle.loads


def first_node(part: Part) -> int:
    return int(part.nodes[0])


def encode_recipe(part: Part) -> bytes:
    try:
        return encode(part.recipe)
    except Exception as error:
        reason = (
            f"it can't be pickled for a worker ({error}). Create files, locks and solver objects inside "
            "the function that uses them, or use executor='threads'."
        )
        raise BlockError(first_node(part), reason, ModelError) from error


def decode_recipe(pickled: bytes, node: int) -> Recipe:
    try:
        return decode(pickled)
    except Exception as error:
        reason = (
            f"a worker can't unpickle it ({error!r}). Install the modules that it uses on every worker, "
            "or use executor='threads'."
        )
        raise BlockError(node, reason, ModelError) from error
