"""Every function agrees with its own slow, plain form."""

import numpy as np
import pytest

from cvxlap.functions.base import FUNCTIONS
from cvxlap.functions.rows import make_rows

RUNS, LENGTH = 5, 6
# Only a function that needs settings, or a run of another length, has a line.
SETTINGS = {
    "Piecewise": [
        {"lower": lower, "upper": upper, "delta": delta}
        for lower, upper in [(-1, 2), (0, 3), (0, np.inf), (-np.inf, 0)]
        for delta in (0, 0.7)
    ],
    "HighPower": [{"parameter": power} for power in (1.1, 1.5, 3, 8)],
    "LowPower": [{"parameter": power} for power in (-2, -1, 0.3, 0.5)],
    "PNorm": [{"parameter": power} for power in (1.2, 1.5, 3, 7)],
    "NegatedGeometricMean": [{"length": 3, "parameter": [0.2, 0.3, 0.5] * RUNS}],
    "SumLargest": [{"parameter": count} for count in (1, 2.5, 5)],
    "NuclearNorm": [{"parameter": height} for height in (2, 3)],
    "SpectralNorm": [{"parameter": height} for height in (2, 3)],
    "RelativeEntropy": [{"length": 2}],
    "ExponentialCone": [{"length": 3}],
    "PowerCone": [{"length": 3, "parameter": power} for power in (0.1, 0.5)],
    "GeneralPowerCone": [{"length": 4, "parameter": [0.2, 0.3, 0.5, 0] * RUNS}],
}
CASES = [
    pytest.param(function, settings, id=f"{function.__name__}-{number}")
    for function in FUNCTIONS
    for number, settings in enumerate(SETTINGS.get(function.__name__, [{}]))
]


class Sample:
    """A batch with random weights. Its points have a line a run, even for a scalar function."""

    def __init__(self, function, settings, rng):
        fields = dict(settings)
        length = fields.pop("length", 1 if function.scalar else LENGTH)
        weights = rng.lognormal(size=RUNS).repeat(length)
        self.rows = (
            make_rows(np.zeros(RUNS * length), weight=weights, **fields).records().reshape(RUNS, length)
        )
        self.shape = (RUNS,) if function.scalar else self.rows.shape
        self.function = function(self.rows.reshape(self.shape))

    def call(self, method, points, *others):
        return getattr(self.function, method)(points.reshape(self.shape), *others).reshape(RUNS, -1)

    def plain(self, points):
        return np.array([self.function.plain(u, rows) for u, rows in zip(points, self.rows, strict=True)])

    def inside(self, rng):
        """A random point of the domain."""
        points = rng.normal(size=self.rows.shape)
        while (outside := np.isinf(self.plain(points))).any():
            points[outside] = rng.normal(size=points[outside].shape)
        return points


@pytest.mark.parametrize(("function", "settings"), CASES)
def test_no_point_beats_the_prox_and_its_value_is_right(function, settings):
    rng = np.random.default_rng(0)
    sample = Sample(function, settings, rng)
    inner, v = sample.inside(rng), 0
    # Each call starts from what the last one found, whether that is far off or near.
    for kept, move in [(0, 1), (0, 10), (0, 0.1), (0, 1), (1, 1e-2), (1, 1e-4), (1, 1e-6), (1, 0)]:
        v = kept * v + move * rng.normal(size=inner.shape)
        if not kept:
            rho = rng.lognormal(size=v.shape if function.takes_uneven_rho else RUNS)
        u = sample.call("prox", v, rho)
        value, slope = sample.call("value", u)[:, 0], rho.reshape(RUNS, -1) * (v - u)
        just_inside = u + 1e-10 * (inner - u)
        assert sample.plain(just_inside) == pytest.approx(value, rel=1e-6, abs=1e-6)
        for share in np.geomspace(1e-5, 1, 12):
            other = u + share * rng.normal(size=u.shape) + share * (inner - u)
            shortfall = value + np.vecdot(slope, other - u) - sample.plain(other)
            assert np.all(shortfall <= 1e-10 * (1 + np.abs(value) + np.abs(slope).sum(axis=1)))


@pytest.mark.parametrize(("function", "settings"), [case for case in CASES if case.values[0].is_smooth])
def test_derivatives(function, settings):
    rng = np.random.default_rng(0)
    sample = Sample(function, settings, rng)
    u = 0.1 + np.abs(sample.inside(rng))
    way = 1e-6 * rng.normal(size=u.shape)
    rise = (sample.plain(u + way) - sample.plain(u - way)) / 2
    assert np.vecdot(sample.call("slope", u), way) == pytest.approx(rise, rel=1e-5, abs=0)
    if function.scalar:
        turn = (sample.call("slope", u + way) - sample.call("slope", u - way)) / 2
        assert sample.call("curvature", u) * way == pytest.approx(turn, rel=1e-5, abs=0)
