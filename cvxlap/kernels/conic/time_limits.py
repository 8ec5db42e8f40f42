"""What each of CVXPY's solvers calls its time limit."""

import math
from collections.abc import Mapping
from typing import Any

_NAMES = {
    **dict.fromkeys(("CLARABEL", "CUOPT", "HIGHS", "OSQP"), "time_limit"),
    **dict.fromkeys(("COPT", "GUROBI"), "TimeLimit"),
    **dict.fromkeys(("GLOP", "PDLP"), "time_limit_sec"),
    "CBC": "maximumSeconds",
    "SCS": "time_limit_secs",
    "XPRESS": "timelimit",
}
_WITHIN_A_DICT = {
    "CPLEX": ("cplex_params", "timelimit"),
    "MOSEK": ("mosek_params", "MSK_DPAR_OPTIMIZER_MAX_TIME"),
    "SCIP": ("scip_params", "limits/time"),
    "SCIPY": ("scipy_options", "time_limit"),
}
_SHORTEST = 1e-3  # To some, zero means no limit.


def takes_time_limit(solver: str) -> bool:
    return solver in _NAMES or solver in _WITHIN_A_DICT


def with_time_limit(solver: str, options: Mapping[str, Any], seconds: float) -> dict[str, Any]:
    """A copy of the solver's options. A shorter limit of their own stays."""
    options = own = dict(options)
    if seconds == math.inf or not takes_time_limit(solver):
        return options
    name = _NAMES.get(solver)
    if name is None:
        group, name = _WITHIN_A_DICT[solver]
        options[group] = own = dict(options.get(group, {}))
    own[name] = min(max(seconds, _SHORTEST), own.get(name, math.inf))
    return options
