"""What a solve prints, and what a notebook shows."""

import xml.etree.ElementTree as ET

import cvxpy as cp
import pytest
from twins import ball_fit, chain, nearest, no_warnings, simplex_fit, targets, written

import cvxlap
from cvxlap.solving import display


@pytest.mark.parametrize("executor", ["auto", "serial", "threads"])
def test_a_normal_solve_is_silent(executor, capfd):
    with no_warnings():
        problem = cvxlap.Problem(written(simplex_fit) + written(ball_fit), chain(6))
        problem.solve(executor=executor)
        problem.path([0, 1e3], executor=executor)
    assert capfd.readouterr() == ("", "")


def test_verbose_shows_progress_and_the_kernels(capsys, monkeypatch):
    monkeypatch.setattr(display, "_SECONDS_BETWEEN_LINES", 0)
    problem = cvxlap.Problem(written(simplex_fit) + written(ball_fit, 2), chain(5))
    problem.solve(verbose=True, executor="serial")
    out, stats = capsys.readouterr().out, problem.solver_stats
    for words in ("5 nodes", "2/5 blocks", "residual", "optimal", "splitting (2 nodes)", "serial"):
        assert words in out
    numbers = [int(line.split()[0]) for line in out.splitlines() if line.split()[0].isdigit()]
    assert numbers == list(range(1, stats.num_iters + 1))
    assert (sum(stats.kernels.values()), stats.executor) == (5, "serial")
    assert min(stats.setup_time, stats.solve_time) > 0


def test_reprs_stay_short():
    x = cp.Variable((5000, 2))
    stack = cvxlap.Stack(x, cp.sum_squares(x - 1))
    problem = cvxlap.Problem(stack)
    assert "unsolved" in repr(problem)
    assert "unsolved" in problem._repr_html_()
    path = problem.path([0, 1] * 30)
    problem.solve()
    assert "5,000 nodes, optimal" in repr(problem)
    for shown in (stack, problem, problem.solution, problem.solver_stats, path, problem._repr_html_()):
        assert len(repr(shown)) < 800


def test_labels_stay_text_in_a_notebook():
    labels = ["<b>bold</b>", "R&D", "$5 to $10"]
    strength = cp.Parameter(name="<i>pull</i>", value=1.0)
    problem = cvxlap.Problem(dict(zip(labels, nearest(targets(3)), strict=True)), strength=strength)
    problem.solve()
    table = ET.fromstring(problem._repr_html_())
    text = "".join(table.itertext())
    assert all(words in text for words in [*labels, "<i>pull</i>", "optimal"])
    assert not {"b", "i"} & {element.tag for element in table.iter()}
    assert "objective gap" in "".join(ET.fromstring(problem.check()._repr_html_()).itertext())
