"""Keeps every source read at the Parameters' present values."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxlap.compiler.compiled import Checkpoint, Compiled
from cvxlap.compiler.presolved import Presolved
from cvxlap.compiler.sources import Sources
from cvxlap.compiler.trees import stored_numbers
from cvxlap.locks import CVXPY_LOCK
from cvxlap.model.composite import concatenate
from cvxlap.presolve.far_limits import longest

MANY_NODES = 20  # With fewer, CVXPY compiles each one in a tenth of a second all told.

Counter = Callable[[int, int], None] | None
"""It hears how many sources are done, and of how many."""


class Readings:
    def __init__(self, sources: Sources, nodes: int | None = None) -> None:
        """`nodes` is a guess at their number, if they are yet to be found."""
        self.sources = sources
        are_many = (nodes or len(sources.offsets)) > MANY_NODES
        self._compiled: list[Compiled] = []
        self.presolved: Presolved | None = None
        """The last source, if it is a whole CVXPY problem or the links. A user's blocks stay as they are."""
        for source in sources:
            if source.may_link or source.is_links:
                elsewhere = partial(_longest, list(self._compiled))
                self.presolved = Presolved(source, sources.is_complex, are_many, elsewhere)
            self._compiled.append(self.presolved or Compiled(source, sources.is_complex, are_many))
        self._values: dict[int, Any] = {}
        self._arrays: dict[int, Any] = {}
        self._replaced: set[int] = set()
        """Those with equal values in another array. Rows may share the old one, which its owner can reuse."""
        self._infinite: set[int] = set()
        """The ids of the Parameters that hold an infinity."""

    def __iter__(self) -> Iterator[Compiled]:
        return iter(self._compiled)

    @property
    def has_parameters(self) -> bool:
        return bool(self._values)

    def divide(self, sources: Sources) -> None:
        """Take the same sources with other nodes, and keep what has been read."""
        self.sources = sources
        for compiled, source in zip(self._compiled, sources, strict=True):
            compiled.divide(source)

    def refresh(
        self, closed_forms: bool, own_kernels: bool, progress: Counter = None, checkpoint: Checkpoint = None
    ) -> None:
        """`checkpoint` is called after each piece of work. If it raises, the next call goes on from there."""
        self._note_changes()
        for done, compiled in enumerate(self._compiled, 1):
            with CVXPY_LOCK:
                has_worked = compiled.refresh(closed_forms, own_kernels, checkpoint)
            if has_worked and progress is not None:
                progress(done, len(self._compiled))
            if has_worked and checkpoint is not None:
                checkpoint()

    def _note_changes(self) -> None:
        values, arrays, changed = {}, {}, set()
        for source in self.sources:
            for parameter in source.leaves.parameters:
                key = id(parameter)
                if key not in values:
                    value = arrays[key] = source.check_parameter(parameter)
                    values[key] = value.copy() if sp.issparse(value) else np.array(value)
                    if not _same(values[key], self._values.get(key)):
                        changed.add(key)
        self._replaced |= {key for key, array in arrays.items() if array is not self._arrays.get(key)}
        self._infinite -= changed
        self._infinite |= {key for key in changed if np.isinf(stored_numbers(values[key])).any()}
        for compiled in self._compiled if changed else ():
            own = set(map(id, compiled.source.leaves.parameters))
            if not changed.isdisjoint(own):
                compiled.outdate(changed & own, self._replaced & own, not self._infinite.isdisjoint(own))
        self._values, self._arrays = values, arrays
        self._replaced -= changed


def _longest(compiled: list[Compiled]) -> float:
    return longest(concatenate([each.model() for each in compiled])) if compiled else 0.0


def _same(new: Any, old: Any) -> bool:
    if sp.issparse(new) and sp.issparse(old):
        return (new != old).nnz == 0
    return not sp.issparse(new) and not sp.issparse(old) and np.array_equal(new, old)
