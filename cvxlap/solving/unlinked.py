"""Gives the iterations the graph's term, along the kernels' own axes."""

from dataclasses import replace

import numpy as np

from cvxlap.arrays import Array
from cvxlap.compiler.plan import Plan
from cvxlap.coupling.operator import Coupling
from cvxlap.coupling.resolvent import Resolvent
from cvxlap.solving.layout import Layout
from cvxlap.solving.options import Options
from cvxlap.solving.sweeper import Sweeper
from cvxlap.ties.laplacian import Laplacian


class Unlinked:
    """It keeps the Laplacian's factors between solves."""

    def __init__(self, plan: Plan, layout: Layout) -> None:
        self._plan, self._layout = plan, layout
        self._known: tuple[Coupling, Resolvent] | None = None

    def may_rotate(self, coupling: Coupling, options: Options) -> bool:
        """Whether the iteration looks the same along any axes."""
        alike = self._layout.is_uniform and coupling.width == self._layout.offsets[1]
        return alike and not options.tolerances.frobenius and isinstance(options.majorizer, str)

    def ties(self, sweeper: Sweeper, coupling: Coupling, strength: float, majorizer: Array) -> Laplacian:
        """A node may have fewer of the kernels' axes than it has entries."""
        width, offsets, known = self._plan.kernel_width(coupling.width), self._layout.offsets, self._known
        if width != coupling.width:
            offsets = offsets // coupling.width * width
            majorizer = np.repeat(majorizer[:: coupling.width], width)
        if known is None or known[0] is not coupling or known[1].coupling.width != width:
            narrowed = coupling if width == coupling.width else replace(coupling, width=width)
            known = self._known = coupling, Resolvent(narrowed)
        majorizer = sweeper.largest_by_node(majorizer, is_rho=False)
        return Laplacian(known[1], strength, majorizer, offsets, sweeper.curvature)
