"""CVXPY's own cone form for the terms, constraints and attributes that the reader leaves."""

from collections.abc import Callable
from types import SimpleNamespace
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import CLARABEL

from cvxlap.arrays import Array, Sparse
from cvxlap.compiler.repairs import Repairs, values_hidden
from cvxlap.compiler.trees import find_leaves, make_ids_safe, write_dual, write_value
from cvxlap.functions.exponential_cone import ExponentialCone
from cvxlap.functions.power_cone import GeneralPowerCone, PowerCone
from cvxlap.functions.rows import RECORD, Rows
from cvxlap.functions.second_order_cone import SecondOrderCone
from cvxlap.functions.semidefinite_cone import SemidefiniteCone
from cvxlap.model.composite import BOOLEAN, INTEGER

# Constraints `entry k == (k + 1) * _MARK` show which column each entry became, whatever reductions
# ran. No model has such right-hand sides, and the rows are dropped again.
_MARK = 2.0**900

PROMISED_ACCURACY = 1e-6
"""The relative error that an optimal objective may have."""
_NEARBY = 1e-3  # The relative error that an optimal solution may have.


class _IntegerFormat(CLARABEL):
    """Clarabel's data format, for a model with integer variables."""

    MIP_CAPABLE = True
    MI_SUPPORTED_CONSTRAINTS = CLARABEL.SUPPORTED_CONSTRAINTS

    def name(self) -> str:
        return "CVXLAP_INTEGER_FORMAT"


class ConeForm(NamedTuple):
    constant: float
    linear: Array
    quadratic: Sparse
    integrality: Array
    matrix: Sparse
    rows: Rows
    column: Array
    """With `sign`: the real (index 0) and imaginary (index 1) part of each variable's entries."""
    sign: Array


class Canonical:
    def __init__(
        self, objective: cp.Expression, constraints: list[cp.Constraint], variables: list[cp.Variable]
    ) -> None:
        make_ids_safe([objective, *constraints, *variables])
        repaired = Repairs(may_freeze=True)
        objective, constraints = repaired(objective), list(map(repaired, constraints))
        self.is_reusable = not repaired.has_frozen
        """Whether it holds at other values of the Parameters."""
        self.has_value = not find_leaves([objective]).inner_models
        """Whether CVXPY can evaluate the objective at any point of its domain."""
        self._constraints, self._variables = constraints, variables
        self._entries = sum(variable.size for variable in variables)
        markers, first = [], 1
        for variable in variables:
            marks = (first + np.arange(variable.size)).reshape(variable.shape) * _MARK
            if variable.is_complex():
                markers += [cp.real(variable) == marks, cp.imag(variable) == marks + self._entries * _MARK]
            else:
                markers.append(variable == marks)
            first += variable.size
        self._problem = cp.Problem(cp.Minimize(objective), [*constraints, *markers])
        self._solver = _IntegerFormat() if self._problem.is_mixed_integer() else cp.CLARABEL
        self._is_dpp = self._problem.is_dpp()

    def evaluate(self) -> ConeForm:
        """The arrays at the Parameters' present values. Only the first call compiles a DPP model."""
        try:
            with values_hidden(self._variables):
                data, self._chain, self._inverse = self._problem.get_problem_data(
                    self._solver,
                    ignore_dpp=not self._is_dpp,
                    canon_backend=cp.COO_CANON_BACKEND,
                    solver_opts={},
                )
        except (TypeError, AttributeError, LookupError, AssertionError, NotImplementedError) as error:
            # CVXPY trips over some valid models. As a ValueError, this reaches the user with its node.
            raise ValueError(f"{type(error).__name__}: {error}") from error
        matrix, b, width = sp.csr_array(data["A"]), data["b"], len(data["c"])
        matrix.eliminate_zeros()
        self._kept = np.ones(len(b), bool)
        marked = np.flatnonzero(np.abs(b[: data["dims"].zero]) >= _MARK)
        self._kept[marked] = False
        marked = marked[np.diff(matrix.indptr)[marked] > 0]
        entry, first = (np.abs(b[marked]) / _MARK).astype(int) - 1, matrix.indptr[marked]
        column, sign = np.zeros(2 * self._entries, int), np.zeros(2 * self._entries)
        column[entry], sign[entry] = matrix.indices[first], matrix.data[first] * np.sign(b[marked])

        integrality, stacked = np.zeros(width, np.int8), data["param_prob"].x
        integrality[np.ravel(stacked.integer_idx).astype(int)] = INTEGER
        integrality[np.ravel(stacked.boolean_idx).astype(int)] = BOOLEAN
        quadratic = sp.csr_array(data.get("P", (width, width)))
        return ConeForm(
            constant=float(np.ravel(self._inverse[-1][cp.settings.OFFSET])[0]),
            linear=np.array(data["c"], float),
            quadratic=sp.csr_array((quadratic + quadratic.T) / 2),
            integrality=integrality,
            matrix=matrix[self._kept],
            rows=_cone_rows(-b, data["dims"])[self._kept],
            column=column.reshape(2, -1),
            sign=sign.reshape(2, -1),
        )

    def write(self, z: Array, y: Array) -> None:
        duals = np.zeros(len(self._kept))
        duals[self._kept] = np.nan_to_num(y)
        raw = SimpleNamespace(status="Solved", x=z, z=duals, obj_val=0.0, solve_time=0.0, iterations=0)
        solution = self._chain.invert(raw, self._inverse)
        for variable in self._variables:
            write_value(variable, solution.primal_vars[variable.id])
        for constraint in self._constraints:
            write_dual(constraint, solution.dual_vars.get(constraint.id))

    def discrepancy(self, form: ConeForm, z: Array, total: float) -> float:
        """After `write`: how far, beyond what is noise even at zero, the objective is from its cone form.

        A cone with entries of very unlike size can pass a solver's tests far from its function. `total` is
        the whole problem's value.
        """
        try:
            return self._discrepancy(form, z, total) if form.linear.any() else 0.0
        except np.linalg.LinAlgError:  # CVXPY cannot evaluate `matrix_frac` at a singular matrix.
            return 0.0

    def _discrepancy(self, form: ConeForm, z: Array, total: float) -> float:
        with np.errstate(all="ignore"):
            actual = self._problem.objective.value
            if not np.isfinite(actual):
                # Rounding can leave the domain, but only just.
                outside = max((np.max(c.residual) for c in self._problem.objective.expr.domain), default=0.0)
                if outside > 1e-4 * np.abs(z).max() + 1e-8:
                    return np.inf
                actual = self._value_after(lambda x: np.where((x < 0) & (x >= -2 * outside), 0.0, x))
        if not np.isfinite(actual):
            return 0.0
        claimed = form.constant + z @ (form.linear + form.quadratic @ z / 2)
        # A value of zero is no measure. The terms that cancel in it are, and so are the values nearby.
        excess = abs(actual - claimed) - PROMISED_ACCURACY * _NEARBY * (np.abs(form.linear) @ np.abs(z))
        if excess > PROMISED_ACCURACY * abs(actual):
            change = abs(self._value_after(_nudged) - actual)
            noise = PROMISED_ACCURACY * change if np.isfinite(change) else 0
            if claimed > actual and abs(actual) <= noise:  # At a zero optimum, cones are left slack.
                return 0.0
            excess -= noise if abs(total) <= noise else 0
        return max(excess, 0.0)

    def _value_after(self, change: Callable[[Array], Array]) -> float:
        """The objective with this change to each variable's value."""
        saved = [(v, v.value) for v in self._variables if v.is_real() and v.sparse_idx is None]
        try:
            for variable, value in saved:
                write_value(variable, value if sp.issparse(value) else change(value))
            with np.errstate(all="ignore"):
                return self._problem.objective.value
        finally:
            for variable, value in saved:
                write_value(variable, value)


def _nudged(value: Array) -> Array:
    """Each entry changes by its own share, and a symmetric matrix stays so."""
    return value * (1 + _NEARBY * np.cos(np.indices(np.shape(value)).sum(axis=0)))


def _cone_rows(offset: Array, dims: Any) -> Rows:
    rows = np.zeros(len(offset), RECORD)
    start = dims.zero + dims.nonneg
    rows["lower"][: dims.zero], rows["upper"][:start] = -np.inf, np.inf
    for kind, sizes, exponents in (
        (SecondOrderCone.kind, dims.soc, 0),
        (SemidefiniteCone.kind, [side * (side + 1) // 2 for side in dims.psd], 0),
        (ExponentialCone.kind, [3] * dims.exp, 0),
        (PowerCone.kind, [3] * len(dims.p3d), np.repeat(dims.p3d, 3)),
        (GeneralPowerCone.kind, [len(a) + 1 for a in dims.pnd], [e for a in dims.pnd for e in (*a, 0)]),
    ):
        if len(sizes):
            cones = rows[start : start + sum(sizes)]
            cones["kind"], cones["parameter"], cones["continues"] = kind, exponents, True
            cones["continues"][np.cumsum(sizes) - sizes] = False
            start += len(cones)
    return Rows(offset, np.arange(len(rows), dtype=np.uint32), rows)
