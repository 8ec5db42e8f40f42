"""Tells a part that kills its workers from workers that die for other reasons."""

import time
from collections import Counter

import cvxpy as cp

from cvxlap.errors import BlockError
from cvxlap.executors.remote.fleet import NoWorkersError
from cvxlap.executors.remote.messages import WorkerLostError, first_node
from cvxlap.executors.remote.placement import Placement

MAX_STRIKES = 5
"""Workers in a row that must die with only one part running, before that part takes the blame."""
MAX_FRUITLESS_LOSSES, MAX_FRUITLESS_SECONDS = 12, 60.0
"""The call ends when both have gone by without any part finishing."""


class Losses:
    """The record of one call. It starts blank, so unrelated deaths over a long run never add up."""

    def __init__(self) -> None:
        self.suspects: set[Placement] = set()
        """Parts that were on a lost worker. They run one at a time."""
        self._strikes: Counter[Placement] = Counter()
        self._fruitless = 0
        self._fruitless_since = 0.0

    def record_success(self, batch: list[Placement]) -> None:
        for placement in batch:
            self._strikes.pop(placement, None)
            self._fruitless = 0

    def record_loss(self, batch: list[Placement], error: WorkerLostError) -> None:
        for placement in self.suspects.intersection(batch):
            self._strikes[placement] += 1
            if self._strikes[placement] >= MAX_STRIKES:
                raise BlockError(
                    first_node(placement.part),
                    f"it keeps killing its worker, even when it runs alone ({error}). It may crash its "
                    "solver or run out of memory: try another solver, or give the workers more memory.",
                )
        self.suspects.update(batch)
        if not self._fruitless:
            self._fruitless_since = time.monotonic()
        self._fruitless += 1
        waited = time.monotonic() - self._fruitless_since
        if self._fruitless >= MAX_FRUITLESS_LOSSES and waited >= MAX_FRUITLESS_SECONDS:
            raise cp.SolverError(
                f"{self._fruitless} workers in a row were lost before any block finished ({error}). "
                "Check the workers' logs and memory, or use executor='threads'."
            )

    def name_suspect(self, error: NoWorkersError) -> None:
        """A cluster that replaces no worker runs out of them before a part's guilt is certain."""
        for placement, _ in self._strikes.most_common(1):
            reason = f"it was running alone when one of the last workers died, and may be the cause. {error}"
            raise BlockError(first_node(placement.part), reason) from error
