"""The step, its acceleration and the rule for `rho`, on functions whose answers are known."""

import numpy as np
import pytest

from cvxlap.admm.anderson import Anderson
from cvxlap.admm.rho import Rho
from cvxlap.admm.step import Chunk

SIZE = 30


def soft(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


def lasso(seed, count, steps):
    """`|x|_1 + curvature @ (x - target)**2 / 2`. Gives each step's point and update, and the solution."""
    rng = np.random.default_rng(seed)
    curvature, target, rho = (
        10 ** rng.uniform(-1, 1, SIZE),
        3 * rng.normal(size=SIZE),
        rng.uniform(1, 2, SIZE),
    )
    v, anderson, points, updates = np.zeros(SIZE), Anderson(1.7), [], []
    chunks = {Chunk(): slice(own[0], own[-1] + 1) for own in np.array_split(np.arange(SIZE), count)}
    for chunk, span in chunks.items():
        chunk.reset(v[span], rho[span])
    for _ in range(steps):
        u = soft(v, 1 / rho)
        w = (curvature * target + rho * (2 * u - v)) / (curvature + rho)
        update = anderson.update([chunk.record((w - u)[span]) for chunk, span in chunks.items()])
        points.append((u, v.copy(), rho @ (w - u) ** 2))
        updates.append(update)
        for chunk in chunks:
            chunk.move(update)
    return points, updates, soft(target, 1 / curvature)


@pytest.mark.parametrize("seed", range(5))
def test_the_steps_reach_the_closed_form(seed):
    points, _, solution = lasso(seed, 1, 120)
    np.testing.assert_allclose(points[-1][0], solution, atol=1e-8)


@pytest.mark.parametrize("count", [2, 7])
@pytest.mark.parametrize("seed", range(3))
def test_chunks_take_the_same_steps_as_the_whole(seed, count):
    for whole, chunked in zip(lasso(seed, 1, 12)[0], lasso(seed, count, 12)[0], strict=True):
        np.testing.assert_allclose(chunked[1], whole[1], atol=1e-7)


def test_no_accepted_step_lengthens_the_next():
    rejected = 0
    for seed in range(20):
        points, updates, _ = lasso(seed, 3, 25)
        kept = [point[2] for point, update in zip(points, updates, strict=True) if not update.is_rejected]
        assert np.all(np.diff(kept) <= 1e-4 * np.array(kept[:-1]))
        rejected += len(points) - len(kept)
    assert rejected


class FreeRho(Rho):
    def _within_range(self, level, sizes, duals):
        return level


def followed(curvature, group, is_equality):
    rng, each = np.random.default_rng(0), np.arange(len(curvature))
    rho = FreeRho(each, np.ones(len(each)), np.array(group), max(group) + 1, np.array(is_equality))
    for _ in range(30):
        u = rng.normal(size=len(each))
        rho.update(u, np.array(curvature) * u)
    return rho


@pytest.mark.parametrize("curvature", [1e-4, 3.0, 1e5])
def test_rho_finds_the_curvature_of_each_group(curvature):
    rho = followed([curvature, curvature, 50, 50], [0, 0, 1, 1], [False] * 4)
    np.testing.assert_allclose(np.log(rho.value / [curvature, curvature, 50, 50]), 0, atol=np.log(2))


def test_a_flat_row_stays_within_a_band_of_its_group():
    rho = followed([10.0] * 20 + [0], [0] * 21, [False] * 21)
    assert rho.middle[-1] / 1e3 < rho.value[-1] < rho.middle[-1] / 10
