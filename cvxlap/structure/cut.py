"""Cuts a model that does not separate into its nodes and one more owner, the links."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, entry_rows
from cvxlap.errors import LINKS
from cvxlap.functions.base import trait
from cvxlap.functions.piecewise import is_constraint, is_square
from cvxlap.model.composite import Composite
from cvxlap.structure.pattern import FREE, Pattern


class Twins(NamedTuple):
    """Columns that stand for one number: `z[in_block] == sign * z[in_links]`."""

    in_block: Array
    in_links: Array
    sign: Array

    def moved(self, position: Array) -> "Twins":
        return Twins(position[self.in_block], position[self.in_links], self.sign)


def cut(model: Composite, may_lighten: bool) -> tuple[Composite, Twins]:
    """New columns follow the model's own, and have no linear cost. The rows keep their order."""
    pattern, count, width = Pattern(model), len(model.nodes), len(model.linear)
    seeds, used = np.full(width, FREE), model.entry_sign != 0
    seeds[model.entry_column[used]] = model.entry_owner[used]
    home, of_bundle = (np.where(each == LINKS, count, each) for each in pattern.spread(seeds))
    if may_lighten:
        of_bundle[_limits_on_entries(model, pattern, of_bundle == count)] = count

    # A column that another owner needs gets a twin there. So does an entry whose column is another node's.
    strays = np.flatnonzero(used & (home[model.entry_column] != model.entry_owner))
    columns = np.concatenate([pattern.columns, model.entry_column[strays], model.entry_column[strays]])
    users = np.concatenate([of_bundle.repeat(pattern.lengths), model.entry_owner[strays], 0 * strays + count])
    is_away = home[columns] != users
    to_links, to_blocks = is_away & (users == count), np.flatnonzero(is_away & (users < count))
    linked = np.flatnonzero(np.bincount(columns[to_links], minlength=width))
    in_links = np.arange(width)
    in_links[linked] = width + np.arange(len(linked))
    keys, which = np.unique(
        users[to_blocks].astype(np.int64) * width + columns[to_blocks], return_inverse=True
    )
    copy_owner, copied = np.divmod(keys, width)
    first_copy, total = width + len(linked), width + len(linked) + len(keys)
    columns[to_links] = in_links[columns[to_links]]
    columns[to_blocks] = first_copy + which

    matrix, quadratic, placed = model.matrix, model.quadratic, len(pattern.columns)
    in_hessian, entry_column = np.arange(width), model.entry_column.copy()
    in_hessian[pattern.crossed] = columns[matrix.nnz : placed]
    entry_column[strays] = columns[placed : placed + len(strays)]
    places = in_hessian[entry_rows(quadratic)], in_hessian[quadratic.indices]
    indices = columns[: matrix.nnz].astype(matrix.indices.dtype)
    whole = replace(
        model,
        nodes=np.append(model.nodes, LINKS),
        constant=np.append(model.constant, 0),
        linear=np.pad(model.linear, (0, total - width)),
        quadratic=sp.csr_array((quadratic.data, places), (total, total)),
        integrality=np.pad(model.integrality, (0, total - width)),
        column_owner=np.concatenate([home, np.full(len(linked), count), copy_owner]),
        matrix=sp.csr_array((matrix.data.copy(), indices, matrix.indptr), (matrix.shape[0], total)),
        row_owner=np.append(of_bundle, count)[pattern.of_row],
        entry_column=entry_column,
    )
    in_block = np.concatenate([linked, np.arange(first_copy, total)])
    return whole, Twins(in_block, in_links[np.concatenate([linked, copied])], np.ones(len(in_block)))


def _limits_on_entries(model: Composite, pattern: Pattern, is_link: Array) -> Array:
    """The bundles of blocks' limits such as a leverage, with the other costs of their entries but squares.

    Beside the links' own limits they cost little. A block that is left a quadratic needs no splitting.
    """
    rows, matrix, bundle = model.rows, model.matrix, pattern.of_row
    is_term, lengths = rows["limited"] & (bundle >= 0), np.diff(matrix.indptr)
    if not is_link[bundle[is_term]].any():
        return np.zeros(0, int)
    column, is_own_square = matrix.indices.take(matrix.indptr[:-1], mode="clip"), is_square(rows) & ~is_term
    is_curved, is_moved = model.quadratic.diagonal() > 0, np.zeros(len(model.linear), bool)
    is_curved[column[is_own_square & (lengths == 1)]] = True
    is_light = trait(rows, "scalar") & trait(rows, "is_finite") & ~is_constraint(rows) & ~is_own_square
    is_light &= (lengths == 1) & (model.coupled & is_curved)[column]
    is_heavy = np.bincount(bundle + 1, ~is_light & (lengths > 0))[bundle + 1] > 0
    is_moved[column[is_term & ~is_heavy & ~is_link[bundle]]] = True
    return bundle[is_light & ~is_heavy & is_moved[column]]
