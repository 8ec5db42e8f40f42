"""Which nodes the data reaches, and what those without rows get."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import splu

from cvxlap.estimators.rows import Rows

# An edge this many times heavier than its ends' best way to the data would lose that way in rounding.
_RIGID = 1e8
_TIED = 1e-6  # Costs that differ by less than this share are equal, as far as the solver can tell.
_TIER = 2  # In decades of edge weight. The solver places the nodes of one tier about equally well.


class Coverage:
    """`reached` are the nodes that `active` edges join to data. No edge joins the `stranded` to any."""

    def __init__(self, adjacency: sp.csr_array, active: sp.csr_array, rows: Rows) -> None:
        self._active, self._weight = active, np.bincount(rows.node, rows.weight, active.shape[0])
        has_rows = self._weight > 0
        self.component = connected_components(active, directed=False)[1]
        is_reached = np.isin(self.component, self.component[has_rows])
        is_joined = is_reached if active is adjacency else _joined(adjacency, has_rows)
        self.reached, self.stranded = np.flatnonzero(is_reached), np.flatnonzero(~is_joined)
        self._empty = _Means(active, is_reached & ~has_rows)
        self._beyond = _Means(adjacency, is_joined & ~is_reached)

    def extend(
        self, solution: np.ndarray, edge_cost: str, is_valid: Callable[[np.ndarray], np.ndarray]
    ) -> np.ndarray:
        """Every node's parameters, from those of the reached nodes.

        A node with no rows gets the weighted mean of its neighbours. Under the squared cost that is the
        optimum, but imposing it also defines strength 0, and keeps precision matrices definite. Under another
        cost, a group of such nodes keeps the solver's answer if that is better and `is_valid`.
        """
        every, shape = np.zeros((len(self._weight), solution[0].size)), (-1, *solution.shape[1:])
        every[self.reached] = solution.reshape(len(solution), -1)
        if edge_cost == "squared":
            self._empty.fill(every)
        else:
            self._fill_where_cheaper(every, edge_cost, lambda lines: is_valid(lines.reshape(shape)))
        self._beyond.fill(every)
        every[self.stranded] = self.mean(every)
        return every.reshape(shape)

    def _fill_where_cheaper(
        self, every: np.ndarray, edge_cost: str, is_valid: Callable[[np.ndarray], np.ndarray]
    ) -> None:
        for means in self._tiers:
            solved, nodes = every.copy(), means.nodes
            means.fill(every)
            group = connected_components(self._active[nodes][:, nodes], directed=False)[1]
            mean, own = (np.bincount(group, self._costs(each, nodes, edge_cost)) for each in (every, solved))
            is_sound = np.bincount(group, ~is_valid(solved[nodes])) == 0
            kept = nodes[(is_sound & (own < (1 - _TIED) * mean))[group]]
            every[kept] = solved[kept]

    @cached_property
    def _tiers(self) -> list["_Means"]:
        """Growing sets of the empty nodes, from those most faintly tied to data.

        The solver may leave these anywhere, and beside heavier edges their cost would not show it.
        """
        empty, count = self._empty.nodes, len(self._weight)
        if not len(empty):
            return []
        tier = np.full(count, -1.0)
        tier[empty] = _ways_out(self._active[empty][:, empty], self._active[empty] @ (self._weight > 0))
        tier[empty] = (tier[empty].max() - tier[empty]) // _TIER
        return [*(_Means(self._active, tier >= each) for each in np.unique(tier[empty])[:0:-1]), self._empty]

    def _costs(self, every: np.ndarray, nodes: np.ndarray, edge_cost: str) -> np.ndarray:
        """Of each of these nodes' edges. It bears half of one that leads to another."""
        edges = self._active[nodes].tocoo()
        lengths = np.linalg.norm(every[nodes[edges.row]] - every[edges.col], int(edge_cost[1]), axis=1)
        return np.bincount(edges.row, edges.data * lengths / (1 + np.isin(edges.col, nodes)), len(nodes))

    def mean(self, every: np.ndarray) -> np.ndarray:
        """Over the rows. It is what a node gets that is tied to none of them."""
        return np.average(every, axis=0, weights=self._weight)


class _Means:
    """Gives each of some nodes the weighted mean of its neighbours."""

    def __init__(self, adjacency: sp.csr_array, is_wanted: np.ndarray) -> None:
        self.nodes = nodes = np.flatnonzero(is_wanted)
        if not len(nodes):
            return
        among, outward = adjacency[nodes][:, nodes], adjacency[nodes] @ sp.diags_array(1.0 * ~is_wanted)
        self._group = _rigid_groups(among, outward.sum(axis=1))
        members = sp.csr_array((np.ones(len(nodes)), (self._group, np.arange(len(nodes)))))
        between = sp.csr_array(members @ among @ members.T)
        between -= sp.diags_array(between.diagonal())
        outward = members @ outward
        matrix = laplacian(between) + sp.diags_array(outward.sum(axis=1))
        unit = sp.diags_array(1 / matrix.diagonal())
        self._outward = unit @ outward
        self._factor = splu(sp.csc_array(unit @ matrix), "MMD_AT_PLUS_A", 0.0)

    def fill(self, every: np.ndarray) -> None:
        if len(self.nodes):
            every[self.nodes] = self._factor.solve(self._outward @ every)[self._group]


def _rigid_groups(among: sp.csr_array, outward: np.ndarray) -> np.ndarray:
    """Labels for the nodes that move as one, since they are tied far more to each other than to the rest."""
    edges = among.tocoo()
    weights = np.concatenate([edges.data, outward[outward > 0]])
    if weights.max() <= _RIGID * weights.min():
        return np.arange(len(outward))
    is_rigid = _decades(edges.data, weights.max()) > _ways_out(among, outward)[edges.row] + np.log10(_RIGID)
    return connected_components(_only(edges, is_rigid), directed=False)[1]


def _ways_out(among: sp.csr_array, outward: np.ndarray) -> np.ndarray:
    """For each node, the decade of the lightest edge on its best way to the rest of the graph."""
    edges, way_out = among.tocoo(), np.zeros(len(outward))
    heaviest = max(edges.data.max(initial=0), outward.max())
    decade, outward_decade = _decades(edges.data, heaviest), _decades(outward, heaviest)
    for least in np.unique(np.concatenate([decade, outward_decade[outward > 0]])):
        way_out[_joined(_only(edges, decade >= least), outward_decade >= least)] = least
    return way_out


def _decades(weights: np.ndarray, heaviest: float) -> np.ndarray:
    with np.errstate(divide="ignore"):
        return np.ceil(np.log10(weights) - np.log10(heaviest))


def _only(edges: sp.coo_array, kept: np.ndarray) -> sp.csr_array:
    return sp.csr_array((edges.data[kept], (edges.row[kept], edges.col[kept])), edges.shape)


def _joined(adjacency: sp.csr_array, seeds: np.ndarray) -> np.ndarray:
    component = connected_components(adjacency, directed=False)[1]
    return np.isin(component, component[seeds])
