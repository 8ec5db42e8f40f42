"""Problems that are copied, sent to other processes, or solved side by side."""

import copy
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import joblib
import numpy as np
import pytest
from clusters import ENVIRONMENT
from models import assert_matches, build
from twins import assert_same, ball_fit, chain, simplex_fit, single_problem, solve_tightly, written

import cvxlap

each_clone = pytest.mark.parametrize(
    "clone", [copy.deepcopy, lambda item: pickle.loads(pickle.dumps(item))], ids=["deepcopy", "pickle"]
)


def mixed_blocks(seed=0):
    return written(simplex_fit, 2, seed) + written(ball_fit, 2, seed)


def optimum(seed=0, strength=1):
    return pytest.approx(solve_tightly(single_problem(mixed_blocks(seed), chain(4), strength)))


@each_clone
@pytest.mark.parametrize(
    "keywords", [None, {}, {"solver": "CLARABEL", "executor": "threads"}, {"algorithm": "admm"}]
)
def test_a_copy_is_independent(clone, keywords):
    blocks, strength = mixed_blocks(), cp.Parameter(nonneg=True, value=1)
    problem = cvxlap.Problem(blocks, chain(4), strength=strength)
    if keywords is not None:
        problem.solve(**keywords)
        problem.check()
    before = blocks[3].variable.value
    twin, twin_blocks, twin_strength = clone((problem, blocks, strength))
    assert (twin.status, twin.value) == (problem.status, problem.value)
    twin_strength.value = 5
    assert twin.solve() == optimum(strength=5)
    assert twin.check().ok
    assert_same(twin_blocks[3].variable.value, twin.solution[3], 1e-12)
    assert twin_blocks[3].constraints[0].dual_value > 0
    assert_same(blocks[3].variable.value, before, 0)
    assert problem.solve() == optimum()


@each_clone
def test_a_copy_resumes_warm_and_results_copy_too(clone):
    problem = cvxlap.Problem(mixed_blocks(), chain(4))
    problem.solve()
    twin = clone(problem)
    twin.solve()
    assert twin.solver_stats.num_iters < problem.solver_stats.num_iters / 2
    path, check = clone((problem.path([1]), problem.check()))
    assert_same(np.asarray(path.solutions[0]), np.asarray(twin.solution))
    assert check.ok


def test_a_shallow_copy_has_a_solution_of_its_own():
    problem = cvxlap.Problem(mixed_blocks(), chain(4))
    problem.solve()
    twin = copy.copy(problem)
    twin.strength = 5
    assert twin.solve() == optimum(strength=5)
    assert problem.value == optimum()


SAVE = """
import pickle, sys
import cvxpy as cp
import cvxlap
from twins import ball_fit, chain, written

blocks = written(ball_fit)
x = [block.variable for block in blocks]
objective = sum(block.objective for block in blocks) + cvxlap.penalty(x, chain(3))
drop_in = cp.Problem(cp.Minimize(objective), [block.constraints[0] for block in blocks])
items = [pickle.dumps(item) for item in (cvxlap.Problem(blocks, chain(3)), blocks, drop_in)]
pickle.dump(items, sys.stdout.buffer)
"""
LOAD = """
import pickle, sys
from cvxpy.lin_ops.lin_utils import ID_COUNTER
import cvxlap

fresh = ID_COUNTER.count
problem, blocks, drop_in = pickle.load(sys.stdin.buffer)
print(pickle.loads(problem).check().single_value)
ID_COUNTER.count = fresh
print(cvxlap.Problem(pickle.loads(blocks), [(0, 1), (1, 2)]).solve())
ID_COUNTER.count = fresh
print(pickle.loads(drop_in).solve(method="cvxlap"))
"""


def test_loading_in_a_fresh_process_whose_ids_start_again():
    def run(script, given=None):
        command = [sys.executable, "-c", script]
        return subprocess.run(
            command, input=given, stdout=subprocess.PIPE, env=ENVIRONMENT, check=True
        ).stdout

    value = solve_tightly(single_problem(written(ball_fit), chain(3)))
    assert list(map(float, run(LOAD, run(SAVE)).split())) == pytest.approx([value] * 3)


def test_blocks_whose_ids_collide_are_never_mixed_up():
    block = written(ball_fit, 1)[0]
    twins = [block, pickle.loads(pickle.dumps(block))]
    problem = cvxlap.Problem(twins, chain(2))
    assert problem.solve() == pytest.approx(2 * solve_tightly(single_problem([block], [])))
    with pytest.raises(cvxlap.ModelError, match="deepcopy"):
        problem.check()
    assert cvxlap.Problem(list(map(copy.deepcopy, twins)), chain(2)).check().ok


def test_separate_problems_in_separate_threads():
    models = [build(family, "ring") for family in ("qp", "lp", "second_order", "semidefinite")]

    def solve(model):
        problem = model.problem()
        problem.solve()
        return problem

    with ThreadPoolExecutor(4) as pool:
        problems = list(pool.map(solve, models))
    for model, problem in zip(models, problems, strict=True):
        assert_matches(model, problem)


def test_threads_that_share_a_problem_take_turns():
    problem, strengths = cvxlap.Problem(mixed_blocks(), chain(4)), [0.1, 1, 10]
    with ThreadPoolExecutor(3) as pool:
        values = list(pool.map(lambda strength: problem.path([strength]).values[0], strengths))
    assert values == [optimum(strength=strength) for strength in strengths]


def test_in_joblibs_workers():
    problems = [cvxlap.Problem(mixed_blocks(seed), chain(4)) for seed in range(3)]
    solve = joblib.delayed(lambda problem, executor: problem.solve(executor=executor, workers=1))
    values = joblib.Parallel(2)(map(solve, problems, ["auto", "threads", "processes"]))
    joblib.externals.loky.get_reusable_executor().shutdown()
    assert values == [optimum(seed) for seed in range(3)]
