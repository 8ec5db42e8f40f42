"""The language in which a function writes itself for a cone solver."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cvxlap.arrays import Array


@dataclass(frozen=True, eq=False)
class Form:
    """An array of affine expressions: `sum(gain * variables[index], axis=-1) + constant`.

    Its first axis is the runs. The variables are a model's rows, followed by new columns.
    """

    index: Array
    gain: Array
    constant: Array

    @staticmethod
    def of(index: Array) -> "Form":
        return Form(index[..., None], np.ones((*index.shape, 1)), np.zeros(index.shape))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.constant.shape

    def __getitem__(self, key: Any) -> "Form":
        """The key may not hold an ellipsis."""
        return Form(self.index[key], self.gain[key], self.constant[key])

    def _spread(self, shape: tuple[int, ...]) -> "Form":
        terms = (np.broadcast_to(part, (*shape, part.shape[-1])) for part in (self.index, self.gain))
        return Form(*terms, np.broadcast_to(self.constant, shape))  # type: ignore[call-arg]

    def __mul__(self, factor: Any) -> "Form":
        constant = self.constant * factor
        spread = self._spread(constant.shape)
        return Form(spread.index, spread.gain * np.asarray(factor)[..., None], constant)

    def __add__(self, other: Any) -> "Form":
        if not isinstance(other, Form):
            return Form(self.index, self.gain, self.constant + other)
        constant = self.constant + other.constant
        both = self._spread(constant.shape), other._spread(constant.shape)
        index, gain = (np.concatenate([getattr(f, name) for f in both], -1) for name in ("index", "gain"))
        return Form(index, gain, constant)

    def __neg__(self) -> "Form":
        return self * -1.0

    def __sub__(self, other: Any) -> "Form":
        return self + -other

    def sum(self) -> "Form":
        """Over the last axis."""
        shape = (*self.shape[:-1], -1)
        return Form(self.index.reshape(shape), self.gain.reshape(shape), self.constant.sum(axis=-1))


def joined(*forms: Form) -> Form:
    """Along the last axis."""
    width = max(form.index.shape[-1] for form in forms)

    def padded(terms: Array) -> Array:
        return np.pad(terms, [(0, 0)] * (terms.ndim - 1) + [(0, width - terms.shape[-1])])

    index, gain = (
        np.concatenate([padded(getattr(f, name)) for f in forms], -2) for name in ("index", "gain")
    )
    return Form(index, gain, np.concatenate([form.constant for form in forms], -1))


def stacked(*entries: Form | float) -> Form:
    """Along a new last axis. A number stands for an array of it."""
    zero = next(entry for entry in entries if isinstance(entry, Form)) * 0.0
    forms = (entry if isinstance(entry, Form) else zero + entry for entry in entries)
    return joined(*(form[(slice(None),) * len(zero.shape) + (None,)] for form in forms))


class Statement(NamedTuple):
    form: Form
    parent: Array
    """For each entry of the flattened form, the first row of the run that it came from."""
    fields: dict[str, Any]


class Cones:
    """Collects what functions say. Constraints are kept as the rows that they become."""

    def __init__(self, rows: int) -> None:
        self._count = rows
        self.column_parents: list[Array] = []
        self.costs: list[Statement] = []
        self.squares: list[Statement] = []
        self.constraints: list[Statement] = []

    def begin(self, members: Array) -> Form:
        """Turn to the batch on these rows, and give its argument."""
        self._parent = members.reshape(len(members), -1)[:, 0]
        return Form.of(members)

    def new(self, *shape: int) -> Form:
        """New columns, of this shape for each run."""
        size = int(np.prod(shape))
        first, self._count = self._count, self._count + size * len(self._parent)
        self.column_parents.append(self._parent.repeat(size))
        return Form.of(np.arange(first, self._count).reshape(-1, *shape))

    def cost(self, form: Form) -> None:
        """Add the sum of its entries to the function's value."""
        self.costs.append(self._statement(form))

    def square(self, form: Form, weight: Array) -> None:
        """Add `weight * form**2 / 2`."""
        self.squares.append(self._statement(form, weight=weight))

    def zero(self, form: Form) -> None:
        self.constraints.append(self._statement(form, lower=-np.inf, upper=np.inf))

    def nonnegative(self, form: Form) -> None:
        self.constraints.append(self._statement(-form, upper=np.inf))

    def inside(self, cone: Any, form: Form, exponents: Array | float = 0.0) -> None:
        """Each line along the last axis is in this `Cone`."""
        continues = np.arange(form.shape[-1]) > 0
        self.constraints.append(
            self._statement(-form, kind=cone.kind, continues=continues, parameter=exponents)
        )

    def _statement(self, form: Form, **fields: Any) -> Statement:
        flat = {name: np.broadcast_to(value, form.shape).ravel() for name, value in fields.items()}
        return Statement(form, self._parent.repeat(form.constant.size // len(self._parent)), flat)
