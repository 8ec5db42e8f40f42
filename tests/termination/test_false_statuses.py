"""Models that invite a false status. `"auto"` must find the true one, and `"admm"` may leave it open."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from twins import chain, solve_tightly

from benchmarks.practice_models import storage_dispatch
from cvxlap import Block, Problem, Stack

pytestmark = [pytest.mark.with_single, pytest.mark.filterwarnings("ignore::UserWarning")]


@pytest.fixture(params=["auto", "admm"])
def reaches(request):
    """Solves, and says whether the run has ended with this status. Any other must be an open one."""

    def solve(problem, status):
        method = {"method": "cvxlap"} if isinstance(problem, cp.Problem) else {}
        problem.solve(algorithm=request.param, max_iters=150, warm_start=False, **method)
        is_open = request.param == "admm" and problem.status in ("user_limit", "optimal_inaccurate")
        assert problem.status == status or is_open
        return not is_open

    return solve


def minimize(cost, constraints=()):
    return cp.Problem(cp.Minimize(cost), list(constraints))


def ramped(count):
    """Strictly convex, with entries near one."""
    x = cp.Variable((count, 3))
    cost = cp.sum_squares(x - np.random.default_rng(0).normal(1, 1, x.shape))
    return x, cost, [x >= 0, cp.sum(x, axis=0) <= 0.6 * count, cp.norm(cp.diff(x), axis=1) <= 0.5]


def solution(x, cost, constraints=()):
    solve_tightly(minimize(cost, constraints))
    return x.value.copy()


def is_near(values, best):
    return np.all(np.abs(values - best) <= 1e-3 * np.abs(best).max(axis=0))


class TestFeasibleFarOut:
    @pytest.mark.parametrize(("periods", "rate"), [(1000, 0.01), (300, 0.05), (40, 0.5)])
    def test_compound_growth(self, reaches, periods, rate):
        x = cp.Variable((periods, 3))
        problem = minimize(cp.sum(x[-1]), [x[0] >= 1, x[1:] >= (1 + rate) * x[:-1], cp.sum(x, axis=1) >= 0])
        if reaches(problem, "optimal"):
            assert problem.value == pytest.approx(3 * (1 + rate) ** (periods - 1), rel=1e-6)

    @pytest.mark.parametrize("gain", [1e-4, 1e-7, 1e-10])
    def test_a_faint_coefficient_that_must_meet_a_demand(self, reaches, gain):
        x, reserve = cp.Variable((50, 2)), cp.Variable(nonneg=True)
        problem = minimize(cp.sum(x) + gain * reserve, [x >= 0, x <= 1, cp.sum(x) + gain * reserve >= 150])
        assert not reaches(problem, "optimal") or problem.value == pytest.approx(150, rel=1e-6)

    @pytest.mark.parametrize("level", [16, 18])
    def test_a_product_that_must_be_huge(self, level):
        """Clarabel's certificate lies just outside its cone."""
        y = cp.Variable(20)
        problem = minimize(cp.sum(y), [cp.sum(cp.log(y)) >= 20 * level])
        problem.solve(method="cvxlap", max_iters=100)
        assert problem.status != "infeasible"
        assert problem.status != "optimal" or problem.value == pytest.approx(20 * np.exp(level), rel=1e-6)

    @pytest.mark.parametrize(("seed", "buses"), [(2, 8), (0, 12), (5, 8)])
    def test_a_dispatch_that_can_shed_its_load(self, reaches, seed, buses):
        problem = storage_dispatch(np.random.default_rng(seed), buses, 24)
        best = problem.solve(cp.HIGHS)
        assert not reaches(problem, "optimal") or problem.value == pytest.approx(best, rel=1e-6)

    @pytest.mark.parametrize("far", [1e6, 1e9, 1e12])
    def test_a_linear_program_with_a_huge_bound(self, reaches, far):
        x, gain = cp.Variable((100, 3)), np.random.default_rng(0).random((100, 3))
        problem = minimize(-cp.vdot(gain, x), [x >= 0, x[0] <= far, cp.abs(cp.diff(x)) <= 1])
        best = -np.sum(gain * (far + np.arange(100)[:, None]))
        assert not reaches(problem, "optimal") or problem.value == pytest.approx(best, rel=1e-6)

    @pytest.mark.parametrize("far", [1e6, 1e9, 1e12])
    def test_one_block_with_a_huge_bound_holds_the_others(self, reaches, far):
        x = [cp.Variable(2) for _ in range(4)]
        blocks = [Block(v, -cp.sum(v), [v <= far] * (node == 0)) for node, v in enumerate(x)]
        problem = Problem(blocks, chain(4))
        assert not reaches(problem, "optimal") or problem.value == pytest.approx(-8 * far - 14, rel=1e-6)


CONTRADICTIONS = {
    "two_rows": lambda x: [x[3][0] + x[30][1] >= 1.1, x[3][0] + x[30][1] <= 1],
    "barely": lambda x: [x[3][0] + x[30][1] >= 1.0001, x[3][0] + x[30][1] <= 1],
    "a_cycle": lambda x: [x[k][0] + 0.01 <= x[(k + 1) % 5][0] for k in range(5)],
    "a_ball": lambda x: [cp.norm(x[0][:2] - x[9][:2]) <= 1, x[0][0] >= x[9][0] + 2],
    "in_small_units": lambda x: [1e-6 * (x[0][0] + x[1][0]) == 1e-6, 1e3 * (x[0][0] + x[1][0]) == 0],
}


class TestWithoutASolution:
    @pytest.mark.parametrize("name", CONTRADICTIONS)
    def test_a_ray_does_not_hide_links_that_contradict(self, reaches, name):
        x = [cp.Variable(3) for _ in range(40)]
        blocks = [Block(v, cp.sum_squares(v[:2] - 1) - v[2]) for v in x]
        reaches(Problem(blocks, links=CONTRADICTIONS[name](x)), "infeasible")

    def test_nor_a_block_that_is_infeasible(self, reaches):
        x, y = cp.Variable(2), cp.Variable(2)
        blocks = [Block(x, -cp.sum(x)), Block(y, -y[0], [y[1] >= 1, y[1] <= 0.99])]
        reaches(Problem(blocks, chain(2)), "infeasible")

    @pytest.mark.parametrize("slope", [1e-2, 1e-4, 1e-6])
    def test_a_faint_ray(self, reaches, slope):
        (x, cost, constraints), free = ramped(100), cp.Variable(100)
        constraints += [free >= x[:, 0], cp.abs(cp.diff(free)) <= 10]
        reaches(minimize(cost - slope * free[0], constraints), "unbounded")

    @pytest.mark.parametrize("slope", [3e-6, 1e-6])
    def test_a_faint_ray_along_a_valley(self, reaches, slope):
        """Far out, the slope is below the rounding of the valley's walls."""
        x, steps = cp.Variable(30), np.random.default_rng(0).normal(size=29)
        reaches(minimize(cp.sum_squares(cp.diff(x) - steps) + slope * cp.sum(x)), "unbounded")


LARGE_PARTS = {
    "squares": lambda v: (cp.sum_squares(v - 2e8), [v <= 1e8]),
    "linear": lambda v: (-1e6 * cp.sum(v), [v <= 1e8, v >= 0]),
    "tied": lambda v: (cp.sum_squares(v - 2e6), [cp.sum(v) <= 1e6 * v.size]),
}


class TestWhatMustLoosenNothing:
    @pytest.mark.parametrize("name", LARGE_PARTS)
    def test_a_part_in_large_units(self, reaches, name):
        x, cost, constraints = ramped(300)
        best, (large, limits) = solution(x, cost, constraints), LARGE_PARTS[name](cp.Variable(300))
        assert not reaches(minimize(cost + large, constraints + limits), "optimal") or is_near(x.value, best)

    @pytest.mark.parametrize("name", LARGE_PARTS)
    def test_such_a_part_in_the_same_variable(self, reaches, name):
        x, target = cp.Variable((100, 2)), np.random.default_rng(0).normal(size=100)
        cost, (large, limits) = cp.sum_squares(x[:, 0] - target), LARGE_PARTS[name](x[:, 1])
        ramps = [cp.abs(cp.diff(x[:, 0])) <= 0.3]
        best = solution(x, cost, ramps)[:, 0]
        assert not reaches(minimize(cost + large, ramps + limits), "optimal") or is_near(x.value[:, 0], best)

    @pytest.mark.parametrize("unit", [1e-4, 1e-8])
    def test_a_linear_part_in_small_units(self, reaches, unit):
        (_, cost, constraints), v = ramped(100), cp.Variable(50)
        constraints += [v >= 0, v[0] <= unit, cp.diff(v) <= unit]
        if reaches(minimize(cost - cp.sum(v), constraints), "optimal"):
            assert is_near(v.value, unit * np.arange(1, 51))

    @pytest.mark.parametrize("constant", [1e9, -1e9, 1e14])
    @pytest.mark.parametrize("edge_cost", [cp.square, cp.abs, lambda d: cp.norm(d, axis=1)])
    def test_a_constant(self, reaches, constant, edge_cost):
        rng, x = np.random.default_rng(1), cp.Variable((100, 6))
        features = sp.block_diag(list(map(sp.csr_array, rng.normal(size=(100, 9, 6)))), format="csr")
        y = rng.normal(features @ np.tile(rng.normal(size=6), 100), 0.3)
        cost = cp.sum_squares(features @ cp.vec(x, order="C") - y) + 0.1 * cp.sum(cp.abs(x))
        cost += 0.06 * cp.sum(edge_cost(cp.diff(x)))
        best, problem = solution(x, cost), minimize(cost + constant)
        assert reaches(problem, "optimal") and is_near(x.value, best)

    @pytest.mark.parametrize("degree", [3, 4])
    @pytest.mark.parametrize("seed", range(3))
    def test_powers_of_calendar_years(self, reaches, seed, degree):
        share, x = np.linspace(0, 1, 100), cp.Variable(degree + 1)
        y = np.random.default_rng(seed).normal(np.sin(6 * share), 0.1)
        fitted = np.vander(1990 + 30 * share, degree + 1) @ x
        problem, (best,) = (
            minimize(cp.sum_squares(fitted - y), [fitted <= 5]),
            np.polyfit(share, y, degree, full=True)[1],
        )
        assert not reaches(problem, "optimal") or problem.value == pytest.approx(best, rel=2e-6)

    @pytest.mark.parametrize("big", [1e6, 1e8])
    def test_a_big_coefficient_in_a_row(self, reaches, big):
        x, switch, demand = cp.Variable(20), cp.Variable(20), np.linspace(1, 2, 20)
        if reaches(minimize(cp.sum(switch), [x >= demand, x <= big * switch, cp.sum(x) <= 100]), "optimal"):
            assert big * switch.value == pytest.approx(demand, rel=1e-5)

    @pytest.mark.parametrize("price", [7, 10])
    def test_data_that_is_far_larger_than_the_solution(self, price):
        x, prices = cp.Variable(20), price * np.linspace(1, 2, 20)
        problem = minimize(prices @ x - cp.sum(x**0.9), [cp.diff(x) <= 0])
        problem.solve(method="cvxlap")
        assert problem.status == "optimal" and is_near(x.value, (0.9 / prices) ** 10)

    @pytest.mark.parametrize("weight", [1e-9, 1e-12, 3e-14])
    def test_a_strong_edge_beyond_a_weak_one(self, weight):
        x = [cp.Variable(2) for _ in range(3)]
        blocks = [Block(x[0], cp.sum_squares(x[0] - np.array([3, -2]))), Block(x[1]), Block(x[2])]
        problem = Problem(blocks, [(0, 1, weight), (1, 2, 1)])
        problem.solve(algorithm="single")
        assert problem.status == ("optimal" if weight > 1e-11 else "optimal_inaccurate")
        assert problem.status != "optimal" or is_near(x[2].value, np.array([3, -2]))

    def test_shedding_that_is_too_dear_to_use(self, reaches):
        """Its price loosens a library's tolerance, which then leaves a small plant 2% off."""
        rng, power, shed = np.random.default_rng(0), cp.Variable((300, 8)), cp.Variable(300)
        demand = rng.normal(4 + 1.6 * np.sin(np.arange(300) / 4), 0.08)
        rules = [power >= 0, power <= 1, shed >= 0, cp.sum(power, axis=1) + shed == demand]
        rules.append(cp.abs(cp.diff(power)) <= 0.12)
        fuel = cp.sum(power @ rng.uniform(1, 3, 8)) + 0.3 * cp.sum_squares(power)
        best = solution(power, fuel, [*rules, shed == 0])
        if reaches(minimize(fuel + 1e6 * cp.sum(shed), rules), "optimal"):
            assert np.all(np.abs(power.value - best) <= 1e-3 * best.max(axis=0).clip(min=0.03))

    @pytest.mark.parametrize("has_link", [False, True])
    @pytest.mark.parametrize(("level", "strength"), [(1e5, 1e7), (1e4, 1e9)])
    def test_stiff_edges_at_a_high_level(self, reaches, level, strength, has_link):
        x, readings = cp.Variable(1000), np.array([0.3, -0.5, 1, 0.2, 0.4])
        shifted = cp.Variable(1000)
        edges = strength / 2 * cp.sum_squares(cp.diff(shifted))
        best = solve_tightly(minimize(cp.sum_squares(shifted[100::200] - readings) + edges))
        stack = Stack(x, cp.sum_squares(x[100::200] - level - readings), [x >= level - 0.1, x <= level + 0.6])
        problem = Problem(stack, chain(1000), strength=strength, links=[x[0] + x[-1] <= 9 * level] * has_link)
        assert not reaches(problem, "optimal") or problem.value == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("edge_cost", ["squared", "l1", "l2"])
def test_the_value_of_forms_about_a_far_point(reaches, edge_cost):
    rng = np.random.default_rng(0)
    form, targets = np.cov(rng.normal(size=(3, 9))), rng.normal(size=(4, 3))

    def at(level):
        x = [cp.Variable(3) for _ in targets]
        blocks = [Block(v, cp.quad_form(v - level - t, form)) for v, t in zip(x, targets, strict=True)]
        return Problem(blocks, chain(4), strength=0.1, edge_cost=edge_cost)

    near, far = at(0), at(1e6)
    assert reaches(near, "optimal") and reaches(far, "optimal")
    assert far.value == pytest.approx(near.value, rel=1e-6)


SLACK_LIMITS = {
    "box": lambda x, far: [x <= far, x >= -far],
    "l1": lambda x, far: [cp.norm1(x) <= far],
    "l2": lambda x, far: [cp.norm(x) <= far],
}


@pytest.mark.parametrize("far", [1e2, 1e9, 1e15])
@pytest.mark.parametrize("name", SLACK_LIMITS)
@pytest.mark.parametrize(("demand", "status"), [(19, "optimal"), (25, "infeasible")])
def test_a_slack_limit_in_a_block_hides_no_status(name, far, demand, status):
    targets = np.random.default_rng(0).normal(size=(20, 5))
    shares = [cp.Variable(5) for _ in targets]
    blocks = [
        Block(x, cp.sum_squares(x - target), [cp.sum(x) == 1, x >= 0, *SLACK_LIMITS[name](x, far)])
        for x, target in zip(shares, targets, strict=True)
    ]
    problem = Problem(blocks, chain(20), edge_cost="l1", links=[sum(shares)[0] >= demand])
    problem.solve(algorithm="single")
    assert problem.status == status


ZEROS = {
    "complex_distance": (True, lambda z: cp.abs(z - (1 + 1j))),
    "complex_square": (True, lambda z: cp.square(cp.abs(z - 1e3j))),
    "distance": (False, lambda z: cp.abs(z - 0.1)),
    "norm": (False, lambda z: cp.norm(cp.hstack([z - 3, 2 * z - 6]))),
}


@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize("name", ZEROS)
def test_an_optimum_of_zero_is_optimal(reaches, name, count):
    is_complex, cost = ZEROS[name]
    problem = Problem(
        [Block(z, cost(z)) for z in [cp.Variable(complex=is_complex) for _ in range(count)]], chain(count)
    )
    assert reaches(problem, "optimal") and problem.value == pytest.approx(0, abs=1e-9)
