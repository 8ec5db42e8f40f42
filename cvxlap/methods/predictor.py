"""Guesses the solution at the next strength of a rising path."""

import math
from typing import Any

from cvxlap.methods.base import Start

_POINTS = 4
_WIDEST_STEP = 0.75


class Predictor:
    """Extrapolates the solution and the coupling's gradient by a polynomial in log strength."""

    def __init__(self) -> None:
        self._latest: Start | None = None
        self._points: list[tuple[float, Any]] = []

    def add(self, strength: float, end: Start, extrapolate: bool) -> None:
        self._latest = end
        if strength == 0 or not extrapolate or end.gradient is None:
            self._points = []
        else:
            place = math.log(strength)
            earlier = [point for point in self._points if point[0] < place]
            self._points = [*earlier[1 - _POINTS :], (place, end)]

    def predict(self, strength: float) -> Start | None:
        if self._latest is None or len(self._points) < 2:
            return self._latest
        place, places = math.log(strength), [point[0] for point in self._points]
        # Points that are far apart, or bunched against the next step, predict worse than the latest.
        count = 1
        while (
            count < len(places)
            and (place - places[-1]) / 2 <= places[-count] - places[-count - 1] <= _WIDEST_STEP
        ):
            count += 1
        places, ends = places[-count:], [point[1] for point in self._points[-count:]]
        weights = [
            math.prod((place - other) / (own - other) for other in places if other != own) for own in places
        ]
        x, gradient = weights[0] * ends[0].x, weights[0] * ends[0].gradient
        for weight, end in zip(weights[1:], ends[1:], strict=True):
            x += weight * end.x
            gradient += weight * end.gradient
        return self._latest._replace(x=x, gradient=gradient)
