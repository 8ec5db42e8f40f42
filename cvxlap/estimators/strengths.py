"""The strengths to choose from: numbers, or on a product graph one number a factor."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxlap import ModelError
from cvxlap.arguments import nonnegative
from cvxlap.errors import warn

_DIGITS = 12  # Proportions that agree this far differ only by rounding.


class Strength(NamedTuple):
    given: float | tuple[float, ...]

    @property
    def level(self) -> float:
        return float(np.max(self.given))

    @property
    def proportions(self) -> tuple[float, ...]:
        """Strengths with the same ones lie on one path. They are empty if all edges count alike."""
        if not np.ptp(self.given):
            return ()
        return tuple(float(f"{each / self.level:.{_DIGITS}g}") for each in np.ravel(self.given))

    def __str__(self) -> str:
        shown = ", ".join(f"{each:g}" for each in np.ravel(self.given))
        return f"({shown})" if isinstance(self.given, tuple) else shown


def is_sequence(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str) and getattr(value, "ndim", 1) > 0


def read_strengths(strength: Any, nodes: Sequence[Hashable], adjacency: sp.csr_array) -> list[Strength]:
    if not is_sequence(strength):
        return [Strength(nonnegative("strength", np.asarray(strength).tolist()))]
    if iter(strength) is strength:
        raise ModelError("strength is an iterator, which only one fit could read. Pass a list.")
    listed = list(np.asarray(strength) if hasattr(strength, "__array__") else strength)
    if not listed:
        raise ModelError("strength must be a number, or a sequence of at least one to choose from.")
    if not any(map(is_sequence, listed)):
        if isinstance(strength, tuple) and 1 < len(listed) == _factor_count(nodes, adjacency):
            warn(
                f"strength={strength} counts as {len(listed)} candidates, each for all edges. For one "
                f"strength a factor, write [{strength}]. To keep this meaning, write a list."
            )
        return [Strength(nonnegative("strength", each)) for each in listed]
    lines = [[nonnegative("strength", x) for x in (each if is_sequence(each) else [each])] for each in listed]
    count, lengths = _factor_count(nodes, adjacency), set(map(len, lines))
    if lengths == {count} and count > 1:
        return [Strength(tuple(line)) for line in lines]
    if lengths == {1} or (count <= 1 and len(lines) == 1 and lines[0]):
        if lengths != {1}:
            warn(f"strength counts as {len(lines[0])} candidates of one number each: graph is no product.")
        return [Strength(each) for line in lines for each in line]
    if count <= 1:
        raise ModelError(
            "strength is nested, which means one strength a factor, but graph is not a product. Build it "
            "with cvxlap.product, or give a flat sequence."
        )
    wrong = next(line for line in lines if len(line) != count)
    raise ModelError(
        f"graph has {count} factors, so each candidate in strength needs {count} numbers: {wrong}."
    )


def weighted(nodes: Sequence[Any], adjacency: sp.csr_array, proportions: tuple[float, ...]) -> sp.csr_array:
    """With each edge's weight multiplied by its factor's number."""
    if not proportions:
        return adjacency
    result = adjacency.copy()
    result.data *= _differences(nodes, adjacency) @ np.array(proportions)
    result.eliminate_zeros()
    return result


def _factor_count(nodes: Sequence[Any], adjacency: sp.csr_array) -> int:
    """Zero unless the nodes are tuples, and each edge changes one of their coordinates."""
    lengths = {len(node) if isinstance(node, tuple) else 0 for node in nodes}
    is_product = (
        len(lengths) == 1 and 0 not in lengths and np.all(_differences(nodes, adjacency).sum(axis=1) == 1)
    )
    return lengths.pop() if is_product else 0


def _differences(nodes: Sequence[Any], adjacency: sp.csr_array) -> np.ndarray:
    """For each stored edge, the coordinates in which its ends differ."""
    seen: dict[Hashable, int] = {}
    codes = np.array([[seen.setdefault(label, len(seen)) for label in node] for node in nodes])
    return codes.repeat(np.diff(adjacency.indptr), axis=0) != codes[adjacency.indices]
