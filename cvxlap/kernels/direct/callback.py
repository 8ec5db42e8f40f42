"""A block that is given by the user's own proximal operator."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from cvxlap.arrays import Array
from cvxlap.errors import BlockError, UserFunctionError
from cvxlap.kernels.base import Kernel, Outcome, Recipe


@dataclass(eq=False)
class CallbackRecipe(Recipe, Kernel):
    node: int
    shape: tuple[int, ...]
    operator: Callable[[Array, Array], Any]
    value: Callable[[Array], Any] | None
    name = "prox"
    runs_user_code = needs_level_rho = True

    @property
    def cost(self) -> float:
        return 1e-3

    def start(self, previous: Kernel | None = None) -> Kernel:
        return self

    def prox(self, v: Array, alpha: Array, tolerance: float) -> Outcome:
        x = self._call("prox", self.operator, v, alpha)
        if x.shape != self.shape and not x.size == v.size == 1:
            raise self._fault(f"its prox must return shape {self.shape}, but returned {x.shape}.")
        if not np.isfinite(x).all():
            raise self._fault("its prox returned NaN or infinity. Make it return finite numbers for any v.")
        x = x.flatten(order="F")
        if self.value is None:
            return Outcome(x, np.nan)
        value = self._call("value", self.value, x)
        if value.size != 1 or np.isnan(value).any():
            raise self._fault(f"its value function must return one number, but returned {value!r}.")
        if np.isinf(value).any():
            raise self._fault(
                "its value function is infinite at the point that its prox returned. For a constraint, "
                "return 0: rounding can leave a projection just outside its set."
            )
        return Outcome(x, value.item())

    def _call(self, role: str, function: Callable[..., Any], *flat: Array) -> Array:
        try:
            result = function(*(values.reshape(self.shape, order="F").copy() for values in flat))
        except Exception as error:
            reason = f"its {role} function raised {type(error).__name__}: {error}. Fix that function."
            raise BlockError(self.node, reason, UserFunctionError) from error
        try:
            array = np.asarray(result)
        except (TypeError, ValueError):
            array = np.asarray(None)
        if array.dtype.kind not in "biuf":
            raise self._fault(f"its {role} function must return real numbers, but returned {result!r}.")
        return array.astype(float)

    def _fault(self, reason: str) -> BlockError:
        return BlockError(self.node, reason, UserFunctionError)
