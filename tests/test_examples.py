"""Every example runs, saves its picture where it is told to, and prints what its page says."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

EXAMPLES = Path(__file__).parent.parent / "docs" / "examples"
pytestmark = [pytest.mark.with_single, pytest.mark.filterwarnings("error::UserWarning")]


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    def printed(name):
        script, picture = EXAMPLES / f"{name}.py", tmp_path / "picture.png"
        monkeypatch.setattr(sys, "argv", [str(script), str(picture)])
        runpy.run_path(str(script), run_name="__main__")
        assert picture.exists() == script.with_suffix(".png").exists()
        return capsys.readouterr().out

    matplotlib.use("Agg")
    monkeypatch.syspath_prepend(EXAMPLES)
    yield printed
    plt.close("all")


def figures(label, text):
    """The decimal numbers on the line that starts with the label."""
    line = re.search(rf"^{label}.*", text, re.MULTILINE).group()
    return [float(number) for number in re.findall(r"-?\d+\.\d+", line)]


def test_the_large_portfolio_decomposes(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["", "200"])
    runpy.run_path(str(EXAMPLES / "large_portfolio.py"), run_name="__main__")
    printed = capsys.readouterr().out
    (ours, _), (theirs, _) = figures("cvxlap  ", printed), figures("CVXPY with Clarabel", printed)
    assert ours == pytest.approx(theirs, rel=1e-6) and "iterations of admm, with 24 blocks" in printed


def test_the_plan_passes_its_check(run):
    printed = run("plan_portfolio")
    assert "Check ok" in printed
    assert figures("2022-05", printed) == [0, 0, 0, 0, 0, 100, 0, 0]
    *_, turnover, price = figures("2022-06", printed)
    assert turnover == 15 and price > 0


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("county_regions", ["Scotland", "Northampton", "The whole state"]),
        ("rolling_portfolio", ["plan, after costs", "equal weights"]),
        ("temperature", ["separate fits", "one pooled fit", r"stratified \("]),
        ("yearly_covariance", ["separate fits  ", "separate fits, shrunk", "one pooled fit", "stratified  "]),
    ],
)
def test_results_are_those_on_the_page(run, name, labels):
    printed, page = run(name), (EXAMPLES / "README.md").read_text(encoding="utf-8")
    section = page[page.index(f"python docs/examples/{name}.py") :]
    for label in labels:
        assert figures(label, printed) == pytest.approx(figures(label, section), rel=0.01, abs=0.011)
