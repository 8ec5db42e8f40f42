"""Kernels that stay on workers in other processes, and are rebuilt when a worker is lost."""

import itertools
import weakref
from collections import defaultdict, deque
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cvxlap.arrays import Array
from cvxlap.executors.base import Executor
from cvxlap.executors.remote.balance import Balancer, by_link, place_homeless
from cvxlap.executors.remote.fleet import Fleet, Link, NoWorkersError
from cvxlap.executors.remote.losses import Losses
from cvxlap.executors.remote.messages import Reply, Request, Task, WorkerLostError, decode, encode
from cvxlap.executors.remote.placement import Point, Slot
from cvxlap.kernels.base import Outcome, Part


class Errand(NamedTuple):
    """A request that awaits its reply."""

    batch: list[Slot]
    request: Request


@dataclass
class Call:
    """The progress of one `load`, `sweep` or `details`."""

    slots: list[Slot]
    point: Point | None = None
    wants_details: bool = False
    values: dict[Slot, Any] = field(default_factory=dict)
    queues: dict[Link, deque[Slot]] = field(default_factory=dict)
    keeps: dict[Link, frozenset[int]] = field(default_factory=dict)
    errands: dict[Link, Errand] = field(default_factory=dict)
    seconds: dict[Link, float] = field(default_factory=lambda: defaultdict(float))
    losses: Losses = field(default_factory=Losses)

    def next_batch(self, link: Link, just_answered: bool) -> list[Slot]:
        """All that waits for this worker, except that a suspect goes alone.

        It also goes only to a worker that has just shown itself alive, if need be by answering an empty
        batch. Otherwise it could be blamed for a death that came before it.
        """
        queue, suspects = self.queues[link], self.losses.suspects
        if queue and queue[0] in suspects:
            return [queue.popleft()] if just_answered else []
        batch = []
        while queue and queue[0] not in suspects:
            batch.append(queue.popleft())
        return batch

    def task(self, slot: Slot) -> Task:
        return slot.task(self.point, self.wants_details)


class RemoteExecutor(Executor):
    def __init__(self, fleet: Fleet[Any]) -> None:
        self.bytes_sent = 0
        self.bytes_received = 0
        self.busiest_seconds = 0.0
        """The time that the busiest worker spent in `prox` during the last sweep."""
        self._fleet = fleet
        self._slots: dict[Hashable, Slot] = {}
        self._numbers = itertools.count(1)
        self._balancer = Balancer()
        self._last_point: Point | None = None
        weakref.finalize(self, fleet.close)

    @property
    def workers(self) -> int:
        return max(1, min(len(self._fleet.links), len(self._slots)))

    @property
    def worker_pids(self) -> list[int]:
        return [link.pid for link in self._fleet.links if link.pid is not None]

    def load(self, parts: Sequence[Part]) -> None:
        slots = {part.key: self._slots.get(part.key) or Slot(next(self._numbers), part) for part in parts}
        for part in parts:
            if slots[part.key].update(part):
                self._last_point = None
        self._slots = slots
        if slots or self._fleet.links:
            self._run(Call([slot for slot in slots.values() if not slot.started]))

    def sweep(self, v: Array, alpha: Array, tolerance: float) -> list[Outcome]:
        call = Call(list(self._slots.values()), Point(v.copy(), alpha, tolerance))
        outcomes = self._run(call, rebalance=True) if call.slots else []
        self._last_point, self.busiest_seconds = call.point, max(call.seconds.values(), default=0.0)
        return outcomes

    def details(self) -> list[Any]:
        call = Call(list(self._slots.values()), self._last_point, wants_details=True)
        return self._run(call) if call.slots else []

    def close(self) -> None:
        self._slots, self._last_point = {}, None
        self._fleet.close()

    def _run(self, call: Call, rebalance: bool = False) -> list[Any]:
        try:
            self._deal(call, rebalance)
            while call.errands:
                for link in self._fleet.wait(call.errands):
                    self._collect(call, link)
        except BaseException as error:
            self._cancel(call)
            if isinstance(error, NoWorkersError):
                call.losses.name_suspect(error)
            raise
        return [call.values[slot] for slot in call.slots]

    def _deal(self, call: Call, rebalance: bool = False) -> None:
        """Find every part a live worker, and set the idle workers going."""
        slots = list(self._slots.values())
        self._fleet.muster(len(slots))
        links = self._fleet.links
        place_homeless(slots, links)
        if rebalance:
            self._balancer.before_sweep(slots, links)
        under_way = {slot for errand in call.errands.values() for slot in errand.batch}
        waiting = (slot for slot in call.slots if slot not in call.values and slot not in under_way)
        call.queues = {link: deque(group) for link, group in by_link(waiting, links).items()}
        for link, group in by_link(slots, links).items():
            keep = call.keeps[link] = frozenset(slot.number for slot in group)
            has_surplus = link.kept is None or not link.kept <= keep
            if link not in call.errands and (call.queues[link] or has_surplus):
                self._dispatch(call, link, just_answered=False)

    def _dispatch(self, call: Call, link: Link, just_answered: bool) -> None:
        batch = call.next_batch(link, just_answered)
        news = None if call.keeps[link] == link.kept else call.keeps[link]
        request = Request(next(self._numbers), tuple(map(call.task, batch)), news)
        if news is not None:
            link.kept = None
        call.errands[link] = Errand(batch, request)
        message = encode(request)
        self.bytes_sent += len(message)
        link.send(message)

    def _collect(self, call: Call, link: Link) -> None:
        batch, request = call.errands[link]
        try:
            message = link.receive()
        except WorkerLostError as error:
            link.close()
            del call.errands[link]
            call.losses.record_loss(batch, error)
            self._deal(call)
            return
        self.bytes_received += len(message)
        reply: Reply = decode(message)
        if reply.number != request.number:
            return
        del call.errands[link]
        if reply.failure is not None:
            raise reply.failure.exception()
        if request.keep is not None:
            link.kept = request.keep
        for slot, task, result in zip(batch, request.tasks, reply.results, strict=True):
            slot.confirm(task, result)
            call.values[slot] = result.value
            call.seconds[link] += result.prox_seconds
        call.losses.record_success(batch)
        if call.queues[link]:
            self._dispatch(call, link, just_answered=True)

    def _cancel(self, call: Call) -> None:
        """An empty request makes a worker abandon the one before it."""
        for link in call.errands:
            if link.is_open:
                link.send(encode(Request(next(self._numbers))))
