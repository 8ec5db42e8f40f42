"""Small DPP models, each solved again and again as its Parameters change: by cvxlap, and by one solver.

Each builder takes a random generator and a number of solves. It gives a `cp.Problem`, and for each of its
Parameters an array with a row a solve.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import cvxpy as cp
import numpy as np
from numpy.random import Generator
from scipy.linalg import expm, solve_discrete_are

from benchmarks import field
from benchmarks.harness.case import Case, Contender, Model
from benchmarks.harness.measure import solve_keywords
from benchmarks.harness.replay import Replay
from benchmarks.harness.report import Report

SOLVES, TARGET = 60, 0.7
Parametric = tuple[cp.Problem, dict[cp.Parameter, np.ndarray]]


def _wandering(rng: Generator, solves: int, size: int) -> np.ndarray:
    """Standard normal rows, each with a correlation of 0.9 to the last."""
    rows = rng.normal(size=(solves, size))
    for k in range(1, solves):
        rows[k] = 0.9 * rows[k - 1] + 0.19**0.5 * rows[k]
    return rows


def _holdings(rng: Generator, solves: int, assets: int) -> np.ndarray:
    sizes = np.exp(0.4 * _wandering(rng, solves, assets))
    return sizes / sizes.sum(axis=1, keepdims=True)


def resolve_lp(rng: Generator, solves: int) -> Parametric:
    """A multi-period portfolio with spreads, position limits and a limit on each period's turnover."""
    assets, periods = 20, 5
    forecast, held = cp.Parameter(assets), cp.Parameter(assets)
    spread, weights = rng.uniform(5e-4, 2e-3, assets), cp.Variable((periods, assets), nonneg=True)
    gain, constraints, before = 0, [cp.sum(weights, axis=1) == 1, weights <= 0.15], held
    for t in range(periods):
        trade = weights[t] - before
        gain += 0.9**t * forecast @ weights[t] - spread @ cp.abs(trade)
        constraints.append(cp.norm1(trade) <= 0.2)
        before = weights[t]
    values = {forecast: 0.01 + 0.005 * _wandering(rng, solves, assets), held: _holdings(rng, solves, assets)}
    return cp.Problem(cp.Maximize(gain), constraints), values


def resolve_qp(rng: Generator, solves: int) -> Parametric:
    """Predictive control of six masses on springs. The states follow a clipped LQR under disturbances."""
    masses, inputs, horizon, n = 6, 3, 20, 12
    dynamics = np.zeros((n + inputs, n + inputs))
    dynamics[:masses, masses:n] = np.eye(masses)
    dynamics[masses:n, :masses] = np.eye(masses, k=1) + np.eye(masses, k=-1) - 2 * np.eye(masses)
    dynamics[masses:n, n:] = np.kron(np.eye(inputs), [[1], [-1]])
    a, b = np.split(expm(0.5 * dynamics)[:n], [n], axis=1)
    start, x, u = cp.Parameter(n), cp.Variable((horizon + 1, n)), cp.Variable((horizon, inputs))
    constraints = [x[0] == start, x[1:] == x[:-1] @ a.T + u @ b.T, u >= -0.5, u <= 0.5]
    constraints += [x[1:] >= -4, x[1:] <= 4]
    to_go = solve_discrete_are(a, b, np.eye(n), np.eye(inputs))
    gain = np.linalg.solve(np.eye(inputs) + b.T @ to_go @ b, b.T @ to_go @ a)
    states = [rng.uniform(-1, 1, n)]
    for _ in range(solves - 1):
        push = np.r_[np.zeros(masses), rng.uniform(-0.5, 0.5, masses)]
        states.append(a @ states[-1] - b @ np.clip(gain @ states[-1], -0.5, 0.5) + push)
    cost = cp.sum_squares(x) + cp.sum_squares(u)
    return cp.Problem(cp.Minimize(cost), constraints), {start: np.array(states)}


def resolve_socp(rng: Generator, solves: int) -> Parametric:
    """A long-only portfolio with spreads and a limit on its volatility, under a factor model."""
    assets, factors = 50, 5
    loadings = np.r_[rng.normal(0.12, 0.04, (1, assets)), rng.normal(0, 0.05, (factors - 1, assets))]
    specific, spread = rng.uniform(0.1, 0.3, assets), rng.uniform(1e-3, 5e-3, assets)
    forecast, held, weights = cp.Parameter(assets), cp.Parameter(assets), cp.Variable(assets, nonneg=True)
    risk = cp.norm(cp.hstack([loadings @ weights, cp.multiply(specific, weights)]))
    gain = forecast @ weights - spread @ cp.abs(weights - held)
    values = {forecast: 0.06 + 0.03 * _wandering(rng, solves, assets), held: _holdings(rng, solves, assets)}
    return cp.Problem(cp.Maximize(gain), [cp.sum(weights) == 1, weights <= 0.1, risk <= 0.11]), values


BUILDERS = {builder.__name__: builder for builder in (resolve_lp, resolve_qp, resolve_socp)}


@dataclass(frozen=True)
class Resolves:
    """It judges each answer on a copy of the model that no solver has touched."""

    name: str
    solves: int

    def model(self) -> Model:
        """Its `update` takes the number of a solve. The first solves do not depend on how many follow."""
        problem, values = BUILDERS[self.name](np.random.default_rng(0), max(self.solves, SOLVES))

        def update(solve: int) -> None:
            for parameter, rows in values.items():
                parameter.value = rows[solve]

        return Model(problem, partial(field.flat_answer, problem), update)

    @cached_property
    def _judge(self) -> Model:
        return self.model()

    def _at(self, solve: int, answer: np.ndarray) -> cp.Problem:
        self._judge.update(solve)
        return field.with_answer(self._judge.problem, answer)

    def objective(self, answers: np.ndarray) -> np.ndarray:
        return np.array([self._at(*each).objective.value for each in enumerate(answers)])

    def violation(self, answers: np.ndarray) -> float:
        return float(np.max([field.violation(self._at(*each)) for each in enumerate(answers)]))


def _replayed(data: Resolves) -> Model:
    replay = Replay(data.model(), range(data.solves))
    return Model(replay, replay.answer)


def _tight_solves(data: Resolves) -> np.ndarray:
    model = _replayed(data)
    model.problem.solve(**solve_keywords(Contender(cp.CLARABEL, _replayed, tolerance=1e-10)))
    if model.problem.status != cp.OPTIMAL:
        raise RuntimeError(f"a reference solve ended {model.problem.status}")
    return model.answer()


def case(name: str, solves: int = SOLVES) -> Case:
    solvers = (cp.CLARABEL, cp.SCS) if name == "resolve_socp" else field.SOLVERS
    return Case(
        partial(Resolves, name, solves),
        _replayed,
        [Contender(solver, _replayed, options={"warm_start": True}) for solver in solvers],
        _tight_solves,
        label=name if solves == SOLVES else f"{name}(solves={solves})",
        options={"method": "cvxlap", "warm_start": True},
    )


def run(report: Report, name: str) -> None:
    report.speedup(report.race(case(name)), TARGET)
