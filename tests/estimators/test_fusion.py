"""Edge costs under which neighbours fuse, the regions that they form, and sparse precision matrices."""

import networkx as nx
import numpy as np
import pytest
from plain_fits import LinearFit, precisions
from sklearn.base import clone
from sklearn.covariance import GraphicalLasso
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.preprocessing import scale
from twins import chain

from cvxlap import ModelError
from cvxlap.estimators import StratifiedClassifier, StratifiedCovariance, StratifiedRegressor

pytestmark = [pytest.mark.both_ways, pytest.mark.filterwarnings("error::UserWarning")]
FUSING = pytest.mark.parametrize("edge_cost", ["l1", "l2"])

EDGES = [(0, 1, 1.0), (1, 2, 2.0), (2, 3, 0.5), (3, 4, 1.5)]
rng = np.random.default_rng(0)
NODE = np.arange(200) % 5
FEATURES = rng.normal(size=(200, 3))
X = np.column_stack([NODE, FEATURES])
REAL = FEATURES @ [1, -0.5, 0] - 2 * (NODE > 2) * FEATURES[:, 0] + rng.normal(size=200)
MIXED = np.column_stack([NODE, 3 * FEATURES[:, 0] + 1, FEATURES[:, 1:], REAL / 2])


@FUSING
@pytest.mark.parametrize(
    ("model", "y"),
    [
        (StratifiedRegressor(strength=12), REAL),
        (StratifiedRegressor(strength=8, loss="huber", alpha=0.1, l1_ratio=0.5), REAL),
        (StratifiedRegressor(strength=12, loss="poisson"), np.round(np.exp(REAL / 3))),
        (StratifiedClassifier(strength=3, alpha=0.01), (REAL > 0) * 1),
        (StratifiedClassifier(strength=4, alpha=0.01), np.digitize(REAL, [-0.7, 0.7])),
    ],
    ids=["squared", "huber", "poisson", "binary", "multinomial"],
)
def test_linear_models_fuse_where_one_cvxpy_solve_does(model, y, edge_cost):
    model = clone(model).set_params(graph=EDGES, strata=0, edge_cost=edge_cost).fit(X, y)
    plain = LinearFit(model, X, y)
    plain.assert_is_reached_by(model)
    np.testing.assert_allclose(model.coef_, np.squeeze(plain.coef), atol=2e-3)
    steps = np.abs(np.diff(np.concatenate([plain.coef, plain.intercept], axis=-1), axis=0)).max(axis=(1, 2))
    assert 0 < np.sum(steps > 1e-4) < 4
    np.testing.assert_array_equal(np.diff(model.regions_), steps > 1e-4)


@pytest.mark.parametrize(
    ("edge_cost", "sparsity", "centered"),
    [("l1", 0, False), ("l2", 0, True), ("l1", 0.15, True), ("l2", 0.15, False), ("squared", 0.15, False)],
)
def test_the_fused_graphical_lasso_is_one_cvxpy_solve(edge_cost, sparsity, centered):
    model = StratifiedCovariance(
        EDGES, 0, 4, edge_cost=edge_cost, sparsity=sparsity, assume_centered=centered
    )
    found, expected = np.asarray(model.fit(MIXED).precision_), precisions(model, MIXED)
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)
    assert not found[np.abs(expected) < 1e-6].any()
    assert (found == 0).any() == bool(sparsity)
    np.testing.assert_allclose(found @ np.asarray(model.covariance_), [np.eye(4)] * 5, atol=1e-9)


@pytest.mark.parametrize("edge_cost", ["squared", "l1"])
@pytest.mark.parametrize("sparsity", [0.1, 0.3])
def test_sparsity_at_strength_zero_is_scikit_learns_graphical_lasso(sparsity, edge_cost):
    model = StratifiedCovariance(EDGES, 0, 0, edge_cost=edge_cost, alpha=0, sparsity=sparsity).fit(MIXED)
    standard, deviation = scale(MIXED[:, 1:]), MIXED[:, 1:].std(axis=0)
    for node, found in model.precision_.items():
        expected = GraphicalLasso(sparsity, tol=1e-9, enet_tol=1e-12).fit(standard[node == NODE]).precision_
        np.testing.assert_allclose(found * np.outer(deviation, deviation), expected, rtol=1e-3, atol=1e-3)
        np.testing.assert_array_equal(found == 0, expected == 0)
        np.testing.assert_allclose(model.location_[node], MIXED[node == NODE, 1:].mean(axis=0), atol=1e-3)


@pytest.mark.parametrize("edge_cost", ["squared", "l1"])
def test_the_small_precision_of_a_rare_and_wild_node_is_not_taken_for_zero(edge_cost):
    rows = FEATURES @ [[1, 0.9, 0.9], [0, 0.3, 0], [0, 0, 0.3]] * np.where(NODE == 0, 100, 1)[:, None]
    model = StratifiedCovariance(EDGES, 0, 0, edge_cost=edge_cost, sparsity=1e-3)
    model.fit(np.column_stack([NODE, rows]), sample_weight=np.where(NODE == 0, 1e-4, 1))
    np.testing.assert_allclose(model.covariance_[0], np.cov(rows[NODE == 0].T, bias=True), rtol=1e-2)


def test_nor_are_two_such_nodes_taken_for_fused():
    rows = np.random.default_rng(0).normal(size=(40, 2))
    X = np.column_stack([np.arange(3).repeat(40), np.vstack([rows, 300 * rows, 330 * rows])])
    model = StratifiedCovariance([(0, 1), (1, 2)], 0, 0, edge_cost="l2", assume_centered=True)
    model.fit(X, sample_weight=np.repeat([1, 1e-5, 1e-5], 40))
    assert list(model.regions_.values()) == [0, 1, 2]
    np.testing.assert_allclose(model.covariance_[1], 300**2 * rows.T @ rows / 40, rtol=1e-3)


def test_sparsity_needs_no_more_rows_than_features_but_each_must_vary():
    model = StratifiedCovariance(EDGES, 0, 0, alpha=0, sparsity=0.2)
    assert np.linalg.eigvalsh(model.fit(MIXED[:15]).precision_).min() > 0
    with pytest.raises(ModelError, match=r"node 0 .* singular"):
        model.fit(np.column_stack([MIXED, NODE]))


def assert_has_regions(model, names, expected):
    assert dict(model.regions_) == expected
    for values in (getattr(model, name) for name in names):
        firsts = {region: values[node] for node, region in expected.items()}
        assert all(np.array_equal(values[node], firsts[region]) for node, region in expected.items())


@FUSING
@pytest.mark.parametrize(("unit", "level"), [(1, 0), (1e-6, 0), (1e6, 0), (1, 1e4)])
def test_planted_change_points_in_any_units(edge_cost, unit, level):
    rng = np.random.default_rng(1)
    time, dose = np.arange(360) % 12, rng.normal(size=360)
    y = dose * np.repeat([1, 3, 1], 4)[time] + 0.05 * rng.normal(size=360)
    model = StratifiedRegressor(chain(12), 0, 8 * unit, edge_cost=edge_cost)
    model.fit(np.column_stack([time, dose]), y * unit + level)
    # The first and last stretch are alike, but they are not neighbours.
    assert_has_regions(model, ["coef_", "intercept_"], {at: at // 4 for at in range(12)})


@FUSING
def test_planted_regions_of_a_map(edge_cost):
    grid, rng = nx.grid_2d_graph(4, 4), np.random.default_rng(2)
    places = np.repeat(list(grid), 4, axis=0)
    y = 3 * (places.min(axis=1) >= 2) + 0.02 * rng.normal(size=64)
    model = StratifiedRegressor(grid, [0, 1], 0.5, edge_cost=edge_cost).fit(places, y)
    assert_has_regions(model, ["intercept_"], {place: int(min(place) >= 2) for place in grid})


@FUSING
def test_a_planted_change_of_covariance(edge_cost):
    rows = np.random.default_rng(3).normal(size=(40, 2))
    X = np.vstack([np.column_stack([np.full(40, k), rows @ [[1, k // 3], [0, 1]]]) for k in range(6)])
    X[:, 1:] += 0.02 * np.random.default_rng(4).normal(size=(240, 2))
    model = StratifiedCovariance(chain(6), 0, 3, edge_cost=edge_cost).fit(X)
    assert_has_regions(model, ["location_", "precision_"], {at: at // 3 for at in range(6)})


def test_a_gentle_slope_is_not_taken_for_one_region():
    """Each step is smaller than what counts as the solver's error."""
    y = np.concatenate([1 + 5e-5 * np.arange(40), np.linspace(-5, 5, 60)])
    model = StratifiedRegressor(chain(100), 0, 0, edge_cost="l1").fit(np.arange(100)[:, None], y)
    np.testing.assert_allclose(model.intercept_, y, atol=1e-5)


@FUSING
def test_a_large_strength_gives_one_region_and_the_pooled_fit(edge_cost):
    model = StratifiedRegressor(EDGES, 0, 1e5, edge_cost=edge_cost, alpha=0.1).fit(X, REAL)
    assert_has_regions(model, ["coef_", "intercept_"], dict.fromkeys(range(5), 0))
    np.testing.assert_allclose(model.coef_[0], Ridge(0.1 * len(X)).fit(FEATURES, REAL).coef_, atol=1e-4)


@pytest.mark.parametrize("kind", [StratifiedRegressor, StratifiedClassifier, StratifiedCovariance])
def test_the_squared_cost_has_no_regions(kind):
    model = kind(EDGES, 0, edge_cost="l2", warm_start=True).fit(X, REAL > 0)
    assert list(model.regions_) == list(range(5))
    assert not hasattr(model.set_params(edge_cost="squared").fit(X, REAL > 0), "regions_")


@FUSING
def test_cross_validation_on_the_path_agrees_with_a_grid_search(edge_cost):
    model, strengths = StratifiedRegressor(EDGES, 0, edge_cost=edge_cost, cv=2), [300, 0, 4]
    search = GridSearchCV(model, {"strength": strengths}, scoring="neg_mean_squared_error", cv=2).fit(X, REAL)
    model.set_params(strength=strengths).fit(X, REAL)
    expected = -search.cv_results_["mean_test_score"] / 2
    np.testing.assert_allclose(model.cv_losses_.mean(axis=1), expected, rtol=1e-3)
    assert model.strength_ == 4
