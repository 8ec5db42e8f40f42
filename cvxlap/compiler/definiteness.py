"""The matrices of quadratic forms: whether they are semidefinite, and what to use if they only nearly are."""

from collections.abc import Iterator
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.utilities.linalg import gershgorin_psd_check, is_psd_within_tol
from scipy.linalg import get_lapack_funcs
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from cvxlap.arrays import Array, Sparse

# Forming and factoring a singular matrix moves an eigenvalue by about this share of the diagonal, a row.
_ROUNDING = 4 * np.finfo(float).eps
# Lets a row of zeros be factored, and is far below any data.
_TINY = 1e-200
# CVXPY lets a PSD Parameter's eigenvalue be this negative, and single precision leaves one of this share.
_SLIGHT, _SLIGHT_SHARE = cp.settings.PSD_NSD_PROJECTION_TOL, 1e-6
# Beyond this size, finding all eigenvalues takes many seconds.
_LARGEST_DECOMPOSED = 3000


def settle_definiteness(constant: cp.Constant) -> None:
    """Fill the constant's cache of CVXPY's tests, whose ARPACK iteration fails on many covariances."""
    value = constant.value
    if constant.ndim != 2 or constant.size < 2 or value.shape[0] != value.shape[1]:
        return
    for cache, sign in (("_psd_test", 1), ("_nsd_test", -1)):
        if not getattr(constant, cache):
            lowest = (sign * value.diagonal().real).min()
            setattr(constant, cache, bool(lowest >= -cp.settings.EIGVAL_TOL) and _passes(sign * value))


def _passes(matrix: Any) -> bool:
    """It accepts all that CVXPY does."""
    tolerance = cp.settings.EIGVAL_TOL
    if _factors(matrix, tolerance):
        return True
    try:
        return bool(is_psd_within_tol(matrix, tolerance))
    except RuntimeError:  # ARPACK's errors, and a singular factor.
        return False


def _factors(matrix: Any, shift: float = _TINY, rounding: float = _ROUNDING) -> bool:
    """Whether it is positive definite once its diagonal is raised by `shift`, and by its rounding error."""
    raised = shift + rounding * matrix.shape[0] * np.abs(matrix.diagonal())
    if not sp.issparse(matrix):
        shifted = matrix + np.diag(raised)
        return get_lapack_funcs("potrf", (shifted,))(shifted.T, overwrite_a=True, clean=False)[1] == 0
    shifted = sp.csc_array(matrix + sp.diags_array(raised))
    if gershgorin_psd_check(shifted, -_TINY / 2):
        return True
    try:
        factor = splu(shifted, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return np.array_equal(factor.perm_r, factor.perm_c) and bool(np.all(factor.U.diagonal().real > 0))


def semidefinite(matrix: Any) -> Any:
    """The matrix without any slightly negative eigenvalue, along which a kernel would run off."""
    if _factors(matrix):
        return matrix
    root = square_root(matrix)
    if root is not None:
        return root.T @ root
    shifts = _SLIGHT * np.logspace(-6, 0, 4)
    shift = next((shift for shift in shifts if _factors(matrix, shift)), 0.0)
    return sp.csr_array(matrix) + shift * sp.eye_array(matrix.shape[0])


def is_safely_definite(matrix: Any) -> bool:
    """Whether no rounding can make a factorization find it indefinite."""
    return _factors(matrix, 0.0, -_ROUNDING)


def square_root(matrix: Any) -> Sparse | None:
    """`R` with `R.conj().T @ R` the matrix, or None if that is too large or is not nearly semidefinite.

    No row of it joins entries that the matrix leaves apart, as it does those of a Stack's nodes.
    """
    matrix = sp.csr_array(matrix)
    if not np.isfinite(matrix.data).all():
        return None
    roots, order = [], []
    slight = max(_SLIGHT, _SLIGHT_SHARE * abs(matrix).sum(axis=1).max())
    for members in _components(matrix):
        if len(members) > _LARGEST_DECOMPOSED:
            return None
        scales, axes = np.linalg.eigh(matrix[members][:, members].toarray())
        if scales[0] < -slight:
            return None
        roots.append((axes * np.sqrt(scales.clip(min=0))).conj().T)
        order.append(members)
    root = sp.csr_array(sp.block_diag(roots))[:, np.argsort(np.concatenate(order))]
    root.eliminate_zeros()
    return root[np.flatnonzero(np.diff(root.indptr))] if root.nnz else root[:1]


def _components(matrix: Sparse) -> Iterator[Array]:
    labels = connected_components(matrix != 0, directed=False)[1]
    yield from np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
