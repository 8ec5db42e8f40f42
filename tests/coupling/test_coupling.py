"""The operator L, its majorizers and its resolvent, judged against dense NumPy."""

import pickle

import cvxpy as cp
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from cvxlap.coupling import resolvent, shifted
from cvxlap.coupling.assembly import from_edges
from cvxlap.coupling.definite import fill_is_small
from cvxlap.coupling.majorizers import majorize
from cvxlap.coupling.matrix import from_laplacian
from cvxlap.coupling.resolvent import Resolvent
from cvxlap.coupling.spectrum import dense
from cvxlap.errors import BlockError, ModelError
from cvxlap.graphs.product import product
from cvxlap.graphs.reading import read_graph

CHAIN = nx.laplacian_matrix(nx.path_graph(3)).toarray().astype(float)


def couple(graph, shapes):
    return from_edges(read_graph(graph, range(len(shapes)), positional=True), shapes)


def full(coupling):
    if coupling.root is not None:
        assert_allclose(dense(coupling.root.T @ coupling.root), dense(coupling.matrix), atol=1e-12)
    return np.kron(dense(coupling.matrix), np.eye(coupling.width))


def lattice(*sides):
    return product(*map(nx.path_graph, sides))


def second_difference(size):
    difference = sp.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(size - 2, size))
    return sp.csr_array(difference.T @ difference)


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.sampled_from([(), (3,), (2, 3)]), st.integers(0, 8), st.booleans(), st.integers(0, 1000))
def test_operator_and_majorizers_match_the_definition(shape, edge_count, by_entry, seed):
    rng = np.random.default_rng(seed)
    count, size = 5, int(np.prod(shape))
    edges, reference = [], np.zeros((count * size,) * 2)
    for u, v in nx.gnm_random_graph(count, edge_count, seed=seed).edges:
        weight = rng.integers(0, 3, shape[rng.integers(3) :] if by_entry else ())
        edges.append((u, v, weight))
        ends = np.eye(count)[u] - np.eye(count)[v]
        reference += np.kron(np.outer(ends, ends), np.diag(np.broadcast_to(weight, shape).ravel("F")))
    coupling, x = couple(edges, [shape] * count), rng.normal(size=count * size)

    assert by_entry or coupling.width == size
    assert coupling.size == len(x)
    assert coupling.matrix.data.all()
    assert_allclose(full(coupling), reference)
    assert_allclose(coupling.apply(x), reference @ x, atol=1e-12)
    assert_allclose(coupling.energy(x), x @ reference @ x / 2, atol=1e-12)
    assert_allclose(coupling.diagonal(), reference.diagonal())
    assert_allclose(coupling.absolute_row_sums(), abs(reference).sum(axis=1))
    assert_allclose(coupling.largest_eigenvalue(), np.linalg.eigvalsh(reference)[-1])
    assert_allclose(coupling.frobenius_gap(x, 3), np.linalg.norm(np.diag(x) - 3 * reference))
    assert_allclose(full(coupling.doubled()), np.kron(reference, np.eye(2)))

    touched = reference.any(axis=1)
    in_touched_block = np.repeat(touched.reshape(count, size).any(axis=1), size)
    for kind, positive in [
        ("diagonal", touched),
        ("block", in_touched_block),
        ("spectral", in_touched_block),
    ]:
        alpha = majorize(coupling, kind, size * np.arange(count + 1), 3.0)
        assert ((alpha > 0) == positive).all()
        assert (np.linalg.eigvalsh((np.diag(alpha) - 3 * reference)[np.ix_(touched, touched)]) > 1e-6).all()


def test_energy_has_no_cancellation():
    assert_allclose(from_laplacian(0.3 * CHAIN, [()] * 3).energy(1e8 + np.arange(3)), 0.3, rtol=1e-6)


def test_blocks_on_no_common_edge_may_differ():
    coupling = couple([(0, 2, 3)], [(2,), (), (2,)])
    assert_allclose(coupling.apply(np.array([1.0, 2, 9, 0, 0])), [3, 6, 0, -3, -6])
    with pytest.raises(ModelError, match=r"Edge \(0, 1\).*expected \(2, 3\).*got \(3, 2\)"):
        couple([(0, 1)], [(2, 3), (3, 2)])
    with pytest.raises(ModelError, match=r"Edge \(1, 2\).*shape \(2,\), got shape \(3,\)"):
        couple([(0, 1, [1, 2]), (1, 2, [1, 2, 3])], [(2,)] * 3)


def test_sums_and_embeddings():
    rng = np.random.default_rng(0)
    parts = [
        couple([(0, 1)], [(4,)] * 3),
        couple([(0, 5, 2)], [(2,)] * 6),
        couple([(1, 2, [1, 0, 2, 3])], [(4,)] * 3),
        from_laplacian(CHAIN @ CHAIN, [(4,)] * 3),
    ]
    for first in parts:
        for second in parts:
            total = first.plus(second, 2.5)
            assert_allclose(full(total), full(first) + 2.5 * full(second))
            assert total.width == min(first.width, second.width)
            assert (total.root is None) == (first.root is None or second.root is None)
        for entries in (np.arange(4, 16), np.arange(1, 13), rng.permutation(20)[:12]):
            select = np.eye(20)[entries]
            assert_allclose(full(first.embedded(entries, 20)), select.T @ full(first) @ select)
    assert parts[0].embedded(np.arange(4, 16), 20).width == 4


@pytest.mark.parametrize(
    "graph", [lattice(25, 25), nx.complete_graph(401), nx.gnm_random_graph(500, 3000, 0)]
)
def test_largest_eigenvalue_of_a_large_graph_is_a_tight_bound(graph):
    coupling = couple(graph, [()] * len(graph))
    assert 1 <= coupling.largest_eigenvalue() / np.linalg.eigvalsh(dense(coupling.matrix))[-1] <= 1.04


@pytest.mark.parametrize("form", [np.array, sp.csr_matrix, sp.coo_array, pd.DataFrame, np.ndarray.tolist])
@pytest.mark.parametrize(
    ("matrix", "has_root"),
    [(CHAIN, True), (abs(CHAIN) + np.diag([0, 1, 0]), True), (0 * CHAIN, True), (np.ones((3, 3)), False)],
)
def test_laplacian_by_node_and_by_entry(form, matrix, has_root):
    by_node = from_laplacian(form(matrix), [(2,)] * 3)
    assert_allclose(full(by_node), np.kron(matrix, np.eye(2)))
    assert (by_node.root is not None) == has_root
    assert_allclose(full(from_laplacian(form(matrix), [(2,), ()])), matrix)


def test_laplacian_is_copied_and_meets_labels():
    matrix = sp.csr_array(CHAIN @ CHAIN)
    coupling = from_laplacian(matrix, [()] * 3)
    matrix.data[:] = 0
    assert_allclose(full(coupling), CHAIN @ CHAIN)
    frame = pd.DataFrame(CHAIN, index=list("abc"), columns=list("abc"))
    assert_allclose(from_laplacian(frame, [()] * 3, list("bac")).diagonal(), [2, 1, 1])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_rounded_laplacian_still_ignores_constants(dtype):
    weights = np.random.default_rng(0).random((40, 40)).astype(dtype)
    weights += weights.T
    coupling = from_laplacian(np.diag(weights.sum(axis=1)) - weights, [()] * 40)
    assert isinstance(coupling.matrix, np.ndarray)
    assert coupling.energy(np.ones(40)) < 1e-25


@pytest.mark.parametrize(
    ("laplacian", "message"),
    [
        (np.eye(4), r"3 x 3.*6 x 6.*\(4, 4\)"),
        (np.ones(3), "wrong size"),
        (np.diag([1, np.nan, 1]), r"\(1, 1\).*NaN"),
        (sp.diags_array([1, 1, np.inf]), r"\(2, 2\).*infinite"),
        (CHAIN + 0j, "complex"),
        (np.full((3, 3), "1"), "not real numbers"),
        ([[1, 2], [3]], "not a matrix"),
        (CHAIN + np.eye(3, k=2), r"not symmetric: entry \(0, 2\)"),
        (1 - np.eye(3), "pass it as graph="),
        (nx.path_graph(3), "pass it as graph="),
        (cp.Parameter((3, 3)), r"\.value"),
        (-CHAIN, "indefinite.*sign"),
        (1e-20 * (CHAIN - 1e-6 * np.eye(3)), "indefinite"),
        (np.array([[1e9, 0, 0], [0, 1, 2], [0, 2, 1]]), "indefinite"),
    ],
)
def test_laplacian_refusals(laplacian, message):
    with pytest.raises(ModelError, match=message):
        from_laplacian(laplacian, [(2,)] * 3)


def test_laplacian_refusals_that_depend_on_the_blocks():
    with pytest.raises(ModelError, match="one shape"):
        from_laplacian(CHAIN, [(2,), (2,), (3,)])
    with pytest.raises(ModelError, match="GB of memory"):
        from_laplacian(np.broadcast_to(1.0, (10**6, 10**6)), [(1000,)] * 1000)


@pytest.mark.parametrize("fills_in", [False, True])
def test_definiteness_of_large_sparse_matrices(fills_in):
    size = 3000
    if fills_in:
        matrix = nx.normalized_laplacian_matrix(nx.gnm_random_graph(size, 5 * size, seed=0))
    else:
        matrix = second_difference(size)
    assert fill_is_small(matrix) != fills_in
    assert from_laplacian(1e12 * matrix, [()] * size).root is None
    with pytest.raises(ModelError, match="indefinite"):
        from_laplacian(matrix - 1e-6 * sp.eye_array(size), [()] * size)


def user_majorizer(alpha):
    shapes = [(2, 2)] * 3
    return majorize(from_laplacian(CHAIN, shapes), alpha, 4 * np.arange(4), 2.0, shapes)


def test_the_users_majorizer():
    assert_allclose(user_majorizer(6), np.full(12, 6))  # Exactly the largest eigenvalue.
    assert_allclose(user_majorizer([4, 8, 4]), np.repeat([4, 8, 4], 4))
    stacked = 10.0 + np.arange(12).reshape(3, 2, 2)
    assert_allclose(user_majorizer(stacked), np.concatenate([block.ravel("F") for block in stacked]))
    each_column_suffices = np.array([[4, 6, 6, 6], [8, 6, 6, 6], [4, 6, 6, 6]]).ravel()
    assert_allclose(user_majorizer(each_column_suffices), each_column_suffices)


@pytest.mark.parametrize(
    ("alpha", "message"),
    [
        (5.9, "not positive semidefinite"),
        (np.ones(5), "wrong shape"),
        (None, "real"),
        ("blok", "mean 'block'"),
    ],
)
def test_majorizer_refusals(alpha, message):
    with pytest.raises(ModelError, match=message):
        user_majorizer(alpha)


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, 3.9])
def test_majorizer_refusals_name_the_node(value):
    with pytest.raises(BlockError) as caught:
        user_majorizer([9, value, 9])
    assert (caught.value.node, caught.value.kind) == (1, ModelError)


def test_fill_is_judged_by_the_shape_of_the_graph():
    def is_small(graph):
        return fill_is_small(couple(graph, [()] * len(graph)).matrix)

    assert all(map(is_small, [lattice(9000), lattice(150, 150), nx.balanced_tree(3, 8), lattice(6, 6, 6)]))
    assert not any(map(is_small, [lattice(40, 40, 40), nx.gnm_random_graph(3000, 9000, seed=0)]))
    assert not fill_is_small(couple([(0, leaf) for leaf in range(50_000)], [()] * 50_000).matrix)


def spectral_solution(matrix, rho, strength, rhs):
    """Exact at any stiffness, because eigenvalues that are zero up to rounding are set to zero."""
    scale = rho**-0.5
    values, vectors = np.linalg.eigh(scale[:, None] * matrix * scale)
    values[values < 1e-12 * values[-1]] = 0
    return scale * (vectors @ (vectors.T @ (scale * rhs) / (1 + strength * values)))


@pytest.mark.parametrize("method", ["inverse", "factor", "cg"])
@pytest.mark.parametrize("by_entry", [False, True])
@pytest.mark.parametrize("strength", [0, 1e-3, 1, 1e4, 1e10, 1e17])
def test_resolvent_at_any_stiffness(monkeypatch, method, by_entry, strength):
    if method == "factor":
        monkeypatch.setattr(shifted, "INVERSE_UP_TO_ROWS", 0)
    if method == "cg":
        monkeypatch.setattr(resolvent, "fill_is_small", lambda *_, **__: False)
    rng = np.random.default_rng(1)
    graph = nx.disjoint_union_all([nx.grid_2d_graph(5, 5), nx.path_graph(12), nx.empty_graph(1)])
    coupling = couple([(u, v, rng.uniform(0.1, 3)) for u, v in graph.edges], [(3,)] * 38)
    rho = rng.uniform(0.5, 2, 114) if by_entry else np.repeat(rng.uniform(0.5, 2, 38), 3)
    solver = Resolvent(coupling)
    for tolerance in (1e-3, 1e-10):
        rhs, guess = rng.normal(size=(2, 114))
        error = solver.solve(rhs, rho, strength, guess, tolerance)
        error -= spectral_solution(full(coupling), rho, strength, rhs)
        assert np.linalg.norm(error) <= 2 * tolerance


@pytest.mark.parametrize("matrix", [second_difference(30), np.ones((30, 30)), np.eye(30) + 1, 0 * np.eye(30)])
@pytest.mark.parametrize("inverse_rows", [0, 400])
def test_resolvent_follows_changes_and_survives_pickling(monkeypatch, matrix, inverse_rows):
    monkeypatch.setattr(shifted, "INVERSE_UP_TO_ROWS", inverse_rows)
    rng = np.random.default_rng(2)
    coupling = from_laplacian(matrix, [(2,)] * 30)
    solver, rhs, uniform = Resolvent(coupling), rng.normal(size=60), np.ones(60)
    for rho, strength in [(uniform, 1), (uniform, 1e3), (rng.uniform(1, 2, 60), 1e3)]:
        expected = np.linalg.solve(strength * full(coupling) + np.diag(rho), rhs)
        assert_allclose(solver.solve(rhs, rho, strength, 0 * rhs, 1e-10), expected, atol=1e-9)
    assert_allclose(pickle.loads(pickle.dumps(solver)).solve(rhs, rho, 1e3, rhs, 1e-10), expected, atol=1e-9)
