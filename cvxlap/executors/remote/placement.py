"""What the driver knows about a part that lives on a worker."""

import hashlib
from typing import NamedTuple

from cvxlap.arrays import Array
from cvxlap.executors.base import Orders, Question
from cvxlap.executors.remote.fleet import Channel
from cvxlap.executors.remote.messages import Receipt, Task, encode_recipe, first_node
from cvxlap.executors.slicing import Share
from cvxlap.kernels.base import Part

SMOOTHING = 0.25
"""The least weight of the newest time in a part's running mean."""


class Point(NamedTuple):
    """The arguments of a sweep."""

    v: Array
    alpha: Array
    tolerance: float
    orders: Orders


class Placement:
    """Whatever is sent counts as missing until the worker confirms it, so an interrupt does no harm."""

    def __init__(self, number: int, part: Part) -> None:
        self.number, self.part = number, part
        self.channel: Channel | None = None
        self.started = False
        self.seconds = part.recipe.cost
        """What one prox takes: the recipe's guess until there are `samples`."""
        self.samples = 0
        self.moving_seconds = 0.0
        """What its start and its cold first prox took, and would take again on another worker."""
        self._share = Share(part.entries)
        self._digest = b""
        self._held_alpha: Array | None = None
        self._has_run = False

    def update(self, part: Part) -> bool:
        """Take the part's new version, and say whether anything differs."""
        digest = hashlib.sha256(encode_recipe(part)).digest() if part.recipe.runs_user_code else b""
        if part.recipe is not self.part.recipe or digest != self._digest:
            self.started = False
        share = self._share.moved_to(part.entries)
        changed = not self.started or share is not self._share
        self.part, self._digest, self._share = part, digest, share
        return changed

    def move_to(self, channel: Channel) -> None:
        self.started, self._held_alpha, self.channel = False, None, channel

    def task(self, point: Point | None, question: Question | None) -> Task:
        """For a question, the prox at `point` is replayed only on a kernel that has never run."""
        recipe = None if self.started else encode_recipe(self.part)
        v = alpha = None
        if point is not None and not (question and self.started and self._has_run):
            v, alpha = point.v[self._share.index], self._share.of_alpha(point.alpha)
            if alpha is self._held_alpha:
                alpha = None
            else:
                self._held_alpha = None
        tolerance, order = (point.tolerance, point.orders.get(self.part.key)) if point else (0.0, None)
        return Task(self.number, first_node(self.part), recipe, alpha, v, tolerance, question, order)

    def confirm(self, task: Task, receipt: Receipt) -> None:
        if task.recipe is not None:
            self._has_run, self.moving_seconds, self.started = False, receipt.start_seconds, True
        if task.alpha is not None:
            self._held_alpha = task.alpha
        if task.v is None:
            return
        if self._has_run:
            self.samples += 1
            self.seconds += max(1 / self.samples, SMOOTHING) * (receipt.prox_seconds - self.seconds)
        else:
            self.moving_seconds += receipt.prox_seconds
            self._has_run = True
