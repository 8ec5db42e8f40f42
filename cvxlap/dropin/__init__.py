"""`penalty`, and `solve(method="cvxlap")` for any CVXPY problem."""

import cvxpy as cp

from cvxlap.dropin.method import solve
from cvxlap.dropin.penalties import penalty

cp.Problem.register_solve("cvxlap", solve)

__all__ = ["penalty"]
