"""The estimators as scikit-learn citizens: its checks, its tools, kinds of labels, and bad input."""

import datetime
import pickle
from numbers import Real

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, parametrize_with_checks

import cvxlap
from cvxlap.estimators import StratifiedClassifier, StratifiedCovariance, StratifiedRegressor
from cvxlap.estimators.labels import Labels

pytestmark = pytest.mark.with_single

KINDS = [StratifiedRegressor, StratifiedClassifier, StratifiedCovariance]
SIZES = nx.path_graph(["small", "medium", "large"])
DAYS = pd.date_range("2024-03-01", periods=3)
rng = np.random.default_rng(1)
FRAME = pd.DataFrame({"a": rng.normal(size=90), "size": list(SIZES) * 30, "b": rng.normal(size=90)})
Y = (FRAME["a"] + rng.normal(size=90) > 0).astype(int)


WITH_OPTIONS = [
    StratifiedRegressor(edge_cost="l1", positive=True, shared=0),
    StratifiedClassifier(edge_cost="l2", class_weight="balanced", positive=True, shared=0),
    StratifiedCovariance(edge_cost="l1", sparsity=0.1),
]


@parametrize_with_checks([kind() for kind in KINDS] + WITH_OPTIONS)
def test_scikit_learns_checks(estimator, check):
    check(estimator)


BINS = np.linspace(-2, 2, 9)


@parametrize_with_checks([kind([(k, k + 1) for k in range(len(BINS))], strata=-1) for kind in KINDS])
def test_scikit_learns_checks_on_a_graph(estimator, check, monkeypatch):
    """The checks bring their own X, so the bin of its last column is taken as the label of the node."""
    locate = Labels.locate

    def binned(label):
        return int(np.digitize(label, BINS)) if isinstance(label, Real) and np.isfinite(label) else label

    monkeypatch.setattr(Labels, "locate", lambda self, columns: locate(self, [list(map(binned, *columns))]))
    check(estimator)


@pytest.mark.parametrize("kind", KINDS)
def test_scikit_learns_check_of_column_names(kind):
    check_dataframe_column_names_consistency(kind.__name__, kind())


@pytest.mark.parametrize("kind", KINDS)
def test_pipeline_in_a_parallel_grid_search_and_after_pickling(kind):
    scale = make_column_transformer(
        (StandardScaler(), ["a", "b"]), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(scale, kind(SIZES, "size")).set_output(transform="pandas")
    grid = {f"{kind.__name__.lower()}__strength": [0.1, 100]}
    search = GridSearchCV(pipeline, grid, cv=2, n_jobs=2, error_score="raise").fit(FRAME, Y)
    assert pickle.loads(pickle.dumps(search)).score(FRAME, Y) == search.score(FRAME, Y)
    assert list(search.best_estimator_[-1].feature_names_in_) == ["a", "b", "size"]


@pytest.mark.parametrize("kind", KINDS)
def test_frames_arrays_and_lists_agree(kind):
    expected = kind(SIZES, "size").fit(FRAME, Y).score(FRAME, Y)
    for X, strata in [(FRAME, [1]), (FRAME.to_numpy(), -2), (FRAME.to_numpy().tolist(), 1)]:
        model = kind(SIZES, strata).fit(X, Y)
        assert model.score(X, Y) == pytest.approx(expected)
        assert model.n_features_in_ == 3


@pytest.mark.parametrize(
    ("nodes", "column"),
    [
        ([7, 3, 5], np.array([7, 3, 5], np.float32)),
        ([7.0, 3.0, 5.0], pd.array([7, 3, 5], "Int64")),
        ([(0, 1), (1, 1), (1, 0)], [(0, 1), (1, 1), (1, 0)]),
        (["x", "z", "y"], pd.Categorical(["x", "z", "y"])),
        (DAYS, DAYS.as_unit("s")),
        (DAYS.date, DAYS.as_unit("ns")),
        (DAYS.to_numpy().astype("M8[D]"), DAYS.date),
        (DAYS.to_pydatetime(), pd.Categorical(DAYS)),
        (DAYS.tz_localize("UTC"), DAYS.tz_localize("UTC").tz_convert("Asia/Tokyo")),
        (DAYS.to_period(), DAYS.to_period()),
        ([datetime.timedelta(k) for k in range(3)], (DAYS - DAYS[0]).as_unit("ns")),
    ],
)
def test_labels_meet_their_nodes(nodes, column):
    frame, graph = pd.DataFrame({"at": column}), nx.path_graph(list(nodes))
    for X, strata in [(frame, "at"), (frame.to_numpy(), 0)]:
        model = StratifiedRegressor(graph, strata, 0).fit(X, [1, 2, 4])
        assert list(model.intercept_) == list(nodes)
        assert [model.intercept_[label] for label in column] == pytest.approx([1, 2, 4])


def test_two_columns_name_a_node_of_a_product():
    frame = pd.DataFrame({"day": DAYS[[0, 2]], "size": ["small", "large"]})
    graph = cvxlap.product(SIZES, nx.path_graph(DAYS.date))
    model = StratifiedRegressor(graph, ["size", "day"]).fit(frame, [0, 2])
    assert model.intercept_["medium", DAYS[1]] == pytest.approx(1)
    assert "9 nodes" in repr(model.coef_)


@pytest.mark.parametrize(
    ("label", "message"),
    [("huge", "'huge', which is not in the graph")]
    + [(gap, "missing value") for gap in (None, np.nan, pd.NA, pd.NaT)],
)
def test_a_bad_label_is_refused_with_its_row(label, message):
    bad = FRAME.astype({"size": object})
    bad.loc[4, "size"] = label
    model = StratifiedRegressor(SIZES, "size").fit(FRAME, Y)
    for use in (model.predict, lambda X: model.fit(X, Y)):
        with pytest.raises(ValueError, match=f"Row 4 .*{message}"):
            use(bad)


def test_a_fraction_is_not_rounded_to_a_node():
    with pytest.raises(ValueError, match=r"Row 1 .* 0\.5"):
        StratifiedRegressor([(0, 1)], 0).fit([[0], [0.5]], [1, 2])


@pytest.mark.parametrize("kind", KINDS)
def test_a_component_without_data_is_reported(kind):
    graph = [*SIZES.edges, ("large", "far", 0.0), ("far", "farther")]
    with pytest.warns(UserWarning, match="no training rows: 'far', 'farther'"):
        model = kind(graph, "size").fit(FRAME, Y)
    values = np.asarray(getattr(model, "coef_", None) or model.precision_)
    np.testing.assert_allclose(values[-1], values[:3].mean(axis=0))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"strata": "sise"}, "Did you mean 'size'"),
        ({"strata": 3}, "position"),
        ({"strata": [1, "size"]}, "only once"),
        ({"strata": None}, "both graph and strata"),
        ({"graph": iter([])}, "no nodes"),
        ({"graph": [("small", "large", np.ones(3))]}, "one number"),
        ({"strength": -1}, "strength"),
        ({"strength": []}, "at least one"),
        ({"loss": "squared_error"}, "Did you mean 'squared'"),
        ({"loss": "poisson"}, "y >= 0"),
        ({"alpha": np.nan}, "alpha"),
        ({"l1_ratio": 2}, "l1_ratio"),
        ({"quantile": 1}, "quantile"),
        ({"epsilon": 0}, "epsilon"),
        ({"max_iter": 0}, "max_iter"),
    ],
)
def test_bad_settings_are_refused(settings, message):
    model = StratifiedRegressor(SIZES, "size").set_params(**settings)
    with pytest.raises(ValueError, match=message):
        model.fit(FRAME, Y - 1)
    with pytest.raises(NotFittedError):
        model.predict(FRAME)


def test_bad_data_is_refused():
    model = StratifiedRegressor(SIZES, "size")
    with pytest.raises(ValueError, match="no column names"):
        model.fit(FRAME.to_numpy(), Y)
    with pytest.raises(ValueError, match="NaN"):
        model.fit(FRAME.assign(a=np.nan), Y)
    with pytest.raises(ValueError, match="nonnegative"):
        model.fit(FRAME, Y, -np.ones(90))
    with pytest.raises(ValueError, match="same order"):
        model.fit(FRAME, Y).predict(FRAME[["b", "size", "a"]])


@pytest.mark.parametrize("kind", KINDS)
def test_only_the_first_arguments_are_positional(kind):
    model = kind(SIZES, "size", 3)
    assert (model.graph, model.strata, model.strength) == (SIZES, "size", 3)
    with pytest.raises(TypeError, match="positional"):
        kind(SIZES, "size", 3, "l1")
    expected = kind(SIZES, "size", 3).fit(FRAME, Y, sample_weight=1 + Y).score(FRAME, Y)
    assert model.fit(FRAME, Y, 1 + Y).score(FRAME, Y) == expected
    with pytest.raises(TypeError, match="positional"):
        model.fit(FRAME, Y, None, Y)


def test_a_failed_fit_leaves_the_last_one_intact():
    X = FRAME.assign(shade=["dark", "light"] * 45)
    model = StratifiedClassifier(SIZES, "size", [1, 5], edge_cost="l1", cv=2).fit(X, Y)
    before, probabilities = dict(vars(model)), model.predict_proba(X)
    # The groups are read last, after the new columns, levels and classes.
    with pytest.raises(ValueError, match="groups"):
        model.fit(FRAME.assign(b=["x", "y", "z"] * 30), np.arange(90) % 4, groups=[0])
    assert vars(model).keys() == before.keys() and all(vars(model)[name] is before[name] for name in before)
    np.testing.assert_array_equal(model.predict_proba(X), probabilities)
