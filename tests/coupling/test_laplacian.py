"""A positive semidefinite matrix in place of a graph, and graphs as `Problem` meets them."""

import cvxpy as cp
import networkx as nx
import numpy as np
import pytest
import scipy.sparse as sp
from twins import assert_same, chain, laplacian_of, nearest, smoothed, targets

import cvxlap

DATA = targets(4)
SECOND_DIFFERENCE = np.diff(np.eye(4), 2, axis=0)
MATRICES = {
    "laplacian": laplacian_of(chain(4), 4),
    "signless": np.abs(laplacian_of(chain(4), 4)),
    "curvature": SECOND_DIFFERENCE.T @ SECOND_DIFFERENCE,
    "definite": np.eye(4) + 0.5,
    "one_node": np.diag([0, 2.0, 0, 0]),
    "zero": np.zeros((4, 4)),
}


@pytest.mark.parametrize(
    ("form", "algorithm"), [(np.array, "mm"), (sp.csr_array, "admm"), (sp.coo_matrix, "auto")]
)
@pytest.mark.parametrize("kind", MATRICES)
def test_by_node(kind, form, algorithm):
    problem = cvxlap.Problem(nearest(DATA), laplacian=form(MATRICES[kind]), strength=2)
    problem.solve(algorithm=algorithm)
    assert_same(np.asarray(problem.solution), np.linalg.solve(np.eye(4) + 2 * MATRICES[kind], DATA))
    assert problem.check().ok


@pytest.mark.parametrize("algorithm", ["auto", "mm", "admm"])
def test_by_entry_with_blocks_of_different_shapes(algorithm):
    rng = np.random.default_rng(0)
    data = [rng.normal(size=shape) for shape in [(2, 3), (), (2,), (2, 1, 2)]]
    root = rng.normal(size=(5, 13)) / 2
    problem = cvxlap.Problem(nearest(data), laplacian=root.T @ root)
    problem.solve(algorithm=algorithm)
    best = np.linalg.solve(np.eye(13) + root.T @ root, np.concatenate([d.ravel("F") for d in data]))
    assert_same(np.concatenate([x.ravel("F") for x in problem.solution.values()]), best)
    assert [x.shape for x in problem.solution.values()] == [d.shape for d in data]
    assert problem.check().ok


def test_by_entry_on_a_stack_of_matrices():
    rng = np.random.default_rng(0)
    data, root, x = rng.normal(size=(2, 2, 3)), rng.normal(size=(4, 12)), cp.Variable((2, 2, 3))
    problem = cvxlap.Problem(cvxlap.Stack(x, cp.sum_squares(x - data) / 2), laplacian=root.T @ root)
    problem.solve()
    best = np.linalg.solve(np.eye(12) + root.T @ root, np.concatenate([d.ravel("F") for d in data]))
    assert_same(np.concatenate([node.ravel("F") for node in x.value]), best)
    assert problem.check().ok


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (np.triu(np.ones((4, 4))), "symmetric"),
        (np.eye(4) - 0.5, "semidefinite"),
        (np.eye(5), "4.*12"),
        (np.ones((4, 3)), "shape|square"),
        (np.eye(4, k=1) + np.eye(4, k=-1), "adjacency"),
        (np.full((4, 4), np.nan), "NaN|finite"),
    ],
)
def test_a_bad_matrix_is_refused_with_the_cause(matrix, cause):
    with pytest.raises(cvxlap.ModelError, match=cause):
        cvxlap.Problem(nearest(DATA), laplacian=matrix)


def test_a_dense_matrix_beyond_memory_is_refused():
    stack = cvxlap.Stack(cp.Variable((1000, 1000)))
    with pytest.raises(cvxlap.ModelError, match="sparse"):
        cvxlap.Problem(stack, laplacian=np.broadcast_to(1.0, (10**6, 10**6)))


def test_a_sequence_meets_a_networkx_graph_by_label_or_else_in_order():
    shuffled = cvxlap.Problem(nearest(DATA), nx.Graph([(2, 3), (1, 2), (0, 1)]))
    named = cvxlap.Problem(nearest(DATA), nx.path_graph("wxyz"))
    for problem, labels in ((shuffled, range(4)), (named, "wxyz")):
        problem.solve()
        assert_same([problem.solution[label] for label in labels], list(smoothed(DATA, chain(4))))


def test_an_error_uses_the_labels_that_the_graph_gave():
    blocks, x = nearest(DATA), cp.Variable(3)
    blocks[2] = cvxlap.Block(x, -cp.norm(x))
    with pytest.raises(cp.DCPError, match="Node 'y'"):
        cvxlap.Problem(blocks, nx.path_graph("wxyz"))


def test_a_product_graph():
    data, x = targets(6), cp.Variable((6, 3))
    graph = cvxlap.product(nx.path_graph("ab"), nx.path_graph(3), weights=[2, 0.5])
    problem = cvxlap.Problem(cvxlap.Stack(x, cp.sum_squares(x - data) / 2), graph)
    problem.solve()
    edges = [(i, i + 3, 2) for i in range(3)] + [(i, i + 1, 0.5) for i in (0, 1, 3, 4)]
    assert_same(problem.solution["b", 1], smoothed(data, edges)[4])
