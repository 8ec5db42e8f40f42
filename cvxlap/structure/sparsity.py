"""Finds blocks in the pattern alone, as what is left without the rows and columns that tie everything."""

import numpy as np

from cvxlap.arrays import Array, components, entry_rows
from cvxlap.structure.pattern import FREE, Pattern


def sparse_blocks(pattern: Pattern) -> Array | None:
    """For each column its block, or -1. As little is set aside as leaves no block with half the columns."""
    incidence = pattern.incidence(np.arange(pattern.width), pattern.width)
    incidence = incidence[np.flatnonzero(~pattern.is_difference & (np.diff(incidence.indptr) > 1))]
    lengths, degrees = np.diff(incidence.indptr), np.bincount(incidence.indices, minlength=pattern.width)
    bundle = entry_rows(incidence)
    cuts = {(longest, busiest) for longest in _cuts(lengths) for busiest in _cuts(degrees)}
    for longest, busiest in sorted(cuts, key=lambda cut: np.sum(lengths > cut[0]) + np.sum(degrees > cut[1])):
        is_kept = degrees <= busiest
        kept = (lengths <= longest)[bundle] & is_kept[incidence.indices]
        column, is_joined = incidence.indices[kept], np.diff(bundle[kept]) == 0
        label = components(column[:-1][is_joined], column[1:][is_joined], pattern.width)
        if 2 * np.bincount(label[is_kept]).max() <= np.count_nonzero(is_kept):
            return np.where(is_kept, label, FREE)
    return None


def _cuts(counts: Array) -> list[int]:
    """The largest count, and each one that is at most half of the next, down to the median."""
    tally = np.bincount(counts if len(counts) else [0])
    levels = np.flatnonzero(tally * (2 * tally.cumsum() > tally.sum()))
    return levels[np.append(2 * levels[:-1] <= levels[1:], True)].tolist()
