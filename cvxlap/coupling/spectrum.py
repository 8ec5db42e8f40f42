"""What the extreme eigenvalues of a symmetric matrix are, found without a full decomposition."""

from itertools import islice

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse, norm
from cvxlap.cg import ConjugateGradients
from cvxlap.coupling.definite import fill_is_small, symmetric_lu

EXACT_EIGENVALUES_UP_TO = 400
DENSE_CHOLESKY_UP_TO = 1500
SEMIDEFINITE_TOLERANCE = 1e-9
CURVATURE_SEARCH_STEPS = 3000

# From a random start, k Lanczos steps miss the largest eigenvalue by a fraction e with probability at most
# 1.65 sqrt(n) exp(-sqrt(e) (2k - 1)), which here is under 1e-8 for ten million rows.
LANCZOS_STEPS = 80
LANCZOS_MARGIN = 0.03


def largest_eigenvalue_bound(matrix: Sparse | Array) -> float:
    """An upper bound for a positive semidefinite matrix."""
    gershgorin = float(abs(matrix).sum(axis=1).max(initial=0.0))
    size = matrix.shape[0]
    if gershgorin == 0:
        return 0.0
    if size <= EXACT_EIGENVALUES_UP_TO:
        return float(np.linalg.eigvalsh(dense(matrix))[-1]) * (1 + 1e-12)

    previous, vector = np.zeros(size), np.random.default_rng(0).standard_normal(size)
    vector /= norm(vector)
    diagonal, beside = [], [0.0]
    for _ in range(LANCZOS_STEPS):
        following = matrix @ vector / gershgorin - beside[-1] * previous
        diagonal.append(following @ vector)
        following -= diagonal[-1] * vector
        ritz = scipy.linalg.eigvalsh_tridiagonal(np.array(diagonal), np.array(beside[1:]))[-1]
        beside.append(norm(following))
        if ritz >= 1 - LANCZOS_MARGIN or beside[-1] < 1e-14:
            break
        previous, vector = vector, following / beside[-1]
    return gershgorin * min(1.0, float(ritz) / (1 - LANCZOS_MARGIN))


def dense(matrix: Sparse | Array) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def is_semidefinite(matrix: Sparse | Array, tolerance: float = SEMIDEFINITE_TOLERANCE) -> bool:
    """Whether the matrix, scaled to a unit diagonal, has no eigenvalue below -tolerance."""
    diagonal = matrix.diagonal()
    if (abs(matrix).sum(axis=1) <= (2 + tolerance) * diagonal).all():
        return True
    if diagonal.max() <= 0:
        return False
    # The floor keeps a row that is zero up to rounding from being scaled into a significant one.
    scale = sp.diags_array(np.maximum(diagonal, 1e-6 * diagonal.max()) ** -0.5)
    shifted = scale @ matrix @ scale + tolerance * sp.eye_array(len(diagonal))
    if (shifted.diagonal() <= 0).any():
        return False
    if isinstance(shifted, np.ndarray) or len(diagonal) <= DENSE_CHOLESKY_UP_TO:
        return scipy.linalg.lapack.dpotrf(dense(shifted))[1] == 0
    if fill_is_small(shifted):
        return _has_positive_pivots(shifted)
    return not _finds_negative_curvature(shifted)


def _has_positive_pivots(matrix: Sparse) -> bool:
    try:
        factor = symmetric_lu(matrix)
    except RuntimeError:
        return False
    return bool((factor.perm_r == factor.perm_c).all() and (factor.U.diagonal() > 0).all())


def _finds_negative_curvature(matrix: Sparse) -> bool:
    """While every curvature is positive, CG cannot shrink the residual along a negative eigenvector.

    So convergence from a random start shows that there is none. If the steps run out first, they have still
    ruled out an eigenvalue below about -1e-5 of the largest.
    """
    start = np.random.default_rng(0).standard_normal((matrix.shape[0], 1))
    run = ConjugateGradients(matrix.__matmul__, np.copy, start)
    for _ in islice(run, CURVATURE_SEARCH_STEPS):
        if run.met_nonpositive_curvature or norm(run.residual) < 1e-6:
            break
    return run.met_nonpositive_curvature
