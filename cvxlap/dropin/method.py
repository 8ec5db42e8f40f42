"""What CVXPY calls for `solve(method="cvxlap")`."""

import time
import weakref
from dataclasses import replace
from typing import Any

import cvxpy as cp

from cvxlap.blocks import to_minimize
from cvxlap.compiler.trees import summands
from cvxlap.compiler.unpacking import unpack
from cvxlap.dropin.decomposition import Decomposition
from cvxlap.dropin.found import Search
from cvxlap.dropin.keywords import OTHER_METHODS, sort_keywords
from cvxlap.dropin.named import by_penalties
from cvxlap.dropin.penalties import TAG
from cvxlap.errors import warn
from cvxlap.executors import make_executor
from cvxlap.limits import within_limits
from cvxlap.locks import CVXPY_LOCK
from cvxlap.solving.deadline import Deadline, OutOfTimeError
from cvxlap.solving.display import Progress
from cvxlap.solving.options import Options
from cvxlap.solving.runlog import warn_of_outcome

_KNOWN: weakref.WeakKeyDictionary[cp.Problem, Decomposition | Search] = weakref.WeakKeyDictionary()


@within_limits
def solve(
    problem: cp.Problem,
    solver: str | None = None,
    warm_start: bool = True,
    verbose: bool = False,
    **keywords: Any,
) -> float:
    usual = {"solver": solver, "warm_start": warm_start, "verbose": verbose}
    asked = [name for name in OTHER_METHODS if keywords.get(name)]
    if asked and not (asked == ["qcp"] and problem.is_dcp()):
        warn(f"cvxlap has no {asked[0]}=True, so plain CVXPY solves the model as one block.")
        return problem.solve(**usual, **keywords)
    options, cvxpys = sort_keywords(usual | keywords)
    if cvxpys.get("enforce_dpp") and not problem.is_dpp():
        raise cp.error.DPPError(
            "The model is not DPP, as enforce_dpp=True asks. cvxlap itself does not need that."
        )
    began, deadline = time.perf_counter(), Deadline(options.time_limit)
    try:
        with CVXPY_LOCK:
            decomposition = _decomposition(problem, deadline, options)
    except OutOfTimeError:
        late = deadline.result(options.algorithm, make_executor("serial", None))
        unpack(problem, late.status, late.value, late.stats, late.history, None)
        warn_of_outcome(late, "", options, None)
        return problem.value
    if decomposition is None:
        warn(
            "The model has integer variables or none, and no penalty, so plain CVXPY solves it as one block."
        )
        return problem.solve(**usual | cvxpys | dict(options.solver_opts or {}))
    Progress(options.verbose).found("blocks", decomposition.describe)
    spent = time.perf_counter() - began
    if options.time_limit is not None:
        options = replace(options, time_limit=max(options.time_limit - spent, 0.0))
    engine, before = decomposition.engine, decomposition.engine.result
    try:
        status = engine.solve(*decomposition.coupling(), options).status
    finally:
        # Ctrl-C leaves a result too.
        if (result := engine.result) is not None and result is not before:
            stats = replace(result.stats, setup_time=result.stats.setup_time + spent)
            unpack(problem, result.status, result.value, stats, result.history, engine.solution)
    if status == "stationary":
        warn("The model has integer variables, so this is a stationary point and may not be the optimum.")
    return problem.value


def _decomposition(problem: cp.Problem, deadline: Deadline, options: Options) -> Decomposition | None:
    if problem not in _KNOWN:
        terms = list(summands(to_minimize(problem.objective), whole=lambda term: hasattr(term, TAG)))
        _KNOWN[problem] = by_penalties(terms, problem.constraints) or Search(terms, problem.constraints)
    known = _KNOWN[problem]
    if isinstance(known, Search):
        if not known.can_split:
            return None
        known = _KNOWN[problem] = known.decomposition(deadline.checkpoint, options.solver is None)
        if len(known.engine.layout.labels) == 1:
            warn(
                "The model does not split, so it is solved as one block, and no faster than by plain CVXPY. "
                "To name its blocks yourself, use cvxlap.penalty or cvxlap.Problem."
            )
    return known
