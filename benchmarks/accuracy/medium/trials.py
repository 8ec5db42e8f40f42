"""Puts one seed's medium model through its solve."""

import warnings
from collections.abc import Iterator
from typing import Any

import cvxpy as cp

from benchmarks.accuracy.medium.families import FAMILIES
from benchmarks.accuracy.medium.judging import find_reference, judge
from benchmarks.accuracy.medium.wording import Wording, draw_dress
from benchmarks.accuracy.trials import TIME_LIMIT, Answer, Verdict, verdict_on


def describe(seed: int) -> str:
    return f"{FAMILIES[seed % len(FAMILIES)].__name__} {'+'.join(draw_dress(seed))}"


def trial(seed: int, time_limit: float = TIME_LIMIT, **options: Any) -> Iterator[Verdict]:
    """The options go to `solve`."""
    with warnings.catch_warnings(action="ignore"):
        verdict = _try(seed, {"executor": "serial", "time_limit": time_limit, **options})
    yield verdict


def _try(seed: int, options: dict[str, Any]) -> Verdict:
    family = FAMILIES[seed % len(FAMILIES)]
    plain = Wording(family, seed)
    label = seed, "cold", f"{describe(seed)} {'x'.join(map(str, plain.variables[0].shape))}"
    if (reference := find_reference(plain)) is None:
        return Verdict("skipped", *label, "no accurate reference")
    dressed = Wording(family, seed, draw_dress(seed), abs(reference.value))
    problem: cp.Problem = dressed.problem

    def solve() -> Answer:
        value = problem.solve(method="cvxlap", **options) / dressed.factor - dressed.constant
        stats = problem.solver_stats.extra_stats
        return Answer(problem.status, value, stats.num_iters, tuple(stats.kernels), stats.algorithm)

    optimum = reference.value, abs(reference.value)
    return verdict_on(
        label, solve, lambda _: judge(plain, dressed, reference), optimum, options["time_limit"]
    )
