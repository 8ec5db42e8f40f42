"""`"auto"` chooses between sweeps and Newton's method on the whole model. These fixtures choose for it."""

import math

import pytest

from cvxlap.solving.payoff import Payoff
from cvxlap.solving.repeats import Repeats


@pytest.fixture
def sweeps_alone(monkeypatch):
    """As on a model that is too large for Newton's method."""
    monkeypatch.setattr(Payoff, "price", math.inf)
    monkeypatch.setattr(Repeats, "solve", lambda *_: False)


@pytest.fixture
def newton_first(monkeypatch):
    monkeypatch.setattr(Payoff, "pays_at_once", lambda payoff: payoff.price < math.inf)
