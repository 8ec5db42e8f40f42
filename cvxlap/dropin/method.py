"""What CVXPY calls for `solve(method="cvxlap")`."""

import weakref
from typing import Any

import cvxpy as cp

from cvxlap.blocks import to_minimize
from cvxlap.compiler.trees import summands
from cvxlap.compiler.unpacking import unpack
from cvxlap.dropin.decomposition import Decomposition, Terms
from cvxlap.dropin.found import LazySolution, Search
from cvxlap.dropin.keywords import OTHER_METHODS, Keywords, sort_keywords
from cvxlap.dropin.named import by_penalties
from cvxlap.dropin.parts import Parts, allow_parts, find_parts
from cvxlap.dropin.penalties import TAG
from cvxlap.errors import LinkedNonconvexError, warn
from cvxlap.interruption import OutOfTimeError
from cvxlap.kernels.conic.time_limits import takes_time_limit, with_time_limit
from cvxlap.limits import within_limits
from cvxlap.locks import CVXPY_LOCK
from cvxlap.methods.single.solve import Found
from cvxlap.solving.advice import warn_of_outcome
from cvxlap.solving.deadline import Deadline
from cvxlap.solving.options import Options
from cvxlap.solving.presolving import BlocksNeededError
from cvxlap.solving.result import Deployment
from cvxlap.solving.runlog import RunLog
from cvxlap.termination import gate

_KNOWN: weakref.WeakKeyDictionary[cp.Problem, Decomposition | Search] = weakref.WeakKeyDictionary()
_TERMS: weakref.WeakKeyDictionary[cp.Problem, Terms] = weakref.WeakKeyDictionary()
_PARTS: weakref.WeakKeyDictionary[cp.Problem, Parts | None] = weakref.WeakKeyDictionary()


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
        limit = keywords.pop("time_limit", None) if asked == ["gp"] else None
        return _by_cvxpy(problem, Deadline(limit), usual | keywords)
    given = sort_keywords(usual | keywords)
    if given.cvxpys.get("enforce_dpp") and not problem.is_dpp():
        raise cp.error.DPPError(
            "The model is not DPP, as enforce_dpp=True asks. cvxlap itself does not need that."
        )
    log = RunLog(given.options)
    if allow_parts(given.options) and (parts := _parts(problem)) is not None:
        given.refuse_unclaimed()
        log.progress.found("presolve", lambda: f"{len(parts.problems)} independent parts")
        parts.solve(problem, given.options, _solve_part)
        return problem.value
    known = _known(problem)
    if isinstance(known, Search) and not known.can_split:
        reason = "The model has integer variables or none, and no penalty"
    else:
        try:
            return _by_cvxlap(problem, given, log)
        except LinkedNonconvexError:
            reason = "The model has integer variables, and more than a squared penalty ties its blocks"
    warn(f"{reason}, so plain CVXPY solves it as one block.")
    settings = given.unclaimed | dict(given.options.solver_opts or {})
    return _by_cvxpy(problem, log.deadline, usual | given.cvxpys | settings)


def _terms(problem: cp.Problem) -> Terms:
    if problem not in _TERMS:
        _TERMS[problem] = list(summands(to_minimize(problem.objective), lambda term: hasattr(term, TAG)))
    return _TERMS[problem]


def _parts(problem: cp.Problem) -> Parts | None:
    with CVXPY_LOCK:
        if problem not in _PARTS:
            _PARTS[problem] = find_parts(problem, _terms)
        return _PARTS[problem]


def _known(problem: cp.Problem) -> Decomposition | Search:
    with CVXPY_LOCK:
        if problem not in _KNOWN:
            terms = _terms(problem)
            _KNOWN[problem] = by_penalties(terms, problem.constraints) or Search(terms, problem.constraints)
        return _KNOWN[problem]


def _solve_part(part: cp.Problem, options: Options) -> float:
    return _by_cvxlap(part, Keywords(options, {}, {}), RunLog(options, is_part=True))


def _by_cvxlap(problem: cp.Problem, given: Keywords, log: RunLog) -> float:
    known, options, found = _known(problem), log.options, None
    if given.unclaimed and isinstance(known, Decomposition) and known.engine.sources.is_integer:
        known.engine.refuse_links(options)  # Those settings would then be for CVXPY's solver.
    given.refuse_unclaimed()
    if isinstance(known, Search):
        try:
            if options.algorithm in ("auto", "single") and options.x0 is None:
                return _solve(problem, known.undivided, log, search=known)
        except BlocksNeededError as need:
            found = need.found
        try:
            with CVXPY_LOCK:
                known = _KNOWN[problem]
                if isinstance(known, Search):  # Unless another thread has been quicker.
                    known = known.decomposition(log.deadline.checkpoint, options)
                _KNOWN[problem] = known
        except OutOfTimeError:
            late = log.unsolved(gate.USER_LIMIT, Deployment({}))
            unpack(problem, late.status, late.value, late.stats, late.history, None)
            warn_of_outcome(late, "", options, None)
            return problem.value
    log.progress.found("blocks", known.describe)
    return _solve(problem, known, log, found)


def _solve(
    problem: cp.Problem,
    decomposition: Decomposition,
    log: RunLog,
    found: Found | None = None,
    search: Search | None = None,
) -> float:
    engine, before = decomposition.engine, decomposition.engine.result
    try:
        status = engine.solve(*decomposition.coupling(), log, found).status
    finally:
        # Ctrl-C leaves a result too.
        if (result := engine.result) is not None and result is not before:
            by_node = LazySolution(search, result.end.x) if search and result.end else engine.solution
            unpack(problem, result.status, result.value, result.stats, result.history, by_node)
    if status == gate.STATIONARY:
        warn("The model has integer variables, so this is a stationary point and may not be the optimum.")
    return problem.value


def _by_cvxpy(problem: cp.Problem, deadline: Deadline, keywords: dict[str, Any]) -> float:
    if deadline.checkpoint is not None and problem.variables():
        # CVXPY keeps what it compiles here, and only then knows its solver.
        name = problem.get_problem_data(keywords["solver"], keywords.get("gp", False))[1].solver.name()
        keywords = with_time_limit(name, keywords, deadline.remaining)
        if not takes_time_limit(name):
            warn(f"{name} takes no time_limit. Set a limit in its own options, or name another solver.")
    return problem.solve(**keywords)
