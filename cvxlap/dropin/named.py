"""Splits a model into the nodes that its penalties name."""

from collections.abc import Hashable
from typing import Any

import cvxpy as cp
import numpy as np

from cvxlap.arrays import Array
from cvxlap.compiler.affine import UnreadableError
from cvxlap.compiler.columns import Columns
from cvxlap.compiler.readings import Readings
from cvxlap.compiler.source import Source
from cvxlap.compiler.sources import Sources
from cvxlap.compiler.trees import add_up, find_leaves
from cvxlap.dropin.decomposition import Decomposition, Terms
from cvxlap.dropin.penalties import TAG, Penalty
from cvxlap.solving.engine import Engine
from cvxlap.solving.layout import Layout
from cvxlap.solving.nodes import check_sources


def by_penalties(terms: Terms, constraints: list[cp.Constraint]) -> Decomposition | None:
    """None if no term is a penalty, or if one is on more than variables, their slices and known nodes."""
    factors, penalties, rest = _sorted_terms(terms)
    coupled = find_leaves(piece for each in penalties for piece in each.pieces).variables
    if not coupled:
        return None
    numbering = Columns(coupled)
    try:
        columns = [each.columns(numbering) for each in penalties]
    except UnreadableError:
        return None
    order, owner, labels = _merge_nodes(penalties, columns, numbering.width)
    alike = len(order) == len(columns[0]) and np.array_equal(order, columns[0])
    shapes = penalties[0].shapes if alike else [(int(size),) for size in np.bincount(owner)]
    layout = Layout(labels, shapes, any(variable.is_complex() for variable in coupled))
    source = Source(add_up(rest), constraints, coupled, np.arange(len(labels)), order, owner, may_link=True)
    check_sources([source], layout)
    place = np.empty(numbering.width, int)
    place[order] = np.arange(len(order))
    squares = [
        (factor, each.coupling.embedded(place[own], len(order)))
        for factor, each, own in zip(factors, penalties, columns, strict=True)
        if each.edge_cost == "squared"
    ]
    readings = Readings(Sources([source], layout.offsets, layout.is_complex))
    return Decomposition(Engine(layout, readings, {}, convex=True), squares, "the nodes of the penalty")


def _sorted_terms(terms: Terms) -> tuple[list[Any], list[Penalty], Terms]:
    """The penalties' factors, the penalties, and the terms that are read as they are written."""
    factors, penalties, rest = [], [], []
    for factor, term in terms:
        written: cp.Expression | None = term
        if hasattr(term, TAG):
            each, to_known = getattr(term, TAG).without_known_nodes()
            factors.append(factor)
            penalties.append(each)
            written = to_known if each.edge_cost == "squared" else term  # Any other cost becomes a link.
        if written is not None:
            rest.append((factor, written))
    return factors, penalties, rest


def _merge_nodes(
    penalties: list[Penalty], columns: list[Array], width: int
) -> tuple[Array, Array, list[Hashable]]:
    """The penalized columns node by node, each one's node, and the nodes' labels.

    Nodes of different penalties are one if they share an entry, or else if they share a label.
    """
    owner, order = np.full(width, -1), []
    labels: list[Hashable] = []
    for each, own in zip(penalties, columns, strict=True):
        local = np.repeat(
            np.arange(len(each.shapes)), np.diff(Layout(each.labels, each.shapes, False).offsets)
        )
        nodes = np.full(len(each.shapes), -1)
        np.maximum.at(nodes, local, owner[own])
        if labels and nodes.max() < 0:
            positions = {label: position for position, label in enumerate(labels)}
            nodes = np.array([positions.get(label, -1) for label in each.labels])
        new = np.sort(np.unique(own, return_index=True)[1])
        new = new[owner[own[new]] < 0]
        fresh = np.flatnonzero((nodes < 0) & (np.bincount(local[new], minlength=len(nodes)) > 0))
        nodes[fresh] = len(labels) + np.arange(len(fresh))
        labels += [each.labels[at] for at in fresh.tolist()]
        owner[own[new]] = nodes[local[new]]
        order.append(own[new])
    whole = np.concatenate(order)
    whole = whole[np.argsort(owner[whole], kind="stable")]
    return whole, owner[whole], labels
