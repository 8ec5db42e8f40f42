"""`"auto"` chooses between sweeps, Newton's method and the single solve. These fixtures choose for it."""

import math

import pytest

from cvxlap.solving.policy import Pace, SinglePrice
from cvxlap.solving.routes import BandedRoute, UnlinkedRoute


@pytest.fixture
def no_single(monkeypatch):
    """As on a model whose single solve would not fit in memory."""
    monkeypatch.setattr(SinglePrice, "price", math.inf)


@pytest.fixture
def sweeps_alone(no_single, monkeypatch):
    """As on one that is too large for Newton's method too."""
    for route in (BandedRoute, UnlinkedRoute):
        monkeypatch.setattr(route, "price", math.inf)


@pytest.fixture
def newton_first(no_single, monkeypatch):
    monkeypatch.setattr(Pace, "pays_at_once", lambda _, way: way.price < math.inf)
