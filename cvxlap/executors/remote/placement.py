"""What the driver knows about a part that lives on a worker."""

import hashlib
from typing import NamedTuple

from cvxlap.arrays import Array
from cvxlap.executors.remote.fleet import Link
from cvxlap.executors.remote.messages import Result, Task, encode_program, first_node
from cvxlap.executors.slicing import Share
from cvxlap.kernels.base import Part

SMOOTHING = 0.25
"""The least weight of the newest time in a part's running mean."""


class Point(NamedTuple):
    """The arguments of a sweep."""

    v: Array
    alpha: Array
    tolerance: float


class Slot:
    """Whatever is sent counts as missing until the worker confirms it, so an interrupt does no harm."""

    def __init__(self, number: int, part: Part) -> None:
        self.number, self.part = number, part
        self.link: Link | None = None
        self.started = False
        self.seconds = part.program.cost
        """What one prox takes: the program's guess until there are `samples`."""
        self.samples = 0
        self.moving_seconds = 0.0
        """What its start and its cold first prox took, and would take again on another worker."""
        self._share = Share(part.entries)
        self._digest = b""
        self._held_alpha: Array | None = None
        self._has_run = False

    def update(self, part: Part) -> bool:
        """Take the part's new version, and say whether anything differs."""
        digest = hashlib.sha256(encode_program(part)).digest() if part.program.runs_user_code else b""
        if part.program is not self.part.program or digest != self._digest:
            self.started = False
        share = self._share.moved_to(part.entries)
        changed = not self.started or share is not self._share
        self.part, self._digest, self._share = part, digest, share
        return changed

    def move_to(self, link: Link) -> None:
        self.started, self._held_alpha, self.link = False, None, link

    def task(self, point: Point | None, wants_details: bool) -> Task:
        """For details, the prox at `point` is replayed only on a kernel that has never run."""
        program = None if self.started else encode_program(self.part)
        v = alpha = None
        if point is not None and not (wants_details and self.started and self._has_run):
            v, alpha = point.v[self._share.index], self._share.of_alpha(point.alpha)
            if alpha is self._held_alpha:
                alpha = None
            else:
                self._held_alpha = None
        tolerance = point.tolerance if point else 0.0
        return Task(self.number, first_node(self.part), program, alpha, v, tolerance, wants_details)

    def confirm(self, task: Task, result: Result) -> None:
        if task.program is not None:
            self._has_run, self.moving_seconds, self.started = False, result.start_seconds, True
        if task.alpha is not None:
            self._held_alpha = task.alpha
        if task.v is None:
            return
        if self._has_run:
            self.samples += 1
            self.seconds += max(1 / self.samples, SMOOTHING) * (result.prox_seconds - self.seconds)
        else:
            self.moving_seconds += result.prox_seconds
            self._has_run = True
