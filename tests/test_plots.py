"""The plots draw the numbers they are given, and take users' labels as text."""

import dataclasses
import datetime
import subprocess
import sys

import cvxpy as cp
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pytest

import cvxlap
from cvxlap import plots

pytestmark = pytest.mark.both_ways

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def draw_and_close():
    yield
    for number in plt.get_fignums():
        plt.figure(number).canvas.draw()
    plt.close("all")


def chain():
    x = cp.Variable((3, 2))
    targets = np.array([[0.0, 1], [4, 2], [1, 9]])
    return cvxlap.Problem(cvxlap.Stack(x, cp.sum_squares(x - targets)), [(0, 1), (1, 2)])


@pytest.fixture(scope="module")
def solved():
    problem = chain()
    problem.solve()
    return problem


def test_residuals_of_a_problem_or_its_history(solved):
    ax = plots.residuals(solved)
    assert plots.residuals(solved.history, ax) is ax
    assert ax.get_yscale() == "log"
    assert len(ax.lines) == 2
    for line in ax.lines:
        np.testing.assert_array_equal(line.get_ydata(), solved.history.residual)


def test_legend_labels_stay_text(solved):
    labels = ["_hidden", r"from $\oops$", 3]
    texts = plots.residuals(dict.fromkeys(labels, solved)).get_legend().get_texts()
    assert [text.get_text() for text in texts] == list(map(str, labels))


def test_an_unsolved_problem_is_refused():
    with pytest.raises(ValueError, match=r"solve\(\) first"):
        plots.residuals(chain())
    with pytest.raises(ValueError, match="solved problem"):
        plots.coefficient(chain().solution)


def test_path_is_sorted_and_shows_zero_and_gaps(solved):
    path = solved.path([10, 0, 0.03, 1])
    path = dataclasses.replace(path, solutions=[*path.solutions[:3], None])
    ax = plots.path(path, lambda solution: solution[1][0])
    strengths, scores = ax.lines[0].get_data()
    assert list(strengths) == [0, 0.03, 1, 10]
    np.testing.assert_allclose(scores, [4, path.solutions[2][1][0], np.nan, path.solutions[0][1][0]], 1e-6)
    assert ax.get_xscale() == "symlog"
    assert -0.01 < ax.get_xlim()[0] <= 0


@pytest.mark.parametrize(("strengths", "scale"), [([2, 1], "log"), ([0], "linear")])
def test_path_against_numbers(solved, strengths, scale):
    path = solved.path(strengths)
    assert plots.path(path, path.values).get_xscale() == scale
    with pytest.raises(ValueError, match="one number a strength"):
        plots.path(path, [1, 2, 3])


def test_coefficient_over_a_path(solved):
    line = plots.coefficient(solved.solution, 1).lines[0]
    np.testing.assert_array_equal(line.get_ydata(), np.asarray(solved.solution)[:, 1])
    with pytest.raises(ValueError, match="index="):
        plots.coefficient(solved.solution)


def test_dates_are_sorted_and_names_keep_their_order():
    by_day = {datetime.date(2020, 1, day): day for day in (3, 1, 2)}
    assert list(plots.coefficient(by_day).lines[0].get_ydata()) == [1, 2, 3]
    assert list(plots.coefficient({"low": 5, r"$\oops$": 1, "high": 2}).lines[0].get_ydata()) == [5, 1, 2]


def test_coefficient_over_a_grid_with_a_hole():
    ax = plots.coefficient({(2, "b"): [0, 1], (1, "b"): [0, 2], (1, "a"): [0, 3]}, index=1)
    np.testing.assert_array_equal(ax.images[0].get_array().filled(-1), [[2, 1], [3, -1]])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["b", "a"]
    with pytest.raises(ValueError, match="slice"):
        plots.coefficient({(0, 0, 0): 1.0})


def test_extras_are_optional_and_say_how_to_install_them():
    script = """
import sys
sys.modules.update(dict.fromkeys(["matplotlib", "sklearn", "pandas", "networkx"]))
import cvxlap
for use in (lambda: cvxlap.plots.coefficient({0: 1}), lambda: __import__("cvxlap.estimators")):
    try:
        use()
    except ImportError as error:
        print(error)
"""
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stdout
    assert "pip install matplotlib" in said
    assert "pip install scikit-learn" in said
