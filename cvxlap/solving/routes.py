"""The ways in which Newton's method can take a whole model: their prices, their points and their answers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

from cvxlap.arrays import Array
from cvxlap.coupling.resolvent import Resolvent
from cvxlap.kernels.composite import CompositeRecipe
from cvxlap.methods.base import Model, Start
from cvxlap.methods.links.run import Found
from cvxlap.methods.newton.banded import BandedSystem
from cvxlap.methods.newton.iteration import Newton
from cvxlap.methods.newton.judge import Judge, Point
from cvxlap.methods.newton.layout import Arrangement, least_cost
from cvxlap.methods.newton.system import System
from cvxlap.methods.newton.terms import is_all_smooth, takes_all
from cvxlap.methods.newton.unlinked import UnlinkedSystem, is_separable, suits, unlinked_cost
from cvxlap.solving.sweeper import Sweeper
from cvxlap.ties.links import Links
from cvxlap.ties.whole import Whole

_MANY_NODES = 500  # With fewer the band is narrow, and it is the surer way.


class Route(ABC):
    system: System

    def __init__(self, sweeper: Sweeper) -> None:
        self.recipes: Sequence[CompositeRecipe] = sweeper.composite_recipes()
        self.models, self._places = [recipe.model for recipe in self.recipes], sweeper.entries

    @property
    @abstractmethod
    def least_cost(self) -> float:
        """The part of `cost` that is quick to find."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """In seconds. It is infinite for a model that Newton's method does not take."""

    @property
    def is_smooth(self) -> bool:
        return all(is_all_smooth(model.rows) for model in self.models)

    def _takes_blocks(self) -> bool:
        return all(takes_all(model.rows) for model in self.models)

    @abstractmethod
    def points(self, starts: list[Array], relative: float, constant: float) -> Iterator[Point]:
        """From the best of these values of `x`."""

    @abstractmethod
    def resumption(self, point: Point, size: int) -> Start: ...

    @abstractmethod
    def details(self, point: Point) -> list[Any]: ...


class BandedRoute(Route):
    def __init__(self, sweeper: Sweeper, links: Callable[[], Links], is_linked: bool) -> None:
        super().__init__(sweeper)
        self._links, self._is_linked = links, is_linked

    @cached_property
    def _arrangement(self) -> Arrangement:
        return Arrangement(self.models, self._places(), self._links().model)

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

    def points(self, starts: list[Array], relative: float, constant: float) -> Iterator[Point]:
        self._whole = whole = Whole(self.recipes, self._places(), self._links())
        self.system = system = BandedSystem(whole, self._arrangement)
        newton = Newton(system, Judge(system, self._links().groups, relative, constant))
        return newton.points([whole.columns_at(x) for x in starts])

    def resumption(self, point: Point, size: int) -> Start:
        x = self._whole.entries_at(point.z, size)
        if not point.has_converged:
            return Start(x)
        found = Found(*self._whole.link_duals(point.z, self.system.duals))
        return Start(x, links=found) if self._is_linked else Start(x, -found.duals[:size])

    def details(self, point: Point) -> list[Any]:
        return self._whole.shares(point.z, self.system.duals)


class UnlinkedRoute(Route):
    system: UnlinkedSystem

    def __init__(self, sweeper: Sweeper, resolvent: Resolvent, strength: float) -> None:
        super().__init__(sweeper)
        self._resolvent, self._strength = resolvent, strength

    @cached_property
    def least_cost(self) -> float:
        return unlinked_cost(self.recipes, self._resolvent)

    @property
    def cost(self) -> float:
        is_taken = self._takes_blocks() and suits(self.recipes, self._resolvent)
        return self.least_cost if is_taken else math.inf

    def points(self, starts: list[Array], relative: float, constant: float) -> Iterator[Point]:
        self.system = system = UnlinkedSystem(self.recipes, self._places(), self._resolvent, self._strength)
        groups = self._resolvent.coupling.components.numbers()
        return Newton(system, Judge(system, groups, relative, constant)).points(starts)

    def resumption(self, point: Point, size: int) -> Start:
        return Start(point.z, self.system.gradient(point.z) if point.has_converged else None)

    def details(self, point: Point) -> list[Any]:
        return self.system.shares(point.z, self.system.duals)


def routes(sweeper: Sweeper, links: Callable[[], Links], model: Model | None) -> list[Route]:
    """Those that are worth pricing. With links there is no `model`."""
    banded = BandedRoute(sweeper, links, is_linked=model is None)
    if model is None or not model.is_coupled:
        return [banded]
    unlinked = UnlinkedRoute(sweeper, model.resolvent, model.strength)
    if is_separable(banded.recipes):
        return [unlinked if unlinked.cost < math.inf else banded]
    return [banded, unlinked] if len(model.offsets) > _MANY_NODES else [banded]
