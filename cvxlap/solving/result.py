"""How a run ended, and what a problem remembers of its runs."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from cvxlap.methods.base import Start
from cvxlap.results import History, SolverStats
from cvxlap.termination.gate import Errors

_STORED = "x", "force", "base_rho"  # What pickles call the first fields of a start.


class Deployment(NamedTuple):
    """The fields of the statistics that say what ran where."""

    kernels: dict[str, int]
    executor: str = "serial"
    workers: int = 1


@dataclass(frozen=True, eq=False)
class Result:
    status: str
    value: float
    end: Start | None
    """The best iterate, unless the problem has no solution or time ran out before any sweep."""
    history: History
    stats: SolverStats
    errors: Errors | None = None
    """Of the last claim that the gate has heard. Pickles leave them out."""


@dataclass(frozen=True, eq=False)
class Memory:
    result: Result | None = None
    start: Start | None = None
    """The end of the last solve that had a solution."""
    checksum: int | None = None
    """Of the strength and the Parameters that `result` is for."""

    def after_unstarted(self, result: Result, checksum: int) -> "Memory":
        """After a run with no iterate the last solution stays, with its value if that is for this data."""
        if self.result is None or self.result.end is None:
            return Memory(result, self.start, checksum)
        value = self.result.value if checksum == self.checksum else math.nan
        return replace(self, result=replace(result, value=value, end=self.result.end))

    def to_stored(self) -> dict[str, Any]:
        last, result = self.result, None
        if last is not None:
            result = {
                "status": last.status,
                "value": last.value,
                "history": last.history,
                "stats": last.stats,
                "has_solution": last.end is not None,
                "checksum": self.checksum,
            }
        start = self.start and dict(zip(_STORED, self.start, strict=False))
        return {"result": result, "start": start}

    @classmethod
    def from_stored(cls, contents: dict[str, Any]) -> "Memory":
        last, start = (
            contents["result"],
            contents["start"] and Start(*(contents["start"][name] for name in _STORED)),
        )
        if last is None:
            return cls()
        end = start if last["has_solution"] else None
        result = Result(last["status"], last["value"], end, last["history"], last["stats"])
        return cls(result, start, last["checksum"])
