"""The one place that sets a status. A method gives its claim, and hears whether it has ended."""

import math
from typing import NamedTuple

OPTIMAL, INACCURATE, STATIONARY = "optimal", "optimal_inaccurate", "stationary"
INFEASIBLE, UNBOUNDED, USER_LIMIT = "infeasible", "unbounded", "user_limit"

# In multiples of eps_rel. By default the first is half of what is promised of the objective and of each row.
_PROMISE = 0.05
# The distance that an entry is allowed: a third of the promise, since it is an estimate. Its dual residual
# over its gradients bounds that from below.
DISTANCE = 30
# That residual must pass so many times over: with no estimate of the distance, and where the estimate is long
# but gains nothing. A large cost elsewhere can hide a gain, and only a true flat lets the residual vanish.
_UNESTIMATED, _ALONG_A_FLAT = 10, 300
FINEST = 1e-9
"""A smaller eps_rel is lost in the rounding of the residuals."""
REACH = 1e8
"""In multiples of the model's own scale, how far a certificate must hold."""
# A logarithm falls as far in each stride, and a bounded objective by less than this share of the last.
_UNSLACKENED = 0.5


class Residuals(NamedTuple):
    """Of a primal-dual point."""

    violation: float
    """The largest, over its row's size."""
    stationarity: float
    """The largest dual residual, over its column's gradients."""
    gap: float
    """The duality gap, if the dual residual were zero."""
    dual_gap: float
    """What that residual can add, if no column is off by more than its size."""
    objective: float
    """The size that both are measured against."""
    rounding: float


class Errors(NamedTuple):
    """In multiples of what `eps_rel` allows."""

    feasibility: float
    stationarity: float
    gap: float
    distance: float
    allowed_gap: float = 0.0
    """In the objective's own units."""

    @property
    def worst(self) -> float:
        return math.inf if any(map(math.isnan, self[:4])) else float(max(self[:4]))

    @property
    def residuals_pass(self) -> bool:
        return self._replace(distance=0).worst <= 1


class Farkas(NamedTuple):
    margin: float
    """By which the weighted sum of the constraints fails at zero."""
    leak: float
    """The most that the columns could mend of that, each by a move of the model's own scale."""


class Ray(NamedTuple):
    breach: float
    """The most that it breaks a constraint or meets curvature, over the terms that cancel there."""
    first_fall: float
    """Of the objective, over a long stride far out."""
    next_fall: float


def objective_size(value: float, constant: float) -> float:
    """`value` leaves the constant out, which must not make a poor answer look close."""
    return min(abs(value), abs(value + constant))


def errors(residuals: Residuals, relative: float, distance: float | None, is_flat: bool = False) -> Errors:
    """`distance` is a method's estimate of the distance to go and of its gain, in allowances.

    It leaves out any direction that gains nothing, if the model `is_flat`.
    """
    is_estimated, relative = distance is not None, max(relative, FINEST)
    allowed = _PROMISE * relative * residuals.objective + residuals.rounding + 1e-300
    margin = _ALONG_A_FLAT if is_flat else 1 if is_estimated else _UNESTIMATED
    return Errors(
        feasibility=residuals.violation / (_PROMISE * relative),
        stationarity=margin * in_allowances(residuals.stationarity, relative),
        gap=(residuals.gap + (0 if is_estimated else residuals.dual_gap)) / allowed,
        distance=distance or 0.0,
        allowed_gap=allowed,
    )


def in_allowances(move: float, relative: float) -> float:
    """Of an entry's distance to go, over its size."""
    return move / (DISTANCE * max(relative, FINEST))


def of_point(found: Errors, is_last: bool = False) -> str | None:
    """None tells the method to go on, unless this is the `last` point that it can offer."""
    return OPTIMAL if found.worst <= 1 else INACCURATE if is_last else None


def of_farkas_vector(found: Farkas) -> str | None:
    return INFEASIBLE if REACH * found.leak < found.margin else None


def of_ray(violation: float, found: Ray, relative: float) -> str | None:
    """`violation` is that of the point that it starts from."""
    is_kept = violation <= _PROMISE * max(relative, FINEST) and REACH * found.breach <= 1
    return UNBOUNDED if is_kept and found.next_fall > _UNSLACKENED * found.first_fall > 0 else None


def of_word(claim: str) -> str:
    """For a claim that has no rows to be checked on, or that ends a run by the user's own stopping rule."""
    return {"solved": OPTIMAL, "infeasible": INFEASIBLE, "unbounded": UNBOUNDED}[claim]


def of_parts(statuses: list[str]) -> str:
    """Of a model whose independent parts have these. A ray needs a feasible point of all the others."""
    return max(statuses, key=[OPTIMAL, INACCURATE, UNBOUNDED, USER_LIMIT, INFEASIBLE].index)


def of_nonconvex(status: str) -> str:
    """Sweeps find only a local solution."""
    return STATIONARY if status in (OPTIMAL, INACCURATE) else status


def as_written(status: str, discrepancy: float, allowed: float) -> str:
    """Atoms that CVXPY has compiled are checked in their cone form, and then by their own values."""
    return INACCURATE if status == OPTIMAL and discrepancy > allowed else status
