"""Sets aside limits such as `x <= 1e9`, which are far beyond all other data. Their duals are zero.

Nothing proves that they cannot bind, so the solution is checked against them.
"""

from collections.abc import Callable
from typing import Self

import numpy as np

from cvxlap.arrays import Array
from cvxlap.functions.base import trait
from cvxlap.functions.limit import Limit
from cvxlap.functions.piecewise import is_inequality
from cvxlap.functions.rows import Rows, ties
from cvxlap.model.composite import Composite
from cvxlap.presolve.base import RowRemoval
from cvxlap.presolve.survey import Survey
from cvxlap.presolve.units import row_lengths
from cvxlap.stiffness import reciprocal

_FAR = 1e5  # Times the next length in the data. A solution seldom goes so far, and costs a second solve then.


class FarLimits(RowRemoval):
    name = "far limits"

    @classmethod
    def find(cls, survey: Survey) -> Self | None:
        rows = far_limits(survey.model, survey.elsewhere)
        return cls(survey.model, rows) if len(rows) else None

    def _holds(self, model: Composite) -> bool:
        """They are looked for in each model."""
        return True


def far_limits(model: Composite, elsewhere: Callable[[], float] = float) -> Array:
    """Their rows. `elsewhere` gives the longest length in any other models that hold these columns."""
    is_slack = _is_slack(model.rows)
    if not is_slack.any():
        return np.zeros(0, int)
    lengths, tie, near = row_lengths(model), ties(model.rows), max(longest(model), elsewhere())
    steps = np.sort(np.append(lengths[is_slack].clip(min=near), near))
    steps = steps[steps > 0]
    is_far = is_slack & (lengths > steps[:-1][steps[1:] >= _FAR * steps[:-1]].min(initial=np.inf))
    return np.flatnonzero(np.bincount(tie, is_far)[tie])


@np.errstate(all="ignore")
def longest(model: Composite) -> float:
    """Of the lengths that the data shows, but for limits that may be far."""
    of_costs = np.abs(model.linear) * reciprocal(model.typical_curvature())
    return max(row_lengths(model).max(initial=0, where=~_is_slack(model.rows)), of_costs.max(initial=0))


def _is_slack(rows: Rows) -> Array:
    """By far, at zero. A limit that also keeps its terms in their domains does not count."""
    is_slack = rows.offset < -_FAR
    if is_slack.any():
        tie = ties(rows)
        is_slack &= is_inequality(rows) | (rows["kind"] == Limit.kind)
        is_slack &= np.bincount(tie, rows["limited"] & ~trait(rows, "is_finite"))[tie] == 0
    return is_slack
