"""The rules for edges, nodes and products."""

import copy
import itertools
import pickle

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from cvxlap.errors import ModelError
from cvxlap.graphs.product import product
from cvxlap.graphs.reading import read_graph


def read(graph, count):
    return read_graph(graph, range(count), positional=True)


def pairs(edges):
    ends = [
        frozenset((edges.nodes[u], edges.nodes[v])) for u, v in zip(edges.heads, edges.tails, strict=True)
    ]
    assert len(set(ends)) == len(ends)
    return {end: np.asarray(weight).tolist() for end, weight in zip(ends, edges.weights, strict=True)}


def expected(*triples):
    return {frozenset((u, v)): weight for u, v, weight in triples}


FORMS = {
    "networkx": lambda g: g,
    "directed": nx.DiGraph,
    "multigraph": nx.MultiGraph,
    "directed multigraph": nx.MultiDiGraph,
    "attribute view": lambda g: g.edges(data=True),
    "weight view": lambda g: g.edges(data="weight"),
    "generator": lambda g: (edge for edge in g.edges(data="weight")),
    "lists": lambda g: [list(edge) for edge in g.edges(data="weight")],
    "dict": lambda g: nx.get_edge_attributes(g, "weight"),
    "array": lambda g: np.array(list(g.edges(data="weight"))),
    "frame": nx.to_pandas_edgelist,
    "square frame": lambda g: nx.to_pandas_adjacency(g).iloc[::-1],
    "dense": nx.to_numpy_array,
    "triangle": lambda g: np.triu(nx.to_numpy_array(g)),
    "nested": lambda g: nx.to_numpy_array(g).tolist(),
    "np.matrix": lambda g: sp.csr_matrix(nx.to_numpy_array(g)).todense(),
    "sparse": nx.to_scipy_sparse_array,
    "sparse matrix": lambda g: sp.lil_matrix(nx.to_numpy_array(g)),
}


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(4, 8), st.integers(0, 12), st.integers(0, 1000))
def test_every_form_gives_the_same_edges(count, edge_count, seed):
    graph = nx.gnm_random_graph(count, edge_count, seed=seed)
    rng = np.random.default_rng(seed)
    nx.set_edge_attributes(graph, {edge: rng.uniform(0.1, 3) for edge in graph.edges}, "weight")
    for name, form in FORMS.items():
        assert pairs(read(form(graph), count)) == expected(*graph.edges(data="weight")), name


@pytest.mark.parametrize("graph", [None, [], np.zeros((0, 2)), nx.Graph(), np.zeros((3, 3)), [(1, 1, 5.0)]])
def test_no_edges(graph):
    edges = read(graph, 3)
    assert pairs(edges) == {}
    assert edges.heads.dtype.kind == "i"


def test_a_missing_weight_is_one():
    graph = nx.path_graph(3)
    for form in (graph, graph.edges, graph.edges(data=True), graph.edges(data="weight"), [(0, 1), (1, 2, 1)]):
        assert pairs(read(form, 3)) == expected((0, 1, 1), (1, 2, 1))


def test_parallel_edges_add_and_keys_are_not_weights():
    graph = nx.MultiGraph([(0, 1, {"weight": 2}), (1, 0, {"weight": 3})])
    assert pairs(read(graph, 2)) == pairs(read(graph.edges(data="weight"), 2)) == expected((0, 1, 5))
    with pytest.warns(UserWarning, match="without their weights"):
        assert pairs(read(graph.edges, 2)) == expected((0, 1, 2))
    graph.add_edge(0, 1, weight=np.array([1, 2]))
    assert pairs(read(graph, 2)) == expected((0, 1, [6, 7]))


def test_a_pair_given_twice_is_one_edge():
    assert len(pairs(read([(0, 1, 0.3), (1, 0, 0.1 + 0.2)], 2))) == 1
    assert pairs(read([(0, 1, [1, 2]), (1, 0, np.array([1.0, 2]))], 2)) == expected((0, 1, [1, 2]))


def test_numbered_nodes_meet_by_label():
    edges = read(nx.Graph([(np.int64(3), np.int64(0))]), 5)
    assert list(edges.nodes) == list(range(5))
    assert pairs(edges) == expected((0, 3, 1))


@pytest.mark.filterwarnings("ignore:.*not sorted")
@pytest.mark.parametrize("labels", [["c", "a", "b"], [3, 1, 2], [(0, 1), (0, 0), (1, 1)]])
def test_other_nodes_meet_in_order_and_lend_their_labels(labels):
    edges = read(nx.path_graph(labels), 3)
    assert list(edges.nodes) == labels
    assert (edges.heads.tolist(), edges.tails.tolist()) == ([0, 1], [1, 2])


@pytest.mark.parametrize("labels", [list("abc"), [30, 10, 20], list(pd.date_range("2020", periods=3))])
def test_labelled_blocks(labels):
    a, _, c = labels
    frame = pd.DataFrame({"source": [c], "target": [a]})
    for graph in ([(c, a)], nx.Graph([(c, a)]), frame, np.array([[c, a]]), np.eye(3, k=2)):
        assert pairs(read_graph(graph, labels, positional=False)) == expected((a, c, 1))


@pytest.mark.parametrize(
    ("graph", "count", "triples"),
    [
        ([[0, 5], [5, 0]], 2, [(0, 1, 5)]),
        ([[0, 1], [1, 2]], 3, [(0, 1, 1), (1, 2, 1)]),
        ([[1, 0.5], [0.5, 1]], 2, [(0, 1, 0.5)]),
        (np.ones((3, 3)), 3, [(0, 1, 1), (1, 2, 1), (0, 2, 1)]),
        ([[0, 1, 4], [1, 2, 5], [2, 0, 6]], 3, [(0, 1, 4), (1, 2, 5), (0, 2, 6)]),
    ],
)
def test_small_square_arrays(graph, count, triples):
    assert pairs(read(graph, count)) == pairs(read(np.array(graph), count)) == expected(*triples)


def test_tuples_are_always_edges():
    assert pairs(read([(0, 1, 2), (1, 2, 0), (2, 0, 1)], 3)) == expected((0, 1, 2), (1, 2, 0), (2, 0, 1))


def test_later_changes_to_the_input_have_no_effect():
    weight, array, matrix = np.ones(2), np.array([[0, 1, 1.0]]), sp.csr_array(np.eye(2, k=1))
    results = [read(graph, 2) for graph in ([(0, 1, weight)], array, matrix)]
    weight[:], array[:], matrix.data[:] = 7, 7, 7
    assert list(map(pairs, results)) == [expected((0, 1, w)) for w in ([1, 1], 1, 1)]


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        ([(0, 1), (1, 2, -1)], r"Edge \(1, 2\) has a negative"),
        ([(0, 1), (1, 2, [1, -1])], r"Edge \(1, 2\) has a negative"),
        (np.array([[0, 1, np.nan]]), r"Edge \(0, 1\) has a NaN"),
        ([(0, 1, np.inf)], "infinite"),
        ([(0, 1, "two")], "not numeric"),
        ([(0, 1, [1, [2, 3]])], "not numeric"),
        (np.full((3, 3), None), "Every row of graph is empty"),
        ([(0, 1, 1j)], "complex"),
        (1j * np.eye(3, k=1), "complex"),
        ([(0, 1, cp.Parameter(value=1))], r"\.value.*strength"),
        ([(0, 1, [cp.Parameter(), 1])], "CVXPY expression"),
        ([(0, 3)], "unknown node 3.*0 to 2"),
        (np.array([[0, -1]]), "unknown node -1"),
        (np.array([[0, 1.5]]), "unknown node 1.5"),
        ([("a", 1)], "unknown node 'a'"),
        ([([0], 1)], "not hashable"),
        (nx.path_graph(4), "4 nodes and there are 3 blocks"),
        ([(0, 1, 1), (1, 0, 2)], r"Edge \(0, 1\) is given twice"),
        ([(0, 1, [1, 1]), (1, 0, [1, 1, 1])], "given twice"),
        (np.eye(3, k=1) + 2 * np.eye(3, k=-1), "given twice"),
        (nx.MultiGraph([(0, 1, {"weight": np.ones(k)}) for k in (2, 3)]), "cannot be added"),
        (nx.laplacian_matrix(nx.path_graph(3)), "pass it as laplacian="),
        (nx.laplacian_matrix(nx.path_graph(3)).toarray(), "pass it as laplacian="),
        (np.zeros((4, 4)), "expected 3 x 3.*got 4 x 4"),
        (sp.csr_array((3, 4)), "must be square"),
        (np.zeros((2, 5)), "Transpose"),
        (np.array([0, 1]), r"got shape \(2,\)"),
        ([[0, 1, 2], [1, 2, 0], [2, 0, 1]], "list of tuples"),
        ([(0, 1), (2,)], "Item 1"),
        ((0, 1), "Item 0"),
        (["01"], "not an edge"),
        (5, "type int"),
        ("chain", "type str"),
        (cp.Parameter((3, 3)), "type Parameter"),
        ({0: 1}, "map pairs"),
        (pd.DataFrame({"source": [0], "target": [1], "wieght": [2]}), "Rename"),
        (pd.DataFrame({"source": [0], "target": [1], "weight": [None]}), "not numeric"),
    ],
)
def test_refusals(graph, message):
    with pytest.raises(ModelError, match=message):
        read(graph, 3)


def test_refusals_use_labels():
    with pytest.raises(ModelError, match="Node 'z' of the graph has no block"):
        read_graph(nx.path_graph("abz"), ["a", "b"], positional=False)
    with pytest.raises(ModelError, match=r"Edge \('a', 'b'\)"):
        read(nx.Graph([("a", "b", {"weight": -1})]), 2)


def test_a_huge_dense_adjacency_is_refused_at_once():
    with pytest.raises(ModelError, match="GB of memory"):
        read(np.broadcast_to(1.0, (10**6, 10**6)), 10**6)


@pytest.mark.parametrize(
    ("graph", "nodes"),
    [
        (nx.path_graph("cab"), list("cab")),
        (np.zeros((4, 4)), [0, 1, 2, 3]),
        (np.ones((2, 2)), [0, 1]),
        ([(3, 1)], [0, 1, 2, 3]),
        (np.array([[0, 1], [1, 2]]), [0, 1, 2]),
        (np.array([[2, 0, 0.5]]), [0, 1, 2]),
        ([(1, -1), (0, 1)], [1, -1, 0]),
        ([("b", "a"), ("c", "b")], list("bac")),
    ],
)
def test_nodes_of_a_graph_alone(graph, nodes):
    assert list(product(graph).nodes) == [(node,) for node in nodes]


def test_product_matches_networkx():
    days, places = nx.cycle_graph(4), nx.Graph([("b", "a", {"weight": 2}), ("a", "c", {"weight": 5})])
    graph = product(iter(days.edges), places, weights=[3, 1])
    nx.set_edge_attributes(days, 3, "weight")
    reference = expected(*nx.cartesian_product(days, places).edges(data="weight"))
    assert graph.nodes == list(graph) == list(itertools.product(range(4), "bac"))
    assert expected(*graph.edges) == pairs(read(graph, 12)) == reference
    assert pairs(read_graph(graph, graph.nodes[::-1], positional=False)) == reference
    assert (len(graph), (0, "a") in graph, [0] in graph) == (12, True, False)
    assert repr(graph) == "Graph(12 nodes, 20 edges, weights=[3, 1])"
    assert pickle.loads(pickle.dumps(graph)).edges == copy.deepcopy(graph).edges == graph.edges


def test_products_nest():
    chain = nx.path_graph(3)
    reference = nx.cartesian_product(nx.cartesian_product(chain, chain), chain)
    nested = product(product(chain, chain), chain)
    assert expected(*nested.edges) == expected(*reference.edges(data="weight", default=1))
    flat = product(chain, chain, chain)
    assert expected(*flat.edges) == expected(*(((*u[0], u[1]), (*v[0], v[1]), w) for u, v, w in nested.edges))


def test_product_with_weights_by_entry():
    edges = pairs(read(product([(0, 1, 2)], [(0, 1)], weights=[[1, 0], 3]), 4))
    assert edges[frozenset({(0, 1), (1, 1)})] == [2, 0]
    assert edges[frozenset({(1, 0), (1, 1)})] == 3


@pytest.mark.parametrize(
    ("graphs", "weights", "message"),
    [
        ([], None, "at least one"),
        ([[(0, 1)], []], None, "Factor 1.*no nodes"),
        ([[(0, 1)]] * 2, 2.0, "expected 2, got 1"),
        ([[(0, 1)]] * 2, [1, -1], "Factor 1.*negative"),
        ([[(0, 1)], [(0, 1, -1)]], None, r"factor 1.*Edge \(0, 1\)"),
        ([[(0, np.nan)]], None, "NaN or infinite node"),
        ([[(0, 1, [1, 2])]], [[1, 2, 3]], "does not broadcast"),
    ],
)
def test_product_refusals(graphs, weights, message):
    with pytest.raises(ModelError, match=message):
        product(*graphs, weights=weights)
