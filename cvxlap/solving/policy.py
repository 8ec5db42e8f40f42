"""Every choice between iterating, Newton's method on the whole model, and the single solve.

Costs are estimated seconds. They come from the model's shape and not from a clock, so a solve is repeatable.
"""

import math
from collections.abc import Callable, Sequence
from enum import Enum, auto
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from cvxlap.kernels.base import Recipe
from cvxlap.kernels.conic.fill import Work
from cvxlap.kernels.splitting.kernel import SplittingRecipe
from cvxlap.limits import fits_in_memory
from cvxlap.methods.base import Method, Start
from cvxlap.methods.monitored import MM
from cvxlap.methods.newton.iteration import MOST_STEPS
from cvxlap.methods.newton.method import LaplacianNewton, Newton
from cvxlap.methods.proximal_point import ProximalPoint
from cvxlap.methods.splitting.method import STEPS_AN_ITERATION, Splitting
from cvxlap.methods.sweeps import Model
from cvxlap.solving.deadline import Deadline
from cvxlap.solving.options import Options
from cvxlap.solving.shape import Shape
from cvxlap.ties.base import Ties
from cvxlap.ties.laplacian import Laplacian
from cvxlap.ties.links import Links

# Before the blocks are known: what an iteration takes for its calls, a row or a column, and a nonzero.
_CALLS, _LINE, _NONZERO = 2e-3, 4e-7, 1.4e-8
# With its set-up, a run takes about so many iterations if this share of the variables has curvature, and
# otherwise the second number.
_CURVED, _USUAL, _IF_FLAT = 0.75, 24, 1000
_IF_CONIC = 36  # Or so many if constraints make up that share. They have curvature only where they bind.
_SPECTRAL_ROW = 10  # Other rows that cost a cone solver as much, at least.
_SET_UP = 0.03  # Of any run. Where a graph's term holds most variables, that is all that it is sure to cost.
_WORTH_LEAVING_THE_PAPER = 0.1  # The least saving for which its own form starts with another method.

# Once they are known: the iterations that any run needs, and one that is stiff, raw or follows a slow one.
_FEWEST, _FEWEST_IF_HARD = 10, 60
_RAW = 1e4  # Between the curvatures of one node's entries. Their units then differ a hundredfold.
_STIFF = 100  # The edges' weight over the blocks' curvature.
# On the models that Newton's method takes, slow shared steps also factor, probe and finish. That adds this
# many times the steps alone.
_UPKEEP = 2
_COUPLING = 1e-7  # Seconds an entry, for a solve with the Laplacian.
_CYCLES, _TUNING = 3e-7, 5e-4  # What a stiff run adds: an entry for multigrid, and in all for its tests.
_ORDERING = 2e-6  # Seconds a nonzero, at most, for a block's first factors.

# A run's pace shows after so many iterations, and counts once it has cost this share of a method.
_LONG_RUN, _OF_COST = 8, 0.5
_DECADES = 7  # By which a residual usually falls before the test passes.
_TAIL = 0.5  # Whatever its pace, a run is taken to go on for this share of its length.
_MOST_TO_IMPROVE = 1000  # Iterations. A run that has not bettered the single solve by then seldom does.
_REMEMBERED = 4  # Runs. In a back-test, the hardest day takes twice as long as the usual one.
_FOR_ACCURACY = 20  # Times its cost so far is what a run that ends inaccurate may spend on a better answer.

_UNJOINED = "some blocks are functions, integer, or in closed form"


class Situation(NamedTuple):
    """What the policy needs to know of a solve, besides its options."""

    shape: Callable[[], Shape]
    estimate: Callable[[], tuple[float, float]]
    """The single solve's seconds and bytes. Finding them costs a tenth of solving it."""
    can_join: bool
    """Every block is convex, and has been read as rows."""
    has_own_blocks: bool
    is_one_block: bool
    is_papers_form: Callable[[], bool]
    """It is a `Problem` with the squared cost alone, and no repeat of a solve with other data."""
    start: Start


class Choice(NamedTuple):
    is_single: bool
    reason: str


class Candidate(Protocol):
    """A method for the whole model."""

    @property
    def least_cost(self) -> float:
        """The part of `cost` that is quick to find."""

    @property
    def cost(self) -> float: ...


def _costs_at_most(candidate: Candidate, seconds: float) -> bool:
    return candidate.least_cost <= seconds and candidate.cost <= seconds


class SingleCost:
    def __init__(self, situation: Situation) -> None:
        self._situation = situation

    @cached_property
    def _without_fill(self) -> Work:
        shape = self._situation.shape()
        return Work(shape.columns, shape.rows + _SPECTRAL_ROW * shape.spectral_rows, shape.nonzeros)

    @cached_property
    def least_cost(self) -> float:
        work = self._without_fill
        return work.clarabel_seconds if self._situation.shape().has_cones else work.piqp_seconds

    @cached_property
    def cost(self) -> float:
        """It is infinite if the single solve would not fit in memory."""
        if not fits_in_memory(self._without_fill.memory):
            return math.inf
        seconds, memory = self._situation.estimate()
        return seconds if fits_in_memory(memory) else math.inf


class Policy:
    """The choice at the start of one solve, from the model's shape."""

    def __init__(self, situation: Situation, options: Options) -> None:
        self._situation, self._options = situation, options
        is_free = options.algorithm == "auto" and options.stopping == "relative" and options.eps_rel > 0
        self.may_use_newton = is_free and options.solver is None
        self.single = SingleCost(situation) if is_free and situation.can_join else None

    def first_choice(self) -> Choice:
        options, single, limit = self._options, self.single, self._options.time_limit
        if single is None or options.algorithm == "single":
            is_asked = options.algorithm != "auto" or self._situation.can_join
            return Choice(options.algorithm == "single", "it is asked for" if is_asked else _UNJOINED)
        if asked := self._asks_for_iterations():
            return Choice(False, f"{asked} is given")
        is_repeat = self._situation.start.found_by == "single"
        reason = "it found the last solution" if is_repeat else self._favours(single)
        if reason is None:
            return Choice(False, "it is likely to be faster than a single solve")
        if not is_repeat and single.cost == math.inf:
            return Choice(False, "a single solve would not fit in memory")
        if limit is not None and single.cost > limit:  # It has no feasible point until its last.
            return Choice(False, "a single solve would not fit in time_limit")
        return Choice(True, reason)

    def _asks_for_iterations(self) -> str | None:
        options = self._options
        given = {
            "a majorizer": options.names_majorizer,
            "a callback": options.callback is not None,
            "a remote executor": options.executor not in ("auto", "serial", "threads"),
            "a solver for the blocks": options.solver is not None and self._situation.has_own_blocks,
            "a low max_iters": options.max_iters < MOST_STEPS,
        }
        return next((name for name, is_given in given.items() if is_given), None)

    def _favours(self, single: SingleCost) -> str | None:
        situation = self._situation
        if self._options.solver is not None:
            return "a solver is named"
        if situation.is_one_block and not situation.has_own_blocks:
            return "the model does not split"
        usual, at_worst, reason = self._cost_of_iterating()
        if single.least_cost > usual:
            return None
        if situation.is_papers_form():
            at_worst = usual - _WORTH_LEAVING_THE_PAPER
        return reason if _costs_at_most(single, at_worst) else None

    def _cost_of_iterating(self) -> tuple[float, float, str]:
        """The usual one, that at which a single solve is the safer bet, and what makes them high."""
        if (last := self._situation.start.cost) is not None:
            return last, last, "the last runs cost more"
        shape = self._situation.shape()
        if shape.smoothed >= _CURVED * shape.variables:
            return _SET_UP, _SET_UP, "the model is small"
        iteration = _CALLS + _LINE * (shape.rows + shape.columns) + _NONZERO * shape.nonzeros
        if (lacking := _CURVED * shape.variables - shape.curved - shape.smoothed) > 0:
            is_flat = shape.curved_limits < lacking
            usual, at_worst = (_IF_FLAT, _IF_FLAT) if is_flat else (_IF_CONIC, _FEWEST_IF_HARD)
            return usual * iteration, at_worst * iteration, "few variables have curvature"
        at_worst = _USUAL if shape.anchored >= _CURVED * shape.variables else _FEWEST_IF_HARD
        return _USUAL * iteration, at_worst * iteration, "the model factors with little fill"


def main_method(model: Model, start: Start, options: Options) -> Method:
    """The one that iterates by sweeps."""
    algorithm = options.algorithm if model.is_convex else "mm"
    if model.graph and not model.graph.is_coupled:
        return ProximalPoint(
            model, start, options.tolerances, "anderson" if algorithm == "auto" else algorithm
        )
    if algorithm == "mm":
        return MM(model, start, options.tolerances)
    return Splitting(model, start, options.tolerances, algorithm)


class Standing(Enum):
    """Of the main method."""

    RUNNING = auto()
    OPEN = auto()
    """It has ended inaccurate."""
    FAILED = auto()
    """No solver could update one of its blocks or links."""


class Handovers:
    """The choices of a run, from its kernels' costs and its progress."""

    def __init__(
        self,
        recipes: Sequence[Recipe],
        tie: Ties,
        waiting: dict[Method, Candidate],
        start: Start,
        options: Options,
        deadline: Deadline,
    ) -> None:
        """`waiting` has the other methods, each with its cost."""
        self._waiting, self._last_cost = waiting, math.inf
        self._tie, self._options, self._deadline = tie, options, deadline
        self._is_repeat, self._earlier = start.found_by == "newton", start.cost
        self._sharing = sharing = [each for each in recipes if isinstance(each, SplittingRecipe)]
        self._step, self._upkeep = sum(each.cost for each in recipes), _UPKEEP * sum(e.cost for e in sharing)
        self._step += tie.cost if isinstance(tie, Links) else _COUPLING * tie.size

    def following(
        self, main: Method, standing: Standing, seen: list[float], has_reserve: bool
    ) -> Method | None:
        """The method that takes the next iteration, if any. The others have one turn each, cheapest first.

        `seen` has the main method's residuals. A reserve is an inaccurate answer of the single solve.
        """
        if standing is Standing.RUNNING and has_reserve and len(seen) >= _MOST_TO_IMPROVE:
            standing = Standing.OPEN

        def pays(candidate: Candidate) -> bool:
            if standing is Standing.FAILED:
                return candidate.cost < math.inf
            if standing is Standing.OPEN:
                return _costs_at_most(candidate, self.cost(_FOR_ACCURACY * max(len(seen), 1), candidate))
            return self.pays_after(seen, candidate) if seen else self.pays_at_once(candidate)

        waiting = self._waiting
        for method in sorted(
            (each for each in waiting if pays(waiting[each])), key=lambda m: waiting[m].cost
        ):
            candidate = waiting.pop(method)
            self._last_cost = candidate.cost
            if self._fits_limits(candidate, len(seen)):
                return method
        return main if standing is Standing.RUNNING else None

    def remembered(self, end: Start, iterations: int) -> Start:
        """With what the problem's runs have lately cost, after one of so many iterations."""
        cost, earlier = self.cost(iterations) + (self._last_cost if end.found_by else 0), self._earlier
        if end.found_by == "single":  # One slow run among quick ones does not give it all later solves.
            if earlier is None:
                return end
            end = Start(end.x)
        return end._replace(cost=cost if earlier is None else earlier + (cost - earlier) / _REMEMBERED)

    def _is_stiff(self, candidate: Candidate | None) -> bool:
        """It counts only where Newton's steps and ADMM's both come down to solves with the Laplacian."""
        return isinstance(candidate, LaplacianNewton) and self._has_stiff_edges

    @cached_property
    def _has_stiff_edges(self) -> bool:
        tie = self._tie
        return isinstance(tie, Laplacian) and bool(tie.majorizer.sum() > _STIFF * tie.curvature.sum())

    def cost(self, iterations: float, beside: Candidate | None = None) -> float:
        step, tie = self._step + self._upkeep * isinstance(beside, Newton), self._tie
        if isinstance(tie, Laplacian) and self._is_stiff(beside):
            step += _TUNING + _CYCLES * tie.size * (not tie.resolvent.has_no_fill)
        return iterations * step * (STEPS_AN_ITERATION if self._sharing or isinstance(tie, Links) else 1)

    def pays_at_once(self, candidate: Candidate) -> bool:
        """`Policy` has decided that of the single solve."""
        if not isinstance(candidate, Newton):
            return False
        if self._is_repeat and candidate.cost < math.inf and candidate.is_smooth:  # A few steps will do.
            return True
        if self._pays_within(candidate, _FEWEST):
            return True
        may_pay = candidate.least_cost <= self._most_for(candidate, _FEWEST_IF_HARD)
        is_hard = may_pay and (self._is_repeat or self._is_stiff(candidate) or _is_raw(candidate))
        return is_hard and self._pays_within(candidate, _FEWEST_IF_HARD)

    def _most_for(self, candidate: Newton, iterations: int) -> float:
        return self.cost(iterations, candidate) + _ORDERING * sum(
            each.model.matrix.nnz for each in self._sharing
        )

    def _pays_within(self, candidate: Newton, iterations: int) -> bool:
        """Whether so many would cost more, with the blocks' own factors."""
        if not _costs_at_most(candidate, self._most_for(candidate, iterations)):
            return False
        factors = (min(each.exact_cost, _ORDERING * each.model.matrix.nnz) for each in self._sharing)
        return candidate.cost <= self.cost(iterations, candidate) + sum(factors)

    def pays_after(self, seen: list[float], candidate: Candidate) -> bool:
        """From the residuals so far. The pace is that of the later half of the run."""
        if len(seen) < _LONG_RUN or candidate.least_cost > self.cost(len(seen) / _OF_COST, candidate):
            return False
        half = len(seen) // 2
        with np.errstate(all="ignore"):
            first, middle, last = np.log10([max(seen[:half]), min(seen[:half]), min(seen)])
            to_go = max(_DECADES - (first - last), 1) / (middle - last) * (len(seen) - half)
        to_go = np.maximum(to_go, _TAIL * len(seen))
        return _costs_at_most(candidate, self.cost(np.fmin(to_go, len(seen) / _OF_COST), candidate))

    def _fits_limits(self, candidate: Candidate, iterations: int) -> bool:
        """Whether the user's limits allow it. Under constraints, only its last point is of any use."""
        is_hurried = iterations + MOST_STEPS > self._options.max_iters
        is_hurried |= candidate.cost > self._deadline.remaining + self._deadline.grace
        return not is_hurried or (isinstance(candidate, Newton) and candidate.is_smooth)


def _is_raw(newton: Newton) -> bool:
    """Judged by one node of each part, since it must cost next to nothing."""
    for model in newton.models:
        own = model.take(np.argmax(model.count(model.row_owner), keepdims=True))
        curvature = own.typical_curvature()[own.entry_column]
        if curvature.max(initial=0) > _RAW * curvature[curvature > 0].min(initial=np.inf):
            return True
    return False
