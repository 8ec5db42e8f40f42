"""The estimators' answers, against scikit-learn's own fits and against one CVXPY solve."""

import cvxpy as cp
import numpy as np
import pytest
from plain_fits import coupling, losses
from scipy.stats import multivariate_normal
from sklearn import linear_model
from sklearn.base import clone
from sklearn.covariance import EmpiricalCovariance
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, KFold

from cvxlap.estimators import StratifiedClassifier, StratifiedCovariance, StratifiedRegressor

pytestmark = pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")

EDGES = [(0, 1, 1.0), (1, 2, 2.0), (2, 3, 0.5)]
ALPHA = 0.03
rng = np.random.default_rng(0)
NODE = rng.integers(4, size=160)
FEATURES = rng.normal(size=(160, 3)) * [1, 3, 0.5] + [0, 1, 0]
X = np.column_stack([NODE, FEATURES])
WEIGHT = rng.uniform(0.5, 2, 160)
SIGNAL = FEATURES @ [0.5, -0.2, 0] + 0.3 * NODE * (FEATURES[:, 0] - 0.5)
REAL = SIGNAL + rng.standard_t(3, 160)
COUNTS = rng.poisson(np.exp(SIGNAL / 2))


def regressor(**settings):
    return StratifiedRegressor(EDGES, 0, **{"alpha": ALPHA, **settings})


def classifier(**settings):
    return StratifiedClassifier(EDGES, 0, **{"alpha": ALPHA, **settings})


def logistic(mass, **settings):
    return linear_model.LogisticRegression(C=1 / (ALPHA * mass), tol=1e-10, max_iter=10_000, **settings)


# Each is an estimator, its target, and scikit-learn's equivalent for rows of total weight `mass`.
CASES = {
    "least squares": (regressor(alpha=0), REAL, lambda mass: linear_model.LinearRegression()),
    "ridge through zero": (
        regressor(fit_intercept=False),
        REAL,
        lambda mass: linear_model.Ridge(ALPHA * mass, fit_intercept=False),
    ),
    "elastic net": (
        regressor(l1_ratio=0.6),
        REAL,
        lambda mass: linear_model.ElasticNet(ALPHA, l1_ratio=0.6, tol=1e-12),
    ),
    "quantile": (
        regressor(loss="quantile", quantile=0.7, l1_ratio=1),
        REAL,
        lambda mass: linear_model.QuantileRegressor(quantile=0.7, alpha=ALPHA),
    ),
    "poisson": (
        regressor(loss="poisson"),
        COUNTS,
        lambda mass: linear_model.PoissonRegressor(alpha=ALPHA, tol=1e-10),
    ),
    "binary": (classifier(), REAL > 0, logistic),
    "sparse binary": (
        classifier(l1_ratio=1),
        REAL > 0,
        lambda mass: logistic(mass, l1_ratio=1, solver="saga", random_state=0),
    ),
    "multinomial": (classifier(), np.digitize(REAL, [-1, 0.5]), logistic),
    "huber": (regressor(loss="huber", epsilon=0.8, l1_ratio=0.5), REAL, None),
}
LIMITS = pytest.mark.parametrize("strength", [0, 1e8], ids=["separate", "pooled"])


def rows_of(node, strength):
    return (node == NODE) | bool(strength)


@LIMITS
@pytest.mark.parametrize("case", [name for name in CASES if CASES[name][2]])
def test_limits_are_scikit_learns_fits(case, strength):
    model, y, peer = CASES[case]
    model = clone(model).set_params(strength=strength).fit(X, y, WEIGHT)
    for node in range(4):
        rows = rows_of(node, strength)
        expected = peer(WEIGHT[rows].sum()).fit(FEATURES[rows], y[rows], WEIGHT[rows])
        np.testing.assert_allclose(model.coef_[node], np.squeeze(expected.coef_), atol=3e-4)
        np.testing.assert_allclose(model.intercept_[node], np.squeeze(expected.intercept_), atol=3e-4)
        method = "predict_proba" if hasattr(model, "predict_proba") else "predict"
        ours, theirs = (
            getattr(model, method)(X[node == NODE]),
            getattr(expected, method)(FEATURES[node == NODE]),
        )
        np.testing.assert_allclose(ours, theirs, atol=2e-3)


def assert_matches_one_solve(model, features, y):
    """Node 2 gets no rows."""
    weight = WEIGHT * (NODE != 2)
    model.fit(np.column_stack([NODE, features]), y, weight)
    outputs = np.size(model.intercept_[0])
    coefs = [cp.Variable((outputs, 3)) for _ in range(4)]
    intercepts = cp.Variable((4, outputs))
    total = model.strength * (coupling(coefs, EDGES) + coupling(intercepts, EDGES))
    for node in (0, 1, 3):
        rows, coef = node == NODE, coefs[node]
        scores = features[rows] @ coef.T + np.ones((rows.sum(), 1)) @ intercepts[node : node + 1]
        shrinkage = model.l1_ratio * cp.sum(cp.abs(coef)) + (1 - model.l1_ratio) / 2 * cp.sum_squares(coef)
        total += weight[rows] @ (losses(model, scores, y[rows]) + model.alpha * shrinkage)
    constraints = [cp.sum(intercepts, axis=1) == 0] * (outputs > 1)
    constraints += [intercepts == 0] * (not model.fit_intercept)
    cp.Problem(cp.Minimize(total), constraints).solve(cp.CLARABEL)
    size = np.abs(features).mean(axis=0)
    for node in range(4):
        np.testing.assert_allclose(model.coef_[node] * size, np.squeeze(coefs[node].value) * size, atol=1e-3)
        np.testing.assert_allclose(model.intercept_[node], np.squeeze(intercepts.value[node]), atol=1e-3)


@pytest.mark.parametrize("strength", [0.5, 40])
@pytest.mark.parametrize("case", CASES)
def test_between_the_limits_is_one_cvxpy_solve(case, strength):
    model, y, _ = CASES[case]
    assert_matches_one_solve(clone(model).set_params(strength=strength), FEATURES, y)


@pytest.mark.parametrize("case", ["least squares", "poisson", "binary"])
def test_features_of_very_different_scale(case):
    model, y, _ = CASES[case]
    assert_matches_one_solve(clone(model).set_params(strength=5), FEATURES * [1e4, 1, 1e-4], y)


@LIMITS
@pytest.mark.parametrize("centered", [False, True])
def test_covariance_limits_are_scikit_learns_fits(strength, centered):
    model = StratifiedCovariance(EDGES, 0, strength, alpha=0, assume_centered=centered).fit(X)
    for node in range(4):
        expected = EmpiricalCovariance(assume_centered=centered).fit(FEATURES[rows_of(node, strength)])
        for name in ("location_", "covariance_", "precision_"):
            np.testing.assert_allclose(getattr(model, name)[node], getattr(expected, name), atol=1e-3)
        assert model.score(X[node == NODE]) == pytest.approx(expected.score(FEATURES[node == NODE]), 1e-4)


def test_covariance_between_the_limits_is_one_cvxpy_solve():
    rows = NODE != 2
    mean, deviation = FEATURES[rows].mean(axis=0), FEATURES[rows].std(axis=0)
    z = np.column_stack([(FEATURES - mean) / deviation, np.ones(len(X))])
    matrices = [cp.Variable((4, 4), symmetric=True) for _ in range(4)]
    total = 7 * coupling(matrices, EDGES)
    for node in (0, 1, 3):
        own, matrix = z[node == NODE], matrices[node]
        total += cp.trace(own.T @ own @ matrix) / 2
        total += len(own) * (ALPHA * cp.trace(matrix[:3, :3]) - cp.log_det(matrix)) / 2
    cp.Problem(cp.Minimize(total)).solve(cp.CLARABEL)
    model = StratifiedCovariance(EDGES, 0, 7, alpha=ALPHA).fit(X[rows])
    for node, matrix in enumerate(matrices):
        covariance = np.linalg.inv(matrix.value[:3, :3])
        location = mean - deviation * (covariance @ matrix.value[:3, 3])
        expected = multivariate_normal(location, covariance * np.outer(deviation, deviation))
        own = node == NODE
        np.testing.assert_allclose(model.score_samples(X[own]), expected.logpdf(FEATURES[own]), rtol=1e-3)


def test_a_singular_covariance_needs_alpha_or_neighbours():
    few = np.vstack([X[NODE != 3], X[NODE == 3][:2]])
    with pytest.raises(ValueError, match=r"node 3 .* singular"):
        StratifiedCovariance(EDGES, 0, 0, alpha=0).fit(few)
    for settings in ({"strength": 0}, {"alpha": 0}):
        model = StratifiedCovariance(EDGES, 0, **settings).fit(few)
        assert np.linalg.eigvalsh(model.covariance_).min() > 0


@pytest.mark.parametrize("strength", [0, 3])
def test_an_empty_node_is_the_weighted_mean_of_its_neighbours(strength):
    rows = NODE != 1
    linear = regressor(strength=strength).fit(X[rows], REAL[rows])
    gaussian = StratifiedCovariance(EDGES, 0, strength).fit(X[rows])
    for values in (linear.coef_, linear.intercept_, gaussian.precision_):
        np.testing.assert_allclose(values[1], (values[0] + 2 * values[2]) / 3)


@pytest.mark.parametrize("case", ["poisson", "binary", "multinomial"])
def test_a_node_with_only_zeros_at_strength_zero(case):
    model, y, _ = CASES[case]
    model = clone(model).set_params(strength=0)
    usual = np.asarray(model.fit(X, y).coef_)
    model.fit(X, y * (NODE != 0))
    assert np.abs(model.predict(X[NODE == 0])).max() < 1e-6
    assert np.abs(model.intercept_).max() < 50
    np.testing.assert_allclose(np.asarray(model.coef_)[1:], usual[1:], atol=1e-3)


def test_only_strata_gives_smoothed_means():
    model = regressor(strength=0).fit(X[:, :1], REAL)
    np.testing.assert_allclose(model.predict([[3], [0]]), [REAL[NODE == 3].mean(), REAL[NODE == 0].mean()])
    assert model.coef_[0].shape == (0,)
    shares = classifier(strength=0).fit(X[:, :1], REAL > 0).predict_proba([[2]])
    assert shares[0, 1] == pytest.approx((REAL[NODE == 2] > 0).mean())


@pytest.mark.parametrize(
    ("model", "y", "scoring", "factor"),
    [
        (regressor(), REAL, "neg_mean_squared_error", 0.5),
        (classifier(), REAL > 0, "neg_log_loss", 1),
        (StratifiedCovariance(EDGES, 0), None, None, 1),
    ],
)
def test_cross_validation_on_the_path_agrees_with_a_grid_search(model, y, scoring, factor):
    strengths, folds = [30, 0, 1e4, 3], KFold(3, shuffle=True, random_state=0)
    search = GridSearchCV(model, {"strength": strengths}, scoring=scoring, cv=folds).fit(X, y)
    chosen = clone(model).set_params(strength=strengths, cv=folds).fit(X, y)
    expected = -factor * search.cv_results_["mean_test_score"]
    np.testing.assert_allclose(chosen.cv_losses_.mean(axis=1), expected, rtol=1e-4)
    assert chosen.strength_ == search.best_params_["strength"]
    assert chosen.score(X, y) == pytest.approx(search.best_estimator_.score(X, y))


def test_warm_start_saves_sweeps_and_survives_a_change_of_shape():
    model = regressor(strength=3, warm_start=True)
    cold, coef = model.fit(X, REAL).n_iter_, np.asarray(model.coef_)
    assert model.fit(X, REAL).n_iter_ < cold
    np.testing.assert_allclose(model.coef_, coef, atol=1e-4)
    assert model.fit(X[:, :2], REAL).coef_[0].shape == (1,)


def test_stopping_early_gives_one_convergence_warning():
    with pytest.warns(ConvergenceWarning, match="max_iter") as caught:
        model = regressor(strength=30, max_iter=2).fit(X, REAL)
    assert [warning.filename for warning in caught] == [__file__]
    assert np.isfinite(model.predict(X)).all()
