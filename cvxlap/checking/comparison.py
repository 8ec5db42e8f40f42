"""A second opinion: cvxlap's answer beside that of one CVXPY solve."""

from dataclasses import dataclass

import numpy as np

from cvxlap.arguments import check_solver
from cvxlap.arrays import norm
from cvxlap.checking.cvxpy_forms import CvxpyForms
from cvxlap.checking.single_solve import Single, opinions, refuse_if_too_large
from cvxlap.coupling.operator import Coupling
from cvxlap.solving.display import html_table, text_table
from cvxlap.solving.engine import Engine
from cvxlap.solving.options import Options
from cvxlap.solving.result import Result
from cvxlap.solving.runlog import RunLog
from cvxlap.stored import Stored

_OUTDATED, _UNFINISHED = "outdated", "user_limit"
_OPEN = _UNFINISHED, "optimal_inaccurate"


@dataclass(frozen=True)
class Check(Stored):
    """cvxlap's answer beside the single solve's. Both gaps are relative."""

    _stored_as = "check"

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
        if self.status == _OUTDATED:
            return "Check FAILED: a Parameter or the strength has changed. Call solve() again"
        if self.single_status in _OPEN and not self.ok:
            return "Check FAILED: the single solve did not converge. Pass another solver"
        return "Check ok: the answers agree" if self.ok else "Check FAILED: the answers differ"

    def __repr__(self) -> str:
        return f"{self._verdict()}\n{text_table(self._rows())}"

    def _repr_html_(self) -> str:
        return html_table(self._verdict(), self._rows())


def check(
    forms: CvxpyForms, engine: Engine, coupling: Coupling, strength: float, solver: str | None
) -> Check:
    check_solver(solver)
    refuse_if_too_large(forms.coupling, engine.sources)
    with forms.layout.naming():
        engine.sources.check_parameters()
    result, options = engine.result, Options()
    singles = opinions(forms, strength, solver and solver.upper(), engine.sources.is_integer)
    first = next(singles)
    if result is None or (result.end is None and result.status == _UNFINISHED):
        result = engine.run(coupling, strength, RunLog(options), engine.start(options), adopt=False)
    outdated = result is engine.result and engine.is_outdated(strength)
    checks = [_compared(result, first, outdated)]
    # Every solver is wrong somewhere, so one alone does not convict an answer.
    while not (checks[-1].ok or outdated) and (single := next(singles, None)):
        checks.append(_compared(result, single, outdated))
    return min(checks, key=lambda each: (not each.ok, each.single_status in _OPEN, each.objective_gap))


def _compared(result: Result, single: Single, outdated: bool) -> Check:
    if single.x is None or result.end is None:
        ok = result.end is None and single.x is None and result.status in single.status
        objective_gap = solution_gap = 0.0 if ok else np.inf
    else:
        # The floors are where the single solve's absolute tolerance takes over.
        floor, difference = 1e-3 * single.unit, abs(result.value - single.value)
        objective_gap = difference / max(abs(result.value), abs(single.value), floor)
        solution_gap = norm(result.end.x - single.x) / max(norm(result.end.x), norm(single.x), 1e-3)
        # A constant term must not make a poor answer look close.
        size = max(abs(single.value - single.constant), floor) + 1e-9 * abs(single.constant)
        # The solution need not be unique, and an optimal value near zero has no relative accuracy.
        ok = difference <= (1e-3 if solution_gap <= 1e-4 else 1e-5) * size < np.inf
    return Check(
        ok=bool(ok) and not outdated,
        objective_gap=float(objective_gap),
        solution_gap=solution_gap,
        value=result.value,
        single_value=single.value,
        status=_OUTDATED if outdated else result.status,
        single_status=single.status,
        time=result.stats.setup_time + result.stats.solve_time,
        single_time=single.seconds,
        solver=single.solver,
    )
