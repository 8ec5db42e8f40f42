"""Pickles of every format open whole, and new ones hold no machinery."""

import copy
import io
import multiprocessing
import pickle
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import cvxpy as cp
import joblib
import numpy as np
import pytest
import specimens
from cvxpy.lin_ops.lin_utils import ID_COUNTER
from pandas.testing import assert_frame_equal
from sklearn.base import clone
from specimens import CHAIN, ROWS, SPECIMENS, Y, facts, optimum

import cvxlap
from cvxlap import stored
from cvxlap.estimators import StratifiedRegressor

pytestmark = [pytest.mark.with_single, pytest.mark.filterwarnings("ignore:.*infeasible")]
HERE = Path(__file__).parent
each_format = pytest.mark.parametrize("number", range(stored.FORMAT + 1))


def file_of(number, name):
    return HERE / f"format{number}" / f"{name}.pickle"


def assert_holds(found, expected):
    """A later version may show more attributes."""
    if isinstance(expected, dict):
        for name, value in expected.items():
            assert_holds(found[name], value)
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_holds(*pair)
    else:
        np.testing.assert_equal(found, expected)


def solves_again(problem, checks=True):
    before = problem.solver_stats
    assert not checks or problem.check().ok
    assert problem.solve() == pytest.approx(optimum(2))
    assert before is None or problem.solver_stats.num_iters < before.num_iters / 2
    problem.strength = 7
    assert problem.solve() == pytest.approx(optimum(7)) and problem.status == "optimal"


def is_outdated(problem):
    assert problem.check().status == "outdated"
    problem.strength.value = 2.0
    solves_again(problem)


def solves_complex(problem):
    assert problem.solve() == pytest.approx(1.25)
    np.testing.assert_allclose(problem.solution, [0.5 + 0.75j, 1.5 + 0.25j], atol=1e-4)


def stays_infeasible(problem):
    assert problem.solve() == np.inf and problem.solver_stats.failed_nodes == (1,)


def solves_both_ways(problem):
    assert problem.solve(method="cvxlap") == pytest.approx(optimum(2))
    assert problem.solve(solver=cp.CLARABEL) == pytest.approx(optimum(2))


def keeps_its_links(problem):
    assert problem.check().ok and problem.solve() == pytest.approx(specimens.linked_optimum(2))
    problem.strength = 0.5
    assert problem.solve() == pytest.approx(specimens.linked_optimum(0.5))


def keeps_its_edge_cost(problem):
    assert problem.solve(method="cvxlap") == pytest.approx(specimens.linked_optimum(2))


def couples(graph):
    x = cp.Variable((6, 2), value=np.arange(12.0).reshape(6, 2))
    assert (2, "high") in graph
    assert cvxlap.penalty(x, graph).value == (4 * 2 * 2 * 4**2 + 3 * (1 + 3) * 2**2) / 2


def predicts_and_refits(model):
    method = next(name for name in ("predict_proba", "predict", "score_samples") if hasattr(model, name))
    fresh, sweeps = clone(model).fit(ROWS, Y), getattr(model, "n_iter_", None)
    if sweeps:
        np.testing.assert_allclose(getattr(model, method)(ROWS), getattr(fresh, method)(ROWS), atol=1e-3)
    assert model.get_params().keys() == type(model)().get_params().keys() and model.edge_cost == "squared"
    if sweeps and hasattr(model, "to_frame"):
        assert_frame_equal(model.to_frame(), fresh.to_frame(), atol=1e-2)
    assert model.fit(ROWS, Y).score(ROWS, Y) == pytest.approx(fresh.score(ROWS, Y), abs=1e-3)
    assert sweeps is None or model.n_iter_ < sweeps


def predicts_the_unnamed_node(model):
    with pytest.warns(UserWarning, match="node 1"):
        np.testing.assert_allclose(model.predict([[0], [1], [2]]), [1, 3, 5], atol=1e-3)


def keeps_its_columns(model):
    X, fresh = specimens.table(), specimens.tabular()
    assert list(model.to_frame()) == ["dose", "site_y", "site_z", "intercept"]
    np.testing.assert_allclose(model.predict(X), fresh.predict(X), atol=1e-3)
    assert_frame_equal(model.fit(X, Y).to_frame(), fresh.to_frame(), atol=1e-3)
    assert (model.strength_, dict(model.regions_)) == (fresh.strength_, dict(fresh.regions_))


USES = {
    "tabular": keeps_its_columns,
    "numbered": predicts_the_unnamed_node,
    **dict.fromkeys(["unsolved", "solved", "stack"], solves_again),
    "functions": lambda problem: solves_again(problem, checks=False),
    "blocks": lambda blocks: solves_again(cvxlap.Problem(blocks, CHAIN, strength=2)),
    "outdated": is_outdated,
    "complex_valued": solves_complex,
    "infeasible": stays_infeasible,
    **dict.fromkeys(["unsolved_drop_in", "drop_in"], solves_both_ways),
    "linked": keeps_its_links,
    "linked_drop_in": keeps_its_edge_cost,
    "graph": couples,
    "solution": lambda solution: specimens.unsolved().solve(x0=solution),
    **dict.fromkeys(["regressor", "classifier", "covariance", "unfitted"], predicts_and_refits),
}


def open_and_use(number, name):
    ID_COUNTER.count = 1  # As in a process that has made no CVXPY object.
    with file_of(number, name).open("rb") as file:
        item, expected = pickle.load(file), pickle.load(file)
    assert_holds(facts(item), expected)
    assert_holds(facts(reloaded(item)), expected)
    USES.get(name, repr)(item)


def reloaded(item):
    """Through the present format, which may name nothing of cvxlap's but the one function."""

    class Strict(pickle.Unpickler):
        def find_class(self, module, name):
            assert not module.startswith("cvxlap") or (module, name) == ("cvxlap.stored", "blank")
            return super().find_class(module, name)

    return Strict(io.BytesIO(pickle.dumps(item))).load()


@pytest.fixture(scope="module")
def another_process():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.mark.parametrize(
    ("number", "name"), [(n, name) for n in range(stored.FORMAT + 1) for name in specimens.names_in(n)]
)
def test_a_pickle_holds_the_same_values_and_works_again(another_process, number, name):
    another_process.submit(open_and_use, number, name).result()


@each_format
@pytest.mark.parametrize("name", ["solution", "regressor"])
def test_a_pickle_imports_what_it_needs(number, name):
    script = "import pickle, sys; print(type(pickle.load(sys.stdin.buffer)).__name__)"
    given = file_of(number, name).read_bytes()
    run = subprocess.run([sys.executable, "-c", script], input=given, capture_output=True, check=True)
    assert run.stdout.decode().strip() == type(SPECIMENS[name]()).__name__


@pytest.mark.parametrize("name", SPECIMENS)
def test_a_new_pickle_names_no_private_module(name, tmp_path):
    item = SPECIMENS[name]()
    assert_holds(facts(reloaded(item)), facts(item))
    joblib.dump(item, tmp_path / "item")
    assert_holds(facts(joblib.load(tmp_path / "item")), facts(item))


class Annotated(cvxlap.Problem):
    """A user's subclass, which one of its own blocks refers to."""

    def __init__(self):
        self.blocks = [
            cvxlap.ProxBlock(2, self.prox, specimens._value),
            specimens.block(1),
            specimens.block(2),
        ]
        super().__init__(self.blocks, CHAIN, strength=2)

    def prox(self, v, alpha):
        return specimens._prox(v, alpha)


@pytest.mark.parametrize("twin", [copy.deepcopy, reloaded])
def test_a_subclass_keeps_its_class_its_attributes_and_its_cycles(twin):
    first = twin(Annotated().blocks[0])
    for problem in (twin(Annotated()), first.prox.__self__):
        assert type(problem) is Annotated and problem.blocks[0].prox.__self__ is problem
        assert problem.solve() == pytest.approx(optimum(2))


class Slotted(cvxlap.Block):
    __slots__ = ("tag",)


class Forgetful:
    def __getstate__(self):
        return {name: value for name, value in vars(self).items() if name != "function"}


class Mixed(cvxlap.Block, Forgetful):
    pass


class Careless(StratifiedRegressor):
    def __setstate__(self, state):
        vars(self).update(state)


@pytest.mark.parametrize("twin", [copy.deepcopy, reloaded])
def test_subclasses_keep_their_own_ways_of_pickling(twin):
    slotted, mixed, careless = Slotted(cp.Variable()), Mixed(cp.Variable()), Careless(CHAIN, 0).fit(ROWS, Y)
    slotted.tag, mixed.function = 7, lambda: None
    assert twin(slotted).tag == 7 and not hasattr(twin(mixed), "function")
    assert twin(twin(careless)).score(ROWS, Y) == careless.score(ROWS, Y)


def test_format_0_of_a_subclass_with_slots():
    block = Slotted.__new__(Slotted)
    block.__setstate__((vars(specimens.block(0)), {"tag": 7}))
    assert (block.tag, block.shape) == (7, (2,))


def test_an_edit_to_a_block_is_still_refused_in_a_copy():
    blocks = [specimens.block(node) for node in range(3)]
    problem = cvxlap.Problem(blocks, CHAIN)
    blocks[1].constraints.pop()
    with pytest.raises(cvxlap.ModelError, match=r"Node 1: .*edited"):
        reloaded(problem).solve()


@pytest.mark.parametrize("make", [specimens.solved, specimens.drop_in, SPECIMENS["regressor"], Annotated])
def test_a_newer_format_says_to_upgrade(make, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(stored, "FORMAT", stored.FORMAT + 1)
        newer = pickle.dumps(make())
    with pytest.raises(cvxlap.ModelError, match="pip install --upgrade cvxlap"):
        pickle.loads(newer)


@each_format
def test_an_old_estimator_gets_the_default_of_a_newer_argument(number, monkeypatch):
    def with_one_more(self, graph=None, strata=None, strength=1.0, *, cv=None, novelty="its default"):
        raise AssertionError("Loading must not call this.")

    monkeypatch.setattr(StratifiedRegressor, "__init__", with_one_more)
    settings = pickle.loads(file_of(number, "regressor").read_bytes()).get_params()
    assert (settings["novelty"], settings["cv"]) == ("its default", 2)
