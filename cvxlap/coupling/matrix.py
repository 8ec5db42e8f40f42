"""Building the operator L from the user's own positive semidefinite matrix."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse, is_expression
from cvxlap.coupling.assembly import incidence
from cvxlap.coupling.operator import Coupling
from cvxlap.coupling.spectrum import SEMIDEFINITE_TOLERANCE, is_semidefinite
from cvxlap.errors import ModelError, warn
from cvxlap.graphs.edges import node_name
from cvxlap.graphs.frames import is_frame, square_frame
from cvxlap.graphs.labels import did_you_mean, is_out_of_order
from cvxlap.graphs.matching import UNKNOWN, locate
from cvxlap.graphs.matrices import require_room

DENSE_FROM_FRACTION = 0.25


def from_laplacian(
    laplacian: Any, shapes: Sequence[tuple[int, ...]], nodes: Sequence[Hashable] | None = None, hint: str = ""
) -> Coupling:
    """Check and copy a matrix with one row a block, or one row an entry.

    Rows are in the blocks' order, except that a DataFrame labelled by `nodes` meets them by label.
    `hint` ends the message about a wrong size.
    """
    given = _as_matrix(laplacian, nodes)
    width = _width(given.shape, shapes, hint)
    if not sp.issparse(given):
        require_room(given, "laplacian")
    matrix = _real_copy(given)
    precision = float(np.finfo(given.dtype if given.dtype.kind == "f" else float).eps)
    rounding = max(8 * precision, 1e-14)
    tolerance = max(rounding, SEMIDEFINITE_TOLERANCE)

    _require_finite(matrix)
    _refuse_adjacency(matrix)
    matrix = _symmetrized(matrix, tolerance)
    matrix, root = _with_root(matrix, rounding)
    if not sp.issparse(given) and matrix.nnz > DENSE_FROM_FRACTION * given.size:
        matrix = matrix.toarray()
    if root is None and not is_semidefinite(matrix, tolerance):
        raise ModelError(_why_indefinite(matrix))
    return Coupling(matrix, width, root)


def _as_matrix(laplacian: Any, nodes: Sequence[Hashable] | None) -> Any:
    if sp.issparse(laplacian):
        return laplacian
    if is_expression(laplacian):
        raise ModelError(
            "laplacian is a CVXPY expression. Pass its .value, or make strength a cp.Parameter to vary the "
            "coupling between solves."
        )
    if hasattr(laplacian, "edges"):
        raise ModelError("laplacian is a graph and not a matrix: pass it as graph=.")
    if is_frame(laplacian):
        return _frame_values(laplacian, nodes)
    try:
        return np.asarray(laplacian)
    except (TypeError, ValueError):
        raise ModelError(
            "laplacian is not a matrix of numbers. Pass a square array or sparse matrix."
        ) from None


def _frame_values(frame: Any, nodes: Sequence[Hashable] | None) -> Array:
    square = square_frame(frame)
    if square is None:
        return frame.to_numpy()
    labels, values = square
    if nodes is None or len(nodes) != len(labels) or list(nodes) == labels:
        return values
    rows = locate(nodes, labels)
    if (rows != UNKNOWN).all():
        return values[np.ix_(rows, rows)]
    if is_out_of_order(labels) if isinstance(nodes, range) else labels != list(range(len(labels))):
        lacking = nodes[int(np.argmin(rows))]
        warn(
            f"laplacian has no row labelled {node_name(lacking)}, so its rows meet the blocks in order, "
            f"whatever their labels.{did_you_mean(lacking, labels)} Label them as the blocks are, or pass "
            "its .to_numpy()."
        )
    return values


def _width(got: tuple[int, ...], shapes: Sequence[tuple[int, ...]], hint: str) -> int:
    counts = Counter(shapes)
    blocks, entries = len(shapes), sum(math.prod(shape) * count for shape, count in counts.items())
    if got == (entries, entries):
        return 1
    if got != (blocks, blocks):
        raise ModelError(
            f"laplacian has the wrong size: expected {blocks} x {blocks} (one row a block) or "
            f"{entries} x {entries} (one row an entry), got shape {got}.{hint}"
        )
    if len(counts) > 1:
        first, second, *_ = counts
        raise ModelError(
            f"A {blocks} x {blocks} laplacian needs blocks of one shape, but there are {first} and {second}. "
            f"Pass a {entries} x {entries} matrix over all entries."
        )
    return entries // blocks


def _real_copy(given: Any) -> Sparse:
    if given.dtype.kind == "c":
        raise ModelError("laplacian is complex. Pass a real symmetric matrix, such as its .real.")
    not_numeric = ModelError("laplacian has entries that are not real numbers. Pass a matrix of floats.")
    if given.dtype.kind not in "biufO":
        raise not_numeric
    try:
        matrix = sp.csr_array(given.astype(float, copy=sp.issparse(given)))
    except (TypeError, ValueError):
        raise not_numeric from None
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    return matrix


def _require_finite(matrix: Sparse) -> None:
    bad = np.flatnonzero(~np.isfinite(matrix.data))
    if bad.size:
        entries = matrix.tocoo()
        kind = "NaN" if np.isnan(matrix.data[bad[0]]) else "infinite"
        raise ModelError(
            f"Entry ({entries.row[bad[0]]}, {entries.col[bad[0]]}) of laplacian is {kind}. "
            "Replace it with a finite number."
        )


def _refuse_adjacency(matrix: Sparse) -> None:
    if matrix.nnz and not matrix.diagonal().any() and matrix.data.min() > 0:
        raise ModelError(
            "laplacian has a zero diagonal and no negative entry, so it is an adjacency matrix and not a "
            "Laplacian: pass it as graph=."
        )


def _symmetrized(matrix: Sparse, tolerance: float) -> Sparse:
    gaps = abs(matrix - matrix.T).tocoo()
    if not gaps.nnz:
        return matrix
    largest = abs(matrix).max(axis=1).toarray().ravel()
    scale = np.sqrt(np.maximum(largest, 1e-6 * largest.max()))
    relative = gaps.data / (scale[gaps.row] * scale[gaps.col])
    worst = np.argmax(relative)
    if relative[worst] > tolerance:
        row, column = gaps.row[worst], gaps.col[worst]
        raise ModelError(
            f"laplacian is not symmetric: entry ({row}, {column}) is {matrix[row, column]:.10g} but entry "
            f"({column}, {row}) is {matrix[column, row]:.10g}. Pass (L + L.T) / 2 if that is what you mean."
        )
    return (matrix + matrix.T) / 2


def _with_root(matrix: Sparse, rounding: float) -> tuple[Sparse, Sparse | None]:
    """A diagonally dominant matrix is a sum of squares: one for each pair, and one for each row's excess."""
    size, diagonal = matrix.shape[0], matrix.diagonal()
    off_diagonal = matrix - sp.diags_array(diagonal)
    radii = abs(off_diagonal).sum(axis=1)
    excess = diagonal - radii
    # A large strength would turn the rounding in a Laplacian's row sums into shrinkage towards zero.
    excess[np.abs(excess) <= rounding * radii] = 0
    if (excess < 0).any():
        return matrix, None
    upper = sp.triu(off_diagonal, k=1, format="coo")
    roots = np.sqrt(np.abs(upper.data))
    pairs = incidence(upper.row, upper.col, roots, np.sign(upper.data) * roots, size)
    singles = sp.diags_array(np.sqrt(excess), format="csr")[np.flatnonzero(excess)]
    exact = sp.csr_array(off_diagonal + sp.diags_array(radii + excess))
    return exact, sp.vstack([pairs, singles], format="csr")


def _why_indefinite(matrix: Sparse | Array) -> str:
    diagonal = matrix.diagonal()
    lowest = int(np.argmin(diagonal))
    if diagonal[lowest] < 0:
        cause = f"entry ({lowest}, {lowest}) is negative ({diagonal[lowest]:g})"
        remedy = "Check its sign: a Laplacian is degrees minus adjacency."
    else:
        cause = "it has a negative eigenvalue"
        remedy = "Add a multiple of the identity to it, or pass a matrix of edge weights as graph=."
    return f"laplacian is indefinite, and must be positive semidefinite: {cause}. {remedy}"
