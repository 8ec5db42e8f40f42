"""Solves the independent parts of a CVXPY problem apart, each by its own method and to its own scale."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np

from cvxlap.arrays import Array, components
from cvxlap.compiler.source import is_integer
from cvxlap.compiler.trees import add_up, stored_value
from cvxlap.compiler.unpacking import unpack
from cvxlap.dropin.decomposition import Terms
from cvxlap.dropin.penalties import TAG
from cvxlap.results import BY_NODE, HISTORY, History
from cvxlap.solving.deadline import Deadline
from cvxlap.solving.options import Options
from cvxlap.structure.slicings import MANY
from cvxlap.termination import gate

_MOST_PARTS = 8  # Each pays for a set-up of its own. More are better batched, as blocks.


def allow_parts(options: Options) -> bool:
    """The other keywords speak of one run, or of its nodes."""
    is_one_run = options.callback is not None or options.x0 is not None or options.names_majorizer
    is_own_rule = options.algorithm in ("mm", "anderson") or options.stopping != "relative"
    return not (is_one_run or is_own_rule) and options.executor in ("auto", "serial", "threads")


class Parts:
    def __init__(self, terms: Terms, constraints: list[cp.Constraint], part: list[int]) -> None:
        """`part` numbers that of each term and then of each constraint. Constants are in the first."""
        own_terms, own_constraints = defaultdict(list), defaultdict(list)
        for pair, number in zip(terms, part, strict=False):
            own_terms[number].append(pair)
        for constraint, number in zip(constraints, part[len(terms) :], strict=True):
            own_constraints[number].append(constraint)
        problems = {
            at: cp.Problem(cp.Minimize(add_up(own_terms[at])), own_constraints[at]) for at in set(part)
        }
        is_named = {at: any(hasattr(term, TAG) for _, term in own_terms[at]) for at in problems}
        self.named = sum(is_named.values())
        """How many have a penalty."""
        order = sorted(problems, key=lambda at: (is_named[at], sum(v.size for v in problems[at].variables())))
        self.problems = [problems[at] for at in order]
        """The last is the main one: that with the user's nodes, or else the largest."""
        self._constant = add_up(pair for pair in terms if not pair[1].variables())
        self._first = order.index(0)

    def solve(self, whole: cp.Problem, options: Options, solve: Callable[[cp.Problem, Options], Any]) -> None:
        deadline = Deadline(options.time_limit)
        with _intact(whole):
            values = self._solve_each(options, deadline, solve)
            if (left := self._left_after_cancelling(values)) < 1 / 2:  # The gate allows half the promise.
                tighter = max(left * options.eps_rel, min(gate.FINEST, options.eps_rel))
                values = self._solve_each(replace(options, eps_rel=tighter, warm_start=True), deadline, solve)
        solved = self.problems[: len(values)]
        status = gate.of_parts([each.status for each in solved])
        shown = next(each for each in reversed(solved) if each.status == status)
        total = math.inf if status == gate.INFEASIBLE else sum(values.tolist())
        stats, own = shown.solver_stats.extra_stats, shown.solution.attr[HISTORY]
        history = History(own.residual, own.objective + (total - shown.value if math.isfinite(total) else 0))
        kernels = sum((Counter(each.solver_stats.extra_stats.kernels) for each in solved), Counter[str]())
        stats = replace(stats, kernels=dict(kernels), setup_time=deadline.elapsed - stats.solve_time)
        unpack(whole, status, total, stats, history, shown.solution.attr[BY_NODE])

    def _left_after_cancelling(self, values: Array) -> float:
        """Each part is accurate beside its own objective, and the whole is only this share of those."""
        if any(each.status != gate.OPTIMAL for each in self.problems):
            return 1.0
        own = values - self._constant.value * (np.arange(len(values)) == self._first)
        return gate.objective_size(own.sum(), self._constant.value) / np.abs(own).sum() if own.any() else 1.0

    def _solve_each(
        self, options: Options, deadline: Deadline, solve: Callable[[cp.Problem, Options], Any]
    ) -> Array:
        """A time limit falls on the main one."""
        values = []
        for problem in self.problems:
            limit = None if options.time_limit is None else deadline.remaining
            values.append(solve(problem, replace(options, time_limit=limit)))
            if problem.status == gate.INFEASIBLE:
                break
        return np.array(values)


def find_parts(problem: cp.Problem, terms_of: Callable[[cp.Problem], Terms]) -> Parts | None:
    """Parts whose many variables have the same shapes are blocks, and count as one."""
    variables, constraints = problem.variables(), problem.constraints
    if len(variables) < 2 or is_integer(variables, constraints):
        return None
    terms = terms_of(problem)
    number = {id(variable): at for at, variable in enumerate(variables)}
    held = [[number[id(v)] for v in piece.variables()] for piece in [*(t for _, t in terms), *constraints]]
    pairs = np.array([(own[0], other) for own in held for other in own]).T
    label, shapes = components(pairs[0], pairs[1], len(variables)).tolist(), defaultdict(list)
    for variable, own in zip(variables, label, strict=True):
        shapes[own].append(variable.shape)
    alike = defaultdict(list)
    for own, each in shapes.items():
        alike[frozenset(each)].append(own)
    groups: list[Any] = []
    for like in alike.values():
        are_blocks = len(like) >= MANY or sum(len(shapes[own]) for own in like) > _MOST_PARTS
        groups += [like] if are_blocks else zip(like)
    part = {own: at for at, group in enumerate(groups) for own in group}
    if not 1 < len(groups) <= _MOST_PARTS:
        return None
    parts = Parts(terms, constraints, [part[label[own[0]]] if own else 0 for own in held])
    return parts if parts.named <= 1 else None  # The nodes of all penalties are plotted together.


@contextmanager
def _intact(problem: cp.Problem) -> Iterator[None]:
    """An error in one part leaves the last solution of all."""
    leaves = [*problem.variables(), *(dual for each in problem.constraints for dual in each.dual_variables)]
    values = list(map(stored_value, leaves))
    try:
        yield
    except BaseException:
        for leaf, value in zip(leaves, values, strict=True):
            leaf._value = value
        raise
