"""Kernels that stay on workers in other processes, and are rebuilt when a worker is lost."""

import itertools
import weakref
from collections import defaultdict, deque
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from cvxlap.arrays import Array
from cvxlap.executors.base import Executor, Orders, Question
from cvxlap.executors.remote.balance import Balancer, by_channel, place_homeless
from cvxlap.executors.remote.fleet import Channel, Fleet, NoWorkersError
from cvxlap.executors.remote.losses import Losses
from cvxlap.executors.remote.messages import Reply, Request, Task, WorkerLostError, decode, encode
from cvxlap.executors.remote.placement import Placement, Point
from cvxlap.interruption import OutOfTimeError, remaining
from cvxlap.kernels.base import Outcome, Part


class Errand(NamedTuple):
    """A request that awaits its reply."""

    batch: list[Placement]
    request: Request


@dataclass
class Call:
    """The progress of one call to the executor."""

    placements: list[Placement]
    point: Point | None = None
    question: Callable[[Part], Question] | None = None
    checkpoint: Callable[[], None] | None = None
    stop: OutOfTimeError | None = None
    """What the checkpoint raised. The requests under way are still awaited, so that their work is kept."""
    values: dict[Placement, Any] = field(default_factory=dict)
    queues: dict[Channel, deque[Placement]] = field(default_factory=dict)
    keeps: dict[Channel, frozenset[int]] = field(default_factory=dict)
    errands: dict[Channel, Errand] = field(default_factory=dict)
    seconds: dict[Channel, float] = field(default_factory=lambda: defaultdict(float))
    losses: Losses = field(default_factory=Losses)

    def next_batch(self, channel: Channel, just_answered: bool) -> list[Placement]:
        """All that waits for this worker, except that a suspect goes alone.

        It also goes only to a worker that has just shown itself alive, if need be by answering an empty
        batch. Otherwise it could be blamed for a death that came before it.
        """
        queue, suspects = self.queues[channel], self.losses.suspects
        if queue and queue[0] in suspects:
            return [queue.popleft()] if just_answered else []
        batch = []
        while queue and queue[0] not in suspects:
            batch.append(queue.popleft())
            if self.checkpoint is not None:  # A worker replies only at the end of a batch.
                break
        return batch

    def may_go_on(self) -> bool:
        if self.checkpoint is not None and self.stop is None and self.values:
            try:
                self.checkpoint()
            except OutOfTimeError as stop:
                self.stop = stop
        return self.stop is None

    def task(self, placement: Placement) -> Task:
        return placement.task(self.point, self.question and self.question(placement.part))


class RemoteExecutor(Executor):
    def __init__(self, fleet: Fleet[Any]) -> None:
        self.bytes_sent = 0
        self.bytes_received = 0
        self.busiest_seconds = 0.0
        """The time that the busiest worker spent in `prox` during the last sweep."""
        self._fleet = fleet
        self._placements: dict[Hashable, Placement] = {}
        self._numbers = itertools.count(1)
        self._balancer = Balancer()
        self._last_point: Point | None = None
        weakref.finalize(self, fleet.close)

    @property
    def workers(self) -> int:
        return max(1, min(len(self._fleet.channels), len(self._placements)))

    @property
    def worker_pids(self) -> list[int]:
        return [channel.pid for channel in self._fleet.channels if channel.pid is not None]

    def load(self, parts: Sequence[Part], checkpoint: Callable[[], None] | None = None) -> None:
        placements = {
            part.key: self._placements.get(part.key) or Placement(next(self._numbers), part) for part in parts
        }
        for part in parts:
            if placements[part.key].update(part):
                self._last_point = None
        self._placements = placements
        if placements or self._fleet.channels:
            waiting = [placement for placement in placements.values() if not placement.started]
            self._run(Call(waiting, checkpoint=checkpoint))

    def sweep(self, v: Array, alpha: Array, tolerance: float, orders: Orders | None = None) -> list[Outcome]:
        call = Call(list(self._placements.values()), Point(v.copy(), alpha, tolerance, orders or {}))
        outcomes = self._run(call, rebalance=True) if call.placements else []
        self._last_point, self.busiest_seconds = call.point, max(call.seconds.values(), default=0.0)
        return outcomes

    def ask(self, question: Callable[[Part], Question]) -> list[Any]:
        call = Call(list(self._placements.values()), self._last_point, question)
        return self._run(call) if call.placements else []

    def close(self) -> None:
        self._placements, self._last_point = {}, None
        self._fleet.close()

    def _run(self, call: Call, rebalance: bool = False) -> list[Any]:
        try:
            self._deal(call, rebalance)
            while call.errands:
                for channel in self._fleet.wait(call.errands):
                    self._collect(call, channel)
        except BaseException as error:
            self._cancel(call)
            if isinstance(error, NoWorkersError):
                call.losses.name_suspect(error)
            raise
        if call.stop is not None:
            raise call.stop
        return [call.values[placement] for placement in call.placements]

    def _deal(self, call: Call, rebalance: bool = False) -> None:
        """Find every part a live worker, and set the idle workers going."""
        placements = list(self._placements.values())
        self._fleet.muster(len(placements), call.checkpoint)
        channels = self._fleet.channels
        place_homeless(placements, channels)
        if rebalance:
            self._balancer.before_sweep(placements, channels)
        under_way = {placement for errand in call.errands.values() for placement in errand.batch}
        waiting = (each for each in call.placements if each not in call.values and each not in under_way)
        call.queues = {channel: deque(group) for channel, group in by_channel(waiting, channels).items()}
        for channel, group in by_channel(placements, channels).items():
            keep = call.keeps[channel] = frozenset(placement.number for placement in group)
            has_surplus = channel.kept is None or not channel.kept <= keep
            if channel not in call.errands and (call.queues[channel] or has_surplus):
                self._dispatch(call, channel, just_answered=False)

    def _dispatch(self, call: Call, channel: Channel, just_answered: bool) -> None:
        batch = call.next_batch(channel, just_answered)
        news = None if call.keeps[channel] == channel.kept else call.keeps[channel]
        request = Request(next(self._numbers), tuple(map(call.task, batch)), news, remaining())
        if news is not None:
            channel.kept = None
        call.errands[channel] = Errand(batch, request)
        message = encode(request)
        self.bytes_sent += len(message)
        channel.send(message)

    def _collect(self, call: Call, channel: Channel) -> None:
        batch, request = call.errands[channel]
        try:
            message = channel.receive()
        except WorkerLostError as error:
            channel.close()
            del call.errands[channel]
            call.losses.record_loss(batch, error)
            self._deal(call)
            return
        self.bytes_received += len(message)
        reply: Reply = decode(message)
        if reply.number != request.number:
            return
        del call.errands[channel]
        if reply.failure is not None:
            raise reply.failure.exception()
        if request.keep is not None:
            channel.kept = request.keep
        for placement, task, receipt in zip(batch, request.tasks, reply.receipts, strict=True):
            placement.confirm(task, receipt)
            call.values[placement] = receipt.value
            call.seconds[channel] += receipt.prox_seconds
        call.losses.record_success(batch)
        if call.queues[channel] and call.may_go_on():
            self._dispatch(call, channel, just_answered=True)

    def _cancel(self, call: Call) -> None:
        """An empty request makes a worker abandon the one before it."""
        for channel in call.errands:
            if channel.is_open:
                channel.send(encode(Request(next(self._numbers))))
