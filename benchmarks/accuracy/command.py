"""Solve random models with cvxlap, and check that each status is true.

Prints a line for each failure, then the totals by model. Exits with 1 on any false status or error,
or if more than 0.5% of the models are left open: at a limit, or inaccurate.
"""

import re
from argparse import ArgumentParser, Namespace
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from itertools import count, islice
from multiprocessing import get_context
from unittest.mock import patch

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.accuracy.linking import draw
from benchmarks.accuracy.medium import trials as medium
from benchmarks.accuracy.trials import TIME_LIMIT, Verdict, trial
from cvxlap.solving.policy import SingleCost

DECOMPOSED = "decomposed"
MOST_OPEN = 0.005
MOST_MISSES = 10_000
"""After this many seeds in a row that `--only` does not match, it is taken to match none."""


@dataclass
class Totals:
    tried: int = 0
    skipped: int = 0
    models_with: Counter[str] = field(default_factory=Counter)
    sweeps: list[int] = field(default_factory=list)
    by_single: int = 0
    """Of those solves, how many ended in a single solve."""

    def add(self, verdicts: list[Verdict]) -> None:
        if verdicts[0].kind == "skipped":
            self.skipped += 1
            return
        self.tried += 1
        self.models_with.update({verdict.kind for verdict in verdicts})
        self.sweeps += [verdict.sweeps for verdict in verdicts if verdict.sweeps is not None]
        self.by_single += sum(verdict.algorithm == "single" for verdict in verdicts)

    @property
    def passed(self) -> bool:
        kinds = self.models_with
        return not (kinds["wrong"] or kinds["error"] or kinds["status"] > MOST_OPEN * self.tried)

    def __str__(self) -> str:
        kinds, (median, high) = self.models_with, np.percentile(self.sweeps or [0], [50, 90])
        return (
            f"{self.tried} tried, {kinds['wrong']} false status, {kinds['error']} errors, "
            f"{kinds['status']} left open, {self.skipped} skipped; "
            f"sweeps: median {median:.0f}, 90th percentile {high:.0f}; "
            f"{self.by_single} of {len(self.sweeps)} solves ended in a single solve"
        )


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parse(arguments)
    seeds, totals = _seeds(options.first_seed, options.only, options.models), Totals()
    run = partial(_run, time_limit=options.time_limit, models=options.models, algorithm=options.algorithm)
    with ExitStack() as stack:
        apply = map
        if options.workers > 1:
            pool = ProcessPoolExecutor(options.workers, get_context("spawn"))
            stack.callback(pool.shutdown, cancel_futures=True)
            apply = pool.map
        while totals.tried < options.count:  # Further seeds take the place of skipped ones.
            for verdicts in apply(run, islice(seeds, options.count - totals.tried)):
                totals.add(verdicts)
                for verdict in verdicts:
                    if options.verbose or verdict.failed:
                        print(verdict, flush=True)
    print(totals)
    return 0 if totals.passed else 1


def _parse(arguments: Sequence[str] | None) -> Namespace:
    parser = ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("first_seed", type=int)
    parser.add_argument("count", type=int, help="how many models to judge")
    kinds = parser.add_mutually_exclusive_group()
    for kind, text in ("linked", "add edge costs and links"), ("medium", "larger models, in other wordings"):
        kinds.add_argument(f"--{kind}", action="store_const", const=kind, dest="models", help=text)
    parser.add_argument(
        "--algorithm",
        choices=("auto", DECOMPOSED, "admm", "single"),
        default="auto",
        help=f"{DECOMPOSED} is auto as on a model that is too large for a single solve",
    )
    parser.add_argument("--verbose", action="store_true", help="print every solve")
    parser.add_argument("--workers", type=int, default=1, metavar="N")
    parser.add_argument("--only", metavar="REGEX", help="only the models whose description matches")
    parser.add_argument("--time-limit", type=float, default=TIME_LIMIT, metavar="S", help="seconds a solve")
    options = parser.parse_args(arguments)
    if options.first_seed < 0 or min(options.count, options.workers, options.time_limit) <= 0:
        parser.error("the seed must be nonnegative, and the count, workers and time limit positive")
    try:
        re.compile(options.only or "")
    except re.error as error:
        parser.error(f"--only is not a regular expression: {error}")
    return options


def _seeds(first: int, only: str | None, models: str | None) -> Iterator[int]:
    last_match = first
    for seed in count(first):
        if only is None or re.search(only, _describe(seed, models)):
            last_match = seed
            yield seed
        elif seed - last_match > MOST_MISSES:
            raise SystemExit(f"No model of seeds {last_match + 1} to {seed} matches {only!r}.")


def _describe(seed: int, models: str | None) -> str:
    return medium.describe(seed) if models == "medium" else draw(seed, models == "linked").description


def _run(seed: int, time_limit: float, models: str | None, algorithm: str) -> list[Verdict]:
    with threadpool_limits(1), ExitStack() as stack:
        if algorithm == DECOMPOSED:
            stack.enter_context(patch.object(SingleCost, "cost", np.inf))
            algorithm = "auto"
        run = medium.trial if models == "medium" else partial(trial, linked=models == "linked")
        return list(run(seed, time_limit, algorithm=algorithm))
