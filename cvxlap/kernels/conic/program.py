"""The cone program that general solvers take, and the rewriting of a `Composite` as one."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array
from cvxlap.kernels.composite.model import Composite
from cvxlap.kernels.composite.rows import Kind, is_cone, is_kinked, is_square, make_rows


class Cone(NamedTuple):
    kind: Kind
    rows: slice
    exponents: Array

    @property
    def size(self) -> int:
        return self.rows.stop - self.rows.start

    @property
    def order(self) -> int:
        """The side of a semidefinite cone's matrix."""
        return int(np.sqrt(2 * self.size))


@dataclass(frozen=True)
class ConeProgram:
    """Minimize `z @ P @ z / 2 + q @ z` with `b - A @ z` zero, then nonnegative, then in `cones`."""

    P: sp.csc_array
    A: sp.csc_array
    b: Array
    equalities: int
    inequalities: int
    cones: list[Cone]
    integrality: Array


class Answer(NamedTuple):
    status: str
    """"solved" (to be verified), "infeasible", "unbounded" or "failed"."""
    z: Array = np.zeros(0)
    y: Array = np.zeros(0)
    slack: Array = np.zeros(0)


def list_cones(rows: Array) -> list[Cone]:
    starts = np.flatnonzero(is_cone(rows) & ~rows["continues"]).tolist()
    return [
        Cone(Kind(rows["kind"][start]), slice(start, stop), rows["parameter"][start:stop])
        for start, stop in zip(starts, [*starts[1:], len(rows)], strict=False)
    ]


def to_cones(model: Composite) -> tuple[Composite, Array]:
    """An equivalent model with only constraints as rows, sorted by cone, and new columns at the end.

    Also gives, for each new row, the old row with the same dual, or -1.
    """
    builder = _Builder(model)
    rows = model.rows
    unlimited = np.isinf(rows["upper"])
    constraint = is_cone(rows) | is_kinked(rows) & unlimited & (
        np.isinf(rows["lower"]) | (rows["lower"] == 0)
    )
    diagonal = is_square(rows) & (np.diff(model.matrix.indptr) == 1)
    void = rows["lower"] == rows["upper"]
    builder.copy(np.flatnonzero(constraint), rows[constraint])
    builder.add_squares(np.flatnonzero(diagonal))
    builder.add_piecewise(np.flatnonzero((rows["kind"] == Kind.PIECEWISE) & ~(constraint | diagonal | void)))
    builder.add_exponentials(np.flatnonzero(rows["kind"] == Kind.EXPONENTIAL))
    builder.add_logistics(np.flatnonzero(rows["kind"] == Kind.LOGISTIC))
    builder.add_log_sum_exps(np.flatnonzero(rows["kind"] == Kind.LOG_SUM_EXP))
    builder.add_logs(np.flatnonzero(rows["kind"] == Kind.LOG), entropy=False)
    builder.add_logs(np.flatnonzero(rows["kind"] == Kind.ENTROPY), entropy=True)
    return builder.finish()


class _Builder:
    def __init__(self, model: Composite) -> None:
        self.model = model
        self.linear, self.curvature = [model.linear.copy()], [np.zeros(len(model.linear))]
        self.column_owner = [model.column_owner]
        self.rows: list[Array] = []
        self.parent: list[Array] = []
        self.copied: list[Array] = []
        self.links: list[tuple[Array, Array, Array]] = []

    def new_columns(self, parents: Array, linear: Array | float = 0, curvature: Array | float = 0) -> Array:
        first, zeros = sum(map(len, self.linear)), np.zeros(len(parents))
        self.linear.append(zeros + linear)
        self.curvature.append(zeros + curvature)
        self.column_owner.append(self.model.row_owner[parents])
        return first + np.arange(len(parents))

    def copy(self, parents: Array, rows: Array, gain: Array | float = 1.0) -> Array:
        """Add rows whose coefficients are `gain` times their parents'."""
        first = sum(map(len, self.rows))
        self.rows.append(rows)
        self.parent.append(parents)
        self.copied.append(np.zeros(len(parents)) + gain)
        return first + np.arange(len(parents))

    def link(self, rows: Array, columns: Array, value: float) -> None:
        self.links.append((rows, columns, np.full(len(rows), value)))

    def inequalities(self, parents: Array, offset: float) -> Array:
        return self.copy(parents, make_rows(np.full(len(parents), offset), upper=np.inf), gain=0.0)

    def add_squares(self, parents: Array) -> None:
        matrix, rows = self.model.matrix, self.model.rows[parents]
        column, gain = matrix.indices[matrix.indptr[parents]], matrix.data[matrix.indptr[parents]]
        np.add.at(self.curvature[0], column, gain**2 / rows["delta"])
        np.add.at(self.linear[0], column, gain * rows["offset"] / rows["delta"])

    def add_piecewise(self, parents: Array) -> None:
        """Split `u` into a squared part, and parts above and below zero that cost a slope each."""
        rows = self.model.rows[parents]
        balance = self.copy(parents, make_rows(rows["offset"], lower=-np.inf, upper=np.inf))
        curved = rows["delta"] > 0
        self.link(balance[curved], self.new_columns(parents[curved], curvature=1 / rows["delta"][curved]), -1)
        for end, sign in (("upper", 1), ("lower", -1)):
            finite = np.isfinite(rows[end])
            excess = self.new_columns(parents[finite], linear=sign * rows[end][finite])
            self.link(balance[finite], excess, -sign)
            self.link(self.inequalities(parents[finite], 0), excess, -1)

    def exponential_cones(self, parents: Array, gain: float, bound: Array) -> Array:
        """`exp(gain * u) <= bound`. Gives the rows that hold the negated exponent."""
        count = len(parents)
        offset = np.c_[-gain * self.model.rows["offset"][parents], -np.ones(count), np.zeros(count)]
        rows = make_rows(offset.ravel(), kind=Kind.EXPONENTIAL_CONE, continues=np.arange(3 * count) % 3 > 0)
        added = self.copy(np.repeat(parents, 3), rows, np.tile([-gain, 0, 0], count))
        self.link(added[2::3], bound, -1)
        return added[::3]

    def add_exponentials(self, parents: Array) -> None:
        self.exponential_cones(parents, 1, self.new_columns(parents, self.model.rows["parameter"][parents]))

    def add_logistics(self, parents: Array) -> None:
        """`log(1 + exp(u)) <= t` is `exp(u - t) + exp(-t) <= 1`."""
        loss = self.new_columns(parents, self.model.rows["parameter"][parents])
        total = self.inequalities(parents, -1)
        for gain in (1, 0):
            share = self.new_columns(parents)
            self.link(self.exponential_cones(parents, gain, share), loss, 1)
            self.link(total, share, 1)

    def add_log_sum_exps(self, parents: Array) -> None:
        """`log(sum(exp(u))) <= t` is `sum(exp(u - t)) <= 1`."""
        first = ~self.model.rows["continues"][parents]
        run, share = np.cumsum(first) - 1, self.new_columns(parents)
        loss = self.new_columns(parents[first], self.model.rows["parameter"][parents[first]])
        self.link(self.exponential_cones(parents, 1, share), loss[run], 1)
        self.link(self.inequalities(parents[first], -1)[run], share, 1)

    def add_logs(self, parents: Array, entropy: bool) -> None:
        """`-log(u) <= t` puts `(-t, 1, u)` in the cone, and `u * log(u) <= t` puts `(-t, u, 1)` there."""
        gain = np.tile([0, -1, 0] if entropy else [0, 0, -1], len(parents))
        place = np.arange(len(gain)) % 3
        offset = np.where(gain, -np.repeat(self.model.rows["offset"][parents], 3), -1.0 * (place > 0))
        added = self.copy(
            np.repeat(parents, 3), make_rows(offset, kind=Kind.EXPONENTIAL_CONE, continues=place > 0), gain
        )
        self.link(added[::3], self.new_columns(parents, self.model.rows["parameter"][parents]), 1)

    def finish(self) -> tuple[Composite, Array]:
        model = self.model
        rows, parent, gain = map(np.concatenate, (self.rows, self.parent, self.copied))
        linear = np.concatenate(self.linear)
        shape = len(rows), len(linear)
        copies = np.flatnonzero(gain)
        matrix = (
            sp.csr_array((gain[copies], (copies, parent[copies])), (len(rows), len(model.rows)))
            @ model.matrix
        )
        matrix.resize(shape)
        link_rows, link_columns, values = map(np.concatenate, zip(*self.links, strict=True))
        quadratic = model.quadratic.copy()
        quadratic.resize((len(linear),) * 2)
        order = np.argsort(2 * rows["kind"] + np.isfinite(rows["lower"]), kind="stable")
        rewritten = replace(
            model,
            linear=linear,
            quadratic=sp.csr_array(quadratic + sp.diags_array(np.concatenate(self.curvature))),
            integrality=np.pad(model.integrality, (0, len(linear) - len(model.linear))),
            column_owner=np.concatenate(self.column_owner),
            matrix=sp.csr_array(matrix + sp.csr_array((values, (link_rows, link_columns)), shape))[order],
            rows=rows[order],
            row_owner=model.row_owner[parent[order]],
        )
        return rewritten, np.where(gain == 1, parent, -1)[order]
