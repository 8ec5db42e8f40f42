"""A second opinion: the whole model as one CVXPY solve."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import psutil
import scipy.sparse as sp

from cvxlap.arrays import norm
from cvxlap.compiler.trees import dense_value, stored_value, write_value
from cvxlap.display import html_table, text_table
from cvxlap.engine import Engine
from cvxlap.errors import ModelError
from cvxlap.options import check_solver, strength_value
from cvxlap.plain import PlainForms

_TIGHT: dict[str, dict[str, Any]] = {
    "OSQP": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iter": 200_000, "polishing": False},
    "SCS": {"eps_abs": 1e-8, "eps_rel": 1e-8, "max_iters": 200_000},
}
# CVXPY and a solver hold each coefficient in several copies, before any fill in the factor.
_BYTES_A_COEFFICIENT = 250


@dataclass(frozen=True)
class Check:
    """cvxlap's answer beside the single solve's. Both gaps are relative."""

    ok: bool
    objective_gap: float
    solution_gap: float
    value: float
    single_value: float
    status: str
    single_status: str
    time: float
    single_time: float
    solver: str

    def __bool__(self) -> bool:
        return self.ok

    def _rows(self) -> list[tuple[str, str]]:
        return [
            ("cvxlap", f"{self.status}, value {self.value:.9g}, {self.time:.3f} s"),
            (
                f"single {self.solver}",
                f"{self.single_status}, value {self.single_value:.9g}, {self.single_time:.3f} s",
            ),
            ("objective gap", f"{self.objective_gap:.1e}"),
            ("solution gap", f"{self.solution_gap:.1e}"),
        ]

    def _verdict(self) -> str:
        return "Check ok: the answers agree" if self.ok else "Check FAILED: the answers differ"

    def __repr__(self) -> str:
        return f"{self._verdict()}\n{text_table(self._rows())}"

    def _repr_html_(self) -> str:
        return html_table(self._verdict(), self._rows())


def check(plain: PlainForms, strength: Any, engine: Engine, solver: str | None) -> Check:
    check_solver(solver)
    _refuse_if_too_large(plain, engine)
    result, began = engine.result, time.perf_counter()
    single, entries = plain.whole(strength_value(strength))
    if result is None:
        raise ModelError("There is no answer to check yet. Call solve() first.")
    if solver is None and not single.is_mixed_integer():
        solver = "OSQP" if single.is_qp() else "SCS"
    with _values_restored(single):
        single.solve(solver, ignore_dpp=True, **_TIGHT.get(str(solver).upper(), {}))
        theirs = (
            None
            if single.status in cp.settings.INF_OR_UNB
            else plain.layout.to_real(dense_value(entries).ravel())
        )
    seconds = time.perf_counter() - began

    if theirs is None or result.end is None:
        ok = single.status.startswith(result.status)
        objective_gap = solution_gap = 0.0 if ok else np.inf
    else:
        # The floors are where the single solve's absolute tolerance takes over.
        objective_gap = abs(result.value - single.value) / max(abs(result.value), abs(single.value), 1e-3)
        solution_gap = norm(result.end.x - theirs) / max(norm(result.end.x), norm(theirs), 1e-6)
        # The solution need not be unique, and an optimal value near zero has no relative accuracy.
        ok = objective_gap <= 1e-5 or (solution_gap <= 1e-5 and objective_gap <= 1e-3)
    return Check(
        ok=bool(ok),
        objective_gap=float(objective_gap),
        solution_gap=solution_gap,
        value=result.value,
        single_value=float(single.value),
        status=result.status,
        single_status=single.status,
        time=result.stats.setup_time + result.stats.solve_time,
        single_time=seconds,
        solver=single.solver_stats.solver_name,
    )


def _refuse_if_too_large(plain: PlainForms, engine: Engine) -> None:
    def stored(matrix: Any) -> int:
        return matrix.nnz if sp.issparse(matrix) else np.size(matrix)

    coupling = plain.coupling
    data = sum(stored(constant.value) for source in engine.sources for constant in source.leaves.constants)
    needed = _BYTES_A_COEFFICIENT * (data + coupling.size + stored(coupling.matrix) * coupling.width)
    available = psutil.virtual_memory().available
    if needed > available:
        raise ModelError(
            f"The single solve would need at least {needed / 1e9:.3g} GB of memory, and {available / 1e9:.3g} GB "
            "is free. Check a smaller instance of the same model."
        )


@contextmanager
def _values_restored(problem: cp.Problem) -> Iterator[None]:
    duals = [dual for constraint in problem.constraints for dual in constraint.dual_variables]
    saved = [(variable, stored_value(variable)) for variable in problem.variables() + duals]
    try:
        yield
    finally:
        for variable, value in saved:
            write_value(variable, value)
