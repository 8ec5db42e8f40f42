"""The cone forms of atoms that `atoms.py` lacks, compiled once for all the blocks that hold a like one.

CVXPY compiles the atom on stand-ins for its arguments. Each block then puts its own in their place.
"""

from dataclasses import dataclass, field
from functools import lru_cache
from numbers import Number
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.atom import Atom

from cvxlap.arrays import Array
from cvxlap.compiler.affine import UnreadableError
from cvxlap.compiler.canonical import Canonical
from cvxlap.compiler.coefficients import Coefficients
from cvxlap.compiler.columns import Affine
from cvxlap.compiler.trees import find_leaves
from cvxlap.functions.rows import Rows


class Template(NamedTuple):
    """Of a convex atom, or of a concave one's negation. Its columns are the arguments, and then its own."""

    matrix: Coefficients
    """The cost is a last row."""
    rows: Rows
    constant: float
    own_columns: int

    def filled(self, columns: Affine) -> tuple[Affine, Affine]:
        """The arguments of `rows`, and the cost."""
        offset = self.matrix.to_sparse(columns.matrix.height) @ columns.offset
        offset += np.append(self.rows["offset"], self.constant)
        whole = Affine(self.matrix.times(columns.matrix), offset)
        return whole.take(np.arange(len(self.rows))), whole.take(np.array([len(self.rows)]))


class Claim(NamedTuple):
    """A term of the objective, and what its template's columns say that it costs."""

    atom: cp.Expression
    weight: float
    cost: Affine

    def discrepancy(self, z: Array) -> float:
        """A cone with entries of very unlike size can pass a solver's tests far from its function."""
        try:
            with np.errstate(all="ignore"):
                actual = self.weight * np.asarray(self.atom.value).item()
        except np.linalg.LinAlgError:
            return 0.0
        claimed = self.cost.matrix.data @ z[self.cost.matrix.indices] + self.cost.offset[0]
        return float(abs(actual - claimed)) if np.isfinite(actual) else 0.0


@dataclass(frozen=True)
class _Kind:
    key: tuple[Any, ...]
    example: list[Any] = field(compare=False)
    """Emptied once it is compiled, so that the cache holds none of a user's model."""


def template_of(atom: Any) -> Template:
    is_plain = isinstance(atom, Atom) and not isinstance(atom, AffAtom) and atom.size == 1
    if not is_plain or find_leaves([atom]).inner_models:
        raise UnreadableError
    settings = tuple(atom.get_data() or ())
    if not all(each is None or isinstance(each, Number) for each in settings):
        raise UnreadableError
    if not all(argument.is_affine() and argument.is_real() for argument in atom.args):
        raise UnreadableError
    return _compiled(_Kind((type(atom), settings, tuple(argument.shape for argument in atom.args)), [atom]))


@lru_cache(maxsize=32)
def _compiled(kind: _Kind) -> Template:
    example = kind.example.pop()
    stand_ins = [cp.Variable(argument.shape) for argument in example.args]
    atom = example.copy(stand_ins)
    form = Canonical(cp.sum(atom if atom.is_convex() else -atom), [], stand_ins).evaluate()
    if form.quadratic.count_nonzero() or np.any(form.sign[0] != 1):
        raise UnreadableError
    own = np.setdiff1d(np.arange(len(form.linear)), form.column[0])
    matrix = sp.vstack([form.matrix, form.linear[None]], format="csr")[:, np.append(form.column[0], own)]
    return Template(Coefficients.of(matrix), form.rows, form.constant, len(own))
