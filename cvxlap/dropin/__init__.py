"""`penalty`, and `solve(method="cvxlap")` for any CVXPY problem."""

import cvxpy as cp

from cvxlap.dropin.method import solve
from cvxlap.dropin.penalties import Penalty as _Penalty  # The name in pickles of format 0.
from cvxlap.dropin.penalties import penalty

cp.Problem.register_solve("cvxlap", solve)

__all__ = ["_Penalty", "penalty"]
