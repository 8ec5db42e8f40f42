"""Hands the nodes on which a splitting is slow to Newton's method or a cone solver."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property

from cvxlap.arrays import Array
from cvxlap.errors import NoSolutionError
from cvxlap.kernels.base import SolverChoice
from cvxlap.kernels.composite import CompositeKernel, CompositeRecipe
from cvxlap.model.composite import Composite

Routes = Callable[[Composite], Iterator[tuple[type[CompositeRecipe], Array]]]


class Finisher:
    """It starts a batch's kernel when one of its nodes first needs it."""

    def __init__(self, model: Composite, routes: Routes) -> None:
        self._model, self._routes = model, routes
        self._kernels: dict[int, tuple[CompositeKernel, Composite]] = {}
        self._weights: dict[int, tuple[Array, Array]] = {}

    @cached_property
    def _batches(self) -> list[tuple[type[CompositeRecipe], Array, Array, Array]]:
        return [(kind, owners, *self._model.select(owners)[:2]) for kind, owners in self._routes(self._model)]

    def update_linear(self, model: Composite) -> None:
        self._model = model
        for number, (kernel, own) in self._kernels.items():
            _, _, columns, _ = self._batches[number]
            kernel.update_linear(replace(own, linear=model.linear[columns]))

    def solve(
        self, wanted: Array, weight: Array, rhs: Array, tolerance: float, into: tuple[Array, Array, Array]
    ) -> None:
        """Write the wanted nodes' columns, duals and errors."""
        (z, y, errors), failures = into, []
        for number, (kind, owners, columns, rows) in enumerate(self._batches):
            if not wanted[owners].any():
                continue
            if number not in self._kernels:
                own = self._model.take(owners)
                self._kernels[number] = kind(own, SolverChoice()).build(None), own
            if number not in self._weights or self._weights[number][0] is not weight:
                self._weights[number] = weight, weight[columns]
            kernel = self._kernels[number][0]
            try:
                z[columns], _, errors[owners] = kernel.minimize(
                    self._weights[number][1], rhs[columns], tolerance
                )
                y[rows] = kernel.details()[1]
            except NoSolutionError as failure:
                failures.append(failure)
        if failures:
            status = min(failure.status for failure in failures)  # Infeasibility comes first.
            raise NoSolutionError(status, sum((f.nodes for f in failures if f.status == status), ()))
