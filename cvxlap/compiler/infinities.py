"""Takes out the infinite constants that switch a term or a constraint off.

An expression is split into a finite one, and an array that marks where it is infinite whatever the variables
are. Each atom then takes its limit. An infinity that nothing absorbs is left to be refused as bad data.
"""

from functools import reduce
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression, MulExpression
from cvxpy.atoms.elementwise.elementwise import Elementwise
from cvxpy.constraints import SOC, Inequality, NonNeg, NonPos

from cvxlap.arrays import Array
from cvxlap.compiler.affine import reduction
from cvxlap.compiler.rewriting import rebuilt
from cvxlap.compiler.trees import branches, dense_value, is_constant, stored_numbers, stored_value

# The infinity that each of these atoms ignores among its entries.
_NEUTRAL = {
    cp.maximum: -np.inf,
    cp.minimum: np.inf,
    cp.max: -np.inf,
    cp.min: np.inf,
    cp.log_sum_exp: -np.inf,
}


class _NoLimitError(Exception):
    """The infinity is bad data."""


class _Split(NamedTuple):
    finite: cp.Expression
    infinite: Array | None = None
    """In the expression's shape, zero or an infinity. Where it is infinite, `finite` means nothing."""

    def marks(self, shape: tuple[int, ...]) -> Array:
        return np.broadcast_to(0.0 if self.infinite is None else self.infinite, shape)


def finite_term(term: cp.Expression) -> cp.Expression:
    try:
        split = _split(term)
    except _NoLimitError:
        return term
    return split.finite if split.infinite is None else term


def finite_constraint(constraint: cp.Constraint) -> cp.Constraint | None:
    """None if it is off altogether. If only partly, it is infinite in its limit alone, which rows allow."""
    kind = type(constraint)
    try:
        splits = [_split(arg) for arg in constraint.args]
    except _NoLimitError:
        return constraint
    args = [split.finite for split in splits]
    if all(split.infinite is None for split in splits):
        return rebuilt(constraint, args)
    if kind is Inequality:
        with np.errstate(invalid="ignore"):
            at, sign, slack = 1, 1, splits[1].marks(constraint.shape) - splits[0].marks(constraint.shape)
    elif kind in (NonNeg, NonPos) or (kind is SOC and splits[1].infinite is None):
        sign = -1 if kind is NonPos else 1
        at, slack = 0, sign * splits[0].marks(args[0].shape)
    else:
        return constraint
    if not np.all(slack >= 0):
        return constraint
    if np.all(slack > 0):
        return None
    if kind is SOC:  # A cone's rows cannot be infinite, so it becomes `norm(0) <= 1`.
        on = 1.0 * (slack == 0)
        inside = cp.multiply(on[:, None] if constraint.axis == 1 else on, args[1])
        return rebuilt(constraint, [cp.multiply(on, args[0]) + (1 - on), inside])
    args[at] = args[at] + sign * slack
    return rebuilt(constraint, args)


def domain_of(constraint: cp.Constraint) -> list[cp.Constraint]:
    """What still holds when its limit is infinite, as it does for every finite one."""
    sides = [_split(arg).finite for arg in constraint.args if not is_constant(arg)]
    # A domain that is not DCP is one that the argument's sign already ensures.
    return [each for side in sides for each in side.domain if each.is_dcp()]


def _split(expression: cp.Expression) -> _Split:
    if is_constant(expression):
        return _split_constant(expression)
    kind = type(expression)
    if kind is DivExpression and _split_constant(expression.args[1]).infinite is not None:
        return _split(cp.multiply(expression.args[0], 1 / dense_value(expression.args[1])))
    splits = [_split(branch) for branch in branches(expression)]
    if kind is cp.huber and np.isinf(dense_value(expression.M)).all():
        expression = cp.square(expression.args[0])
    if all(split.infinite is None for split in splits):
        return _Split(rebuilt(expression, [split.finite for split in splits]))
    with np.errstate(all="ignore"):
        if isinstance(expression, AffAtom):
            finite, infinite = _affine(expression, splits)
        elif kind in _NEUTRAL:
            extreme = _elementwise_extreme if isinstance(expression, Elementwise) else _reduced_extreme
            finite, infinite = extreme(expression, splits)
        elif isinstance(expression, Elementwise) and len(splits) == 1:
            finite, infinite = _elementwise(expression, splits[0])
        else:
            raise _NoLimitError
    if np.isnan(infinite).any():
        raise _NoLimitError
    return _Split(finite, np.reshape(infinite, expression.shape) if np.any(infinite) else None)


def _split_constant(constant: cp.Expression) -> _Split:
    with np.errstate(all="ignore"):
        value = stored_value(constant)
    if not np.isinf(stored_numbers(value)).any():
        return _Split(constant)
    if np.iscomplexobj(value):
        raise _NoLimitError
    value = np.reshape(dense_value(value), constant.shape)
    off = np.isinf(value)
    return _Split(cp.Constant(np.where(off, 0.0, value)), np.where(off, value, 0.0))


def _affine(atom: cp.Expression, splits: list[_Split]) -> tuple[cp.Expression, Array]:
    marks: list[Any] = [split.marks(split.finite.shape) for split in splits]
    if isinstance(atom, MulExpression | DivExpression | cp.kron | cp.convolve | cp.conv):
        at = 0 if is_constant(atom.args[0]) else 1
        if splits[at].infinite is not None:
            raise _NoLimitError
        marks[at] = stored_value(atom.args[at])
        if type(atom) is MulExpression and atom.args[at].ndim == 2 and atom.args[1 - at].ndim <= 2:
            marks[at] = sp.csr_array(marks[at])  # A zero coefficient then skips an infinity.
    return rebuilt(atom, [split.finite for split in splits]), dense_value(atom.numeric(marks))


def _elementwise(atom: cp.Expression, split: _Split) -> tuple[cp.Expression, Array]:
    marks = split.marks(atom.shape)
    off = marks != 0
    # One of the infinity's sign is in the atom's domain if the infinity is, and keeps the argument's sign.
    harmless = rebuilt(atom, [cp.multiply(1.0 * ~off, split.finite) + np.sign(marks)])
    limit = np.where(off, atom.numeric([marks]), 0.0)
    reached = np.isfinite(limit)
    finite = cp.multiply(1.0 * ~off, harmless) + np.where(reached, limit, 0.0)
    return finite, np.where(reached, 0.0, limit)


def _elementwise_extreme(atom: cp.Expression, splits: list[_Split]) -> tuple[cp.Expression, Array]:
    """Where an argument is infinite, it repeats the first that is not."""
    marks = np.array([split.marks(atom.shape) for split in splits])
    first = np.argmax(marks == 0, axis=0)

    def patched(at: int) -> cp.Expression:
        origin = np.where(marks[at] == 0, at, first)
        shares = [cp.multiply(1.0 * (origin == each), splits[each].finite) for each in np.unique(origin)]
        return reduce(lambda total, share: total + share, shares)

    args = [split.finite if split.infinite is None else patched(at) for at, split in enumerate(splits)]
    return rebuilt(atom, args), atom.numeric(list(marks))


def _reduced_extreme(atom: cp.Expression, splits: list[_Split]) -> tuple[cp.Expression, Array]:
    """Each result is taken over its finite entries alone."""
    flat, marks = cp.vec(splits[0].finite, order="C"), splits[0].marks(atom.args[0].shape).ravel()
    neutral = _NEUTRAL[type(atom)]
    results, infinite = [], []
    for members in np.argsort(reduction(atom).target, kind="stable").reshape(atom.size, -1):
        kept = members[marks[members] == 0]
        results.append(type(atom)(flat[kept]) if len(kept) else cp.Constant(0.0))
        infinite.append(-neutral if np.any(marks[members] == -neutral) else 0.0 if len(kept) else neutral)
    return cp.reshape(cp.hstack(results), atom.shape, order="C"), np.array(infinite)
