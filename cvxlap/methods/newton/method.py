"""Newton's method on a whole model, in its two forms: what each would cost, its points, and its answer."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from cvxlap.arrays import Array
from cvxlap.kernels.composite import CompositeRecipe
from cvxlap.methods.base import Method, Start
from cvxlap.methods.newton.banded import BandedSystem
from cvxlap.methods.newton.iteration import Iteration
from cvxlap.methods.newton.judge import Judge, Point
from cvxlap.methods.newton.layout import Arrangement, least_cost
from cvxlap.methods.newton.system import System
from cvxlap.methods.newton.terms import is_all_smooth, takes_all
from cvxlap.methods.newton.unlinked import UnlinkedSystem, is_separable, suits, unlinked_cost
from cvxlap.methods.splitting.method import LinkStart
from cvxlap.methods.sweeps import Checks
from cvxlap.termination import gate
from cvxlap.ties.laplacian import Laplacian
from cvxlap.ties.links import Links
from cvxlap.ties.whole import Whole

_MANY_NODES = 500  # With fewer the band is narrow, and it is the surer form.


class Task(NamedTuple):
    recipes: Sequence[CompositeRecipe]
    places: Callable[[], Array]
    """Those of the recipes' entries in `x`."""
    checks: Checks
    x: Array
    relative: float


class Newton(Method):
    name = "newton"
    _system: System
    _point: Point | None = None

    def __init__(self, task: Task) -> None:
        self._task, self._starts, self.constant = task, [task.x], task.checks.constant
        self.models = [recipe.model for recipe in task.recipes]

    @property
    @abstractmethod
    def least_cost(self) -> float:
        """The part of `cost` that is quick to find."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """In seconds. It is infinite for a model that it does not take."""

    @abstractmethod
    def _set_up(self) -> tuple[Array, list[Array]]:
        """Make the system. Gives the groups of like columns, and the columns at each start."""

    @abstractmethod
    def _end(self, point: Point) -> Start: ...

    @property
    def is_smooth(self) -> bool:
        return all(is_all_smooth(model.rows) for model in self.models)

    def _takes_blocks(self) -> bool:
        return all(takes_all(model.rows) for model in self.models)

    def take(self, start: Start) -> None:
        self._starts.insert(0, start.x)

    def __iter__(self) -> Iterator[Point]:
        (groups, starts), relative = self._set_up(), self._task.relative
        judge = Judge(self._system, groups, relative, self.constant)
        for point in Iteration(self._system, judge).points(starts):
            self._point, self.errors = point, None
            if point.has_converged:  # Its next step, which is the distance to go, is too short to matter.
                residuals = self._task.checks.of_details(self.end().x, point.objective, self.details())
                self.errors = gate.errors(residuals, relative, 0)
                self.status = gate.of_point(self.errors)
            yield point

    def stop(self, wants_details: bool) -> Point | None:
        """Under constraints, only its last point is feasible."""
        point = self._point
        return point if point and (point.has_converged or not len(self._system.constraints)) else None

    def end(self) -> Start:
        assert self._point is not None
        return self._end(self._point)._replace(found_by=self.name)

    def offer(self) -> Start | None:
        point = self._point
        is_near = point and (point.has_converged or point.is_unproven or point.is_exact_fit)
        return self.end() if is_near else None


class BandedNewton(Newton):
    def __init__(self, task: Task, links: Callable[[], Links], is_linked: bool) -> None:
        super().__init__(task)
        self._links, self._is_linked = links, is_linked

    @cached_property
    def _arrangement(self) -> Arrangement:
        return Arrangement(self.models, self._task.places(), self._links().model)

    @cached_property
    def least_cost(self) -> float:
        return least_cost(self.models)

    @property
    def cost(self) -> float:
        is_taken = self._takes_blocks() and takes_all(self._links().model.rows)
        return self._arrangement.cost if is_taken else math.inf

    @property
    def is_smooth(self) -> bool:
        return super().is_smooth and is_all_smooth(self._links().model.rows)

    def _set_up(self) -> tuple[Array, list[Array]]:
        self._whole = whole = Whole(self._task.recipes, self._task.places(), self._links())
        self._system = BandedSystem(whole, self._arrangement)
        return self._links().groups, [whole.columns_at(x) for x in self._starts]

    def _end(self, point: Point) -> Start:
        size = len(self._task.x)
        x = self._whole.entries_at(point.z, size)
        if not point.has_converged:
            return Start(x)
        z, y = self._whole.link_duals(point.z, self._system.duals)
        return Start(x, links=LinkStart(z, y)) if self._is_linked else Start(x, -y[:size])

    def details(self) -> list[Any]:
        assert self._point is not None
        return self._whole.shares(self._point.z, self._system.duals)


class LaplacianNewton(Newton):
    _system: UnlinkedSystem

    def __init__(self, task: Task, graph: Laplacian) -> None:
        super().__init__(task)
        self._graph = graph

    @cached_property
    def least_cost(self) -> float:
        return unlinked_cost(self._task.recipes, self._graph.resolvent)

    @property
    def cost(self) -> float:
        is_taken = self._takes_blocks() and suits(self._task.recipes, self._graph.resolvent)
        return self.least_cost if is_taken else math.inf

    def _set_up(self) -> tuple[Array, list[Array]]:
        task, graph = self._task, self._graph
        self._system = UnlinkedSystem(task.recipes, task.places(), graph.resolvent, graph.strength)
        return graph.coupling.components.numbers(), self._starts

    def _end(self, point: Point) -> Start:
        return Start(point.z, self._system.gradient(point.z) if point.has_converged else None)

    def details(self) -> list[Any]:
        assert self._point is not None
        return self._system.shares(self._point.z, self._system.duals)


def forms_of_newton(task: Task, links: Callable[[], Links], graph: Laplacian | None) -> list[Newton]:
    """Those whose cost is worth estimating. With links there is no `graph`."""
    banded = BandedNewton(task, links, is_linked=graph is None)
    if graph is None or not graph.is_coupled:
        return [banded]
    unlinked = LaplacianNewton(task, graph)
    if is_separable(task.recipes):
        return [unlinked if unlinked.cost < math.inf else banded]
    return [banded, unlinked] if len(graph.offsets) > _MANY_NODES else [banded]
