"""The accuracy run's medium models: a dress changes no answer, the judge can fail, and cvxlap passes."""

import numpy as np
import pytest

from benchmarks.accuracy import command
from benchmarks.accuracy.medium import families
from benchmarks.accuracy.medium.judging import find_reference, judge
from benchmarks.accuracy.medium.trials import trial
from benchmarks.accuracy.medium.wording import DRESSES, Wording

pytestmark = pytest.mark.with_single


def judged(dress, spoil=lambda _: None):
    plain = Wording(families.portfolio, 3)
    reference = find_reference(plain)
    dressed = Wording(families.portfolio, 3, dress, abs(reference.value))
    dressed.problem.solve(method="cvxlap")
    spoil(dressed)
    return [fault.split()[0] for fault in judge(plain, dressed, reference)]


@pytest.mark.parametrize("dress", DRESSES)
def test_a_dress_changes_no_answer(dress):
    assert judged([dress]) == []


def test_a_moved_point_is_caught():
    def spoil(model):
        (x,) = model.variables
        x.value = 0.99 * x.value + 0.01 / x.shape[1]

    assert judged([], spoil) == ["gap", "solution"]


def test_a_broken_constraint_is_caught():
    def spoil(model):
        model.variables[0].value = model.variables[0].value * (1 - 1e-5)

    assert "violation" in judged([], spoil)


@pytest.mark.parametrize("factor", [0, -1, 3])
def test_wrong_duals_are_caught(factor):
    def spoil(model):
        ((_, signs),) = model.rules[0].copies
        signs.save_dual_value(factor * signs.dual_value)

    assert judged(["rows"], spoil) == ["duals"]


@pytest.mark.parametrize("algorithm", ["auto", "admm"])
@pytest.mark.parametrize("seed", range(15, 15 + len(families.FAMILIES)))
def test_no_status_is_false(seed, algorithm):
    (verdict,) = trial(seed, np.inf, algorithm=algorithm, max_iters=100)
    assert verdict.kind == "ok" or (verdict.kind, algorithm) == ("status", "admm")


def test_a_run_goes_on_while_an_edges_dual_drifts():
    (verdict,) = trial(3410311, np.inf, algorithm="admm")
    assert (verdict.kind, verdict.algorithm) == ("ok", "admm")


def test_a_reference_that_gains_by_a_violation_convicts_nobody():
    """Its shedding is at -1e-14, and costs 2e5."""
    assert [verdict.kind for verdict in trial(2020663, np.inf)] == ["ok"]


def test_the_command_takes_them(capsys):
    assert command.main(["0", "1", "--medium", "--only", "^control", "--verbose"]) == 0
    assert capsys.readouterr().out.startswith("OK seed 6 cold control")
