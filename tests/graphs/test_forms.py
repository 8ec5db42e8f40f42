"""One weighted graph in every accepted form gives one answer, which is known in closed form."""

import csv
import io
import types
import warnings

import cvxpy as cp
import libpysal
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import cvxlap
from cvxlap.estimators import StratifiedRegressor


def triples(g):
    return list(g.edges(data="weight"))


def saved(g, header="source,target,weight", between=",", extra="", **how):
    lines = [between.join(map(str, edge)) for edge in triples(g)]
    return pd.read_csv(io.StringIO("\n".join([header, lines[0], extra, *lines[1:], extra])), **how)


def saved_matrix(g, index=True, extra="", **how):
    return pd.read_csv(io.StringIO(nx.to_pandas_adjacency(g).to_csv(index=index) + extra), **how)


def frame(g):
    return nx.to_pandas_edgelist(g)


def in_halves(g):
    return nx.MultiGraph([(u, v, {"weight": w / 2}) for u, v, w in triples(g) for _ in range(2)])


def spatial(g):
    weights = {u: [data["weight"] for data in g[u].values()] for u in g}
    return libpysal.weights.W(nx.to_dict_of_lists(g), weights, id_order=list(g), silence_warnings=True)


def records(g):
    fields = [("weight", float), ("To", object), ("From", object)]
    return np.array([edge[::-1] for edge in triples(g)], fields)


LABELLED = {
    "networkx": lambda g: g,
    "directed": nx.DiGraph,
    "multigraph": in_halves,
    "directed multigraph": nx.MultiDiGraph,
    "attribute view": lambda g: g.edges(data=True),
    "weight view": lambda g: g.edges(data="weight"),
    "multigraph's view": lambda g: in_halves(g).edges(data="weight"),
    "adjacency view": lambda g: g.adj,
    "triples": triples,
    "generator": lambda g: (edge for edge in triples(g)),
    "lists": lambda g: [list(edge) for edge in triples(g)],
    "array of objects": lambda g: np.array(triples(g), object),
    "dict": lambda g: nx.get_edge_attributes(g, "weight"),
    "other mapping": lambda g: types.MappingProxyType(nx.get_edge_attributes(g, "weight")),
    "dict of attributes": lambda g: dict(g.edges),
    "dict of dicts": nx.to_dict_of_dicts,
    "dict of weights": lambda g: {u: {v: g[u][v]["weight"] for v in g[u]} for u in g},
    "series": lambda g: frame(g).set_index(["source", "target"])["weight"],
    "frame": frame,
    "frame with a shuffled index": lambda g: frame(g).sample(frac=1, random_state=0).iloc[:, ::-1],
    "frame with nodes in its index": lambda g: frame(g).set_index(["source", "target"]),
    "frame of nullable types": lambda g: frame(g).convert_dtypes().reindex(range(-1, g.size())),
    "frame without a header": lambda g: pd.DataFrame(triples(g)),
    "columns": lambda g: frame(g).to_dict("list"),
    "records": lambda g: frame(g).to_dict("records"),
    "record array": records,
    "record array in order": lambda g: frame(g).rename(columns={"weight": "value"}).to_records(index=False),
    "named tuples": lambda g: frame(g).itertuples(),
    "square frame": lambda g: nx.to_pandas_adjacency(g).iloc[::-1],
    "pivot": lambda g: nx.to_pandas_adjacency(g).rename_axis(index="source", columns="target"),
    "libpysal W": spatial,
    "libpysal WSP": lambda g: spatial(g).to_WSP(),
    "libpysal Graph": lambda g: libpysal.graph.Graph.from_W(spatial(g)),
    "libpysal's series": lambda g: libpysal.graph.Graph.from_W(spatial(g)).adjacency,
    "libpysal's table": lambda g: spatial(g).to_adjlist(drop_islands=False),
}
SAVED = {
    "csv": saved,
    "capitals": lambda g: saved(g, "Source,TARGET,Weights"),
    "from and to": lambda g: saved(g, "From Node,to_node_id,weight"),
    "padded": lambda g: saved(g, "node1 , node2 , weight", " , "),
    "byte order mark": lambda g: saved(g, "\ufefffocal,neighbour,weight"),
    "empty rows": lambda g: saved(g, extra=",,"),
    "rows of spaces": lambda g: saved(g, extra=" , , "),
    "row numbers": lambda g: pd.read_csv(io.StringIO(frame(g).to_csv())),
    "matrix": lambda g: saved_matrix(g, index_col=0),
    "matrix with a column of labels": saved_matrix,
    "matrix with no such column": lambda g: saved_matrix(g, index=False),
    "matrix with an empty row": lambda g: saved_matrix(g, extra="," * len(g), index_col=0),
    "all text": lambda g: saved(g, dtype=str),
    "matrix of text": lambda g: saved_matrix(g, dtype=str),
    "csv.reader": lambda g: csv.reader(io.StringIO(frame(g).to_csv(index=False, header=False) + "\n")),
    "csv.DictReader": lambda g: csv.DictReader(io.StringIO(frame(g).to_csv(index=False))),
}
IN_ORDER = {
    "dense": lambda a: a,
    "triangle": np.triu,
    "nested": np.ndarray.tolist,
    "np.matrix": lambda a: sp.csr_matrix(a).todense(),
    "sparse": sp.csr_array,
    "sparse matrix": sp.lil_matrix,
}
LABELS = {
    "positions": lambda n: list(range(n)),
    "years": lambda n: list(range(1990, 1990 + 3 * n, 3)),
    "tracts": lambda n: [36061000100 + 100 * k for k in range(n)],
    "names": lambda n: ["u", "v", "São Paulo", "from", "to", "West End", "x"][:n],
    "dates": lambda n: list(pd.date_range("2024-02-27", periods=n)),
}


def weighted_graph(labels, seed):
    """Connected, with its nodes met in a random order."""
    rng = np.random.default_rng(seed)
    order = rng.permutation(len(labels))
    pairs = [*nx.utils.pairwise(order), *nx.gnm_random_graph(len(labels), 3, seed=seed).edges]
    graph = nx.Graph()
    graph.add_weighted_edges_from((labels[u], labels[v], rng.integers(1, 400) / 64) for u, v in pairs)
    return graph


def by_problem(graph, labels, targets):
    x = cp.Variable(len(labels))
    nodes = None if labels[0] == 0 else labels
    cvxlap.Problem(cvxlap.Stack(x, cp.sum_squares(x - targets) / 2, nodes=nodes), graph).solve()
    return x.value


def by_penalty(graph, labels, targets):
    x = cp.Variable(len(labels))
    smooth = cvxlap.penalty(dict(zip(labels, x, strict=True)), graph)
    cp.Problem(cp.Minimize(cp.sum_squares(x - targets) / 2 + smooth)).solve(method="cvxlap")
    return x.value


def by_estimator(graph, labels, targets):
    model = StratifiedRegressor(graph, "node").fit(pd.DataFrame({"node": labels}), targets)
    assert len(model.intercept_) == len(labels)
    return [model.intercept_[label] for label in labels]


@pytest.mark.parametrize("kind", LABELS)
@settings(max_examples=4, derandomize=True, deadline=None, database=None)
@given(st.integers(4, 7), st.integers(0, 10**6), st.sampled_from([by_problem, by_penalty]))
def test_every_form_gives_one_answer_in_silence(kind, count, seed, solve):
    labels = LABELS[kind](count)
    graph, targets = weighted_graph(labels, seed), np.random.default_rng(seed).normal(size=count)
    adjacency = nx.to_numpy_array(graph, labels)
    answer = np.linalg.solve(np.eye(count) + np.diag(adjacency.sum(axis=1)) - adjacency, targets)
    forms = {name: form(graph) for name, form in (LABELLED | SAVED).items()}
    forms |= {name: form(adjacency) for name, form in IN_ORDER.items()}
    if kind == "positions":
        forms["array"] = np.array([*triples(graph), [np.nan] * 3])
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        for name, form in forms.items():
            np.testing.assert_allclose(solve(form, labels, targets), answer, atol=1e-4, err_msg=name)


@pytest.mark.parametrize("kind", ["years", "tracts", "names"])
def test_an_estimator_takes_its_nodes_from_every_labelled_form(kind):
    labels = LABELS[kind](5)
    graph, targets = weighted_graph(labels, 0), np.arange(5.0) ** 2
    answer = np.linalg.solve(np.eye(5) + nx.laplacian_matrix(graph, labels).toarray(), targets)
    as_text = ["all text", "csv.reader", "csv.DictReader", "rows of spaces"] * (kind != "names")
    forms = {name: form(graph) for name, form in (LABELLED | SAVED).items() if name not in as_text}
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        for name, form in forms.items():
            np.testing.assert_allclose(by_estimator(form, labels, targets), answer, atol=1e-3, err_msg=name)
