"""Other ways to write the valid expressions that CVXPY's compiler trips over."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import cvxpy as cp
import numpy as np
from cvxpy.atoms.atom import Atom
from cvxpy.atoms.axis_atom import AxisAtom
from cvxpy.atoms.pnorm import Pnorm
from cvxpy.atoms.quad_form import QuadForm
from cvxpy.atoms.suppfunc import SuppFuncAtom

from cvxlap.compiler.affine import reduction
from cvxlap.compiler.definiteness import is_safely_definite, square_root
from cvxlap.compiler.rewriting import Rewriter, rebuilt
from cvxlap.compiler.trees import branches, find_leaves, stored_value


class Repairs:
    """Call it on an expression or a constraint. With `may_freeze`, values may replace Parameters."""

    def __init__(self, may_freeze: bool) -> None:
        self._may_freeze, self._rewriter = may_freeze, Rewriter(self._repaired)
        self.has_frozen = False
        """Whether what it gave holds only at the Parameters' present values."""

    def __call__(self, node: Any) -> Any:
        return self._rewriter(node)

    def _repaired(self, node: Any) -> Any:
        kind = type(node)
        if kind is QuadForm:
            return self._quadratic_form(node)
        if kind in (cp.perspective, SuppFuncAtom) and self._may_freeze:
            # These hide their Parameters from CVXPY, which would then keep the first values for ever.
            return rebuilt(node, list(map(Rewriter(self._frozen), branches(node))))
        if kind in (cp.real, cp.conj) and node.args[0].is_real():  # CVXPY has these only in complex models.
            return node.args[0]
        if kind is cp.imag and node.args[0].is_real():
            return 0 * node.args[0]
        if isinstance(node, Atom) and 0 in node.shape:  # Its value would lose its shape.
            return cp.Constant(np.zeros(node.shape))
        if kind is cp.sum_largest and node.k * node.size > node.args[0].size:  # Its cone form is unbounded.
            return self._repaired(cp.sum(node.args[0], axis=node.axis, keepdims=node.keepdims))
        if kind is cp.upper_tri:  # Its value lacks an axis, and would broadcast.
            return cp.reshape(node, node.shape, order="F")
        if kind in (cp.cumsum, cp.cummax):
            return node if node.args[0].ndim else cp.reshape(node.args[0], node.shape, order="F")
        return _along_rows(node) if isinstance(node, AxisAtom) and _has_awkward_axes(node) else node

    def _frozen(self, node: Any) -> Any:
        if not isinstance(node, cp.Parameter):
            return node
        self.has_frozen = True
        return cp.Constant(stored_value(node))

    def _quadratic_form(self, atom: cp.Expression) -> cp.Expression:
        """CVXPY tests a Parameter's value by ARPACK, and its factor of a singular form can be indefinite."""
        vector, form = atom.args
        has_parameters = bool(find_leaves([form]).parameters)
        if has_parameters and not self._may_freeze:
            return atom
        self.has_frozen |= has_parameters
        sign = int(atom.is_atom_convex()) - int(atom.is_atom_concave())
        if atom.is_atom_convex() and stored_value(form).trace().real > 0:
            sign = 1  # A form in tiny units passes for concave too.
        if not sign:
            return atom
        matrix = sign * stored_value(form)
        root = square_root(matrix) if vector.is_affine() and not is_safely_definite(matrix) else None
        if root is not None:
            image = cp.Constant(root) @ vector
            return sign * cp.sum_squares(
                cp.hstack([cp.real(image), cp.imag(image)]) if image.is_complex() else image
            )
        if has_parameters:
            atom = sign * QuadForm(vector, cp.psd_wrap(cp.Constant(matrix)))
        # Only under another atom does CVXPY compile an argument that is not affine.
        return atom if vector.is_affine() else sign * cp.pos(sign * atom)


def _has_awkward_axes(atom: AxisAtom) -> bool:
    argument = atom.args[0]
    if not argument.size:
        return False
    if atom.axis is None:  # CVXPY then indexes the argument's value by `k`, which may be a fraction.
        return type(atom) is cp.sum_largest
    return atom.axis == () or not argument.ndim or (isinstance(atom, Pnorm) and argument.ndim > 2)


def _along_rows(atom: AxisAtom) -> cp.Expression:
    """The same reduction, on a matrix with a row for each entry of the result."""
    flat = cp.vec(atom.args[0], order="C")
    if atom.size > 1:
        flat = flat[np.argsort(reduction(atom).target, kind="stable")]
    template = object.__new__(type(atom))
    vars(template).update(vars(atom), axis=1, keepdims=False)
    rows = template.copy([cp.reshape(flat, (atom.size, flat.size // atom.size), order="C"), *atom.args[1:]])
    return cp.reshape(rows, atom.shape, order="C")


@contextmanager
def values_hidden(variables: Iterable[cp.Variable]) -> Iterator[None]:
    """While compiling, CVXPY evaluates atoms at the variables' values, which may be outside their domains."""
    saved = [(variable, variable._value) for variable in variables if variable._value is not None]
    try:
        for variable, _ in saved:
            variable._value = None
        yield
    finally:
        for variable, value in saved:
            variable._value = value
