"""The cone program that general solvers take, and the rewriting of a `Composite` as one."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array
from cvxlap.functions.base import FUNCTIONS, is_cone
from cvxlap.functions.exponential_cone import ExponentialCone
from cvxlap.functions.power_cone import GeneralPowerCone, PowerCone
from cvxlap.functions.rows import Rows
from cvxlap.functions.second_order_cone import SecondOrderCone
from cvxlap.functions.semidefinite_cone import SemidefiniteCone
from cvxlap.kernels.composite.lowering import Lowered, lower
from cvxlap.kernels.composite.model import Composite

_CONE_ORDER = SecondOrderCone, SemidefiniteCone, ExponentialCone, PowerCone, GeneralPowerCone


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
    cones, to_duals = lower(model)
    rank = np.zeros(len(FUNCTIONS), int)
    rank[[cone.kind for cone in _CONE_ORDER]] = 1 + np.arange(len(_CONE_ORDER))
    order = np.argsort(2 * rank[cones.rows["kind"]] + np.isfinite(cones.rows["lower"]), kind="stable")
    return Lowered(cones.reordered(None, order), to_duals[:, order])
