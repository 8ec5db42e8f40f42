"""Input that may mean something else keeps its rule with a warning, or gets an error if it has no rule."""

import io
import itertools

import cvxpy as cp
import libpysal
import networkx as nx
import numpy as np
import pandas as pd
import pytest
from scipy.sparse.csgraph import laplacian

import cvxlap
from cvxlap import ModelError, Problem, penalty, product

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
PLACES = ["North", "South", "East"]


def chain(count):
    return list(itertools.pairwise(range(count)))


def csv(text, **how):
    return pd.read_csv(io.StringIO(text), **how)


def blocks(count):
    return [cvxlap.Block(v, cp.square(v - k)) for k, v in enumerate(cp.Variable() for _ in range(count))]


def places():
    return dict(zip(PLACES, blocks(3), strict=True))


def least(count, edges):
    """Of `blocks(count)` on these edges."""
    matrix, targets = np.zeros((count, count)), np.arange(count)
    for u, v, *weight in edges:
        matrix[u, v] = matrix[v, u] = weight[0] if weight else 1
    x = np.linalg.solve(2 * np.eye(count) + laplacian(matrix), 2 * targets)
    return pytest.approx(np.sum((x - targets) ** 2) + x @ laplacian(matrix) @ x / 2, rel=1e-5, abs=1e-9)


def attributed(kind=nx.Graph, **attributes):
    return kind([(u, v, attributes) for u, v in chain(3)])


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (csv("source,target,value\n0,1,50\n1,2,0.1"), "'value'"),
        (csv("source,target,Weight (kg)\n0,1,50\n1,2,0.1"), r"'Weight \(kg\)'"),
        (csv("From,To,Type,km\n0,1,road,50\n1,2,rail,"), "in 'km' are"),
        (csv('source,target,w\n0,1,"0,5"\n1,2,"1,5"'), "'w'"),
        ({"u": [0, 1], "v": [1, 2], "cost": [3, 4]}, "'cost'"),
        ([{"source": 0, "target": 1, "n": 3}, {"source": 1, "target": 2}], "'n'"),
        (attributed(Weight=5), r"G.edges\(data='Weight'\)"),
        (attributed(length=np.float32(5), name="High St").edges(data=True), "in 'length' are"),
        (nx.to_dict_of_dicts(attributed(cost=np.full(2, 3))), "'cost'"),
        (attributed(weight=50).edges, "pass the graph itself"),
        (attributed(weight=50).edges([0, 1]), "pass the graph itself"),
        (attributed(nx.DiGraph, weight=50).in_edges, "pass the graph itself"),
        (attributed(nx.MultiGraph, weight=50).edges(), "pass the graph itself"),
    ],
)
def test_weights_that_are_not_used(graph, message):
    with pytest.warns(UserWarning, match=message) as caught:
        assert Problem(blocks(3), graph).solve() == least(3, chain(3))
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    "graph",
    [
        csv("Source,Target,Type,Id,since\n0,1,Undirected,7,2020-01-01\n1,2,Undirected,8,2021-05-01"),
        csv(",source,target,ones,empty\n0,0,1,1,\n1,1,2,1,"),
        csv("source,target,weight,km,Weight\n0,1,1,50,7\n1,2,1,3,7"),
        pd.DataFrame(chain(3)),
        csv("from,to\n0,1\n1,2"),
        csv("source,target,source_id,target_id\n0,1,70,71\n1,2,71,72"),
        pd.DataFrame(chain(3), columns=["source", "target"]).itertuples(),
        attributed(colour="red"),
        attributed(weight=1).edges,
        list(attributed(weight=50).edges),
        {0: [1], 1: {2}},
    ],
)
def test_what_holds_no_weights_passes_in_silence(graph):
    assert Problem(blocks(3), graph).solve() == least(3, chain(3))


def test_nodes_that_are_pairs_are_not_edges():
    grid = nx.grid_2d_graph(2, 2)
    for form in (grid.adj, nx.to_dict_of_lists(grid), nx.to_dict_of_dicts(grid)):
        assert Problem(blocks(4), form).solve() == least(4, [(0, 1), (0, 2), (1, 3), (2, 3)])


@pytest.mark.parametrize(
    "edges", [zip(range(3), range(1, 4), strict=True), itertools.pairwise(range(4)), (e for e in chain(4))]
)
def test_edges_that_are_used_up(edges):
    assert Problem(blocks(4), edges).solve() == least(4, chain(4))
    with pytest.warns(UserWarning, match="graph is an iterator.*used up"):
        assert Problem(blocks(4), edges).solve() == least(4, [])
    with pytest.warns(UserWarning, match="used up"):
        penalty(cp.Variable(4), edges)
    with pytest.raises(ModelError, match="used up"):
        product(edges)


def test_other_iterators_that_are_used_up():
    x, spent = cp.Variable(), iter([])
    with pytest.warns(UserWarning, match="constraints is an iterator"):
        cvxlap.Block(x, x, spent)
    with pytest.warns(UserWarning, match="links is an iterator"):
        Problem(blocks(2), links=spent)
    with pytest.warns(UserWarning, match="strengths is an iterator"):
        Problem(blocks(2)).path(spent)
    cvxlap.Block(x, x, (limit for limit in []))
    Problem(blocks(2), (edge for edge in []))
    Problem(blocks(1), itertools.pairwise(range(1)))


def stacked(x, graph=None, **how):
    return Problem(cvxlap.Stack(x), graph, **how)


@pytest.mark.parametrize("make", [penalty, stacked])
@pytest.mark.parametrize("shape", [(20, 8), (20, 3, 8), (9,)])
@pytest.mark.parametrize("graph", [nx.path_graph(8), chain(8), np.array(chain(8)) + 1])
def test_a_graph_on_part_of_a_stacked_variable(make, shape, graph):
    with pytest.warns(UserWarning, match=rf"only rows \d to \d of {shape[0]}" + ".*X.T" * (len(shape) > 1)):
        make(cp.Variable(shape), graph)


def test_rows_that_are_meant_to_be_alone():
    x, whole = cp.Variable((4, 2)), nx.empty_graph(4)
    whole.add_edge(1, 2)
    for graph in (None, [], [(0, 1), (3, 3)], whole, nx.to_numpy_array(whole)):
        penalty(x, graph)
    Problem(cvxlap.Stack(x, nodes="abcd"), [("a", "b")])
    Problem(blocks(4), [(0, 1)])


@pytest.mark.parametrize("make", [penalty, stacked])
@pytest.mark.parametrize(
    "how",
    [{"graph": g} for g in (chain(8), nx.path_graph(8), np.eye(8, k=1))] + [{"laplacian": np.eye(8)}],
)
def test_a_graph_that_fits_the_columns_suggests_a_transpose(make, how):
    with pytest.raises(ModelError, match=r"X\.T"):
        make(cp.Variable((5, 8)), **how)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("South", "South "),
        ("South", "south"),
        ("West End", "West\xa0 End"),
        ("Malm\xf6", "Malmo\u0308"),
        (7, "7"),
        (("a", 1), ("A", 1)),
    ],
)
def test_labels_that_are_nearly_one(one, other):
    edges = [(one, "p"), (other, "q")]
    for make in (lambda: product(edges), lambda: product(nx.Graph(edges))):
        with pytest.warns(UserWarning, match="count as two nodes"):
            assert len(make()) == 4
    with pytest.warns(UserWarning, match="count as two nodes"):
        Problem(blocks(4), nx.Graph(edges))


def test_blocks_tell_how_a_label_is_spelt():
    assert Problem(places(), [("North", "South "), (" South", "East")]).solve() == least(3, chain(3))
    codes = dict(zip(["01001", "01003", "01005"], blocks(3), strict=True))
    assert Problem(codes, csv("from,to\n01001,01003\n01003,01005")).solve() == least(3, chain(3))
    twins = dict(zip(["a", "a ", "A"], blocks(3), strict=True))
    assert Problem(twins, [("a ", "A")]).solve() == least(3, [(1, 2)])
    with pytest.raises(ModelError, match="unknown node ' a'"):
        Problem(twins, [(" a", "A")])
    for graph in ([("North", "SOUTH")], nx.Graph([("North", "SOUTH")])):
        with pytest.raises(ModelError, match="Did you mean 'South'"):
            Problem(places(), graph)


@pytest.mark.parametrize(
    "labels",
    [
        [1, 2, 3, 4],
        ["8", "9", "10", "11"],
        list(pd.date_range("2020", periods=4)),
        list(pd.period_range("2020", periods=4, freq="Q")),
        ["2020-01-31", "2020-02-29", "2020-03-31", "2020-04-30"],
        [(0, 0), (0, 1), (1, 0), (1, 1)],
    ],
)
def test_ordered_labels_that_meet_the_blocks_out_of_order(labels):
    a, b, c, d = labels
    assert Problem(blocks(4), nx.Graph([(a, b), (b, c), (c, d)])).solve() == least(4, chain(4))
    shuffled = nx.Graph([(c, d), (a, b), (b, c)])
    assert Problem(dict(zip(labels, blocks(4), strict=True)), shuffled).solve() == least(4, chain(4))
    for graph in (shuffled, nx.to_pandas_adjacency(shuffled)):
        with pytest.warns(UserWarning, match="not sorted"):
            assert Problem(blocks(4), graph).solve() == least(4, [(0, 1), (2, 3), (3, 0)])


@pytest.mark.parametrize("other", [chain(2), [("weekend", "weekday")]])
def test_a_product_with_a_factor_out_of_order(other):
    years = [(2020, 2021), (2021, 2022)]
    for order in (1, -1):
        Problem(blocks(6), product(*[nx.Graph(years), other][::order]))
        with pytest.warns(UserWarning, match="not sorted"):
            Problem(blocks(6), product(*[nx.Graph(years[::-1]), other][::order]))


def test_an_index_or_a_mask_that_is_ignored():
    x = {k: cp.Variable(value=10.0 * k) for k in (2, 0, 1)}
    with pytest.warns(UserWarning, match="to_dict"):
        assert penalty(pd.Series(x), [(0, 1)]).value == 200
    with pytest.warns(UserWarning, match="index=False"):
        penalty(x, pd.DataFrame(chain(3)).itertuples())
    with pytest.warns(UserWarning, match="filled"):
        assert penalty(x, np.ma.masked_greater(np.eye(3, k=2), 0)).value == 50


def test_a_laplacian_read_back_meets_the_blocks_by_label():
    order = ["East", "North", "South"]
    matrix = pd.DataFrame(nx.laplacian_matrix(nx.path_graph(PLACES), order).toarray(), order, order)
    numbered = matrix.set_axis([2, 0, 1]).set_axis([2, 0, 1], axis=1)
    assert Problem(places(), laplacian=csv(matrix.to_csv())).solve() == least(3, chain(3))
    assert Problem(blocks(3), laplacian=csv(numbered.to_csv(), index_col=0)).solve() == least(3, chain(3))
    with pytest.warns(UserWarning, match="no row labelled 'North'.*'NORTH'"):
        problem = Problem(places(), laplacian=matrix.rename(index=str.upper, columns=str.upper))
    assert problem.solve() == least(3, [(1, 2), (0, 2)])


@pytest.mark.parametrize(
    ("name", "value"), [("graph", [(0, 3, 10)]), ("laplacian", np.eye(4)), ("edge_cost", "l1"), ("links", [])]
)
def test_an_argument_that_is_assigned_later(name, value):
    problem = Problem(blocks(4), chain(4))
    setattr(problem, name, value)
    for use in (problem.check, problem.to_cvxpy, lambda: problem.path([1])):
        with pytest.warns(UserWarning, match=f"{name} has no effect.*new Problem"):
            use()
    with pytest.warns(UserWarning, match="no effect"):
        assert problem.solve() == least(4, chain(4))
    assert getattr(problem, name) is value


def test_a_subclass_may_keep_its_graph():
    class Kept(Problem):
        def __init__(self, graph):
            super().__init__(blocks(3), graph)
            self.graph = graph

    assert Kept(chain(3)).solve() == least(3, chain(3))


@pytest.mark.parametrize("labels", [range(1970, 1983), range(1, 13), [0, 100, 200]])
def test_a_product_keeps_its_rule_for_numbers_that_are_labels(labels):
    edges = list(itertools.pairwise(labels))
    with pytest.warns(UserWarning, match=r"Factor 1.*networkx.Graph\(edges\)"):
        graph = product(chain(2), edges)
    assert len(graph) == 2 * (max(labels) + 1)
    assert ((0, labels[0]), (0, labels[1]), 1) in graph.edges
    assert len(product(chain(2), nx.Graph(edges))) == 2 * len(labels)
    assert len(product([(0, 1), (3, 4)])) == 5


def test_a_product_shows_its_weights():
    weights = None, [1, 100], [100, 1], [[1, 0], 1], [[0, 1], 1]
    assert len({repr(product(chain(3), chain(3), weights=each)) for each in weights}) == len(weights)


def row_standardized():
    weights = libpysal.weights.lat2W(1, 3)
    weights.transform = "r"
    return weights


@pytest.mark.parametrize(
    ("graph", "message"),
    [
        (csv('source,target,weight\n0,1,2.5\n1,2,"1,200"'), r"Row 1.*\(1, 2\).*'1,200'.*thousands="),
        (csv("source,target,weight\n,,\n0,1,2\n1,2,#DIV/0!"), "Row 2.*#DIV/0!"),
        (csv("source,target,weight\n0,1,2\n1,2,").set_axis(["a", "b"]), "Row b.*NaN weight"),
        (csv("source,target,weight\n0,1,2\n1,,3"), "Row 1.*no node in column 'target'"),
        (csv("source,target,weight\n0,1,2\n,,2"), "Row 1.*no node in column 'source'"),
        (csv("source,target\n0,1\n1,2x"), "Row 1.*unknown node '2x'"),
        (csv("From,from,to\n0,1,2"), "'From' and 'from'"),
        (csv("from,to,Weight,WEIGHT\n0,1,2,3"), "'Weight' and 'WEIGHT'"),
        (csv("source;target;weight\n0;1;2"), "sep=';'"),
        (csv("\t0\t1\n0\t0\t1\n1\t1\t0", index_col=0), r"sep='\\t'"),
        (csv("Roads,,\nsource,target,weight\n0,1,2"), "row 0.*skiprows"),
        (csv("0,1\n1,2\n2,0"), "header=None"),
        (csv("0,1,2.5\n1,2,3"), "header=None"),
        (csv(",0,1,2\n0,0,1,0\n1,1,0,x\n2,0,1,0"), r"Edge \(1, 2\).*'x'"),
        (csv(",a,b,c\na,0,1,0\nB,1,0,1\nc,0,1,0"), "row 'B' but no such column. Did you mean 'b'"),
        (pd.crosstab([0, 1], [1, 2]), "row 0 but no such column.*fill_value=0"),
        ({"source": [0, 1], "target": [1]}, "one length"),
        (csv(pd.DataFrame(chain(3)).to_csv()), "header=None"),
        (csv("a,b,weight\na,b,2\nb,c,3"), "Rename them"),
        (libpysal.weights.lat2W(1, 3).weights, r"maps 0 to \[1.0\]"),
        ({0: [(1, 2.5)]}, "neighbour: weight"),
        (nx.MultiGraph(chain(3)).adj, "multigraph itself"),
        (row_standardized(), r"Edge \(0, 1\).*row-standardized"),
        (pd.DataFrame(), "needs the columns"),
    ],
)
def test_a_table_that_cannot_be_read_says_where(graph, message):
    with pytest.raises(ModelError, match=message):
        Problem(blocks(3), graph)


def test_the_advice_on_a_laplacian_can_be_followed():
    matrix, x = (
        laplacian(nx.to_numpy_array(nx.path_graph(4)), normed=True),
        cp.Variable(4, value=np.arange(4)),
    )
    with pytest.raises(ModelError, match="pass it as laplacian="):
        penalty(x, matrix)
    assert penalty(x, laplacian=matrix).value == pytest.approx(x.value @ matrix @ x.value / 2)
