"""The manual's snippets run, its links resolve, and its reference is complete."""

import ast
import dataclasses
import inspect
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
from clusters import ENVIRONMENT, HOST, HTTP_ADDRESS, command_line_cluster

import cvxlap
import cvxlap.estimators
from cvxlap.checking.comparison import Check
from cvxlap.path import Path as StrengthPath
from cvxlap.results import History, Record, SolverStats

pytestmark = pytest.mark.with_single

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
SCHEDULER = re.compile(r"tcp://[\w.-]+:\d+")
LOOPBACK_ONLY = {"host": HOST, "dashboard_address": HTTP_ADDRESS, "scheduler_kwargs": {"dashboard": False}}


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: str(page.relative_to(ROOT)))


def read(page):
    return page.read_text(encoding="utf-8")


def script(page):
    """The page's Python, with blank lines for the rest, so that a traceback gives the page's lines."""
    text, code = read(page), ""
    for fence in FENCE.finditer(text):
        if fence[1] == "python":
            code += "\n" * (text.count("\n", 0, fence.start(2)) - code.count("\n")) + fence[2]
    return code


def assert_stays_on_loopback(code):
    """Dask's defaults listen on every interface. A worker's HTTP server follows `host`."""
    for call in (node for node in ast.walk(ast.parse(code)) if isinstance(node, ast.Call)):
        name = ast.unparse(call.func).rpartition(".")[2]
        given = {keyword.arg: keyword.value for keyword in call.keywords}
        if name == "LocalCluster":
            assert {key: ast.literal_eval(given[key]) for key in LOOPBACK_ONLY} == LOOPBACK_ONLY
            assert "worker_dashboard_address" not in given
        elif name == "Client":
            assert call.args, "Client() starts a cluster with Dask's defaults."
            target = call.args[0]
            assert isinstance(target, ast.Name) or SCHEDULER.fullmatch(ast.literal_eval(target))


@each([page for page in PAGES if script(page)])
def test_snippets_run(page, tmp_path):
    code = script(page)
    assert_stays_on_loopback(code)
    with ExitStack() as stack:
        if SCHEDULER.search(code):
            code = SCHEDULER.sub(stack.enter_context(command_line_cluster()).client.scheduler.address, code)
        # As in a notebook, there is no main file for Dask's workers to run again.
        command = [sys.executable, "-c", f"exec(compile({code!r}, {str(page)!r}, 'exec'))"]
        environment = {**ENVIRONMENT, "MPLBACKEND": "Agg", "DASK_TEMPORARY_DIRECTORY": str(tmp_path)}
        run = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=600
        )
    assert run.returncode == 0, run.stderr
    assert "Check FAILED" not in run.stdout


def prose(page):
    return FENCE.sub("", read(page))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each(PAGES)
def test_links_and_images_resolve(page):
    broken = []
    for link in re.findall(r"\]\((?![a-z]+:)([^)\s]+)", re.sub(r"`[^`\n]*`", "", prose(page))):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        if not target.exists() or (anchor and target.suffix == ".md" and anchor not in anchors(target)):
            broken.append(link)
    assert not broken


def public_names():
    methods = {name: getattr(cvxlap.Problem, name) for name in vars(cvxlap.Problem) if name[0] != "_"}
    exports = {name: getattr(module, name) for module in (cvxlap, cvxlap.plots) for name in module.__all__}
    names = {*methods, *exports, *cvxlap.estimators.__all__}
    for member in (*methods.values(), *exports.values()):
        if callable(member) and member is not cvxlap.ModelError:
            names.update(inspect.signature(member).parameters)
    for result in (Check, History, Record, SolverStats, StrengthPath):
        names.update(field.name for field in dataclasses.fields(result))
    return names - {"self"}


def test_the_reference_has_every_public_name():
    spans = re.findall(r"`([^`]+)`", read(ROOT / "docs" / "reference.md"))
    assert not public_names() - set(re.findall(r"\w+", " ".join(spans)))


def test_the_reference_has_every_keyword_of_solve_with_its_default():
    rows = dict(
        re.findall(r"^\| `(\w+)` \| `([^`]+)` \|", read(ROOT / "docs" / "reference.md"), re.MULTILINE)
    )
    for name, parameter in list(inspect.signature(cvxlap.Problem.solve).parameters.items())[1:]:
        assert ast.literal_eval(rows[name]) == parameter.default, name
