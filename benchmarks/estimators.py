"""The estimators beside scikit-learn and GGLasso, and on raw data beside tidy data.

GGLasso comes with `pip install -e ".[rivals]"`.
"""

import io
import sys
import time
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import cvxpy as cp
import numpy as np
from scipy.special import softmax
from sklearn.datasets import load_digits
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import kneighbors_graph
from threadpoolctl import threadpool_limits

if not __package__:  # run as a script
    sys.path[0] = str(Path(__file__).resolve().parents[1])

import cvxlap
from benchmarks.harness.report import Report, print_table
from cvxlap.estimators import StratifiedClassifier, StratifiedCovariance, StratifiedRegressor

DIGITS_TARGET, FUSED_TARGET = 3, 2
OBJECTIVE, SOLUTION = 1e-6, 1e-3  # The accuracy that counts, as in the suite.
SPARSITY, FUSION, SAMPLES = 0.1, 0.2, 30


def chain(count: int) -> list[tuple[int, int]]:
    return [(node, node + 1) for node in range(count - 1)]


def race(repeats: int, *contenders: Callable[[], Any]) -> list[float]:
    """Median seconds. They take turns, after one run each off the clock."""
    times: list[list[float]] = [[] for _ in contenders]
    for _ in range(repeats + 1):
        for run, own in zip(contenders, times, strict=True):
            began = time.perf_counter()
            run()
            own.append(time.perf_counter() - began)
    return [median(own[1:]) for own in times]


def on_one_thread(run: Callable[[], Any]) -> Any:
    """On few cores that can be a rival's faster setting."""
    with threadpool_limits(1):
        return run()


def relative_gradient(
    model: StratifiedClassifier, node: np.ndarray, pixels: np.ndarray, y: np.ndarray
) -> float:
    """Of the documented objective on a chain, beside the size of its terms."""
    theta = np.concatenate([np.asarray(model.coef_), np.asarray(model.intercept_)[..., None]], axis=2)
    rows = np.column_stack([pixels, np.ones(len(y))])
    misfit = softmax(np.einsum("ikj,ij->ik", theta[node], rows), axis=1) - np.eye(theta.shape[1])[y]
    losses = np.stack([misfit[node == each].T @ rows[node == each] for each in range(len(theta))])
    ridge = model.alpha * np.bincount(node)[:, None, None] * theta * np.append(np.ones(pixels.shape[1]), 0)
    edges = -model.strength * np.diff(np.diff(theta, axis=0), axis=0, prepend=0, append=0)
    return float(np.linalg.norm(losses + ridge + edges) / np.linalg.norm(losses))


def digits(report: Report) -> None:
    pixels, y = load_digits(return_X_y=True)
    ink = pixels.sum(axis=1)
    node = np.searchsorted(np.quantile(ink, [0.25, 0.5, 0.75]), ink)
    model, table = StratifiedClassifier(chain(4), strata=0), np.column_stack([node, pixels])

    def separately() -> None:
        for own in (node == each for each in range(4)):
            LogisticRegression(C=1 / (model.alpha * own.sum()), solver="newton-cholesky").fit(
                pixels[own], y[own]
            )

    rivals = separately, partial(on_one_thread, separately)
    ours, *theirs = race(report.settings.repeats, partial(model.fit, table, y), *rivals)
    header = "cvxlap, s", "Iterations", "scikit-learn, s", "On one thread, s"
    print_table("Digits", header, [[f"{ours:.3g}", model.n_iter_, *(f"{each:.3g}" for each in theirs)]])
    # The targets that keep an intercept finite are off by 1e-9, and the pixels reach 16.
    report.require("the gradient vanishes", relative_gradient(model, node, pixels, y) <= 1e-3)
    times = ours / min(theirs)
    report.target(f"at most {DIGITS_TARGET} times the separate fits", f"{times:.3g}", times <= DIGITS_TARGET)


def regimes(seed: int, periods: int = 40, dim: int = 25) -> np.ndarray:
    """Samples of each period, from four sparse precisions in turn."""
    rng = np.random.default_rng(seed)
    roots = np.eye(dim) + 0.3 * np.tril(
        rng.normal(size=(4, dim, dim)) * (rng.random((4, dim, dim)) < 0.12), -1
    )
    samples = (
        rng.normal(size=(periods, SAMPLES, dim)) @ np.linalg.inv(roots)[4 * np.arange(periods) // periods]
    )
    return samples / np.sqrt(np.mean(samples**2, axis=(0, 1)))


def fused_objective(covariances: np.ndarray, precisions: np.ndarray) -> float:
    """GGLasso's, in which neither penalty touches the diagonal."""
    beside = precisions * (1 - np.eye(precisions.shape[1]))
    fit = np.vdot(covariances, precisions) - np.log(np.linalg.eigvalsh(precisions)).sum()
    return float(fit + SPARSITY * np.abs(beside).sum() + FUSION * np.abs(np.diff(beside, axis=0)).sum())


def fused_by_cvxlap(covariances: np.ndarray) -> np.ndarray:
    count, side, _ = covariances.shape
    x = cp.Variable(covariances.shape, symmetric=True)
    fit = cp.sum(cp.multiply(covariances, x)) - cp.sum([cp.log_det(x[node]) for node in range(count)])
    sparsity = 2 * SPARSITY * cp.sum(cp.abs(x[:, *np.triu_indices(side, 1)]))
    edges = [(*edge, 1 - np.eye(side)) for edge in chain(count)]
    problem = cvxlap.Problem(cvxlap.Stack(x, fit), edges, strength=FUSION, edge_cost="l1", links=[sparsity])
    problem.solve()
    return x.value


def fused_by_estimator(samples: np.ndarray) -> StratifiedCovariance:
    """With the same weights, but it fuses the diagonal too."""
    count, size, side = samples.shape
    table = np.column_stack([np.arange(count).repeat(size), samples.reshape(-1, side)])
    settings = {"edge_cost": "l1", "sparsity": SPARSITY, "assume_centered": True}
    return StratifiedCovariance(chain(count), 0, FUSION * size / 2, **settings).fit(table)


def fused_by_gglasso(covariances: np.ndarray, tolerance: float) -> dict[str, np.ndarray]:
    from gglasso.solver.admm_solver import ADMM_MGL

    start = np.broadcast_to(np.eye(covariances.shape[1]), covariances.shape).copy()
    with redirect_stdout(io.StringIO()):
        return ADMM_MGL(covariances, SPARSITY, FUSION, "FGL", start, tol=0, rtol=tolerance, max_iter=10_000)[
            0
        ]


def _fused_row(report: Report, seed: int) -> tuple[list[object], float]:
    samples = regimes(seed)
    covariances = samples.mT @ samples / SAMPLES
    theirs = partial(fused_by_gglasso, covariances)
    best = theirs(1e-11)["Theta"]

    def is_accurate(answer: np.ndarray) -> bool:
        gap = fused_objective(covariances, answer) / fused_objective(covariances, best) - 1
        return abs(gap) <= OBJECTIVE and np.linalg.norm(answer - best) <= SOLUTION * np.linalg.norm(best)

    report.require(
        f"cvxlap reaches GGLasso's optimum, seed {seed}", is_accurate(fused_by_cvxlap(covariances))
    )
    tolerance = next(each for each in 1e-2 * 0.7 ** np.arange(50) if is_accurate(theirs(each)["Theta"]))
    ours = partial(fused_by_cvxlap, covariances), partial(fused_by_estimator, samples)
    rivals = partial(theirs, tolerance), partial(on_one_thread, partial(theirs, tolerance))
    problem, estimator, *rival = race(report.settings.repeats, *ours, *rivals)
    cells = [f"{each:.3g}" for each in (problem, min(rival), problem / min(rival), estimator)]
    return [seed, *cells, f"{tolerance:.0e}"], problem / min(rival)


def fused(report: Report) -> None:
    rows, ratios = zip(*(_fused_row(report, seed) for seed in range(3)), strict=True)
    header = "Seed", "cvxlap, s", "GGLasso, s", "Ratio", "The estimator, s", "GGLasso's rtol"
    print_table("Fused graphical lasso, 40 x 25 x 25", header, rows)
    report.target(f"at most {FUSED_TARGET} times GGLasso", f"{max(ratios):.3g}", max(ratios) <= FUSED_TARGET)


def _regression(loss: str, graph: Any, nodes: int, rows: int, width: int, is_raw: bool) -> Callable[[], Any]:
    """Raw features lie far from zero, in units that span six decades."""
    rng = np.random.default_rng(0)
    node, features = (
        rng.integers(nodes, size=rows),
        rng.normal(size=(rows, width)) + rng.normal(size=(rows, 1)),
    )
    y = features @ rng.normal(size=width) / width**0.5 * (1 + node / nodes) + rng.logistic(size=rows)
    features = (
        (features + rng.uniform(0, 10, width)) * 10 ** rng.uniform(-2, 4, width) if is_raw else features
    )
    if loss == "logistic":
        return partial(StratifiedClassifier(graph, 0).fit, np.column_stack([node, features]), y > 0)
    return partial(StratifiedRegressor(graph, 0, loss=loss).fit, np.column_stack([node, features]), y)


def _neighbours(is_raw: bool) -> Callable[[], Any]:
    """Raw weights are a Gaussian kernel's, from 1e-29 to 0.2."""
    graph = kneighbors_graph(np.random.default_rng(0).normal(size=(500, 2)), 6, mode="distance")
    graph.data = 0.2 * 5e-29 ** ((graph.data / graph.data.max()) ** 0.5 * is_raw)
    return _regression("logistic", graph.maximum(graph.T), 500, 1500, 4, is_raw=False)


def _covariances(is_raw: bool) -> Callable[[], Any]:
    """Raw ones are declared PSD, and every third node has no data."""
    samples = regimes(0, periods=60, dim=15)

    def solve() -> None:
        x = [cp.Variable((15, 15), **{"PSD" if is_raw else "symmetric": True}) for _ in samples]
        fits = [
            cp.trace(own.T @ own / SAMPLES @ v) - cp.log_det(v) for v, own in zip(x, samples, strict=True)
        ]
        blocks = [cvxlap.Block(v, 0 if is_raw and k % 3 == 1 else fits[k]) for k, v in enumerate(x)]
        cvxlap.Problem(blocks, chain(len(x))).solve()

    return solve


RAW = {
    "Least squares, 219 features": partial(_regression, "squared", chain(12), 12, 6000, 219),
    "Logistic, 219 features": partial(_regression, "logistic", chain(12), 12, 6000, 219),
    "Quantile, 12 features": partial(_regression, "quantile", chain(36), 36, 2000, 12),
    "Logistic on nearest neighbours": _neighbours,
    "Covariances, 15 x 15": _covariances,
}


def raw(report: Report) -> None:
    times = {name: race(report.settings.repeats, make(False), make(True)) for name, make in RAW.items()}
    rows = [[name, *(f"{each:.3g}" for each in pair)] for name, pair in times.items()]
    print_table("Raw data", ("Model", "Tidy, s", "Raw, s"), rows)


PARTS = {"digits": digits, "fused": fused, "raw": raw}


def run(settings: Namespace) -> int:
    report = Report(settings)
    with warnings.catch_warnings():  # A fit that stops short would look fast.
        warnings.simplefilter("error", ConvergenceWarning)
        warnings.filterwarnings("error", "Stopped at|The solution may be inaccurate")
        for name in settings.parts:
            PARTS[name](report)
    return report.exit_code


if __name__ == "__main__":
    flags = ArgumentParser(description=__doc__)
    flags.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    flags.add_argument("--repeats", type=int, default=5, help="the median of so many runs (default: 5)")
    flags.set_defaults(quick=False)
    sys.exit(run(flags.parse_args()))
