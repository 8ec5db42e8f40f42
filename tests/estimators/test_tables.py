"""Tables as they come, sparse or with text, and the table of coefficients that goes back."""

import re

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import statsmodels.formula.api as smf
from sklearn.base import clone
from sklearn.exceptions import NotFittedError

import cvxlap
from cvxlap import ModelError
from cvxlap.estimators import StratifiedClassifier, StratifiedCovariance, StratifiedRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

EDGES = [(0, 1), (1, 2)]
rng = np.random.default_rng(0)
NUMBERS = pd.DataFrame({"k": np.arange(90) % 3, "dose": rng.normal(size=90)})
ORIGIN, SIZE = rng.choice(["USA", "Japan", "Europe"], 90), rng.choice(["small", "large"], 90)
CARS = NUMBERS.assign(origin=ORIGIN, size=pd.Categorical(SIZE, ["small", "large"]))[
    ["origin", "k", "dose", "size"]
]
REAL = NUMBERS.dose + (ORIGIN == "USA") * NUMBERS.k + (SIZE == "large") + rng.normal(size=90)
CLASSES = np.array(["low", "middle", "high"])[np.digitize(REAL, [0, 1.5])]
DAYS = pd.date_range("2024-03-01", periods=2)


def cycled(values):
    return pd.Series(values).iloc[np.arange(90) % len(values)].reset_index(drop=True)


@pytest.mark.parametrize(
    ("model", "y", "method", "form"),
    [
        (StratifiedRegressor(shared=1, offset=2), REAL, "predict", sp.csr_array),
        (StratifiedRegressor(edge_cost="l1", fit_intercept=False), REAL, "predict", sp.coo_matrix),
        (StratifiedClassifier(alpha=0.01), CLASSES, "predict_proba", sp.csc_matrix),
        (StratifiedCovariance(), None, "score_samples", sp.lil_array),
    ],
)
def test_sparse_rows_give_the_fit_of_dense_ones(model, y, method, form):
    X = np.column_stack([NUMBERS.k, np.random.default_rng(1).normal(size=(90, 3)).clip(min=0)])
    model = clone(model).set_params(graph=EDGES, strata=0, strength=[5], cv=2)
    dense, sparse = clone(model).fit(X, y), model.fit(form(X), y)
    np.testing.assert_allclose(sparse.cv_losses_, dense.cv_losses_, rtol=1e-4)
    for rows in (X, form(X)):
        np.testing.assert_allclose(getattr(sparse, method)(rows), getattr(dense, method)(X), atol=1e-4)


def test_a_gap_in_sparse_rows_is_named():
    with pytest.raises(ModelError, match=r"Column 2 .*NaN"):
        StratifiedRegressor(EDGES, 0).fit(sp.csr_array(NUMBERS.assign(gap=np.nan).to_numpy()), REAL)


@pytest.mark.parametrize(
    ("formula", "origins"), [("y ~ ", ["Japan", "USA"]), ("y ~ 0 + ", ["Europe", "Japan", "USA"])]
)
def test_levels_are_coded_as_in_a_formula(formula, origins):
    model = StratifiedRegressor(EDGES, "k", 0, alpha=0, fit_intercept="0" not in formula).fit(CARS, REAL)
    frame = model.to_frame()
    assert list(frame) == [*(f"origin_{each}" for each in origins), "dose", "size_large", "intercept"]
    for node, rows in CARS.assign(y=REAL).groupby("k"):
        fit = smf.ols(formula + "origin + dose + size", rows).fit()
        expected = fit.params.rename(lambda name: re.sub(r"\[(?:T\.)?(.*)]", r"_\1", name))
        expected = expected.rename({"Intercept": "intercept"})
        np.testing.assert_allclose(frame.loc[node, expected.index], expected, atol=1e-4)
        np.testing.assert_allclose(model.predict(rows[CARS.columns]), fit.fittedvalues, atol=1e-4)


def test_a_shared_categorical_column_shares_each_level():
    frame = StratifiedRegressor(EDGES, "k", 0, alpha=0, shared="origin").fit(CARS, REAL).to_frame()
    expected = smf.ols("y ~ origin + C(k) * (dose + size)", CARS.assign(y=REAL)).fit().params
    assert list(frame.nunique()) == [1, 1, 3, 3, 3]
    assert frame.origin_USA[0] == pytest.approx(expected["origin[T.USA]"], abs=1e-3)


def test_prediction_matches_levels_by_value_and_not_by_code():
    model = StratifiedClassifier(EDGES, "k", alpha=0.01).fit(CARS, CLASSES)
    coded = pd.get_dummies(CARS, drop_first=True, dtype=float)
    expected = clone(model).fit(coded, CLASSES).predict_proba(coded)
    recoded = CARS.assign(origin=pd.Categorical(ORIGIN, ["USA", "Mars", "Japan", "Europe"]), size=SIZE)
    for rows in (slice(None), ORIGIN == "USA"):
        np.testing.assert_allclose(model.predict_proba(recoded[rows]), expected[rows], atol=1e-3)


@pytest.mark.parametrize("convert", [pd.DataFrame.to_numpy, lambda X: X.to_numpy().tolist()])
def test_text_in_an_array_or_a_list(convert):
    model = StratifiedRegressor(EDGES, 1).fit(convert(CARS), REAL)
    assert list(model.to_frame()) == ["x0_Japan", "x0_USA", "x2", "x3_small", "intercept"]
    expected = clone(model).fit(CARS.assign(size=SIZE), REAL)
    np.testing.assert_allclose(model.coef_, expected.coef_)


@pytest.mark.parametrize(
    ("values", "names"),
    [
        (["1", "2.5", " -3e2"], ["c"]),
        ([True, False], ["c"]),
        (pd.Categorical([4, 6, 8]), ["c_6", "c_8"]),
        (["18-25", "26-35"], ["c_26-35"]),
        (["1_1", "1_2"], ["c_1_2"]),
        (["1", "2 or more", "none"], ["c_2 or more", "c_none"]),
        (["alone"], []),
        (pd.Categorical([f"id{k}" for k in range(10, 60)]), [f"c_id{k}" for k in range(11, 60)]),
    ],
)
def test_what_counts_as_levels(values, names):
    model = StratifiedRegressor(EDGES, "k").fit(NUMBERS.assign(c=cycled(values)), REAL)
    assert list(model.to_frame()) == ["dose", *names, "intercept"]


def test_a_declared_level_without_rows_is_not_the_baseline_but_predicts_like_it():
    X = NUMBERS.assign(size=pd.Categorical(SIZE, ["tiny", "small", "large"]))
    model = StratifiedRegressor(EDGES, "k").fit(X, REAL)
    assert list(model.to_frame()) == ["dose", "size_tiny", "size_large", "intercept"]
    np.testing.assert_allclose(*(model.predict(X.assign(size=each)) for each in ("tiny", "small")), atol=1e-6)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["1.5", "2", "?"], "not all finite numbers"),
        (["1.5", "nan"], "NaN"),
        (["$4", "12%", "1,200"], "not all finite numbers"),
        (["2024-03-01", "2024-03-02"], "not all finite numbers"),
        (["a", 1], "not all finite numbers"),
        ([f"id{k}" for k in range(90)], "90 different texts in 90 rows"),
        (["a", "b", None], "missing value in row 2"),
        (["a", " "], "missing value in row 1"),
        (pd.array(["a", None], "string"), "missing value in row 1"),
        (pd.Categorical(["a", None]), "missing value in row 1"),
    ],
)
def test_a_column_that_is_neither_numbers_nor_levels_is_named(values, message):
    with pytest.raises(ModelError, match=f"Column 'c' .*{message}"):
        StratifiedRegressor(EDGES, "k").fit(NUMBERS.assign(c=cycled(values)), REAL)


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        DAYS.tz_localize("UTC"),
        DAYS - DAYS[0],
        DAYS.to_period(),
        pd.Series([*DAYS.values], dtype=object),
    ],
)
def test_times_are_refused_even_as_the_only_feature(times):
    alone, model = NUMBERS.assign(dose=cycled(times)), StratifiedRegressor(EDGES, "k").fit(NUMBERS, REAL)
    for use in (
        lambda: model.predict(alone),
        lambda: model.fit(alone, REAL),
        lambda: model.fit(alone.assign(other=1.0), REAL),
        lambda: model.set_params(offset="dose").fit(alone, REAL),
        lambda: StratifiedCovariance(EDGES, "k").fit(alone),
    ):
        with pytest.raises(ModelError, match=r"Column 'dose' .*its type is"):
            use()


def test_an_unseen_level_is_named():
    model = StratifiedRegressor(EDGES, "k").fit(CARS, REAL)
    with pytest.raises(ModelError, match=r"Column 'origin' .*'japan' in row 1.*Did you mean 'Japan'"):
        model.predict(CARS.assign(origin=cycled(["USA", "japan"])))


@pytest.mark.parametrize("column", ["origin", "size"])
def test_a_covariance_and_an_offset_take_no_text(column):
    X = NUMBERS.join(CARS[column])
    for model in (StratifiedCovariance(EDGES, "k"), StratifiedRegressor(EDGES, "k", offset=column)):
        with pytest.raises(ModelError, match=f"Column '{column}' .*not all finite numbers"):
            model.fit(X, REAL)


def test_the_frame_has_the_graphs_nodes_and_neither_strata_nor_offset():
    X = NUMBERS.assign(k=NUMBERS.k.map({0: "north", 1: "west", 2: "south"}), log=0.5, other=REAL > 1)
    model = StratifiedRegressor([("west", "north"), ("west", "south"), ("south", "sea")], "k", offset="log")
    with pytest.raises(NotFittedError):
        model.to_frame()
    frame = model.fit(X, REAL).to_frame()
    assert frame.index.name == "k" and list(frame) == ["dose", "other", "intercept"]
    assert frame.T.to_dict("list") == {k: [*coef, model.intercept_[k]] for k, coef in model.coef_.items()}


def test_the_frame_of_several_classes_on_a_product():
    graph = cvxlap.product(EDGES, [("small", "large")])
    model = StratifiedClassifier(graph, ["k", "size"], alpha=0.01).fit(CARS, CLASSES)
    frame = model.to_frame()
    assert (frame.index.names, frame.columns.names, frame.shape) == (
        ["k", "size"],
        ["class", "term"],
        (6, 12),
    )
    for at, label in enumerate(model.classes_):
        row = frame.loc[(2, "small"), label]
        assert list(row.index) == ["origin_Japan", "origin_USA", "dose", "intercept"]
        assert list(row) == [*model.coef_[2, "small"][at], model.intercept_[2, "small"][at]]
