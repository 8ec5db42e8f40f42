"""`"auto"` chooses between sweeps, Newton's method and the single solve. These fixtures choose for it.

Test models are small, so nearly all would get the single solve. A test therefore runs without it, unless it
is marked `with_single`, or `both_ways`, which runs it twice.
"""

import math

import pytest

from cvxlap.kernels.conic.residents import Residents
from cvxlap.methods.newton.method import BandedNewton, LaplacianNewton
from cvxlap.solving.policy import Handovers, SingleCost


def pytest_generate_tests(metafunc):
    marks = {mark.name for mark in metafunc.definition.iter_markers()}
    if "both_ways" in marks and not marks & {"with_single", "no_single"}:
        metafunc.parametrize("has_single", [False, True], ids=["decomposed", "default"], indirect=True)


@pytest.fixture(autouse=True)
def has_single(request, monkeypatch):
    """Without it, a model is treated as one whose single solve would not fit in memory."""
    is_allowed = getattr(request, "param", request.node.get_closest_marker("with_single") is not None)
    if not is_allowed:
        monkeypatch.setattr(SingleCost, "cost", math.inf)
    return is_allowed


@pytest.fixture
def sweeps_alone(monkeypatch):
    """As on a model that is too large for Newton's method too."""
    for form in (BandedNewton, LaplacianNewton):
        monkeypatch.setattr(form, "cost", math.inf)


@pytest.fixture
def newton_first(monkeypatch):
    monkeypatch.setattr(Handovers, "pays_at_once", lambda _, candidate: candidate.cost < math.inf)


@pytest.fixture
def libraries(monkeypatch):
    """The names of those that have been called, in order."""
    names, run = [], Residents.run

    def logged(self, choice, *arguments, **settings):
        names.append(choice.name)
        return run(self, choice, *arguments, **settings)

    monkeypatch.setattr(Residents, "run", logged)
    return names
