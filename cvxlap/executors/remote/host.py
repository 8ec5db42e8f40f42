"""The worker's side of a remote executor."""

import time

import numpy as np

from cvxlap.arrays import Array
from cvxlap.executors.guards import solving
from cvxlap.executors.remote.messages import (
    Failure,
    Receipt,
    Reply,
    Request,
    Task,
    decode,
    decode_recipe,
    encode,
)
from cvxlap.interruption import time_limit
from cvxlap.kernels.base import Kernel


class Host:
    """Keeps one worker's kernels. One thread calls `accept`, and one other thread calls `answer`."""

    def __init__(self) -> None:
        self._kernels: dict[int, Kernel] = {}
        self._alphas: dict[int, Array] = {}
        self._newest = 0.0

    def accept(self, message: bytes) -> Request:
        """Take in a request, which ends any older one after its current part."""
        request = decode(message)
        self._newest = max(self._newest, request.number)
        return request

    def abandon(self) -> None:
        self._newest = np.inf

    def answer(self, request: Request) -> bytes:
        try:
            with solving(), time_limit(request.seconds):
                return encode(Reply(request.number, self._receipts(request)))
        except BaseException as error:
            return encode(Reply(request.number, failure=Failure.of(error)))

    def _receipts(self, request: Request) -> tuple[Receipt, ...]:
        if request.keep is not None and request.number == self._newest:
            for part in self._kernels.keys() - request.keep:
                del self._kernels[part]
                self._alphas.pop(part, None)
        return tuple(self._perform(task) for task in request.tasks if request.number == self._newest)

    def _perform(self, task: Task) -> Receipt:
        began = time.perf_counter()
        if task.recipe is not None:
            recipe = decode_recipe(task.recipe, task.node)
            self._kernels[task.part] = recipe.start(self._kernels.get(task.part))
        kernel, started = self._kernels[task.part], time.perf_counter()
        # After an interrupt the driver repeats an alpha, and the kernel should not see that as a change.
        if task.alpha is not None and not np.array_equal(task.alpha, self._alphas.get(task.part, np.nan)):
            self._alphas[task.part] = task.alpha
        outcome = None
        if task.v is not None:
            outcome = kernel.run(task.v, self._alphas[task.part], task.tolerance, task.order)
        prox_seconds = time.perf_counter() - started
        return Receipt(task.question(kernel) if task.question else outcome, started - began, prox_seconds)
