"""The iterations of each dressed medium model under `"admm"`, over those of the plain one."""

import sys
import warnings
from argparse import ArgumentParser, Namespace
from pathlib import Path

import numpy as np

if not __package__:  # run as a script
    sys.path[0] = str(Path(__file__).resolve().parents[1])

import cvxlap  # noqa: F401
from benchmarks.accuracy.medium.families import FAMILIES
from benchmarks.accuracy.medium.wording import Wording, draw_dress
from benchmarks.harness.report import Report

MOST_ITERATIONS, MOST_OPEN, TIME_LIMIT = 1.5, 0.03, 10


def compare(seed: int) -> tuple[float, bool]:
    """The ratio, and whether the dressed model is left open."""
    family, options = FAMILIES[seed % len(FAMILIES)], {"algorithm": "admm", "time_limit": TIME_LIMIT}
    plain = Wording(family, seed).problem
    size = abs(plain.solve(method="cvxlap", **options))
    dressed = Wording(family, seed, draw_dress(seed), size).problem
    dressed.solve(method="cvxlap", **options)
    return dressed.solver_stats.num_iters / plain.solver_stats.num_iters, dressed.status != "optimal"


def main(settings: Namespace) -> None:
    report = Report(settings)
    with warnings.catch_warnings(action="ignore"):
        ratios, are_open = np.array([compare(settings.first + k) for k in range(settings.count)]).T
    median, share = np.median(ratios), are_open.mean()
    spread = f"{median:.2f}, and {np.quantile(ratios, 0.9):.2f} at the 90th percentile"
    report.target(f"at most {MOST_ITERATIONS} times the iterations", spread, median <= MOST_ITERATIONS)
    report.target(f"at most {MOST_OPEN:.0%} left open", f"{share:.1%}", share <= MOST_OPEN)


if __name__ == "__main__":
    flags = ArgumentParser(description=__doc__)
    flags.add_argument("first", type=int, help="the first seed")
    flags.add_argument("count", type=int, help="how many models")
    flags.set_defaults(quick=False)
    main(flags.parse_args())
