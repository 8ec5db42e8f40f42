"""Any block at all, on resident general solvers. Each answer is verified, or another solver tries."""

from collections.abc import Iterator
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array
from cvxlap.errors import BlockError, NoSolutionError
from cvxlap.kernels.base import Kernel
from cvxlap.kernels.composite import Composite
from cvxlap.kernels.cones import Answer, ConeProgram, list_cones, to_cones
from cvxlap.kernels.general import CompositeKernel, CompositeProgram, Profile, SolverChoice
from cvxlap.kernels.rows import is_kinked, make_rows
from cvxlap.kernels.scaling import equilibrate, scale, typical_length
from cvxlap.kernels.solvers import Clarabel, Osqp, Scs, Solver
from cvxlap.kernels.through_cvxpy import ThroughCvxpy

_RESIDENT: dict[str | None, type[Solver]] = {"SCS": Scs, "CLARABEL": Clarabel, "OSQP": Osqp}
_TIGHTEST, _LOOSEST, _WORST_ACCEPTED = 1e-11, 1e-5, 1e-6
_SCALE_DRIFT = 30


class ConicProgram(CompositeProgram):
    @property
    def name(self) -> str:  # type: ignore[override]
        return self.solver.name or ("mixed-integer" if self.model.integrality.any() else "conic")

    @staticmethod
    def fits(profile: Profile) -> Array:
        return np.ones(len(profile.columns), bool)

    @staticmethod
    def batches(profile: Profile, owners: Array) -> Iterator[Array]:
        work = np.where(profile.integer, np.inf, profile.nonzeros + profile.cross_terms)[owners]
        yield from owners[work > 1500, None]
        small, filled = owners[work <= 1500], np.cumsum(work[work <= 1500]) // 1500
        if len(small):
            yield from np.split(small, np.flatnonzero(np.diff(filled)) + 1)

    @property
    def cost(self) -> float:
        return 3e-4 + 2e-6 * (self.model.matrix.nnz + self.model.quadratic.nnz)

    def build(self, previous: Kernel | None) -> "ConicKernel":
        return ConicKernel(self.model, self.solver, previous)


class _UnsolvedError(Exception):
    """No solver gave a verified answer. The argument maps each solver to what it reported."""


class ConicKernel(CompositeKernel):
    """Solves its nodes as one program, and one at a time after that has failed."""

    def __init__(self, model: Composite, choice: SolverChoice, previous: Kernel | None = None) -> None:
        super().__init__(model)
        self._model, self._choice = model, choice
        everything = np.arange(len(model.linear)), np.arange(len(model.rows))
        self._groups = [(_Group(model, choice), *everything)]
        if isinstance(previous, ConicKernel) and len(previous._groups) == 1:
            self._groups[0][0].resume(previous._groups[0][0])
        self._z, self._y = np.zeros(len(model.linear)), np.zeros(len(model.rows))

    def reprice(self, model: Composite) -> None:
        for group, columns, _ in self._groups:
            group.reprice(model.linear[columns])
        self._model = model

    def minimize(self, weight: Array, pull: Array, tolerance: float) -> tuple[Array, float, float]:
        tolerance = min(max(tolerance, _TIGHTEST), _LOOSEST)
        verdicts: dict[str, list[int]] = {"infeasible": [], "unbounded": []}
        error = 0.0
        for group, columns, rows in self._groups:
            try:
                self._z[columns], self._y[rows], missed = group.solve(
                    weight[columns], pull[columns], tolerance
                )
                error = max(error, missed)
            except _UnsolvedError as unsolved:
                if len(group.nodes) > 1:
                    singles = np.arange(len(group.nodes))[:, None]
                    model = self._model
                    self._groups = [
                        (_Group(model.take(one), self._choice), *model.select(one)[:2]) for one in singles
                    ]
                    return self.minimize(weight, pull, tolerance)
                verdicts[group.verdict(unsolved.args[0])].append(int(group.nodes[0]))
        for status, nodes in verdicts.items():
            if nodes:
                raise NoSolutionError(status, tuple(nodes))
        return self._z.copy(), self._model.value(self._z), error

    def details(self) -> tuple[Array, Array]:
        return self._z.copy(), self._y.copy()


class _Group:
    """A cone program in which each node's lengths and forces are about one."""

    def __init__(self, model: Composite, choice: SolverChoice) -> None:
        self.nodes, self._choice = model.nodes, choice
        self._shape = model.matrix.shape
        priced = model.linear
        model, self._parent = to_cones(replace(model, linear=np.zeros(len(priced))))
        if not len(model.rows):  # SCS rejects a program with no rows.
            rows, matrix = (
                make_rows(np.zeros(1), lower=-np.inf, upper=np.inf),
                sp.csr_array((1, len(model.linear))),
            )
            model, self._parent = (
                replace(model, rows=rows, matrix=matrix, row_owner=np.zeros(1, int)),
                np.array([-1]),
            )
        self._model, self._column_scale, self._row_scale = equilibrate(model)
        self._integer = bool(model.integrality.any())
        self._curvature = self._model.quadratic.diagonal()
        self._transpose = self._model.matrix.T
        self._length = self._force = self._weight = self._shortest = np.zeros(0)
        self._last: Answer | None = None
        self._scs_misses, self._feasible = 0, False
        self.reprice(priced)

    def reprice(self, linear: Array) -> None:
        self._linear = self._model.linear.copy()
        self._linear[: len(linear)] += linear * self._column_scale[: len(linear)]

    def resume(self, other: "_Group") -> None:
        if other._last is not None and other._model.matrix.shape == self._model.matrix.shape:
            self._last, self._length, self._force = other._last, other._length, other._force
            self._shortest = other._shortest

    def solve(self, weight: Array, pull: Array, tolerance: float) -> tuple[Array, Array, float]:
        model, extra = self._model, len(self._model.linear) - len(weight)
        weight, pull = (np.concatenate([part, np.zeros(extra)]) for part in (weight, pull))
        firmest = model.largest(model.column_owner, self._curvature + weight)
        steepest = model.largest(model.column_owner, np.abs(self._linear) + np.abs(pull))
        length = self._length if len(self._length) else self._first_length(steepest / firmest)
        for last_try in (False, False, False, True):
            self._normalize(weight, length, np.maximum(steepest, firmest * length))
            try:
                answer, error = self._best_answer(
                    (self._linear - pull) / self._force[model.column_owner], tolerance
                )
            except _UnsolvedError as unsolved:
                # A weak proximal term puts the answer so far off that it can look unbounded.
                reach = steepest / model.largest(model.column_owner, weight)
                if last_try or "unbounded" not in unsolved.args[0].values() or np.all(reach <= 1e3 * length):
                    raise
                length = np.maximum(length, reach)
                continue
            self._last, self._feasible = answer, True
            length = np.maximum(model.largest(model.column_owner, answer.z) * self._length, self._shortest)
            if self._integer or not _drifted(length, self._length):
                break
        if not self._integer:
            # The error is relative to the program's unit of length, which a zero answer falls short of.
            error /= np.clip(np.abs(answer.z[model.coupled]).max(initial=0), 1e-30, 1)
        z = answer.z * self._length[model.column_owner] * self._column_scale
        y = np.zeros(self._shape[0] + 1)
        y[self._parent] = answer.y * self._force[model.row_owner] * self._row_scale
        return z[: self._shape[1]], y[:-1], error

    def _first_length(self, unconstrained: Array) -> Array:
        length = typical_length(self._model)
        length = np.where(length > 0, length, unconstrained)
        length[(length == 0) | self._integer] = 1
        # An answer of zero has no scale of its own.
        self._shortest = 1e-4 * np.minimum(length, np.where(unconstrained > 0, unconstrained, length))
        return length

    def _normalize(self, weight: Array, length: Array, force: Array) -> None:
        same = np.array_equal(weight, self._weight)
        if same and not _drifted(length, self._length) and not _drifted(force, self._force):
            return
        model = self._model
        if self._last is not None:
            stretch, strain = self._length / length, self._force / force
            z, y, slack = self._last[1:]
            by_row = model.row_owner
            self._last = Answer(
                "solved", z * stretch[model.column_owner], y * strain[by_row], slack * stretch[by_row]
            )
        quadratic = sp.csr_array(model.quadratic + sp.diags_array(weight))
        linear = is_kinked(model.rows)
        equalities = int(np.sum(linear & np.isinf(model.rows["lower"])))
        self._program = ConeProgram(
            P=sp.csc_array(scale(quadratic, (length / force)[model.column_owner], np.ones(len(weight)))),
            A=sp.csc_array(model.matrix),
            b=-model.rows["offset"] / length[model.row_owner],
            equalities=equalities,
            inequalities=int(linear.sum()) - equalities,
            cones=list_cones(model.rows),
            integrality=model.integrality,
        )
        self._solvers: dict[tuple[str | None, bool], Solver] = {}
        self._weight, self._length, self._force = weight, length, force

    def _attempts(self) -> list[tuple[str | None, bool]]:
        """Each solver to try, and whether it is the user's choice with the user's options."""
        chosen = [(self._choice.name, True)]
        if self._integer:
            return chosen
        # SCS comes last too, because it can polish Clarabel's answer.
        others: list[tuple[str | None, bool]] = [("CLARABEL", False), ("SCS", False)]
        if self._choice.name is None:
            return others if self._scs_misses >= 3 else [("SCS", False), *others]
        return others if self._choice == ("CLARABEL", None) else chosen + others

    def _best_answer(self, q: Array, tolerance: float) -> tuple[Answer, float]:
        best, least, reports = self._last, np.inf, {}
        for turn, (name, chosen) in enumerate(self._attempts()):
            try:
                answer = self._solver(name, chosen).solve(q, tolerance, best)
            except BlockError:
                raise
            except Exception as failure:
                reports[name] = f"{type(failure).__name__}: {failure}"
                continue
            error = self._error(answer, q) if answer.status == "solved" else np.inf
            reports[name] = f"inaccurate ({error:.0e})" if answer.status == "solved" else answer.status
            if error < least:
                best, least = answer, error
            accepted = least <= max(10 * tolerance, 1e-9)
            if turn == 0 and name == "SCS":
                self._scs_misses = 0 if accepted else self._scs_misses + 1
            if accepted:
                break
        if best is None or least > max(_WORST_ACCEPTED, 10 * tolerance):
            raise _UnsolvedError(reports)
        return best, least

    def _solver(self, name: str | None, chosen: bool) -> Solver:
        if (name, chosen) not in self._solvers:
            options = dict(self._choice.options or {}) if chosen else {}
            if name in _RESIDENT and not self._integer and not (name == "OSQP" and self._program.cones):
                self._solvers[name, chosen] = _RESIDENT[name](self._program, options)
            else:
                try:
                    self._solvers[name, chosen] = ThroughCvxpy(self._program, options, name)
                except cp.SolverError as refusal:
                    raise BlockError(int(self.nodes[0]), self._refusal(name)) from refusal
        return self._solvers[name, chosen]

    def _refusal(self, name: str | None) -> str:
        if self._integer:
            return (
                f"{name or 'no installed solver'} {'cannot' if name else 'can'} solve this block's mixed-integer "
                "subproblem, which has a quadratic term. Install one that can, such as SCIP: pip install pyscipopt"
            )
        return f"{name} cannot solve this kind of block. Leave solver=None, or choose SCS or CLARABEL."

    def _error(self, answer: Answer, q: Array) -> float:
        """The largest violation of the optimality conditions."""
        if self._integer:
            return 0.0
        program, model = self._program, self._model
        _, z, y, slack = answer
        with np.errstate(all="ignore"):
            primal = np.abs(program.A @ z + slack - program.b) / (1 + np.abs(program.b))
            dual = np.abs(program.P @ z + q + self._transpose @ y)
            gap = np.abs(model.count(model.row_owner, y * slack))
            size = max(1.0, np.abs(z).max())
            error = np.max([primal.max(), dual.max(), gap.max() / size]) / size
        return float(error) if np.isfinite(error) else np.inf

    def verdict(self, reports: dict[str | None, str]) -> str:
        """Whether a single node is infeasible or unbounded; anything else is a failure."""
        for status in ("infeasible", "unbounded"):
            # Constraints that were once met are feasible, whatever a solver now says.
            if status in reports.values() and not (status == "infeasible" and self._feasible):
                return status
        tried = "; ".join(f"{name or 'default solver'}: {report}" for name, report in reports.items())
        raise BlockError(
            int(self.nodes[0]),
            f"no solver could solve this block ({tried}). Rescale the block's data, or pass another solver=.",
        )


def _drifted(new: Array, old: Array) -> bool:
    return bool(np.any((new > _SCALE_DRIFT * old) | (old > _SCALE_DRIFT * new)))
