"""The whole model as one conic program, which can be rescaled and handed to Clarabel."""

from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

import clarabel
import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones

from benchmarks.accuracy.model import Model


@dataclass(frozen=True)
class Point:
    primal: np.ndarray
    dual: np.ndarray
    slack: np.ndarray
    converged: bool


@dataclass(frozen=True)
class Program:
    """Minimize `v @ quadratic @ v / 2 + linear @ v` with `bounds - matrix @ v` in the cones."""

    quadratic: sp.csc_array
    linear: np.ndarray
    matrix: sp.csc_array
    bounds: np.ndarray
    cones: Any

    @property
    def polyhedral(self) -> bool:
        return self.cones.zero + self.cones.nonneg == len(self.bounds)

    def rescaled(self, units: np.ndarray, cost_unit: float) -> "Program":
        """The same program in `v / units`, with its objective over `cost_unit` and its rows of size one."""
        columns, cones = sp.diags_array(units), self.cones
        matrix = self.matrix @ columns
        lengths = [1] * (cones.zero + cones.nonneg) + [*cones.soc] + [k * (k + 1) // 2 for k in cones.psd]
        lengths += [3] * (cones.exp + len(cones.p3d))
        largest = np.maximum.reduceat(abs(matrix).max(axis=1).toarray(), np.cumsum([0, *lengths[:-1]]))
        rows = 1 / np.repeat(np.where(largest > 0, largest, 1), lengths)  # A cone's rows scale together.
        return replace(
            self,
            quadratic=sp.csc_array(columns @ self.quadratic @ columns / cost_unit),
            linear=self.linear * units / cost_unit,
            matrix=sp.csc_array(sp.diags_array(rows) @ matrix),
            bounds=rows * self.bounds,
        )

    def solve(self, **options: Any) -> Point:
        """Aims at eleven digits, and counts eight as converged."""
        settings = clarabel.DefaultSettings()
        tolerances = {"tol_gap_abs": 1e-13, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
        tolerances |= {f"reduced_{name}": 1e-8 for name in tolerances}
        for name, value in {"verbose": False, "max_threads": 1, **tolerances, **options}.items():
            setattr(settings, name, value)
        upper, cones = sp.triu(self.quadratic, format="csc"), dims_to_solver_cones(self.cones)
        found = clarabel.DefaultSolver(upper, self.linear, self.matrix, self.bounds, cones, settings).solve()
        converged = str(found.status) in ("Solved", "AlmostSolved")
        return Point(np.array(found.x), np.array(found.z), np.array(found.s), converged)

    def gain_from_infeasibility(self, point: Point) -> float:
        """How far below the optimum the point's residuals could take it, to first order."""
        return float(abs(point.dual) @ abs(self.matrix @ point.primal + point.slack - self.bounds))


class WholeModel:
    """A model's program, and where the model's variables lie in it."""

    def __init__(self, model: Model) -> None:
        graph, family = model.case.graph, model.case.family
        rows = cp.vstack([cp.reshape(x, (-1, family.units.size), order="C") for x in model.coupled])
        differences = cp.Variable((graph.differences.shape[0], family.units.size))
        weights = np.broadcast_to(model.strength.value * graph.weights, differences.shape)
        if graph.cost == "l1":
            term = cp.sum(cp.multiply(weights, cp.abs(differences)))
        elif graph.cost == "l2":  # Each cone is scaled to the size of the variable that bounds it.
            sizes = (weights * family.units.ravel()).max(axis=1) / family.inner_unit
            term = sizes @ cp.norm(cp.multiply(weights / sizes[:, None], differences), 2, axis=1)
        else:
            term = cp.sum(cp.multiply(weights / 2, cp.square(differences)))
        problem = cp.Problem(
            cp.Minimize(model.cost + term),
            [*model.constraints, differences == graph.differences @ rows],
        )
        data, chain, inverse = problem.get_problem_data(cp.CLARABEL, ignore_dpp=True, solver_opts={})
        matrix = sp.csc_array(data["A"])
        quadratic = sp.csc_array(data.get("P", (matrix.shape[1],) * 2), dtype=float)
        self.program = Program(quadratic, data["c"], matrix, data["b"], data["dims"])

        # Unpacking the solution 0, 1, 2, ... leaves each variable holding its own columns.
        numbering = SimpleNamespace(status="Solved", obj_val=0.0, solve_time=0.0, iterations=0)
        numbering.x, numbering.z = np.arange(matrix.shape[1], dtype=float), np.zeros(matrix.shape[0])
        found = chain.invert(numbering, inverse).primal_vars
        self._columns = [(leaf, np.rint(found[leaf.id]).astype(int)) for leaf in problem.variables()]
        self.assign(numbering.x)
        self.coupled_columns = model.x.astype(int)

        self.units = np.full(matrix.shape[1], float(family.inner_unit))
        for leaf, columns in self._columns:
            if leaf.id in model.tie_variables:
                self.units[columns] = family.units.max()
        self.units[self.coupled_columns] = family.units
        self.units[differences.value.astype(int)] = family.units.ravel()

    def assign(self, primal: np.ndarray) -> None:
        for variable, columns in self._columns:
            variable.save_value(np.reshape(primal[columns], variable.shape))
