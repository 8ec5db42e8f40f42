"""The calls of PIQP. Run as a script it solves one pickled program, so it imports nothing of cvxlap."""

import pickle
import sys
from typing import Any

import numpy as np
import piqp


def set_up(settings: dict[str, Any], data: dict[str, Any]) -> Any:
    solver = piqp.DenseSolver() if isinstance(data["P"], np.ndarray) else piqp.SparseSolver()
    for name, value in settings.items():
        setattr(solver.settings, name, value)
    solver.setup(**data)
    return solver


def run(solver: Any) -> tuple[str, Any, Any, Any]:
    """The status, the point, the duals of the equalities, and those of the bounds and the ranges."""
    status, found = solver.solve().name, solver.result
    on_slots = np.concatenate([found.z_bu - found.z_bl, found.z_u - found.z_l])
    return status, np.array(found.x), np.array(found.y), on_slots


if __name__ == "__main__":
    answer = run(set_up(*pickle.load(sys.stdin.buffer)))
    with open(sys.argv[1], "wb") as file:  # PIQP prints its warnings, which would spoil standard output.
        pickle.dump(answer, file)
