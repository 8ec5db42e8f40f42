"""Cross-validation: groups of rows, one strength a factor, and what it prints."""

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, KFold, LeaveOneGroupOut, StratifiedGroupKFold
from twins import chain

import cvxlap
from cvxlap import ModelError
from cvxlap.estimators import StratifiedClassifier, StratifiedCovariance, StratifiedRegressor

pytestmark = [pytest.mark.with_single, pytest.mark.filterwarnings("error::UserWarning")]

rng = np.random.default_rng(0)
X = pd.DataFrame({"age": np.arange(120) % 3, "sex": np.arange(120) % 2, "dose": rng.normal(size=120)})
REAL = (X.age - 1) * X.dose + 0.5 * rng.normal(size=120)
Y = (REAL > 0).astype(int)
PATIENT = pd.Series(rng.choice(list("abcdefgh"), 120))
STRATA, PRODUCT = ["age", "sex"], cvxlap.product(chain(3), chain(2), weights=[2, 1])


def reweighted(by_age, by_sex):
    edges = [((age, sex), (age + 1, sex), 2 * by_age) for age in range(2) for sex in range(2)]
    return edges + [((age, 0), (age, 1), by_sex) for age in range(3)]


@pytest.mark.parametrize(
    ("kind", "cv", "splitter"),
    [
        (StratifiedRegressor, None, GroupKFold(5)),
        (StratifiedClassifier, 3, StratifiedGroupKFold(3)),
        (StratifiedCovariance, 2, GroupKFold(2)),
        (StratifiedRegressor, LeaveOneGroupOut(), LeaveOneGroupOut()),
    ],
)
def test_rows_of_one_group_are_held_out_together(kind, cv, splitter):
    expected = kind(PRODUCT, STRATA, [3], cv=list(splitter.split(X, Y, PATIENT))).fit(X, Y)
    model = kind(PRODUCT, STRATA, [3], cv=cv).fit(X, Y, groups=PATIENT)
    np.testing.assert_allclose(model.cv_losses_, expected.cv_losses_)


def test_groups_that_cannot_apply():
    with pytest.raises(ModelError, match="each of 120 rows, not 119"):
        StratifiedRegressor(PRODUCT, STRATA, [3]).fit(X, Y, groups=PATIENT[1:])
    with pytest.warns(UserWarning, match="groups parameter is ignored"):
        StratifiedRegressor(PRODUCT, STRATA, [3], cv=KFold(2)).fit(X, Y, groups=PATIENT)


@pytest.mark.parametrize(
    ("kind", "edge_cost", "pair"),
    [
        (StratifiedRegressor, "squared", (1, 10)),
        (StratifiedRegressor, "squared", (4, 0)),
        (StratifiedRegressor, "l1", (0.2, 2)),
        (StratifiedClassifier, "l2", (1, 0.1)),
        (StratifiedCovariance, "squared", (10, 1)),
    ],
)
def test_one_strength_a_factor_is_a_reweighted_graph(kind, edge_cost, pair):
    model = kind(PRODUCT, STRATA, [pair], edge_cost=edge_cost, alpha=0.01, cv=2).fit(X, Y)
    expected = clone(model).set_params(graph=reweighted(*pair), strength=[1]).fit(X, Y)
    assert model.strength_ == pair and model.cv_losses_.shape == (1, 2)
    np.testing.assert_allclose(model.cv_losses_, expected.cv_losses_, rtol=1e-3)
    name = "precision_" if kind is StratifiedCovariance else "coef_"
    for node, value in getattr(expected, name).items():
        np.testing.assert_allclose(getattr(model, name)[node], value, atol=1e-3)


def test_candidates_keep_their_order_though_some_share_a_path():
    pairs = [(100, 1), (1, 1000), (0, 0), (0.1, 100), (5, 5)]
    model = StratifiedRegressor(PRODUCT, STRATA, np.array(pairs), cv=2).fit(X, REAL)
    alone = [StratifiedRegressor(reweighted(*pair), STRATA, [1], cv=2).fit(X, REAL) for pair in pairs]
    np.testing.assert_allclose(model.cv_losses_, [each.cv_losses_[0] for each in alone], rtol=1e-3)
    assert model.strength_ == (0.1, 100)  # The data differ by age, and not by sex.


def test_an_empty_node_that_only_a_factor_of_strength_zero_reaches_gets_its_neighbours_model():
    rows = X.sex == 0
    model = StratifiedRegressor(PRODUCT, STRATA, [(1e8, 0)], cv=2).fit(X[rows], REAL[rows])
    np.testing.assert_allclose(model.coef_, [np.polyfit(X.dose[rows], REAL[rows], 1)[:1]] * 6, atol=1e-3)


def test_a_tuple_that_could_mean_one_strength_a_factor_gets_a_warning():
    with pytest.warns(UserWarning, match=r"2 candidates.*write \[\(1, 10\)\]"):
        model = StratifiedRegressor(PRODUCT, STRATA, (1, 10), cv=2).fit(X, REAL)
    assert model.strength_ in (1, 10)


@pytest.mark.parametrize("strength", [(1, 10, 10), [[1], [10], [10]], np.array([[1], [10], [10]])])
@pytest.mark.parametrize(("graph", "strata"), [(PRODUCT, STRATA), (chain(3), "age")])
def test_a_flat_tuple_or_a_column_holds_candidates(graph, strata, strength):
    model = StratifiedRegressor(graph, strata, strength, cv=2).fit(X, REAL)
    expected = StratifiedRegressor(graph, strata, [1, 10, 10], cv=2).fit(X, REAL)
    np.testing.assert_array_equal(model.cv_losses_, expected.cv_losses_)
    assert model.strength_ == expected.strength_


@pytest.mark.parametrize(
    ("graph", "strength", "message"),
    [
        (PRODUCT, [(1, 2, 3)], "2 factors"),
        (PRODUCT, [(1, 2), 3], r"needs 2 numbers: \[3"),
        (PRODUCT, [(1, -2)], "nonnegative"),
        (PRODUCT, zip([1], [2], strict=True), "iterator"),
        ([*reweighted(1, 1), ((0, 0), (1, 1), 1)], [(1, 2), (2, 1)], "not a product"),
        (chain(3), [(1, 2), (2, 1)], "not a product"),
        (chain(3), [(1, 2), 3], "not a product"),
    ],
)
def test_candidates_that_do_not_fit_the_graph(graph, strength, message):
    with pytest.raises(ModelError, match=message):
        StratifiedRegressor(graph, STRATA, strength).fit(X, REAL)


@pytest.mark.parametrize("edge_cost", ["squared", "l1"])
def test_verbose_names_each_fold_and_strength(edge_cost, capfd):
    model = StratifiedRegressor(PRODUCT, STRATA, [(2, 20), (0, 0), (0.1, 1)], edge_cost=edge_cost, cv=2)
    model.fit(X, REAL)
    assert capfd.readouterr() == ("", "")
    model.set_params(verbose=True).fit(X, REAL)
    lines = capfd.readouterr().out.splitlines()
    shown = ["(0.1, 1)", "(2, 20)", "(0, 0)"]
    assert lines[:6] == [f"Fold {fold} of 2, strength {each}" for fold in (1, 2) for each in shown]
    assert lines[6] == f"Mean held-out loss at strength (2, 20): {model.cv_losses_[0].mean():.6g}"
    assert len(lines) == 11 and "120 rows on 6 nodes" in lines[9] and f"{model.n_iter_} sweeps" in lines[10]


def test_verbose_2_adds_the_solvers_own_display(capfd):
    for verbose in (1, 2):
        StratifiedCovariance(PRODUCT, STRATA, verbose=verbose).fit(X)
        assert ("optimal" in capfd.readouterr().out) == (verbose == 2)
