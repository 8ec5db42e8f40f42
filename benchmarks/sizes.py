"""Both ends of size: a million nodes beside PyAMG, and a backtest of tiny re-solves beside OSQP."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import SimpleNamespace

import cvxpy as cp
import numpy as np
import pyamg
import scipy.sparse as sp

from benchmarks import decomposed, references, single, stratified, workloads
from benchmarks.harness.case import PYAMG, Case, Contender, Model
from benchmarks.harness.replay import Replay
from benchmarks.harness.report import Report
from benchmarks.workloads import Backtest, Interpolation

SMALL_LASSO = {"features": 5, "samples": 8, "even": True}


class _Multigrid:
    """PyAMG's smoothed aggregation with CG, which the harness calls as it does a problem."""

    status = cp.OPTIMAL

    def __init__(self, data: Interpolation) -> None:
        nodes = data.laplacian.shape[0]
        seen, self._rhs = (np.bincount(data.seen, each, nodes) for each in (None, data.readings))
        self._matrix = sp.csr_array(data.strength * data.laplacian + sp.diags_array(seen.astype(float)))
        self._matrix.indices, self._matrix.indptr = sp.safely_cast_index_arrays(self._matrix, np.int32)

    def solve(self, solver: str, tol: float = 1e-5) -> None:
        levels, residuals = pyamg.smoothed_aggregation_solver(self._matrix), []
        self.x = levels.solve(self._rhs, tol=tol, accel="cg", residuals=residuals)
        self.solver_stats = SimpleNamespace(num_iters=len(residuals) - 1)


def _by_multigrid(data: Interpolation) -> Model:
    problem = _Multigrid(data)
    return Model(problem, lambda: problem.x)


def _interpolated(data: Interpolation) -> np.ndarray:
    problem = _Multigrid(data)
    problem.solve(PYAMG, tol=1e-11)
    return problem.x


def _interpolation(graph: str, nodes: int) -> Case:
    data = partial(workloads.interpolation, graph=graph, nodes=nodes)
    singles = [Contender(PYAMG, _by_multigrid)]
    return Case(data, decomposed.interpolation, singles, _interpolated, solution_tolerance=1e-3)


def interpolation(report: Report, graph: str, nodes: int) -> None:
    small = report.race(replace(_interpolation(graph, nodes // 10), singles=[]))
    large = report.race(_interpolation(graph, nodes))
    report.slowdown(large, 3)
    report.growth(small, large)


def lassos(report: Report, side: int = 1000) -> None:
    cases = (stratified.case("lasso", each, **SMALL_LASSO) for each in (round(side / 10**0.5), side))
    small, large = (report.race(replace(case, singles=[])) for case in cases)
    report.growth(small, large)
    report.memory(large, 4000)
    share = 1 - large.ours.runs[-1].solve_seconds / large.ours.runs[-1].seconds
    report.at_most(large, "building and set-up take at most {} of the time", share, 0.25)


def _replayed(build: Callable[..., Model], data: Backtest, **arguments: bool) -> Model:
    replay = Replay(build(data.markets[0], parametric=True, **arguments), data.markets)
    return Model(replay, replay.answer, lambda revised: setattr(replay, "steps", revised.markets))


def _planned(data: Backtest) -> np.ndarray:
    return np.array([references.portfolio(market) for market in data.markets])


def backtest(report: Report, solves: int = 200) -> None:
    singles = [
        Contender(cp.OSQP, partial(_replayed, single.portfolio)),
        Contender(cp.OSQP, partial(_replayed, single.portfolio, differences=True), "differences"),
    ]
    data, first = partial(workloads.backtest, solves=solves), partial(workloads.backtest, solves=1, seed=1)
    case = Case(data, partial(_replayed, decomposed.portfolio), singles, _planned, solved_first=first)
    report.slowdown(report.race(case), 1.5)
