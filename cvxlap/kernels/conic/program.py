"""The cone program that general solvers take, and the rewriting of a `Composite` as one."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse
from cvxlap.functions.base import FUNCTIONS, is_cone
from cvxlap.functions.exponential_cone import ExponentialCone
from cvxlap.functions.piecewise import is_kinked
from cvxlap.functions.power_cone import GeneralPowerCone, PowerCone
from cvxlap.functions.rows import Rows
from cvxlap.functions.second_order_cone import SecondOrderCone
from cvxlap.functions.semidefinite_cone import SemidefiniteCone
from cvxlap.kernels.conic.fill import Work, estimate_work
from cvxlap.model.composite import Composite
from cvxlap.model.lowering import Lowered, lower

_CONE_ORDER = SecondOrderCone, SemidefiniteCone, ExponentialCone, PowerCone, GeneralPowerCone
_SMALL = 20_000  # Nonzeros. A library solves so few in hundredths of a second.


class Cone(NamedTuple):
    kind: int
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

    @cached_property
    def work(self) -> Work:
        sizes = np.array([cone.size for cone in self.cones], int)
        is_dense = np.array([cone.kind == SemidefiniteCone.kind for cone in self.cones], bool)
        return estimate_work(self.P, self.A, sizes, is_dense)

    @cached_property
    def is_small(self) -> bool:
        """Whether more digits cost less than the calls around them."""
        dense = sum(cone.size**2 for cone in self.cones if cone.kind == SemidefiniteCone.kind)
        return self.A.nnz + self.P.nnz + dense <= _SMALL

    def like(self, **changes: Any) -> "ConeProgram":
        """With other numbers in the same pattern, so that `work` need not be estimated again."""
        other = replace(self, **changes)
        vars(other).update(work=self.work, is_small=self.is_small)
        return other


class Answer(NamedTuple):
    status: str
    """"solved" (to be verified), "infeasible", "unbounded" or "failed"."""
    z: Array = np.zeros(0)
    y: Array = np.zeros(0)
    slack: Array = np.zeros(0)


def list_cones(rows: Rows) -> list[Cone]:
    kinds, parameters = rows["kind"], rows["parameter"]
    starts = np.flatnonzero(is_cone(rows) & ~rows["continues"]).tolist()
    return [
        Cone(int(kinds[start]), slice(start, stop), parameters[start:stop])
        for start, stop in zip(starts, [*starts[1:], len(rows)], strict=False)
    ]


def to_cones(model: Composite) -> Lowered:
    """An equivalent model with only constraints as rows, in the solvers' order, and new columns last."""
    cones, to_duals, curvature = lower(model)
    rank = np.zeros(len(FUNCTIONS), int)
    rank[[cone.kind for cone in _CONE_ORDER]] = 1 + np.arange(len(_CONE_ORDER))
    order = np.argsort(2 * rank[cones.rows["kind"]] + np.isfinite(cones.rows["lower"]), kind="stable")
    return Lowered(cones.reordered(None, order), to_duals[:, order], curvature)


def cone_program(cones: Composite, quadratic: Sparse, b: Array) -> ConeProgram:
    """With the matrix and the cones of a model that `to_cones` has given."""
    kinked = is_kinked(cones.rows)
    inequalities = int(np.sum(kinked & np.isfinite(cones.rows["lower"])))
    return ConeProgram(
        P=sp.csc_array(quadratic),
        A=sp.csc_array(cones.matrix),
        b=b,
        equalities=int(kinked.sum()) - inequalities,
        inequalities=inequalities,
        cones=list_cones(cones.rows),
        integrality=cones.integrality,
    )
