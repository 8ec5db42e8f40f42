"""Where each node lies in the vector of all entries."""

import math
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array
from cvxlap.errors import LINKS, BlockError, ModelError, TieError
from cvxlap.stored import Stored


class Layout:
    """Nodes follow one another, each flattened by columns. A complex entry takes two places."""

    def __init__(
        self, labels: Sequence[Hashable], shapes: Sequence[tuple[int, ...]], is_complex: bool
    ) -> None:
        self.labels, self.shapes, self.is_complex = labels, shapes, is_complex
        sizes = {shape: math.prod(shape) * (1 + is_complex) for shape in set(shapes)}
        self.is_uniform = len(sizes) == 1
        lengths = np.full(len(shapes), sizes[shapes[0]]) if self.is_uniform else [sizes[s] for s in shapes]
        self.offsets = np.append(0, np.cumsum(lengths))

    @cached_property
    def positions(self) -> dict[Hashable, int]:
        return {label: position for position, label in enumerate(self.labels)}

    def span(self, position: int) -> slice:
        return slice(self.offsets[position], self.offsets[position + 1])

    def unflatten(self, x: Array, position: int) -> Array:
        values = x[self.span(position)].copy()
        return (values.view(complex) if self.is_complex else values).reshape(self.shapes[position], order="F")

    def to_real(self, values: Array) -> Array:
        return (
            np.ascontiguousarray(values, complex).view(float)
            if self.is_complex
            else values.real.astype(float)
        )

    def position(self, node: Any) -> int:
        try:
            return self.positions[node]
        except (KeyError, TypeError):
            raise ModelError(f"{node!r} is not a node. The first node is {self.labels[0]!r}.") from None

    def fill(self, x: Array, given: Any) -> None:
        """Write a user's `x0`, indexed by node, into `x`. A mapping may leave nodes out."""
        for position, value in self._by_position(given):
            value, shape = as_array(value), self.shapes[position]
            if value.dtype.kind not in "biufc" or not np.isfinite(value).all():
                raise BlockError(position, "its x0 must be finite numbers.", ModelError)
            if not self.is_complex and value.imag.any():
                raise BlockError(position, "its x0 must be real, as its variable is.", ModelError)
            if value.shape not in (shape, ()):
                raise BlockError(position, f"its x0 must have shape {shape}, not {value.shape}.", ModelError)
            x[self.span(position)] = self.to_real(np.broadcast_to(value, shape).ravel(order="F"))

    def _by_position(self, given: Any) -> Iterable[tuple[int, Any]]:
        if hasattr(given, "iloc"):  # A DataFrame's or a Series' index holds the nodes.
            given = dict(zip(given.index, given.to_numpy(), strict=True))
        if isinstance(given, Mapping):
            unknown = [label for label in given if label not in self.positions]
            if unknown:
                raise ModelError(f"x0 has a value for {unknown[0]!r}, which is not a node. Remove it.")
            return ((self.positions[label], value) for label, value in given.items())
        ordered = isinstance(given, Sequence) or (isinstance(given, np.ndarray) and given.ndim > 0)
        if not ordered or len(given) != len(self.labels):
            raise ModelError(
                f"x0 must be a mapping from node to array, or hold all {len(self.labels)} nodes in order."
            )
        return enumerate(given)

    def name(self, positions: Sequence[int]) -> str:
        if LINKS in positions:
            return "The links"
        shown = ", ".join(repr(self.labels[position]) for position in positions[:8])
        more = f" and {len(positions) - 8} more" if len(positions) > 8 else ""
        return f"Node{'s' * (len(positions) > 1)} {shown}{more}"

    @contextmanager
    def naming(self) -> Iterator[None]:
        """Turn errors that know nodes by position into the user's errors, with labels."""
        try:
            yield
        except BlockError as fault:
            error = fault.kind(f"{self.name([fault.node])}: {fault.reason}")
            for note in getattr(fault, "__notes__", ()):
                error.add_note(note)
            raise error from fault.__cause__
        except TieError as tie:
            first, second, cause = tie.args
            raise ModelError(
                f"The model does not separate: nodes {self.labels[first]!r} and {self.labels[second]!r} "
                f"are tied by {cause}. Pass that part in links=, or write it node by node (with axis=)."
            ) from None


def as_array(value: Any) -> Array:
    """Ragged input becomes an array that holds None, for the caller to refuse by its dtype."""
    try:
        return np.asarray(value.toarray() if sp.issparse(value) else value)
    except (TypeError, ValueError):
        return np.asarray(None)


class Solution(Stored, Mapping[Hashable, Array]):
    """Each node's array. `numpy.asarray(solution)` stacks them in the nodes' order."""

    _stored_as = "solution"
    _not_stored = ("_layout", "_x")

    def __init__(self, layout: Layout, x: Array) -> None:
        self._layout, self._x = layout, x

    def _stored_contents(self) -> dict[str, Any]:
        layout = self._layout
        return {
            "nodes": layout.labels,
            "shapes": layout.shapes,
            "is_complex": layout.is_complex,
            "x": self._x,
        }

    def _restore_contents(self, contents: dict[str, Any]) -> None:
        self._layout = Layout(contents["nodes"], contents["shapes"], contents["is_complex"])
        self._x = contents["x"]

    def __getitem__(self, node: Hashable) -> Array:
        return self._layout.unflatten(self._x, self._layout.positions[node])

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._layout.labels)

    def __len__(self) -> int:
        return len(self._layout.labels)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        layout = self._layout
        if not layout.is_uniform:
            raise ModelError("The nodes differ in shape, so they do not stack. Index the solution by node.")
        values = self._x.view(complex) if layout.is_complex else self._x
        return np.array(values.reshape(len(self), -1).reshape(len(self), *layout.shapes[0], order="F"), dtype)

    def __repr__(self) -> str:
        return f"<Solution of {len(self)} nodes>"
