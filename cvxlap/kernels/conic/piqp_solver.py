"""A resident PIQP, for linear and quadratic programs."""

import math
import os
import pickle
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array
from cvxlap.interruption import OutOfTimeError, remaining
from cvxlap.kernels.conic import piqp_call
from cvxlap.kernels.conic.bounded import Bounded, linear_answer
from cvxlap.kernels.conic.program import Answer, ConeProgram
from cvxlap.kernels.conic.solvers import Solver

# A limit this many times the median one, and one, ruins PIQP's starting point, so it is left out. If it
# binds, the answer fails its check.
_FAR = 1e7
# Nothing can stop PIQP, so a solve gets a process of its own if it may overrun the time limit, by the factor
# that an estimate can be off, or if it would keep Ctrl-C waiting for longer than these seconds.
_MISJUDGED, _LONGEST_WAIT = 4, 2.5
_VERDICTS = {"PIQP_PRIMAL_INFEASIBLE": "infeasible", "PIQP_DUAL_INFEASIBLE": "unbounded"}


class Piqp(Solver):
    def __init__(self, program: ConeProgram, options: dict[str, Any]) -> None:
        super().__init__(program, options)
        self._set_bounds()

    def _set_bounds(self) -> None:
        """Without the far limits. The next solve sets the library up anew."""
        program, self._resident = self.program, None
        sizes = np.abs(program.b[program.b != 0])
        self._far = _FAR * np.median(np.append(sizes, 1).clip(min=1))
        self._is_dropped = program.b[program.equalities :] > self._far
        self._bounded = Bounded(program, self._is_dropped)

    def update(self, program: ConeProgram) -> None:
        super().update(program)
        if np.any(program.b[program.equalities :][self._is_dropped] <= self._far):
            self._set_bounds()

    def solve(self, q: Array, tolerance: float, start: Answer | None) -> Answer:
        program, bounded = self.program, self._bounded
        bounds = bounded.bounds(program.b)
        if np.any(bounds[0] > bounds[1]) or np.any(bounds[2] > bounds[3]):
            return Answer("infeasible")
        vectors = dict(zip(("x_l", "x_u", "h_l", "h_u"), bounds, strict=True))
        vectors |= {"c": q, "b": program.b[: program.equalities]}
        if self.program.work.piqp_seconds > min(_LONGEST_WAIT, remaining() / _MISJUDGED):
            found = _in_another_process(self._settings(tolerance), self._matrices() | vectors)
        else:
            if self._resident is None or tolerance != self._tolerance:
                self._resident = piqp_call.set_up(self._settings(tolerance), self._matrices() | vectors)
                self._tolerance = tolerance
            else:
                self._resident.update(**vectors)
            found = piqp_call.run(self._resident)
        status, z, on_equalities, on_slots = found
        if status in _VERDICTS:
            return Answer(_VERDICTS[status])
        return linear_answer(program, z, bounded.duals(program, on_equalities, on_slots))

    def _settings(self, tolerance: float) -> dict[str, Any]:
        names = "eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"
        return dict.fromkeys(names, tolerance / 100) | {
            k: v for k, v in self.options.items() if k != "backend"
        }

    def _matrices(self) -> dict[str, Any]:
        matrices = {"P": self.program.P, "A": self._bounded.equalities, "G": self._bounded.ranges}
        backend = self.options.get("backend")  # CVXPY's name for this option.
        is_dense = self.program.work.is_dense if backend is None else backend == "dense"
        convert = (lambda matrix: matrix.toarray(order="F")) if is_dense else sp.csc_matrix
        return {name: convert(matrix) for name, matrix in matrices.items()}


def _in_another_process(settings: dict[str, Any], data: dict[str, Any]) -> tuple[str, Array, Array, Array]:
    seconds = remaining()
    with TemporaryDirectory() as folder:
        answer = Path(folder, "answer")
        try:
            subprocess.run(
                [sys.executable, "-P", piqp_call.__file__, answer],
                input=pickle.dumps((settings, data)),
                capture_output=True,
                check=True,
                timeout=seconds if seconds < math.inf else None,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            )
        except subprocess.TimeoutExpired:
            raise OutOfTimeError from None
        return pickle.loads(answer.read_bytes())
