"""What nodes with no rows get, under each edge cost and under weights of very different size."""

from fractions import Fraction

import numpy as np
import pytest
from plain_fits import LinearFit

from cvxlap.estimators import StratifiedCovariance, StratifiedRegressor

pytestmark = [pytest.mark.both_ways, pytest.mark.filterwarnings("error::UserWarning")]
FUSING = pytest.mark.parametrize("edge_cost", ["l1", "l2"])


def rows_at(*nodes):
    rng = np.random.default_rng(0)
    node, features = np.repeat(nodes, 20), rng.normal(size=(20 * len(nodes), 2))
    features[:, 1] += np.cos(node) * features[:, 0]
    return np.column_stack([node, features]), np.sin(node) * (features[:, 0] + 2) + rng.normal(size=len(node))


def fitted(kind, edges, nodes, **settings):
    """The model, and a row of its parameters for each node."""
    model = kind(edges, 0, **settings).fit(*rows_at(*nodes))
    if kind is StratifiedCovariance:
        return model, np.reshape(model.precision_, (-1, 4))
    return model, np.column_stack([model.coef_, model.intercept_])


def exact_means(edges, known, values):
    """Eliminates the other nodes one by one, in rational numbers."""
    weights, steps = np.full((len(values),) * 2, Fraction(0)), []
    for u, v, weight in edges:
        weights[u, v] = weights[v, u] = Fraction(weight)
    for node in set(range(len(values))) - set(known):
        shares = weights[node] / weights[node].sum()
        weights += np.outer(weights[node], shares)
        weights[node] = weights[:, node] = 0
        np.fill_diagonal(weights, 0)
        steps.append((node, shares.astype(float)))
    values = values.copy()
    for node, shares in reversed(steps):
        values[node] = shares @ values
    return values


def uneven_edges(seed):
    rng = np.random.default_rng(seed)
    pairs = sorted({(int(u), v) for v in range(1, 16) for u in rng.integers(v, size=2)})
    return [(u, v, 10 ** rng.uniform(-29, np.log10(0.2))) for u, v in pairs]


EACH_KIND = pytest.mark.parametrize("kind", [StratifiedRegressor, StratifiedCovariance])
KNOWN = [0, 5, 9, 14]


@EACH_KIND
@pytest.mark.parametrize("seed", range(3))
def test_weights_of_every_size_give_the_exact_means(kind, seed):
    values = fitted(kind, uneven_edges(seed), KNOWN)[1]
    np.testing.assert_allclose(values, exact_means(uneven_edges(seed), KNOWN, values), atol=1e-6)


@pytest.mark.parametrize("strength", [0, 1])
def test_a_tight_cluster_follows_its_faint_edges(strength):
    """In floating point 0.2 + 1e-29 is 0.2, so the cluster's Laplacian is singular."""
    edges = [(0, 1, 1e-29), (1, 2, 0.2), (2, 3, 0.1), (3, 4, 3e-29)]
    values = fitted(StratifiedRegressor, edges, [0, 4], strength=strength)[1]
    np.testing.assert_allclose(values[1:4], [(values[0] + 3 * values[4]) / 4] * 3)


@FUSING
@EACH_KIND
def test_an_empty_node_fuses_with_its_heaviest_neighbour_and_takes_faint_ones_along(kind, edge_cost):
    edges = [(0, 1, 0.05), (1, 2, 0.2), (1, 3, 1e-29), (3, 4, 0.2), (1, 5, 1e-12), (5, 6, 1e-20)]
    model, values = fitted(kind, edges, [0, 2], edge_cost=edge_cost, strength=10)
    assert list(model.regions_.values()) == [0, 1, 1, 1, 1, 1, 1]
    np.testing.assert_array_equal(values[1:], [values[2]] * 6)


@FUSING
def test_an_empty_node_among_three_is_their_median_and_not_their_mean(edge_cost):
    model, values = fitted(
        StratifiedRegressor, [(k, 3, 1.0) for k in range(3)], range(3), edge_cost=edge_cost
    )
    plain = LinearFit(model, *rows_at(0, 1, 2))
    np.testing.assert_allclose(values[3], [*plain.coef[3, 0], *plain.intercept[3, 0]], atol=1e-3)
    assert np.abs(values[3] - values[:3].mean(axis=0)).max() > 0.1


@FUSING
@pytest.mark.parametrize("strength", [0, 1])
def test_a_gap_that_could_change_anywhere_is_interpolated(edge_cost, strength):
    edges = [(0, 1), (1, 2), (2, 3), (3, 4)]
    model, values = fitted(StratifiedRegressor, edges, [0, 3], edge_cost=edge_cost, strength=strength)
    np.testing.assert_allclose(values[:4], np.linspace(values[0], values[3], 4), atol=1e-3)
    assert list(model.regions_.values()) == [0, 1, 2, 3, 3]


def test_nodes_that_no_edge_joins_to_data_get_the_shared_coefficient_and_regions_of_their_own():
    with pytest.warns(UserWarning, match="no training rows: 3, 4"):
        model, values = fitted(StratifiedRegressor, [(0, 1), (3, 4)], [0, 1], edge_cost="l1", shared=2)
    assert list(model.regions_.values()) == [0, 1, 2, 2] and np.ptp(values[:, 1]) == 0
    np.testing.assert_allclose(values[2], values[:2].mean(axis=0))
    with pytest.warns(UserWarning, match="node 2"):
        assert model.regions_[2] == -1
