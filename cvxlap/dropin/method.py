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
from cvxlap.dropin.named import by_penalties
from cvxlap.dropin.penalties import TAG
from cvxlap.errors import warn
from cvxlap.executors import make_executor
from cvxlap.locks import CVXPY_LOCK
from cvxlap.solving.deadline import Deadline, OutOfTimeError
from cvxlap.solving.display import Progress
from cvxlap.solving.options import Options
from cvxlap.solving.runlog import warn_of_outcome

_KNOWN: weakref.WeakKeyDictionary[cp.Problem, Decomposition | Search] = weakref.WeakKeyDictionary()


def solve(problem: cp.Problem, solver: str | None = None, **keywords: Any) -> float:
    options = Options.from_keywords({"solver": solver, **keywords})
    began, deadline = time.perf_counter(), Deadline(options.time_limit)
    try:
        with CVXPY_LOCK:
            decomposition = _decomposition(problem, deadline, options)
    except OutOfTimeError:
        result = deadline.result(options.algorithm, make_executor("serial", None))
        unpack(problem, result.status, result.value, result.stats)
        warn_of_outcome(result, "", options, None)
        return problem.value
    if decomposition is None:
        warn(
            "The model has integer variables or none, and no penalty, so plain CVXPY solves it as one block."
        )
        return problem.solve(solver, verbose=options.verbose, **(options.solver_opts or {}))
    Progress(options.verbose).found("blocks", decomposition.describe)
    spent = time.perf_counter() - began
    if options.time_limit is not None:
        options = replace(options, time_limit=max(options.time_limit - spent, 0.0))
    engine, before = decomposition.engine, decomposition.engine.result
    try:
        status = engine.solve(*decomposition.coupling(), options).status
    finally:
        # Ctrl-C leaves a result too.
        if engine.result is not None and engine.result is not before:
            stats = replace(engine.result.stats, setup_time=engine.result.stats.setup_time + spent)
            unpack(problem, engine.result.status, engine.result.value, stats)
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
