"""Numbers as the labels of nodes, and tables whose faults are named."""

import itertools
import pickle

import networkx as nx
import numpy as np
import pandas as pd
import pytest
from twins import chain

from cvxlap import ModelError
from cvxlap.estimators import StratifiedClassifier, StratifiedCovariance, StratifiedRegressor

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def table(labels):
    X = pd.DataFrame({"k": np.resize(labels, 60), "dose": np.random.default_rng(0).normal(size=60)})
    return X, (X.dose + np.resize(np.arange(len(labels)), 60) % 2 > 0.5).astype(int)


@pytest.mark.parametrize("kind", [StratifiedRegressor, StratifiedClassifier, StratifiedCovariance])
@pytest.mark.parametrize(
    "labels", [range(1970, 1983), range(1, 13), [0, 10, 20], [6001400100, 36061000100, 2**60 + 1], [5.0, 7.0]]
)
def test_the_nodes_are_the_numbers_on_the_edges(kind, labels):
    X, y = table(labels)
    model = kind(list(itertools.pairwise(labels))[::-1], "k").fit(X, y)
    positional = kind(chain(len(labels)), "k").fit(*table(range(len(labels))))
    name = "covariance_" if kind is StratifiedCovariance else "coef_"
    assert list(getattr(model, name)) == list(labels)
    np.testing.assert_allclose(getattr(model, name), getattr(positional, name), atol=1e-3)


def test_a_number_that_no_edge_names_still_gets_a_model_and_a_warning():
    (X, y), edges = table([0, 1, 2, 4, 5]), [(0, 1), (4, 5)]
    whole = nx.empty_graph(6)
    whole.add_edges_from(edges)
    with pytest.warns(UserWarning, match="no training rows: 3"):
        declared = StratifiedRegressor(whole, "k").fit(X, y)
    with pytest.warns(UserWarning, match="stratum 2, so its rows are fitted on their own"):
        model = pickle.loads(pickle.dumps(StratifiedRegressor(edges, "k").fit(X, y)))
    assert list(model.coef_) == [0, 1, 2, 4, 5] and 3 not in model.coef_
    new = table(range(6))[0]
    with pytest.warns(UserWarning, match="node 3, so it gets the mean"):
        np.testing.assert_allclose(model.predict(new), declared.predict(new), atol=1e-4)
    with pytest.warns(UserWarning, match="node 3"):
        np.testing.assert_allclose(model.coef_[3], declared.coef_[3], atol=1e-4)
    for label in (6, 2.5, -1):
        with pytest.raises(ModelError, match="not in the graph"):
            model.predict(new.assign(k=label))
        with pytest.raises(KeyError):
            model.coef_[label]


def test_labels_that_differ_by_a_space_or_by_case():
    X, y = table(["North", "South", "East"])
    with pytest.warns(UserWarning, match="both 'South' and 'South '"):
        StratifiedRegressor([("North", "South"), ("South ", "East")], "k").fit(X, y)
    with pytest.raises(ModelError, match=r"Row 1.*Did you mean 'south'"):
        StratifiedRegressor([("North", "south"), ("south", "East")], "k").fit(X, y)


def test_one_row_of_strengths_on_a_plain_graph_counts_one_by_one_with_a_warning():
    X, y = table([0, 1, 2])
    with pytest.warns(UserWarning, match="3 candidates"):
        model = StratifiedRegressor(chain(3), "k", [(10, 1, 100)], cv=2).fit(X, y)
    flat = StratifiedRegressor(chain(3), "k", [10, 1, 100], cv=2).fit(X, y)
    np.testing.assert_array_equal(model.cv_losses_, flat.cv_losses_)


@pytest.mark.parametrize("graph", [None, chain(3)])
@pytest.mark.parametrize("column", [["USA", None], ["USA", 1], [1, np.nan], [1, np.inf], ["1", "1,200"]])
def test_a_feature_that_is_no_number_is_named(graph, column):
    X, y = table([0, 1, 2])
    bad, model = X.assign(origin=pd.Series(column).iloc[[0, 1] * 30].array), StratifiedRegressor(graph)
    model.set_params(strata=graph and "k")
    with pytest.raises(ModelError, match="Column 'origin'"):
        model.fit(bad, y)
    with pytest.raises(ModelError, match="Column 'origin'"):
        model.fit(X.assign(origin=1.0), y).predict(bad)
    with pytest.raises(ModelError, match="Column 2"):
        model.set_params(strata=graph and 0).fit(bad.to_numpy(), y)
