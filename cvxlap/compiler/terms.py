"""How an atom's arguments become a function's rows. `atoms.py` says which atom is read which way."""

from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.elementwise.power import PowerApprox
from cvxpy.atoms.pnorm import Pnorm

from cvxlap.arrays import Array, is_uniform
from cvxlap.compiler import affine
from cvxlap.compiler.affine import Product, Scale, UnreadableError, flat_value, positions, real_value
from cvxlap.compiler.coefficients import Coefficients
from cvxlap.compiler.columns import Affine, Columns, stacked
from cvxlap.compiler.definiteness import square_root
from cvxlap.compiler.trees import is_constant, stored_value
from cvxlap.functions.base import Function
from cvxlap.functions.euclidean_norm import EuclideanNorm
from cvxlap.functions.geometric_mean import NegatedGeometricMean
from cvxlap.functions.high_power import HighPower
from cvxlap.functions.low_power import LowPower
from cvxlap.functions.maximum import Maximum
from cvxlap.functions.negated_entropy import NegatedEntropy
from cvxlap.functions.negated_log import NegatedLog
from cvxlap.functions.p_norm import PNorm
from cvxlap.functions.piecewise import Piecewise
from cvxlap.functions.relative_entropy import RelativeEntropy
from cvxlap.functions.rows import Rows, make_rows
from cvxlap.functions.sum_largest import SumLargest

_SQUARE = {"lower": -np.inf, "upper": np.inf, "delta": 0.5}


class Term(NamedTuple):
    """An atom, or its negation if it is concave: `function(argument) + plus`."""

    function: type[Function]
    argument: Affine
    output: Array
    """For each row, the entry of the atom's value that it adds to. A run's rows are together."""
    fields: dict[str, Any]
    """Of its rows, at a weight of one."""
    plus: Affine | None = None
    """With a row for each entry of the atom's value."""
    slopes: tuple[float, ...] = ()
    """If set, the function is the largest product of one of these and one of its rows."""
    nonnegative: Affine | None = None
    """This and the next are what the atom's domain demands, beyond the function's own."""
    zero: Affine | None = None

    def rows(self, weights: Array) -> Rows:
        """The weights are positive, with one a row."""
        weights = weights[0] if is_uniform(weights) else weights
        fields = {"kind": self.function.kind, **self.fields}
        for name in fields.keys() & {"lower", "upper", "delta"}:
            fields[name] = fields[name] / weights if name == "delta" else fields[name] * weights
        if self.function is not Piecewise:
            fields["weight"] = fields.get("weight", 1) * weights
        if not self.function.scalar:
            fields["continues"] = np.diff(self.output, prepend=-1) == 0
        # An infinite weight would read as a constraint. NaN gets it refused with other bad data.
        offset = self.argument.offset
        return make_rows(offset if np.isfinite(weights).all() else offset + 0 * weights, **fields)

    def only(self, kept: Array) -> "Term":
        fields = {name: value[kept] if np.ndim(value) else value for name, value in self.fields.items()}
        return self._replace(
            argument=self.argument.take(np.flatnonzero(kept)), output=self.output[kept], fields=fields
        )


Reading = Callable[[Any, Columns], Term]


def each_entry(
    function: type[Function], slopes: tuple[float, ...] = (), shift: float = 0, **fields: Any
) -> Reading:
    """The function of each entry of the one argument, plus `shift`."""

    def read(atom: Any, columns: Columns) -> Term:
        argument = columns.read(atom.args[0], atom.shape)
        argument = argument._replace(constant=argument.offset + shift) if shift else argument
        return Term(function, argument, np.arange(atom.size), fields, slopes=slopes)

    return read


def along_axis(
    function: type[Function],
    slopes: tuple[float, ...] = (),
    gain: float = 1,
    **fields: Any,
) -> Reading:
    """The function of `gain` times each line that the atom reduces. A scalar one is summed along it."""

    def read(atom: Any, columns: Columns) -> Term:
        argument, output = columns.read(atom.args[0]), affine.reduction(atom).target
        if not function.scalar and np.any(output[1:] < output[:-1]):
            order = np.argsort(output, kind="stable")
            argument, output = argument.take(order), output[order]
        return Term(
            function,
            argument if gain == 1 else argument.through([Scale(gain)]),
            output,
            fields,
            slopes=slopes,
        )

    return read


def of_matrix(function: type[Function]) -> Reading:
    def read(atom: Any, columns: Columns) -> Term:
        matrix = atom.args[0]
        if matrix.ndim != 2:
            raise UnreadableError
        return Term(
            function, columns.read(matrix), np.zeros(matrix.size, int), {"parameter": matrix.shape[0]}
        )

    return read


def of_symmetric(function: type[Function], constrained: bool = False) -> Reading:
    """The function of the argument's symmetric part. `constrained` demands that there is no other."""

    def read(atom: Any, columns: Columns) -> Term:
        matrix = atom.args[0]
        entries, skew = columns.read(matrix), None
        argument = entries.through([affine.Packing(matrix.shape)])
        if constrained and not matrix.is_symmetric():
            places, above = positions(matrix.shape), np.triu_indices(matrix.shape[-1], 1)
            skew = entries.take(places[..., *above].ravel()).plus(
                entries.take(places.mT[..., *above].ravel()).negated()
            )
        output = np.arange(atom.size).repeat(argument.matrix.height // atom.size)
        return Term(function, argument, output, {}, zero=skew)

    return read


def huber(atom: Any, columns: Columns) -> Term:
    slope = 2 * flat_value(atom.M, atom.shape)
    term = each_entry(Piecewise, lower=-slope, upper=slope, delta=0.5)(atom, columns)
    return term if slope.all() else term.only(slope != 0)


def largest_argument(atom: Any, columns: Columns) -> Term:
    sign = 1.0 if type(atom) is cp.maximum else -1.0
    parts = [columns.read(argument, atom.shape) for argument in atom.args]
    parts, entries = [part if sign > 0 else part.negated() for part in parts], np.arange(atom.size)
    if len(parts) == 2:  # max(a, b) = b + max(a - b, 0)
        first, second = parts[::-1] if is_constant(atom.args[0]) else parts
        return Term(
            Piecewise, first.plus(second.negated()), entries, {"upper": 1.0}, plus=second, slopes=(1, 0)
        )
    return Term(Maximum, _interleaved(parts), entries.repeat(len(parts)), {}, slopes=(1,))


def p_norm(atom: Any, columns: Columns) -> Term:
    if not 1 < atom.p < np.inf:
        raise UnreadableError
    return (along_axis(EuclideanNorm) if atom.p == 2 else along_axis(PNorm, parameter=float(atom.p)))(
        atom, columns
    )


def geometric_mean(atom: Any, columns: Columns) -> Term:
    exponents, entries = np.array(atom.w, float), positions(atom.args[0].shape)
    if len(exponents) < 2 or not exponents.all() or len(exponents) * atom.size != entries.size:
        raise UnreadableError
    axes = np.arange(entries.ndim) if atom.axis is None else np.atleast_1d(atom.axis)
    # CVXPY deals out the exponents by columns.
    order = np.moveaxis(entries, axes, range(len(axes))).reshape(len(exponents), -1, order="F").T.ravel()
    argument, output = columns.read(atom.args[0]).take(order), affine.reduction(atom).target[order]
    return Term(NegatedGeometricMean, argument, output, {"parameter": np.tile(exponents, atom.size)})


def sum_largest(atom: Any, columns: Columns) -> Term:
    if atom.k * atom.size >= atom.args[0].size:
        raise UnreadableError
    return along_axis(SumLargest, parameter=float(atom.k))(atom, columns)


def sum_of_squares(atom: Any, columns: Columns) -> Term:
    if not is_constant(atom.args[1]) or atom.args[1].size != 1 or not real_value(atom.args[1]) > 0:
        raise UnreadableError
    term = _squares(atom.args[0], affine.reduction(atom).target, columns)
    return term._replace(fields={**term.fields, "delta": real_value(atom.args[1]).item() / 2})


def _squares(base: cp.Expression, output: Array, columns: Columns) -> Term:
    if type(base) is cp.abs:
        return _squares(base.args[0], output, columns)
    if isinstance(base, Pnorm) and base.p == 2:
        return _squares(base.args[0], output[affine.reduction(base).target], columns)
    if (
        type(base) is cp.maximum
        and len(base.args) == 2
        and is_constant(base.args[1])
        and base.args[1].is_zero()
    ):
        return Term(Piecewise, columns.read(base.args[0], base.shape), output, {**_SQUARE, "lower": 0.0})
    return Term(Piecewise, columns.read(base), output, _SQUARE)


def quadratic_form(atom: Any, columns: Columns) -> Term:
    """As a sum of squares. In an objective, the reader keeps the form whole."""
    vector, form = atom.args
    if not is_constant(form) or form.is_complex() or not atom.is_atom_convex():
        raise UnreadableError
    value = stored_value(form)
    root = square_root(value if sp.issparse(value) else np.atleast_2d(real_value(value)))
    if root is None:
        raise UnreadableError
    return Term(
        Piecewise, columns.read(vector).through([Product(root, 1, 1)]), np.zeros(root.shape[0], int), _SQUARE
    )


def power(atom: Any, columns: Columns) -> Term:
    base, entries = atom.args[0], np.arange(atom.size)
    exponent = float(atom.p.value) if isinstance(atom.p, cp.Constant) else 0.0
    if exponent == 2:
        return _squares(base, entries, columns)
    if exponent in (0, 1):
        raise UnreadableError
    if exponent < 1:
        return Term(LowPower, columns.read(base), entries, {"parameter": exponent})
    argument = columns.read(base.args[0] if type(base) is cp.abs else base)
    # CVXPY takes a negative base for an even power, but with `approx` only for 2, 4, 8 and so on.
    is_even = (
        type(base) is cp.abs
        or (np.log2(exponent) if type(atom) is PowerApprox else exponent / 2).is_integer()
    )
    return Term(
        HighPower, argument, entries, {"parameter": exponent}, nonnegative=None if is_even else argument
    )


def relative_entropy(atom: Any, columns: Columns) -> Term:
    """With a constant on either side it is a smooth function of the other."""
    x, y = (columns.read(argument, atom.shape) for argument in atom.args)
    entries, nothing = np.arange(atom.size), Affine(Coefficients.none(atom.size))
    plus = y.plus(x.negated()) if type(atom) is cp.kl_div else nothing
    if is_constant(atom.args[1]) and np.all(y.offset > 0):
        return Term(NegatedEntropy, x, entries, {}, plus.plus(x.through([Scale(-np.log(y.offset))])))
    if is_constant(atom.args[0]) and np.all(x.offset >= 0):
        seen = x.offset > 0
        plus = plus.plus(nothing._replace(constant=x.offset * np.log(np.where(seen, x.offset, 1))))
        term = Term(NegatedLog, y, entries, {"weight": x.offset}, plus)
        return term if seen.all() else term.only(seen)._replace(nonnegative=y.take(np.flatnonzero(~seen)))
    return Term(RelativeEntropy, _interleaved([x, y]), entries.repeat(2), {}, plus)


def _interleaved(parts: list[Affine]) -> Affine:
    return stacked(parts).take(positions((len(parts), parts[0].matrix.height)).T.ravel())
