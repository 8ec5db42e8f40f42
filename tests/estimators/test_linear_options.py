"""Shared columns, offsets, signs and class weights, against statsmodels, scikit-learn and CVXPY."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from plain_fits import LinearFit
from sklearn.base import clone
from sklearn.linear_model import ElasticNet, LinearRegression, LogisticRegression
from sklearn.model_selection import KFold

from cvxlap import ModelError
from cvxlap.estimators import StratifiedClassifier, StratifiedRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

EDGES = [(0, 1, 1.0), (1, 2, 2.0)]
rng = np.random.default_rng(0)
NODE = np.arange(240) % 3
FRAME = pd.DataFrame({"k": NODE} | {name: rng.normal(size=240) for name in ("own", "time", "common")})
X, FEATURES = FRAME.to_numpy(), FRAME.to_numpy()[:, 1:]
SCORE = (0.5 * (NODE - 1) * FRAME.own + FRAME.time + 0.4 * FRAME.common + 0.3 * NODE).to_numpy()
REAL = SCORE + rng.normal(size=240)
CLASSES = np.digitize(SCORE + rng.logistic(size=240), [0, 2])
WEIGHT = rng.uniform(0.5, 2, 240)
DUMMIES = np.eye(3)[NODE]

FAMILIES = {
    "gaussian": (StratifiedRegressor(), REAL, sm.families.Gaussian()),
    "poisson": (StratifiedRegressor(loss="poisson"), rng.poisson(np.exp(SCORE)), sm.families.Poisson()),
    "binomial": (StratifiedClassifier(), (CLASSES > 0) * 1, sm.families.Binomial()),
}
EACH_FAMILY = pytest.mark.parametrize(("model", "y", "family"), FAMILIES.values(), ids=FAMILIES)


def unshrunk(model, **settings):
    return clone(model).set_params(graph=EDGES, strata="k", alpha=0, **settings)


def means(model, X):
    return model.predict_proba(X)[:, 1] if hasattr(model, "classes_") else model.predict(X)


def by_node(*names):
    """Fixed effects, and their interactions with these columns."""
    return np.column_stack([DUMMIES, *(DUMMIES * FRAME[[name]].to_numpy() for name in names)])


@EACH_FAMILY
def test_shared_columns_at_strength_zero_are_fixed_effects(model, y, family):
    model = unshrunk(model, strength=0, shared=["common", "time"]).fit(FRAME, y, WEIGHT)
    design = np.column_stack([by_node("own"), FRAME[["time", "common"]]])
    expected = sm.GLM(y, design, family, var_weights=WEIGHT).fit().params
    np.testing.assert_allclose(model.intercept_, expected[:3], atol=1e-3)
    np.testing.assert_allclose(model.coef_, [[own, *expected[6:]] for own in expected[3:6]], atol=1e-3)
    assert not np.ptp(model.coef_, axis=0)[1:].any()


def test_a_shared_multinomial_is_fixed_effects():
    model = unshrunk(StratifiedClassifier(), strength=0, shared=["time", "common"]).fit(FRAME, CLASSES)
    expected = sm.MNLogit(CLASSES, np.column_stack([by_node("own"), X[:, 2:]])).fit(disp=False)
    np.testing.assert_allclose(model.predict_proba(FRAME), expected.predict(), atol=1e-3)


@pytest.mark.parametrize("edge_cost", ["squared", "l1", "l2"])
@pytest.mark.parametrize(
    ("kind", "y"), [(StratifiedRegressor, REAL), (StratifiedClassifier, CLASSES)], ids=["real", "classes"]
)
def test_shared_columns_at_a_positive_strength_are_one_cvxpy_solve(kind, y, edge_cost):
    model = kind(EDGES, 0, 3, edge_cost=edge_cost, alpha=0.02, shared=[3]).fit(X, y, WEIGHT)
    plain = LinearFit(model, X, y, WEIGHT)
    plain.assert_is_reached_by(model)
    np.testing.assert_allclose(model.coef_, np.squeeze(plain.coef), atol=2e-3)


@EACH_FAMILY
def test_an_offset_is_that_of_a_glm(model, y, family):
    model, design = unshrunk(model, strength=0, offset="time").fit(FRAME, y), by_node("own", "common")
    expected = sm.GLM(y, design, family, offset=FRAME.time).fit()
    found = np.column_stack([model.intercept_, model.coef_])
    np.testing.assert_allclose(found, np.reshape(expected.params, (3, 3)).T, atol=1e-3)
    later = FRAME.assign(time=-FRAME.time)
    np.testing.assert_allclose(means(model, later), expected.predict(design, offset=later.time), rtol=2e-3)


@EACH_FAMILY
def test_cross_validation_keeps_the_offset_and_the_shared_column(model, y, family):
    model = unshrunk(model, strength=[0, 1e8], offset="time", shared="common", cv=KFold(2)).fit(FRAME, y)
    designs = np.column_stack([by_node("own"), FRAME.common]), sm.add_constant(X[:, [1, 3]])
    deviances = np.empty((2, 2))
    for at, design in enumerate(designs):
        for fold, (train, test) in enumerate(KFold(2).split(X)):
            fit = sm.GLM(y[train], design[train], family, offset=X[train, 2]).fit()
            deviances[at, fold] = family.deviance(y[test], fit.predict(design[test], offset=X[test, 2]))
    # A loss is half the deviance, up to a constant of the fold.
    np.testing.assert_allclose(np.diff(model.cv_losses_.T), np.diff(deviances.T) / 2 / 120, atol=1e-4)


def test_an_offset_needs_no_feature():
    counts, exposure = FAMILIES["poisson"][1], np.exp(FRAME.time)
    model = StratifiedRegressor(EDGES, 0, 0, loss="poisson", offset=-1).fit(X[:, [0, 2]], counts)
    np.testing.assert_allclose(np.exp(model.intercept_), counts @ DUMMIES / (exposure @ DUMMIES), rtol=1e-4)


def test_an_offset_cannot_tell_three_classes_apart():
    with pytest.raises(ModelError, match=r"offset='time'.*3 classes"):
        StratifiedClassifier(EDGES, "k", offset="time").fit(FRAME, CLASSES)


def test_exposures_as_weights_get_a_warning_that_points_to_offset():
    counts, exposure = FAMILIES["poisson"][1], 40 * WEIGHT
    model = StratifiedRegressor(EDGES, "k", loss="poisson")
    with pytest.warns(UserWarning, match=f"{exposure.mean():.0f} times as hard.*offset") as caught:
        model.fit(FRAME, counts / exposure, exposure)
    assert [warning.filename for warning in caught] == [__file__]
    # The warning's claim, and its remedy.
    remedy = clone(model).set_params(offset="log", alpha=0).fit(FRAME.assign(log=np.log(exposure)), counts)
    model.set_params(alpha=0).fit(FRAME, counts / exposure, exposure)
    np.testing.assert_allclose(model.coef_, remedy.coef_, atol=1e-3)


def test_weights_that_count_copies_of_rows_get_no_warning():
    counts, model = FAMILIES["poisson"][1], StratifiedRegressor(EDGES, "k", loss="poisson", alpha=0.1)
    repeated = clone(model).fit(pd.concat([FRAME] * 3), np.tile(counts, 3))
    np.testing.assert_allclose(model.fit(FRAME, counts, 3).coef_, repeated.coef_, atol=1e-4)


@pytest.mark.parametrize(
    ("settings", "peer"),
    [
        ({"alpha": 0}, LinearRegression(positive=True)),
        ({"alpha": 0.1, "l1_ratio": 0.5}, ElasticNet(0.1, positive=True, tol=1e-10)),
    ],
)
def test_positive_is_scikit_learns_and_leaves_the_intercept_free(settings, peer):
    model = StratifiedRegressor(EDGES, 0, 0, positive=True, **settings).fit(X, REAL - 5)
    assert model.coef_[0][0] == 0
    for node in range(3):
        peer.fit(FEATURES[node == NODE], REAL[node == NODE] - 5)
        np.testing.assert_allclose(model.coef_[node], peer.coef_, rtol=1e-3)
        assert model.intercept_[node] == pytest.approx(peer.intercept_, abs=1e-3)


@pytest.mark.parametrize("y", [(CLASSES > 0) * 1, CLASSES], ids=["binary", "multinomial"])
def test_a_positive_classifier_is_one_cvxpy_solve(y):
    model = StratifiedClassifier(EDGES, 0, 0.5, alpha=0.01, positive=True).fit(X, y)
    LinearFit(model, X, y).assert_is_reached_by(model)
    assert np.min(model.coef_) == 0


@pytest.mark.parametrize("class_weight", ["balanced", {"low": 4}])
@pytest.mark.parametrize("names", [["low", "high", "high"], ["low", "middle", "high"]])
def test_class_weight_is_scikit_learns(class_weight, names):
    y = np.array(names)[CLASSES]
    model = StratifiedClassifier(EDGES, 0, 1e8, alpha=0, class_weight=class_weight).fit(X, y, WEIGHT)
    expected = LogisticRegression(C=np.inf, class_weight=class_weight, tol=1e-10).fit(FEATURES, y, WEIGHT)
    np.testing.assert_allclose(model.predict_proba(X), expected.predict_proba(FEATURES), atol=1e-3)


def test_class_weight_counts_as_sample_weight_in_the_shrinkage_and_in_held_out_losses():
    y, model = CLASSES > 0, StratifiedClassifier(EDGES, 0, [1, 30], alpha=0.1, cv=2)
    expected = clone(model).fit(X, y, np.where(y, 1, 5))
    model.set_params(class_weight={False: 5}).fit(X, y)
    np.testing.assert_allclose(model.cv_losses_, expected.cv_losses_)
    np.testing.assert_allclose(model.coef_, expected.coef_)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"shared": "k"}, "'k' is named in strata and in shared"),
        ({"offset": 0}, "'k' is named in strata and in offset"),
        ({"shared": ["own", "time"], "offset": -2}, "'time' is named in shared and in offset"),
        ({"shared": ["own", 1]}, "'own' is named twice in shared"),
        ({"shared": ["own", "comon"]}, "shared names the column 'comon'.*Did you mean 'common'"),
        ({"offset": "exposure"}, "offset names the column 'exposure', which X lacks"),
        ({"offset": 4}, "offset has 4"),
        ({"offset": WEIGHT}, "names or positions"),
        ({"offset": ["own", "time"]}, "one column"),
        ({"shared": [False, True, False, False]}, "shared has False"),
        ({"positive": [True, False, True]}, "True or False"),
        ({"class_weight": {0: -1}}, "class_weight of 0"),
        ({"class_weight": {0: 0, 1: 0}}, "class_weight=.* no row"),
        ({"edge_cost": "L1"}, "edge_cost"),
    ],
)
def test_a_bad_option_is_named(settings, message):
    with pytest.raises(ModelError, match=message):
        StratifiedClassifier(EDGES, "k", **settings).fit(FRAME, (CLASSES > 0) * 1)
