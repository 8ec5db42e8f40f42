"""Redraw the three figures of Tuck, Hallac and Boyd (2019) from our own instances."""

import sys
import time
from argparse import ArgumentParser
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

if not __package__:  # run as a script
    sys.path[0] = str(Path(__file__).resolve().parents[1])


from benchmarks import decomposed, references, workloads
from benchmarks.covariance import PATH
from benchmarks.harness.case import Model
from benchmarks.harness.report import machine, print_table
from cvxlap import plots

PAPER = {"algorithm": "mm", "stopping": "frobenius", "max_iters": 10_000}
PAPER_PORTFOLIO = PAPER | {"eps_abs": 1e-6, "eps_rel": 0}
PAPER_COVARIANCE = PAPER | {"eps_abs": 1e-5, "eps_rel": 1e-3}

# What the paper reports on its own instances and hardware, as (iterations, seconds).
PUBLISHED = {
    "Portfolio": (8, 19),
    "Covariance, cold": (54, 13),
    "Covariance, warm": (10, 2.5),
    "Covariance, 100-point path": (2000, 426),
}


def solve(model: Model, exact: np.ndarray, **keywords: Any) -> list[object]:
    """Iterations, seconds and the error, as cells of the table."""
    start = time.perf_counter()
    model.problem.solve(**keywords)
    seconds = time.perf_counter() - start
    return _cells(model.problem.solver_stats.num_iters, seconds, model.answer(), exact)


def _cells(iterations: int, seconds: float, answer: np.ndarray, exact: np.ndarray) -> list[object]:
    return [iterations, f"{seconds:.3g}", f"{references.relative_error(answer, exact):.0e}"]


def new_axes() -> Axes:
    return Figure(figsize=(6, 4), layout="constrained").subplots()


def save(ax: Axes, title: str, path: Path) -> None:
    ax.set_title(title)
    ax.figure.savefig(path, dpi=120)


def portfolio_residuals(folder: Path) -> list[object]:
    data = workloads.portfolio()
    exact, model = references.portfolio(data), decomposed.portfolio(data)
    cells = solve(model, exact, x0=np.tile(data.cash, (data.periods, 1)), **PAPER_PORTFOLIO)
    ax = plots.residuals(model.problem.history, ax=new_axes())
    save(ax, "Multi-period portfolio, plain MM", folder / "portfolio_residual.png")
    return cells + solve(decomposed.portfolio(data), exact)


def covariance_residuals(folder: Path) -> tuple[list[object], list[object]]:
    """A warm start is from the solution at the path's previous strength."""
    data = workloads.covariance()
    exact = references.covariance(data)
    neighbour = references.covariance(replace(data, strength=data.strength * PATH[0] / PATH[1]), exact)
    rows, histories = [], {}
    for label, x0 in (("cold start", None), ("warm start", neighbour)):
        model = decomposed.covariance(data)
        cells = solve(model, exact, x0=x0, **PAPER_COVARIANCE)
        histories[label] = model.problem.history
        rows.append(cells + solve(decomposed.covariance(data), exact, x0=x0))
    ax = plots.residuals(histories, ax=new_axes())
    save(ax, "Covariance estimation, plain MM", folder / "covariance_residual.png")
    return tuple(rows)


def covariance_path(folder: Path) -> list[object]:
    data = workloads.covariance()
    exact = references.covariance(replace(data, strength=PATH[-1]))
    cells = []
    for keywords in (PAPER_COVARIANCE, {}):
        problem = decomposed.covariance(data).problem
        start = time.perf_counter()
        path = problem.path(PATH, **keywords)
        seconds = time.perf_counter() - start
        cells += _cells(sum(path.num_iters), seconds, np.asarray(path.solutions[-1]), exact)

    def error(solution: Any) -> float:
        return float(np.sqrt(np.mean((np.asarray(solution) - data.true_precision) ** 2)))

    # The figure is of the optimal estimates, so it shows the path at the default settings.
    ax = plots.path(path, error, ax=new_axes())
    ax.set_ylabel("Root-mean-square error")
    save(ax, "Estimated against true inverse covariances", folder / "covariance_path.png")
    return cells


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    print(machine(), flush=True)
    ours = portfolio_residuals(folder), *covariance_residuals(folder), covariance_path(folder)
    header = ["Example", "Published iterations", "Seconds"]
    header += ["Paper's settings: iterations", "Seconds", "Error", "Defaults: iterations", "Seconds", "Error"]
    rows = [
        [name, *published, *cells] for (name, published), cells in zip(PUBLISHED.items(), ours, strict=True)
    ]
    print_table("The paper's examples", header, rows)
    print(
        "Our times include compiling. Errors are relative, in the solution; the path's is at its last point."
    )


if __name__ == "__main__":
    flags = ArgumentParser(description=__doc__)
    images = Path(__file__).resolve().parents[1] / "docs" / "images"
    flags.add_argument("--output", type=Path, default=images, help="folder (default: docs/images)")
    main(flags.parse_args().output)
