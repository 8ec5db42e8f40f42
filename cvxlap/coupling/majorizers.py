"""Diagonal matrices diag(alpha) that lie above strength * L."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, is_expression
from cvxlap.coupling.operator import Coupling
from cvxlap.coupling.spectrum import SEMIDEFINITE_TOLERANCE, is_semidefinite
from cvxlap.errors import BlockError, ModelError, suggestion

KINDS = ("diagonal", "block", "spectral")

# The row sums themselves give only a semidefinite difference, and the method needs a definite one.
MARGIN = 1.01
_LOOSE = 1e-6  # An entry on no edge needs a proximal weight only to keep its subproblem bounded.


def majorize(
    coupling: Coupling,
    kind: Any,
    offsets: Array,
    strength: float,
    shapes: Sequence[tuple[int, ...]] | None = None,
) -> Array:
    """One alpha an entry. `offsets` holds where each block starts in x, and then the length of x.

    "diagonal" is zero on each entry that L does not touch. "block" and "spectral" are constant on a block,
    and zero on a block that L does not touch. The user's own array is checked, and returned unscaled.
    """
    if not isinstance(kind, str):
        alpha = _by_entry(kind, offsets, shapes)
        _require_majorizer(coupling, alpha, offsets, strength)
        return alpha
    if kind not in KINDS:
        raise ModelError(f"Unknown majorizer {kind!r}. {suggestion(kind, KINDS)}")
    alpha = MARGIN * strength * coupling.absolute_row_sums()
    if kind == "diagonal":
        return alpha
    by_block = np.maximum.reduceat(alpha, offsets[:-1])
    if kind == "spectral":
        by_block = np.where(by_block > 0, 2 * strength * coupling.largest_eigenvalue(), 0.0)
    return np.repeat(by_block, np.diff(offsets))


def _by_entry(given: Any, offsets: Array, shapes: Sequence[tuple[int, ...]] | None) -> Array:
    try:
        values = np.asarray(None if is_expression(given) else given)
    except (TypeError, ValueError):
        values = np.asarray(None)
    if values.dtype.kind not in "iuf":
        raise ModelError(
            f"majorizer must be an array of real numbers, or one of {', '.join(map(repr, KINDS))}."
        )
    values = values.astype(float)
    blocks, entries = len(offsets) - 1, int(offsets[-1])
    stacked = (blocks, *shapes[0]) if shapes and len(set(shapes)) == 1 else None
    if values.shape in ((), (entries,)):
        return np.full(entries, values)
    if values.shape == (blocks,):
        return np.repeat(values, np.diff(offsets))
    if values.shape == stacked:
        by_block = values.reshape(blocks, -1, order="F")
        # A complex entry takes two places in x.
        return np.repeat(by_block.ravel(), entries // values.size)
    allowed = dict.fromkeys(shape for shape in ((blocks,), (entries,), stacked) if shape)
    raise ModelError(
        "majorizer has the wrong shape: expected a number, or one value a block or an entry, with shape "
        f"{' or '.join(map(str, allowed))}; got {values.shape}."
    )


def _require_majorizer(coupling: Coupling, alpha: Array, offsets: Array, strength: float) -> None:
    def fault(entry: int, reason: str) -> BlockError:
        return BlockError(int(np.searchsorted(offsets, entry, side="right")) - 1, reason, ModelError)

    invalid = np.flatnonzero(~(np.isfinite(alpha) & (alpha > 0)))
    if invalid.size:
        raise fault(invalid[0], f"majorizer must be finite and positive, but is {alpha[invalid[0]]:g}.")
    lenient = alpha * (1 + SEMIDEFINITE_TOLERANCE)
    enough = strength * coupling.absolute_row_sums()
    too_small = np.flatnonzero(lenient < strength * coupling.diagonal())
    if too_small.size:
        entry = too_small[0]
        raise fault(
            entry,
            f"majorizer is too small: {alpha[entry]:g} is below the diagonal of strength * L. "
            f"Raise it to {enough[entry]:g}, or use majorizer='diagonal'.",
        )
    if not (lenient >= enough).all() and not _lies_above(coupling, lenient, strength):
        raise ModelError(
            "majorizer is too small: diag(majorizer) - strength * L is not positive semidefinite. Raise it "
            f"({strength * coupling.largest_eigenvalue():g} everywhere is enough), "
            "or use majorizer='diagonal'."
        )


def _lies_above(coupling: Coupling, alpha: Array, strength: float) -> bool:
    def holds(column: Array) -> bool:
        return is_semidefinite(sp.diags_array(column, format="csr") - strength * coupling.matrix)

    # L acts on each column alone. Their minimum usually settles it for all of them.
    columns = alpha.reshape(-1, coupling.width)
    return holds(columns.min(axis=1)) or all(map(holds, np.unique(columns.T, axis=0)))


def proximal_weights(majorizer: Array, cap: Array | float | None = None) -> Array:
    """The majorizer, no higher than `cap`, and positive."""
    capped = majorizer if cap is None else np.minimum(majorizer, cap)
    return capped if capped.all() else np.where(capped > 0, capped, _LOOSE * typical_weight(capped))


def typical_weight(weights: Array) -> float:
    positive = weights[weights > 0]
    return float(np.exp(np.log(positive).mean())) if len(positive) else 1.0
