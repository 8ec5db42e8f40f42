"""The single solve, as a method of one iteration."""

from collections.abc import Callable, Iterator
from functools import cached_property

from cvxlap.errors import ProvenError
from cvxlap.methods.base import Method, Start
from cvxlap.methods.single.solve import Found, Single
from cvxlap.termination import gate


class SingleSolve(Method):
    name = "single"

    def __init__(self, single: Single, solve: Callable[[], Found], is_asked: bool = False) -> None:
        """It gives no iteration unless its answer is optimal, or the user has asked for it."""
        self._single, self._solve, self._is_asked = single, solve, is_asked

    @cached_property
    def found(self) -> Found:
        found = self._solve()
        if found.status in (gate.INFEASIBLE, gate.UNBOUNDED):
            raise ProvenError(found.status, nodes=None)
        self.status, self.errors = found.status, found.errors
        return found

    def __iter__(self) -> Iterator[Found]:
        if self.found.status == gate.OPTIMAL or self._is_asked:
            yield self.found

    def stop(self, wants_details: bool) -> Found | None:
        """An inaccurate answer that is nearly optimal is still one."""
        return self.found if "found" in vars(self) and self.found.is_near else None

    def end(self) -> Start:
        return Start(self._single.entries(self.found), found_by=self.name)

    def details(self) -> Found:
        return self.found
