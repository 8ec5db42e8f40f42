"""Warns of a solve that has not ended optimal, with the remedies that could help."""

import math

from cvxlap.errors import warn
from cvxlap.solving.options import Options
from cvxlap.solving.result import Result
from cvxlap.termination import gate

_LOOSEST = 1e-3  # At a larger eps_rel, an entry that passes could be off by a tenth or more.
_CONDITIONS = "a constraint's violation", "the dual residual", "the duality gap"


def warn_of_outcome(result: Result, failed: str, options: Options, point: float | None) -> None:
    """`failed` says what is infeasible, unbounded or still broken.

    `point` is the strength of a run that is one of several, which `solve()` would not resume.
    """
    if result.status == gate.USER_LIMIT:
        limit = "max_iters" if result.stats.num_iters >= options.max_iters else "time_limit"
        faster = "" if options.algorithm == "auto" else ", or use algorithm='auto'"
        may_resume = point is None and result.stats.algorithm != "single"
        remedy = "Call solve() again to go on, or raise" if may_resume else "Raise"
        message = f"Stopped at {limit} before converging. {failed}{remedy} {limit}{faster}."
    elif result.status == gate.INACCURATE:
        message = f"The solution may be inaccurate: {_shortfall(result.errors, options)}"
    elif result.status == gate.INFEASIBLE and not result.stats.failed_nodes:
        message = f"{failed} cannot be met. Relax them, or any constraints of the blocks that they tie."
    elif result.status == gate.INFEASIBLE:
        message = f"{failed}: the block's constraints are infeasible. Relax them."
    elif result.stats.failed_nodes:
        message = f"{failed}: the block's objective is unbounded below. Bound its variables."
    else:
        return
    warn(message if point is None else f"{message} (At strength {point:g}.)")


def _shortfall(errors: gate.Errors | None, options: Options) -> str:
    """The condition that has failed, and what to do."""
    if errors is None or errors.worst <= 1:
        return "the value of an atom differs from that of its cone form. Rescale that atom's argument."
    others = "" if options.algorithm == "auto" else " With algorithm='auto', other methods get a turn."
    worst, condition = max(zip(errors, _CONDITIONS, strict=False))
    if not worst > 1:
        return (
            "its residuals pass, but the model is too flat along some direction to show how far off it is. "
            f"Put the data in like units, or add a small ridge term.{others}"
        )
    needed = 2 * errors.worst * max(options.eps_rel, gate.FINEST)
    if errors.distance <= 1 and needed <= _LOOSEST:
        remedy = f"It passes at eps_rel={10.0 ** math.ceil(math.log10(needed)):g}."
    else:
        remedy = "Put the data in like units, and subtract any large level from it."
    return f"{condition} is {worst:.2g} times what eps_rel allows. {remedy}{others}"
