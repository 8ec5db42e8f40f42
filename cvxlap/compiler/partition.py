"""Gives each column and row of a vectorized model to the one node that it touches."""

from dataclasses import replace

import numpy as np

from cvxlap.arrays import Array, components, entry_rows, index_type, where
from cvxlap.functions.rows import are_apart, ties
from cvxlap.model.composite import Composite


class TiedNodesError(Exception):
    """The model does not separate. The arguments are two owners that it ties."""


def assign_owners(model: Composite) -> Composite:
    used = where(model.entry_sign != 0)
    columns, owners = model.entry_column[used], model.entry_owner[used]
    if (plain := _without_private_columns(model, columns, owners)) is not None:
        return plain
    cone = ties(model.rows)
    column_group, cone_group = _groups(model, cone, columns, owners)
    groups = max(column_group.max(), cone_group.max(initial=0)) + 1
    # What touches no node can go anywhere, so it is dealt out evenly.
    group_owner = np.arange(groups) % len(model.nodes)
    group_owner[column_group[columns[::-1]]] = owners[::-1]
    column_owner = group_owner[column_group]
    tied = np.flatnonzero(column_owner[columns] != owners)
    if len(tied):
        raise TiedNodesError(int(column_owner[columns[tied[0]]]), int(owners[tied[0]]))
    return replace(model, column_owner=column_owner, row_owner=group_owner[cone_group[cone]])


def _without_private_columns(model: Composite, columns: Array, owners: Array) -> Composite | None:
    """There one pass shows that each row keeps to a node."""
    matrix, quadratic = model.matrix, model.quadratic
    if not (model.coupled.all() and are_apart(model.rows) and matrix.nnz):
        return None
    owner = np.zeros(len(model.linear), np.int32)
    owner[columns] = owners
    starts, empty = matrix.indptr[:-1], np.flatnonzero(matrix.indptr[:-1] == matrix.indptr[1:])
    row_owner = owner[matrix.indices.take(starts, mode="clip")]
    if _is_sorted(owner) and matrix.has_sorted_indices:  # A row's ends speak for it.
        agrees = row_owner == owner[matrix.indices[matrix.indptr[1:] - 1]]
        agrees[empty] = True
    else:
        agrees = row_owner.repeat(np.diff(matrix.indptr)) == owner[matrix.indices]
    row_owner[empty] = empty % len(model.nodes)
    is_apart = agrees.all() and np.array_equal(owner[columns], owners)
    if is_apart and (
        not quadratic.nnz or np.array_equal(owner[entry_rows(quadratic)], owner[quadratic.indices])
    ):
        return replace(model, column_owner=owner, row_owner=row_owner)
    return None


def _is_sorted(values: Array) -> bool:
    return bool(np.all(values[1:] >= values[:-1]))


def _groups(model: Composite, cone: Array, columns: Array, owners: Array) -> tuple[Array, Array]:
    """Labels for columns and for cones (a plain row is its own), equal wherever the two are linked."""
    matrix, quadratic, width = model.matrix, model.quadratic, len(model.linear)
    # A node's entries count as one vertex, which leaves a dense row only a few links.
    vertex, first = np.arange(width, dtype=np.int32), np.zeros(len(model.nodes), np.int32)
    first[owners] = columns
    vertex[columns] = first[owners]
    ends = vertex[matrix.indices]
    is_new = np.append(ends[1:] != ends[:-1], True)[: len(ends)]
    is_new[matrix.indptr[1:][np.diff(matrix.indptr) > 0] - 1] = True
    kept = np.flatnonzero(is_new)
    row = np.searchsorted(matrix.indptr, kept, side="right") - 1
    heads = np.concatenate([ends[kept], vertex[quadratic.indices]])
    tails = np.concatenate([width + cone[row], vertex[entry_rows(quadratic)]])
    size = width + int(cone.max(initial=-1)) + 1
    labels = components(tails, heads, size)
    return labels[vertex], labels[width:]


def sort_by_owner(model: Composite) -> tuple[Composite, Array | None, Array | None]:
    """The sorted model, and the old position of each of its columns and rows, if any has moved."""
    columns, rows = (
        None if _is_sorted(owner) else np.argsort(owner, kind="stable").astype(index_type(len(owner)))
        for owner in (model.column_owner, model.row_owner)
    )
    return model.reordered(columns, rows), columns, rows
