"""Stratified regression and classification: ordinary, in mixed units, and underdetermined."""

from dataclasses import dataclass, replace

import cvxpy as cp
import numpy as np
from numpy.random import Generator

from benchmarks.accuracy.chance import log_uniform, pick
from benchmarks.accuracy.families.family import Datum, Family, Terms

CLASSIFIERS = ("logistic", "hinge", "sqhinge")
UNITLESS = (*CLASSIFIERS, "poisson")
LOSSES = ("ls", "ls", "ls", "huber", "l1", "quantile", "norm2", "logistic", *UNITLESS)
CONSTRAINTS = ("none", "none", "none", "nonneg", "box", "ball", "monotone", "sum", "l1ball")


@dataclass(frozen=True)
class Recipe:
    name: str
    loss: str
    style: str
    """How the features are scaled, shifted and correlated."""
    regularizer: str
    constraint: str
    empty: float
    """The chance that a node has no data."""
    sample_counts: tuple[int, ...]


def regression(rng: Generator, nodes: int, entries: int) -> Family:
    return _family(rng, nodes, entries, _ordinary_recipe(rng, entries))


def mixed_units(rng: Generator, nodes: int, entries: int) -> Family:
    """Features from 1e-6 to 1e4, with coefficients, regularizers and constraints to match."""
    recipe = replace(_ordinary_recipe(rng, entries), name="mixed_units", style="mixed")
    if rng.random() < 0.4:
        plain = {"loss": "ls", "regularizer": "none", "constraint": "none"}
        recipe = replace(recipe, **plain, sample_counts=(entries + 5, entries + 50))
    return _family(rng, nodes, entries, recipe)


def underdetermined(rng: Generator, nodes: int, entries: int) -> Family:
    """Unstandardized features, fewer samples than coefficients, and nodes with none."""
    entries = min(max(entries, 4), 20)
    recipe = Recipe(
        name="underdetermined",
        loss=pick(rng, "ls", "ls", "ls", "huber"),
        style=pick(rng, "raw", "raw", "raw", "offset"),
        regularizer=pick(rng, "none", "none", "none", "ridge"),
        constraint=pick(rng, "none", "none", "sum"),
        empty=pick(rng, 0.3, 0.5),
        sample_counts=(2, entries // 2, entries - 1),
    )
    return _family(rng, max(nodes, 3), entries, recipe)


def _ordinary_recipe(rng: Generator, entries: int) -> Recipe:
    return Recipe(
        name="regression",
        loss=pick(rng, *LOSSES),
        style=pick(rng, "standard", "standard", "raw", "raw", "offset", "correlated"),
        regularizer=pick(rng, "none", "ridge", "ridge", "lasso", "elastic", "group"),
        constraint=pick(rng, *CONSTRAINTS),
        empty=pick(rng, 0, 0, 0.3, 0.7),
        sample_counts=(2, entries // 2 + 1, entries + 5, min(3 * entries + 10, 120)),
    )


def _feature_scales(rng: Generator, style: str, entries: int) -> np.ndarray:
    """The first feature is the intercept, unless the units are mixed."""
    if style == "mixed":
        ends = [log_uniform(rng, 1e-6, 1e-4), log_uniform(rng, 1e2, 1e4)]
        return rng.permutation([*ends, *log_uniform(rng, 1e-6, 1e4, entries - 2)])
    return np.r_[1, log_uniform(rng, 1e-2, 1e4, entries - 1)] if style == "raw" else np.ones(entries)


def _samples(
    rng: Generator, nodes: int, recipe: Recipe, scales: np.ndarray, unit: float
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Each node's features and responses."""
    entries = len(scales)
    offsets = {"raw": 3, "offset": pick(rng, 5, 50), "mixed": pick(rng, 0, 3)}
    mean = rng.uniform(0, 1, entries) * offsets.get(recipe.style, 0)
    truth = rng.normal(size=entries)
    features, responses = [], []
    for node in range(nodes):
        count = 0 if node and rng.random() < recipe.empty else pick(rng, *recipe.sample_counts)
        standard = rng.normal(size=(count, entries))
        if recipe.style == "correlated":
            standard = 0.1 * standard + rng.normal(size=(count, 1))
        features.append((standard + mean) * scales)
        if recipe.style != "mixed":
            features[-1][:, 0] = 1
        signal = standard @ (truth + 0.3 * rng.normal(size=entries)) / entries**0.5
        if recipe.loss in CLASSIFIERS:
            responses.append(np.where(signal + rng.logistic(size=count) > 0, 1.0, -1.0))
        elif recipe.loss == "poisson":
            responses.append(rng.poisson(np.exp(1 + signal.clip(-3, 3))).astype(float))
        else:
            responses.append(unit * (2 + signal + 0.3 * rng.normal(size=count)))
    return features, responses


def _losses(loss: str, fit: cp.Expression, response: cp.Expression, unit: float) -> cp.Expression:
    residual = fit - response
    return {
        "ls": lambda: cp.square(residual),
        "huber": lambda: cp.huber(residual, 0.5 * unit),
        "l1": lambda: cp.abs(residual),
        "quantile": lambda: cp.maximum(0.9 * residual, -0.1 * residual),
        "logistic": lambda: cp.logistic(-cp.multiply(response, fit)),
        "poisson": lambda: cp.exp(fit) - cp.multiply(response, fit),
        "hinge": lambda: cp.pos(1 - cp.multiply(response, fit)),
        "sqhinge": lambda: cp.square(cp.pos(1 - cp.multiply(response, fit))),
    }[loss]()


def _regularizer(kind: str, x: cp.Expression, unit: float, axis: int | None) -> cp.Expression | float:
    return {
        "none": lambda: 0.0,
        "ridge": lambda: cp.sum_squares(x) / unit**2,
        "lasso": lambda: cp.sum(cp.abs(x)) / unit,
        "elastic": lambda: cp.sum_squares(x) / unit**2 + cp.sum(cp.abs(x)) / unit,
        "group": lambda: cp.sum(cp.norm(x, 2, axis=axis)) / unit,
    }[kind]()


def _constraints(kind: str, x: cp.Expression, unit: float, axis: int | None) -> list[cp.Constraint]:
    return {
        "none": lambda: [],
        "nonneg": lambda: [x >= 0],
        "box": lambda: [cp.abs(x) <= 0.5 * unit],
        "ball": lambda: [cp.norm(x, 2, axis=axis) <= unit],
        "monotone": lambda: [cp.diff(x, axis=axis or 0) >= 0],
        "sum": lambda: [cp.sum(x, axis=axis) == unit],
        "l1ball": lambda: [cp.norm1(x, axis=axis) <= 1.5 * unit],
    }[kind]()


def _family(rng: Generator, nodes: int, entries: int, recipe: Recipe) -> Family:
    loss, regularizer, constraint = recipe.loss, recipe.regularizer, recipe.constraint
    if loss in UNITLESS and regularizer == "none":
        regularizer = "ridge"  # Separable data has no minimizer.
    unit = 1 if loss in UNITLESS else pick(rng, 1, 1, 1e-4, 1e2, 1e5)
    cost_unit = unit if loss in ("l1", "quantile", "norm2") else unit**2
    scales = _feature_scales(rng, recipe.style, entries)
    features, responses = _samples(rng, nodes, recipe, scales, unit)
    shrinkage, averaged = log_uniform(rng, 1e-3, 3) * cost_unit, rng.random() < 0.3

    def prior(x: cp.Expression, axis: int | None) -> Terms:
        if recipe.style == "mixed":
            x = cp.multiply(np.broadcast_to(scales, x.shape), x)
        return shrinkage * _regularizer(regularizer, x, unit, axis), _constraints(constraint, x, unit, axis)

    def node(index: int, x: cp.Expression, response: Datum) -> Terms:
        cost, constraints = prior(x, None)
        if response is None:
            return cost, constraints
        fit = features[index] @ x
        if loss in ("ls", "norm2"):
            total = (cp.sum_squares if loss == "ls" else cp.norm)(fit - response)
        else:
            total = cp.sum(_losses(loss, fit, response, unit))
        return cost + total / (response.size if averaged else 1), constraints

    def vectorized(x: cp.Variable, data: list[Datum]) -> Terms:
        counts = np.array([len(rows) for rows in features])
        owner = np.repeat(np.arange(nodes), counts)
        fit = cp.sum(cp.multiply(np.vstack(features), x[owner]), axis=1)
        response = cp.hstack([datum for datum in data if datum is not None])
        weights = 1 / counts[owner] if averaged else np.ones(len(owner))
        cost, constraints = prior(x, 1)
        return weights @ _losses(loss, fit, response, unit) + cost, constraints

    def change(response: np.ndarray, amount: float) -> np.ndarray:
        if loss in CLASSIFIERS:
            return response * np.where(rng.random(len(response)) < min(amount, 0.5), -1, 1)
        jump = 1 if loss == "poisson" or amount < 1 else 30
        return response * np.exp(amount * rng.normal(size=len(response)) / 3) * jump

    # A prior on the raw coefficients keeps those of small features from growing to match.
    held_back = recipe.style != "mixed" and (regularizer, constraint) != ("none", "none")
    ranks = [np.linalg.matrix_rank(rows / scales) if len(rows) else 0 for rows in features]
    pooled_rank = np.linalg.matrix_rank(np.vstack(features) / scales)
    strictly_convex = loss in ("ls", "logistic", "poisson")
    return Family(
        name=f"{recipe.name}({loss},{recipe.style},y~{unit:g},{regularizer},{constraint},empty={recipe.empty})",
        nodes=nodes,
        shape=(entries,),
        data=responses,
        change=change,
        node=node,
        vectorized=None if loss == "norm2" else vectorized,
        cost_unit=cost_unit,
        entry_unit=unit / (np.maximum(scales, 1) if held_back else scales),
        inner_unit=unit,
        unique=regularizer in ("ridge", "elastic") or (strictly_convex and min(ranks) == entries),
        unique_if_connected=strictly_convex and pooled_rank == entries,
    )
