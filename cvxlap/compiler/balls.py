"""Limits on a norm or on a sum of squares, as second-order cones."""

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array, Sparse
from cvxlap.compiler.affine import Scale, UnreadableError, selection
from cvxlap.compiler.columns import Affine
from cvxlap.kernels.composite.model import stack_rows
from cvxlap.kernels.composite.rows import Kind, is_square, make_rows

_LARGEST_FORM = 3000


def ball_rows(negated_radius: Affine, inside: Affine, ball: Array) -> tuple[Sparse, Array, Array]:
    """`ball` says which radius limits each entry inside. The last result is each row's dual target."""
    count, width = negated_radius.matrix.shape
    order = np.argsort(np.concatenate([np.arange(count), ball]), kind="stable")
    matrix = stack_rows([negated_radius.matrix, inside.matrix], [0, 0], width)[order]
    offset = np.concatenate([negated_radius.offset, inside.offset])[order]
    return (
        matrix,
        make_rows(offset, kind=Kind.SECOND_ORDER_CONE, continues=order >= count),
        np.minimum(order, count),
    )


def squares_as_ball(
    blocks: list[tuple[Sparse, Array]], quadratics: list[tuple[Array, Array, Array]], limit: float, width: int
) -> tuple[Sparse, Array, Array]:
    """The rows of `sum of squares <= limit`, scaled so that their dual is that constraint's.

    CVXPY's own cone for it holds a constant 1, which ruins the accuracy for data in large units.
    """
    if not 0 < limit < np.inf or not all(is_square(rows).all() for _, rows in blocks):
        raise UnreadableError
    roots = [
        Affine(matrix, rows["offset"]).through([Scale((2 * rows["delta"]) ** -0.5)])
        for matrix, rows in blocks
    ]
    for values, rows, columns in quadratics:
        used, places = np.unique(np.concatenate([rows, columns]), return_inverse=True)
        if not 0 < len(used) <= _LARGEST_FORM or not np.isfinite(values).all():
            raise UnreadableError
        form = sp.coo_array((values / 2, tuple(places.reshape(2, -1))), (len(used),) * 2).toarray()
        scales, axes = np.linalg.eigh(form)
        kept = scales > 1e-14 * scales[-1]
        roots.append(Affine(sp.csr_array((axes[:, kept] * np.sqrt(scales[kept])).T) @ selection(used, width)))
    if not roots:
        raise UnreadableError
    matrix = stack_rows([root.matrix for root in roots], [0] * len(roots), width)
    inside = Affine(matrix, np.concatenate([root.offset for root in roots])).through([Scale(2 * limit**0.5)])
    negated_radius = Affine(sp.csr_array((1, width)), np.array([-2 * limit]))
    return ball_rows(negated_radius, inside, np.zeros(matrix.shape[0], int))
