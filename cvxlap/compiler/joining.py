"""Makes an entry of every column that the links need, so that blocks and links meet in `x` alone."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array
from cvxlap.compiler.partitioned import Partitioned
from cvxlap.errors import LINKS
from cvxlap.model.composite import Composite, links_alone, widened
from cvxlap.structure.cut import Twins


class Joined(NamedTuple):
    whole: Composite
    """With the added entries."""
    places: Array
    """Of its entries in `x`, where the added ones come last."""
    links: Composite
    """Its entries are all of `x`. Its own columns come first."""


def find_twins(models: Sequence[Partitioned], first_columns: Array) -> Twins:
    """On the columns of all the models together."""
    links, shift = models[-1], first_columns[len(models) - 1]
    if links.twins is not None:
        return links.twins
    found = [Twins(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
    wanted = set(map(id, links.source.leaves.variables)) if links.source.is_links else set()
    for block, first in zip(models[:-1], first_columns, strict=False):
        for variable in block.source.leaves.variables:
            if id(variable) in wanted:
                (own, own_sign), (other, other_sign) = block.columns_of(variable), links.columns_of(variable)
                sign = own_sign * other_sign
                found.append(Twins(first + own[sign != 0], shift + other[sign != 0], sign[sign != 0]))
    return Twins(*map(np.concatenate, zip(*found, strict=True)))


def join(whole: Composite, places: Array, size: int, twins: Twins) -> Joined:
    """`places` are those of the entries so far, in an `x` of this size. The links are the last owner."""
    has_links = len(whole.nodes) and whole.nodes[-1] == LINKS
    links = whole.take(np.array([len(whole.nodes) - 1])) if has_links else links_alone(0)
    own, width = len(links.linear), len(whole.linear)
    twin, sign = np.full(width, -1), np.ones(width)
    twin[twins.in_block], sign[twins.in_block] = twins.in_links - (width - own), twins.sign

    # A twin that no row holds needs no entry, unless it joins blocks.
    is_used = (links.linear != 0) | (np.bincount(twin[twin >= 0], minlength=own) > 1)
    is_used[links.matrix.indices] = is_used[links.quadratic.indices] = True
    added = np.flatnonzero(np.append(is_used, False)[twin] & ~whole.coupled)
    order = np.argsort(np.concatenate([whole.entry_owner, whole.column_owner[added]]), kind="stable")
    whole = replace(
        whole,
        entry_column=np.concatenate([whole.entry_column, added])[order],
        entry_sign=np.concatenate([whole.entry_sign, np.ones(len(added))])[order],
        entry_owner=np.concatenate([whole.entry_owner, whole.column_owner[added]])[order],
    )
    places, size = np.concatenate([places, size + np.arange(len(added))])[order], size + len(added)

    alone = np.flatnonzero(whole.coupled & (twin < 0))
    twin[alone] = own + np.arange(len(alone))
    column, gain = np.full(size, -1), np.ones(size)
    column[places] = np.where(whole.entry_sign != 0, twin[whole.entry_column], -1)
    gain[places] = np.where(whole.entry_sign != 0, whole.entry_sign * sign[whole.entry_column], 1)
    rest = np.flatnonzero(column < 0)  # Of opaque nodes, and entries that are always zero.
    column[rest] = own + len(alone) + np.arange(len(rest))
    links = widened(links, own + len(alone) + len(rest))
    return Joined(
        whole, places, replace(links, entry_column=column, entry_sign=gain, entry_owner=np.zeros(size, int))
    )
