"""Whether entries that a probe has found stiff may be on kinks, and leave them once their neighbours move."""

import numpy as np

from cvxlap.arrays import Array
from cvxlap.methods.sweeps import Iterate
from cvxlap.stiffness import reciprocal
from cvxlap.ties.laplacian import Laplacian

# An entry may be on a kink if it is so many times stiffer than is usual in its component, or than its edges.
_THAN_USUAL, _THAN_EDGES = 10, 1e3
_FIRST_SHARE = 16  # Two expansions later, the search is at the whole move.
_SOFTENED = 0.9  # A component whose total curvature falls to this share has had such an entry leave.


class Kinks:
    def __init__(
        self,
        graph: Laplacian,
        iterate: Iterate,
        correction: Array,
        curvature: Array,
        dz: Array,
        allowed: Array,
        allowed_gap: float,
    ) -> None:
        """From a probe under that `correction`, and the Newton step `dz` that it has led to."""
        components = graph.coupling.components
        self.correction = -(graph.dual_residual(iterate.z, iterate.y) + graph.exact_gradient(dz))
        """The one that the step predicts."""
        added, summed = self.correction - correction, components.summed

        def shift(is_stiff: Array) -> Array:
            """Of each component as a whole, if these entries passed on what is added to their duals."""
            return summed(added * is_stiff) * reciprocal(summed(curvature * ~is_stiff))

        outlying = shift(curvature > _THAN_USUAL * np.exp(components.mean(np.log(curvature))))
        # Where most entries rest on a bound, none stands out, and a few that are free can lift them all.
        is_stiff = curvature > _THAN_EDGES * graph.majorizer
        resting = shift(is_stiff)
        may_gain = resting * summed(added * is_stiff) / 2 > allowed_gap
        self._at_risk, self._total = may_gain | (np.abs(outlying) > allowed), summed(curvature)
        self._step, self._allowed = components.mean(dz) + np.where(may_gain, resting, outlying), allowed

    def may_be_left(self, before: "Kinks | None") -> bool:
        """After a probe `before` this one, only where some have been left since."""
        return bool(np.any(self._at_risk & (before is None or self._total < _SOFTENED * before._total)))

    @property
    def drift(self) -> Array:
        """A first step for a line search: a share of the components' common move, or of what is allowed."""
        return self._step / (_FIRST_SHARE * max(1, float(np.max(np.abs(self._step) / self._allowed))))
