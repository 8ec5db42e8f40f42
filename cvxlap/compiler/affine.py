"""CVXPY's affine atoms as linear maps on values that are flattened by rows.

Each map can `apply` to a vector, apply its `transposed` to weights, and `compose` with the
sparse coefficient matrix of its argument.
"""

import math
from collections.abc import Iterator
from typing import Any, Protocol

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.add_expr import AddExpression
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.diag import diag_mat, diag_vec
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.sum import Sum
from cvxpy.atoms.affine.trace import Trace
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.affine.wraps import Wrap

from cvxlap.arrays import Array
from cvxlap.compiler.coefficients import Coefficients
from cvxlap.compiler.trees import dense_value, is_constant, stored_value
from cvxlap.functions.matrices import triangle

REARRANGING = (index, special_index, cp.transpose, cp.reshape, diag_mat, cp.upper_tri)
JOINING = (Hstack, Vstack, Concatenate)


class UnreadableError(Exception):
    """An expression that is left to CVXPY's own compiler."""


class LinearMap(Protocol):
    def apply(self, values: Array) -> Array: ...
    def transposed(self, weights: Array) -> Array: ...
    def compose(self, matrix: Coefficients) -> Coefficients: ...


class Gather:
    def __init__(self, origin: Array, size: int) -> None:
        self.origin, self.size = origin.ravel(), size

    def apply(self, values: Array) -> Array:
        return values[self.origin]

    def transposed(self, weights: Array) -> Array:
        return np.bincount(self.origin, weights, self.size)

    def compose(self, matrix: Coefficients) -> Coefficients:
        return matrix.take(self.origin)


class Scatter:
    """Adds each value to its target."""

    def __init__(self, target: Array, size: int) -> None:
        self.target, self.size = target.ravel(), size

    def apply(self, values: Array) -> Array:
        return np.bincount(self.target, values, self.size)

    def transposed(self, weights: Array) -> Array:
        return weights[self.target]

    def compose(self, matrix: Coefficients) -> Coefficients:
        if np.any(self.target[1:] < self.target[:-1]):
            matrix = matrix.take(np.argsort(self.target, kind="stable"))
        ends = np.concatenate([[0], np.cumsum(np.bincount(self.target, minlength=self.size))])
        return matrix._replace(indptr=matrix.indptr[ends])


class RunSum:
    """Adds up runs of equal length, as a sum over the last axes does."""

    def __init__(self, size: int, length: int) -> None:
        self.size, self.length = size, length

    @property
    def target(self) -> Array:
        return self.transposed(np.arange(self.size))

    def apply(self, values: Array) -> Array:
        return values.reshape(self.size, self.length).sum(axis=1)

    def transposed(self, weights: Array) -> Array:
        return np.broadcast_to(weights, self.length) if self.size == 1 else weights.repeat(self.length)

    def compose(self, matrix: Coefficients) -> Coefficients:
        return matrix._replace(indptr=matrix.indptr[:: self.length].copy())


class Scale:
    def __init__(self, factor: Array | float) -> None:
        self.factor = factor

    def apply(self, values: Array) -> Array:
        """A zero is a mask, and leaves NaN out."""
        product = values * self.factor
        if np.isnan(product.sum()):
            product[(np.isnan(values) & (self.factor == 0)) | (np.isnan(self.factor) & (values == 0))] = 0
        return product

    transposed = apply

    def compose(self, matrix: Coefficients) -> Coefficients:
        if isinstance(self.factor, np.ndarray) and self.factor.ndim and matrix.is_picking:
            return matrix._replace(data=self.factor)
        uniform = np.ndim(self.factor) == 0 or matrix.is_selection
        return matrix._replace(
            data=matrix.data * (self.factor if uniform else np.repeat(self.factor, matrix.lengths))
        )


class Product:
    """Multiplies the middle axis of values shaped (before, inner, after) by a constant matrix."""

    def __init__(self, constant: Any, before: int, after: int) -> None:
        self.constant, self.before, self.after = constant, before, after

    def _times(self, constant: Any, values: Array) -> Array:
        if self.before == 1:
            return np.asarray(constant @ values.reshape(-1, self.after)).ravel()
        return np.asarray(constant @ values.reshape(self.before, -1).T).T.ravel()

    def apply(self, values: Array) -> Array:
        return self._times(self.constant, values)

    def transposed(self, weights: Array) -> Array:
        return self._times(self.constant.T, weights)

    def compose(self, matrix: Coefficients) -> Coefficients:
        left = Coefficients.of(self.constant)
        height, inner = self.constant.shape
        if self.before > 1:
            left = left.copies(self.before, inner)
        if self.after > 1:
            spread = left._replace(indices=left.indices * self.after).copies(self.after, 1)
            left = spread.take(positions((self.after, height)).T.ravel())
        return left.times(matrix)


class RunningSum:
    """A `cumsum`. As a matrix it would be dense, so `Columns` gives it columns of its own."""

    def __init__(self, atom: cp.Expression) -> None:
        self.shape, self.axis = atom.shape, atom.axis or 0

    def apply(self, values: Array) -> Array:
        return values.reshape(self.shape).cumsum(self.axis).ravel()

    def transposed(self, weights: Array) -> Array:
        return np.flip(np.flip(weights.reshape(self.shape), self.axis).cumsum(self.axis), self.axis).ravel()

    def compose(self, matrix: Coefficients) -> Coefficients:
        raise UnreadableError

    def undone(self, columns: Array) -> Coefficients:
        """The terms that these columns sum."""
        later = np.delete(positions(self.shape), 0, self.axis).ravel()
        earlier = Coefficients.picking(np.delete(columns.reshape(self.shape), -1, self.axis).ravel())
        return Coefficients.picking(columns).plus(
            Scatter(later, len(columns)).compose(Scale(-1.0).compose(earlier))
        )


class Packing:
    """From square matrices to the runs of their symmetric parts."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        if len(shape) < 2 or shape[-1] != shape[-2]:
            raise UnreadableError
        entries, scale, _ = triangle(shape[-1])
        places = positions(shape)
        pairs = np.stack(
            [side.reshape(-1, shape[-1] ** 2)[:, entries] for side in (places, places.mT)], axis=-1
        )
        self.size, self.pairs, self.halves = places.size, pairs.ravel(), np.tile(scale / 2, len(pairs))

    def apply(self, values: Array) -> Array:
        return (values[self.pairs[::2]] + values[self.pairs[1::2]]) * self.halves

    def transposed(self, weights: Array) -> Array:
        return np.bincount(self.pairs, (weights * self.halves).repeat(2), self.size)

    def compose(self, matrix: Coefficients) -> Coefficients:
        both = matrix.take(self.pairs)
        return Scale(self.halves).compose(both._replace(indptr=both.indptr[::2]))


def real_value(expression: Any) -> Array:
    value = dense_value(expression)
    if value.dtype.kind == "c":
        raise UnreadableError
    return value.astype(float, copy=False)


def flat_value(expression: Any, shape: tuple[int, ...]) -> Array:
    value = real_value(expression)
    return (value if value.size == math.prod(shape) else np.broadcast_to(value, shape)).ravel()


def positions(shape: tuple[int, ...]) -> Array:
    return np.arange(math.prod(shape)).reshape(shape)


def rearranged(atom: cp.Expression, numbers: Array) -> Array:
    """What one of the `REARRANGING` atoms makes of an array of integers."""
    kind = type(atom)
    if kind is index or kind is special_index:
        return np.reshape(numbers[atom.get_data()[-1]], atom.shape)
    if kind is cp.transpose:
        return numbers.transpose(atom.axes)
    return np.reshape(atom.numeric([numbers]), atom.shape).astype(numbers.dtype, copy=False)


def broadcast(argument: cp.Expression, shape: tuple[int, ...]) -> list[LinearMap]:
    if argument.size == math.prod(shape):
        return []
    return [Gather(np.broadcast_to(positions(argument.shape), shape), argument.size)]


def copies(linear_map: LinearMap) -> float:
    """How often it repeats a row, on average, if it is a broadcast or an outer product."""
    if isinstance(linear_map, Gather):
        return len(linear_map.origin) / linear_map.size
    height, inner = linear_map.constant.shape if isinstance(linear_map, Product) else (1, 1)
    return height if inner == 1 else 1


def reduction(atom: cp.Expression) -> Scatter | RunSum:
    """The sum over the axes that an atom with `axis` reduces."""
    shape = atom.args[0].shape
    if atom.axis is None or not shape:
        return RunSum(1, math.prod(shape))
    axes = np.atleast_1d(atom.axis) % len(shape)
    if not math.prod(shape):
        raise UnreadableError
    if min(axes, default=len(shape)) == len(shape) - len(axes):
        return RunSum(atom.size, math.prod(shape) // atom.size)
    kept = tuple(1 if axis in axes else length for axis, length in enumerate(shape))
    return Scatter(np.broadcast_to(positions(kept), shape), atom.size)


def operands(atom: cp.Expression) -> Iterator[tuple[cp.Expression, list[LinearMap]]]:
    """An affine atom as a sum: each argument, with the maps that it passes through in order."""
    kind, args = type(atom), atom.args
    if not isinstance(atom, AffAtom) or any(0 in arg.shape for arg in args):
        raise UnreadableError
    if kind in (AddExpression, Promote, broadcast_to):
        for arg in args:
            yield arg, broadcast(arg, atom.shape)
    elif kind is NegExpression:
        yield args[0], [Scale(-1.0)]
    elif kind is cp.multiply and (is_constant(args[0]) or is_constant(args[1])):
        constant, arg = args if is_constant(args[0]) else args[::-1]
        yield arg, [*broadcast(arg, atom.shape), Scale(flat_value(constant, atom.shape))]
    elif kind is DivExpression and is_constant(args[1]):
        yield args[0], [*broadcast(args[0], atom.shape), Scale(1 / flat_value(args[1], atom.shape))]
    elif kind is MulExpression and all(arg.ndim in (1, 2) for arg in args):
        yield _matrix_product(*args)
    elif kind is Sum:
        yield args[0], [reduction(atom)]
    elif kind is Trace and args[0].ndim == 2:
        diagonal = positions(args[0].shape).diagonal()
        yield args[0], [Gather(diagonal, args[0].size), RunSum(1, len(diagonal))]
    elif kind in REARRANGING:
        yield args[0], [Gather(rearranged(atom, positions(args[0].shape)), args[0].size)]
    elif kind is diag_vec and args[0].ndim == 1:
        yield args[0], [Scatter(positions(atom.shape).diagonal(atom.k), atom.size)]
    elif isinstance(atom, Wrap):
        yield args[0], []
    elif kind is cp.cumsum and args[0].ndim:
        yield args[0], [RunningSum(atom)]
    elif kind is cp.convolve and is_constant(args[0]) and args[0].ndim == args[1].ndim == 1:
        taps, shape = real_value(args[0]), (atom.size, args[1].size)
        yield args[1], [Product(sp.diags_array(list(taps), offsets=-np.arange(len(taps)), shape=shape), 1, 1)]
    elif kind in JOINING:
        starts, target = np.cumsum([0] + [arg.size for arg in args]), np.argsort(join_order(atom))
        for start, arg in zip(starts, args, strict=False):
            yield arg, [Scatter(target[start : start + arg.size], atom.size)]
    else:
        raise UnreadableError


def join_order(atom: cp.Expression) -> Array:
    """Each entry's place among those of all the arguments of an atom in `JOINING`."""
    starts = np.cumsum([0] + [arg.size for arg in atom.args])
    pieces = [start + positions(arg.shape) for start, arg in zip(starts, atom.args, strict=False)]
    return np.asarray(atom.numeric(pieces)).ravel().astype(np.intp)


def _matrix_product(left: cp.Expression, right: cp.Expression) -> tuple[cp.Expression, list[LinearMap]]:
    is_on_left = is_constant(left)
    if not (is_on_left or is_constant(right)) or left.is_complex() or right.is_complex():
        raise UnreadableError
    inner, value = right.shape[0], stored_value(left if is_on_left else right)
    value = sp.coo_array(value) if sp.issparse(value) and value.ndim == 1 else value
    value = value if sp.issparse(value) else real_value(value)
    if is_on_left:
        return right, [Product(value.reshape(-1, inner), 1, right.size // inner)]
    return left, [Product(value.reshape(inner, -1).T, left.size // inner, 1)]
