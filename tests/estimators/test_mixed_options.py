"""Options drawn at random, on random graphs with empty nodes, against one CVXPY solve."""

import numpy as np
import pytest
import scipy.sparse as sp
from plain_fits import LinearFit, precisions

from cvxlap.estimators import StratifiedClassifier, StratifiedCovariance, StratifiedRegressor

pytestmark = [
    pytest.mark.both_ways,
    pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning"),
]


def pick(rng, **choices):
    return {name: options[rng.integers(len(options))] for name, options in choices.items()}


def draw(rng):
    """Rows, and the settings that every estimator takes."""
    count = rng.integers(3, 7)
    pairs = [(u, v) for v in range(count) for u in range(v) if v == u + 1 or rng.random() < 0.2]
    node = rng.choice(rng.permutation(count)[rng.integers(2) :], 120)
    X = np.column_stack([node, rng.normal(size=(120, 4))])
    X[:, 2] += 0.7 * X[:, 1] * (node > 1)
    settings = pick(rng, edge_cost=["squared", "l1", "l2"], strength=[0, 0.3, 3, 30])
    return X, {"graph": [(u, v, rng.uniform(0.3, 2)) for u, v in pairs], "strata": 0, **settings}


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("loss", ["squared", "huber", "quantile", "poisson", "binary", "multinomial"])
def test_linear_models(loss, seed):
    rng = np.random.default_rng([seed, *loss.encode()])
    X, settings = draw(rng)
    settings |= pick(
        rng,
        alpha=[0.001, 0.05],
        l1_ratio=[0, 0.5, 1],
        fit_intercept=[True, True, False],
        shared=[None, [2], [3, 1]],
        positive=[False, False, True],
        offset=[None] if loss == "multinomial" else [None, 4],
    )
    y = X[:, 1] * np.where(X[:, 0] > 1, 1, 0.3) - 0.4 * X[:, 2] + rng.normal(size=len(X))
    if loss in ("binary", "multinomial"):
        model, y = StratifiedClassifier(**settings), np.digitize(y, [0] if loss == "binary" else [-0.5, 0.5])
    else:
        model = StratifiedRegressor(loss=loss, **settings)
        y = rng.poisson(np.exp(y / 2)) if loss == "poisson" else y
    weight = rng.uniform(0.5, 2, len(X)) * (rng.random(len(X)) > 0.1)
    model.fit(sp.csr_array(X) if seed % 2 else X, y, weight)
    LinearFit(model, X, y, weight).assert_is_reached_by(model)


@pytest.mark.parametrize("seed", range(8))
def test_covariances(seed):
    rng = np.random.default_rng(seed)
    X, settings = draw(rng)
    settings |= pick(rng, alpha=[0, 0.05], sparsity=[0, 0.05, 0.3], assume_centered=[False, True])
    model, has_rows = StratifiedCovariance(**settings).fit(X), np.unique(X[:, 0]).astype(int)
    found = np.asarray(model.precision_)
    np.testing.assert_allclose(found[has_rows], precisions(model, X)[has_rows], rtol=2e-3, atol=2e-3)
    assert np.linalg.eigvalsh(found).min() > 0
