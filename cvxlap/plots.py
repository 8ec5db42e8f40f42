"""Pictures of a solve, a path and a solution. Each function draws on `ax`, or a new one, and returns it."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from datetime import date
from numbers import Real
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from cvxlap.arrays import Array
from cvxlap.errors import import_extra
from cvxlap.path import Path
from cvxlap.results import BY_NODE, HISTORY, History

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["coefficient", "path", "residuals"]

_MOST_TICKS = 12


def residuals(histories: Any, ax: "Axes | None" = None) -> "Axes":
    """The optimality residual by iteration, on a log axis.

    `histories` is a solved `Problem` or its `history`, a CVXPY problem solved with `method="cvxlap"`, or a
    mapping from a label to any of those.
    """
    labelled = histories if isinstance(histories, Mapping) else {"": histories}
    curves = [_history(run).residual for run in labelled.values()]
    ax = _axes(ax)
    lines = [
        ax.plot(np.arange(1, len(curve) + 1), curve, marker="." if len(curve) < 30 else "")[0]
        for curve in curves
    ]
    if any((curve > 0).any() for curve in curves):
        ax.set_yscale("log", nonpositive="mask")
    ax.set(xlabel="iteration", ylabel="residual")
    ax.locator_params(axis="x", integer=True)
    if isinstance(histories, Mapping) and lines:
        # Matplotlib hides labels that start with an underscore, so they are set afterwards.
        legend = ax.legend(lines, ["label"] * len(lines))
        for line, text, label in zip(lines, legend.get_texts(), labelled, strict=True):
            line.set_label(_literal(label))
            text.set(text=str(label), parse_math=False)
    return ax


def path(path: Path, score: Callable[[Any], float] | Iterable[float], ax: "Axes | None" = None) -> "Axes":
    """A score by strength, on a log axis that has a place for zero.

    `score` is a function of `path.solutions[k]`, or one number for each strength. A strength with no
    solution leaves a gap.
    """
    if callable(score):
        score = [np.nan if solution is None else score(solution) for solution in path.solutions]
    scores, strengths = np.array(list(score), float), path.strengths
    if scores.shape != strengths.shape:
        raise ValueError(
            f"score must give one number a strength: expected shape {strengths.shape}, got {scores.shape}."
        )
    ax, order = _axes(ax), np.argsort(strengths)
    positive = strengths[strengths > 0]
    if 0 < len(positive) < len(strengths):
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(positive.min())))
    elif len(positive):
        ax.set_xscale("log")
    ax.plot(strengths[order], scores[order], marker=".")
    ax.set(xlabel="strength", ylabel="score")
    return ax


def coefficient(
    solution: Any, index: int | tuple[int, ...] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Entry `index` of each node's array: a line over the nodes, or a heat map if they are pairs.

    `solution` maps nodes to arrays, as `problem.solution` and an estimator's `coef_` do, or is a solved
    problem of either kind. Arrays of one entry need no `index`. A pair's first label runs across the heat
    map, and its second runs up.
    """
    solution = _left_by_drop_in(solution, BY_NODE) or getattr(solution, "solution", solution)
    if not isinstance(solution, Mapping) or not solution:
        raise ValueError("Expected a mapping from node to array, such as a solved problem's .solution.")
    nodes = list(solution)
    values = np.array([_entry(solution[node], index) for node in nodes])
    lengths = {len(node) if isinstance(node, tuple) else 1 for node in nodes}
    if lengths not in ({1}, {2}):
        raise ValueError(
            "Only a path, or a grid whose nodes are pairs, can be drawn. Pass one slice of the graph, as in "
            "{node[:2]: value for node, value in solution.items() if node[2] == 0}."
        )
    ax = _axes(ax)
    if lengths == {2}:
        _heat_map(ax, nodes, values)
    elif _are_ordered(nodes):
        order = sorted(range(len(nodes)), key=nodes.__getitem__)
        ax.plot([nodes[k] for k in order], values[order], marker="." if len(nodes) < 60 else "")
        if not isinstance(nodes[0], Real):
            dates = import_extra("matplotlib.dates", "matplotlib")
            ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    else:
        ax.plot(values, marker=".")
        _name_ticks(ax.xaxis, nodes)
    return ax


def _axes(ax: "Axes | None") -> "Axes":
    if ax is not None:
        return ax
    return import_extra("matplotlib.pyplot", "matplotlib").subplots(layout="constrained")[1]


def _left_by_drop_in(given: Any, key: str) -> Any:
    """None unless it is a CVXPY problem, or the solution of one."""
    attributes = getattr(given.solution if isinstance(given, cp.Problem) else given, "attr", None)
    if isinstance(attributes, Mapping) and key in attributes:
        return attributes[key]
    if isinstance(given, cp.Problem):
        raise ValueError('cvxlap did not solve this problem last. Call solve(method="cvxlap") first.')
    return None


def _history(run: Any) -> History:
    history = _left_by_drop_in(run, HISTORY) or getattr(run, "history", run)
    if history is None:
        raise ValueError("The problem has no history yet. Call solve() first.")
    if not isinstance(history, History):
        raise TypeError(f"Expected a solved Problem, its history or a mapping to those, not {type(run)}.")
    return history


def _entry(value: Any, index: int | tuple[int, ...] | None) -> float:
    entry = np.asarray(value) if index is None else np.asarray(value)[index]
    if entry.size != 1:
        raise ValueError(f"A node's array has shape {np.shape(value)}. Pick one entry of it with index=.")
    return float(entry.item())


def _are_ordered(labels: Sequence[Hashable]) -> bool:
    """Numbers and dates have an order of their own. Other labels keep the graph's."""
    return any(all(isinstance(label, kind) for label in labels) for kind in (Real, date, np.datetime64))


def _heat_map(ax: "Axes", nodes: Sequence[Any], values: Array) -> None:
    (columns, across), (rows, up) = (_levels(labels) for labels in zip(*nodes, strict=True))
    grid = np.full((len(up), len(across)), np.nan)
    grid[rows, columns] = values
    image = ax.imshow(grid, origin="lower", aspect="auto", interpolation="nearest")
    ax.figure.colorbar(image, ax=ax)
    _name_ticks(ax.xaxis, across)
    _name_ticks(ax.yaxis, up)


def _levels(labels: Sequence[Any]) -> tuple[list[int], list[Any]]:
    """The place of each label along one side of a grid, and the labels along that side."""
    levels = list(dict.fromkeys(labels))
    if _are_ordered(levels):
        levels.sort()
    place = {label: k for k, label in enumerate(levels)}
    return [place[label] for label in labels], levels


def _name_ticks(axis: Any, labels: Sequence[Hashable]) -> None:
    places = range(0, len(labels), -(-len(labels) // _MOST_TICKS))
    names = [_literal(labels[place]).removesuffix(" 00:00:00") for place in places]
    crowded = axis.axis_name == "x" and len(names) * max(map(len, names)) > 60
    axis.set_ticks(places, names, **({"rotation": 45, "ha": "right"} if crowded else {}))


def _literal(label: object) -> str:
    return str(label).replace("$", r"\$")
