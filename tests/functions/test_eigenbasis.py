"""A prox that keeps its eigenvectors stays as close to a fresh one as its argument has moved."""

import numpy as np
import pytest

from cvxlap.functions.base import FUNCTIONS
from cvxlap.functions.matrices import OfSingularValues, packed
from cvxlap.functions.rows import make_rows

SIDE, RUNS = 9, 4


@pytest.mark.parametrize("spectrum", [np.arange(SIDE) - 3.3, [-2, -1, 0, 0, 0, 1, 1, 1, 3], np.zeros(SIDE)])
@pytest.mark.parametrize("function", [each for each in FUNCTIONS if each.is_spectral])
def test_a_sequence_that_settles(function, spectrum, monkeypatch):
    """The last two spectra have repeated values on the kinks."""
    rng = np.random.default_rng(0)
    axes = np.linalg.qr(rng.normal(size=(RUNS, SIDE, SIDE)))[0]
    limit = (axes * spectrum) @ axes.mT
    limit = limit.reshape(RUNS, -1) if issubclass(function, OfSingularValues) else packed(limit)
    rows = make_rows(np.zeros(limit.size), weight=1, parameter=SIDE).records().reshape(limit.shape)
    sizes, way = 0.7 ** np.arange(60), rng.normal(size=limit.shape)
    points, rho = [limit + size * way for size in sizes], np.ones(RUNS)
    expected = [function(rows).prox(point, rho) for point in points]

    decomposed, eigh, kept = [], np.linalg.eigh, function(rows)
    monkeypatch.setattr(np.linalg, "eigh", lambda stack: decomposed.append(len(stack)) or eigh(stack))
    for size, point, fresh in zip(sizes, points, expected, strict=True):
        assert np.abs(kept.prox(point, rho) - fresh).max() <= 0.1 * size
    if len(set(spectrum)) == SIDE:
        assert sum(decomposed) < RUNS * len(points) / 2
