"""No method's word is taken: a claim with a fault fails its check, wherever it was computed."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from twins import chain, simplex_fit, solve_and_compare, written

from cvxlap import Problem
from cvxlap.functions.rows import make_rows
from cvxlap.kernels.composite import CompositeKernel
from cvxlap.kernels.conic.program import ConeProgram
from cvxlap.methods.newton.method import BandedNewton
from cvxlap.model.composite import links_alone
from cvxlap.termination import gate
from cvxlap.termination.certificates import farkas, ray
from cvxlap.termination.kkt import KNOWN, Conditions, Sums

seeded = settings(max_examples=25, derandomize=True, deadline=None, database=None)


def program(q, matrix, b, curvature=0.0):
    """Minimize `curvature @ z**2 / 2 + q @ z` with `matrix @ z <= b`."""
    model = links_alone(len(q))
    changes = {"matrix": sp.csr_array(matrix), "rows": make_rows(-b, upper=np.inf), "linear": q}
    changes |= {
        "quadratic": sp.diags_array(curvature + 0 * q, format="csr"),
        "row_owner": np.zeros(len(b), int),
    }
    return type(model)(**{name: getattr(model, name) for name in model.__dataclass_fields__} | changes)


def solved_program(seed, decades):
    """One that is built around its solution and its duals, with each column and row in its own units."""
    rng = np.random.default_rng(seed)
    matrix, z, is_active = rng.normal(size=(8, 6)), rng.uniform(1, 2, 6), np.arange(8) < 4
    y = is_active * rng.uniform(1, 2, 8)
    columns, rows = (10 ** rng.uniform(-decades, decades, count) for count in (6, 8))
    q, b = (-z - y @ matrix) / columns, rows * (matrix @ z + ~is_active)
    return program(q, rows[:, None] * matrix / columns, b, columns**-2.0), z * columns, y / rows


def status(model, z, y, constant=0.0):
    sums, gradient, sizes, _ = Conditions(model, KNOWN).balance(model.linear, model.rows.offset, z, y, 0 * z)
    residuals = Sums.of([sums, gradient.sums(sizes, gradient.rounding)]).residuals(sums.value, constant)
    return gate.of_point(gate.errors(residuals, 1e-5, None))


@seeded
@given(st.integers(0, 999), st.sampled_from([0, 1]), st.sampled_from([0, 1e12]))
def test_a_solution_passes_and_a_point_or_a_dual_beside_it_fails(seed, decades, constant):
    model, z, y = solved_program(seed, decades)
    assert status(model, z, y, constant) == "optimal"
    assert status(model, z * (1 + 1e-3 * (np.arange(6) == seed % 6)), y, constant) is None
    assert status(model, z, y * (1 + 1e-2 * (np.arange(8) == seed % 4)), constant) is None
    assert status(model, z * np.nan, y, constant) is None


@pytest.mark.parametrize(("excess", "expected"), [(1e-5, "optimal"), (1e-3, None)])
def test_a_long_row_gets_no_allowance_for_each_of_its_terms(excess, expected):
    z = np.resize([1.0, -1.0], 10_000) + excess / 10_000
    assert status(program(-z, np.ones((1, len(z))), np.zeros(1), 1.0), z, np.zeros(1)) == expected


@pytest.mark.parametrize(("leak", "expected"), [(0, "infeasible"), (1e-11, "infeasible"), (1e-6, None)])
def test_a_farkas_vector_must_reach_far(leak, expected):
    """With a leak, the two rows meet at a distance of its reciprocal."""
    matrix = sp.csc_array([[1.0, 1.0], [-1.0, -1.0 - leak]])
    rows = ConeProgram(sp.csc_array((2, 2)), matrix, np.array([1.0, -2.0]), 0, 2, [], np.zeros(2))
    cones = make_rows(np.zeros(2), upper=np.inf)
    assert gate.of_farkas_vector(farkas(rows, cones, np.ones(2))) == expected
    assert gate.of_farkas_vector(farkas(rows, cones, np.array([1.0, 0.5]))) is None


@pytest.mark.parametrize(
    ("sign", "bound", "expected"), [(1, 9e5, "infeasible"), (1, 1.1e6, None), (-1, 1, None)]
)
def test_unless_a_bound_stops_the_column_that_leaks(sign, bound, expected):
    """The first two rows meet where the second column is 1e6."""
    matrix = sp.csc_array([[1.0, 1.0], [-1.0, -1.0 - 1e-6], [0.0, sign]])
    rows = ConeProgram(sp.csc_array((2, 2)), matrix, np.array([1.0, -2.0, bound]), 0, 3, [], np.zeros(2))
    cones = make_rows(np.zeros(3), upper=np.inf)
    assert gate.of_farkas_vector(farkas(rows, cones, np.array([1.0, 1.0, 0.0]))) == expected


@pytest.mark.parametrize(
    ("direction", "curvature", "violation", "expected"),
    [
        ([1, 1], 0, 0, "unbounded"),
        ([1, 1], 0, 1e-3, None),
        ([1, 1], 1e-12, 0, None),
        ([1, 0.999], 0, 0, None),
        ([0, 1], 0, 0, None),
    ],
)
def test_a_ray_starts_from_a_feasible_point_keeps_the_rows_and_falls(
    direction, curvature, violation, expected
):
    model = program(np.array([-1.0, 0]), [[1.0, -1.0]], np.array([1e9]), curvature)
    assert gate.of_ray(violation, ray(model, np.zeros(2), np.array(direction, float)), 1e-5) == expected


def linked(has_link):
    blocks = written(simplex_fit)
    return Problem(blocks, chain(3), links=[blocks[0].variable[0] <= blocks[2].variable[1]] * has_link)


@pytest.mark.filterwarnings("ignore:Stopped at", "ignore:The solution may be inaccurate")
@pytest.mark.parametrize("has_link", [False, True])
def test_sweeps_whose_duals_are_wrong_are_not_optimal(monkeypatch, has_link):
    monkeypatch.setattr(
        CompositeKernel, "solution", lambda it: (it.posed, it.details()[0], 2 * it.details()[1])
    )
    problem = linked(has_link)
    problem.solve(algorithm="admm", max_iters=100)
    assert problem.status in ("optimal_inaccurate", "user_limit")


def test_sweeps_go_on_from_a_claim_of_newtons_that_fails(newton_first, monkeypatch):
    seen, details = [], BandedNewton.details
    monkeypatch.setattr(BandedNewton, "details", lambda *given: [(z, 2 * y) for z, y in details(*given)])
    solve_and_compare(written(simplex_fit), callback=lambda record: seen.append(record.algorithm))
    assert seen[0] == "newton" != seen[-1]


@pytest.mark.parametrize("has_link", [False, True])
def test_workers_send_the_sums_that_one_process_finds(monkeypatch, has_link):
    found, errors = [], gate.errors
    monkeypatch.setattr(
        gate, "errors", lambda *given, **more: found.append(given[0]) or errors(*given, **more)
    )
    ends = []
    for keywords in ({"executor": "serial"}, {"executor": "processes", "workers": 2}):
        problem = linked(has_link)
        problem.solve(algorithm="admm", **keywords)
        assert (problem.status, problem.solver_stats.executor) == ("optimal", keywords["executor"])
        ends.append(found[-1])
    assert ends[0].stationarity > 0 and ends[1] == pytest.approx(ends[0], rel=1e-3, abs=1e-13)
