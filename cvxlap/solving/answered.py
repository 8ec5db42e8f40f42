"""The single solve's answer, as a run of one iteration."""

from collections.abc import Iterator

from cvxlap.methods.base import Start
from cvxlap.methods.single.solve import Found, Single


class Answered:
    algorithm = "single"
    constant = 0.0

    def __init__(self, single: Single, found: Found) -> None:
        self._single, self._found, self.status = single, found, found.status
        self.errors = found.errors

    def __iter__(self) -> Iterator[Found]:
        yield self._found

    def best_of(self, last: object) -> Found:
        return self._found

    return_to_best = best_of

    def resumption(self, iterate: Found) -> Start:
        return Start(self._single.entries(iterate), found_by="single")

    def details(self) -> Found:
        return self._found
