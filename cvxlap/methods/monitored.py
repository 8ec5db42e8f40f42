"""A method whose iterations are sweeps, and which a `Monitor` stops. The plainest is the paper's."""

from abc import abstractmethod
from collections.abc import Iterator
from typing import Any

from cvxlap.methods.base import Method, Start, Tolerances
from cvxlap.methods.mm import majorize_and_minimize
from cvxlap.methods.stopping.monitor import Monitor
from cvxlap.methods.sweeps import Iterate, Model, Sweeps


class Monitored(Method):
    def __init__(self, model: Model, start: Start, tolerances: Tolerances) -> None:
        self._model, self._start, self.constant = model, start, model.checks.constant
        self._monitor = Monitor(model, tolerances)

    @abstractmethod
    def _iterate(self) -> Sweeps[None]:
        """Take one iteration, and have the monitor review it."""

    def __iter__(self) -> Iterator[Iterate]:
        monitor = self._monitor
        while self.status is None:
            for _ in self._iterate():
                if self._model.graph:  # With links, an iteration includes its test.
                    yield monitor.last
            if monitor.has_moved and monitor.incumbent:
                self.take(Start(monitor.incumbent.best.u, monitor.incumbent.best.gradient))
            self.status, self.errors = monitor.status, monitor.errors
            yield monitor.last

    def stop(self, wants_details: bool) -> Iterate:
        if not self._monitor.iteration:
            next(iter(self))
        if self.status is None:
            self._monitor.return_to_best(wants_details)
        return self._monitor.last

    def end(self) -> Start:
        return Start(self._monitor.last.u, self._monitor.last.gradient)

    def details(self) -> list[Any] | None:
        return self._model.blocks.details() if self._monitor.has_details else None

    def offer(self) -> Start | None:
        return self.end() if self._monitor.iteration else None


class MM(Monitored):
    name = "mm"

    def __init__(self, model: Model, start: Start, tolerances: Tolerances) -> None:
        super().__init__(model, start, tolerances)
        self.take(start)

    def take(self, start: Start) -> None:
        assert self._model.graph is not None
        self._iterates = majorize_and_minimize(self._model.blocks, self._model.graph, start.x)

    def _iterate(self) -> Sweeps[None]:
        yield from self._monitor.review(next(self._iterates))
