"""Recipes with no mathematics, for testing where and how kernels run."""

import os
import signal
import threading
import time
import uuid
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import OpenBLASController, threadpool_info, threadpool_limits

from cvxlap.kernels.base import Kernel, Outcome, Part, Recipe

SIZE = 3


@dataclass(eq=False)
class Toy(Recipe):
    """The prox of `(x - center)**2 / 2`. `hook` is called with the name of each method."""

    center: float
    hook: Callable[[str], object] = str
    guess: float = 1e-3
    runs_user_code: bool = False
    name = "toy"

    @property
    def cost(self):
        return self.guess

    def start(self, previous=None):
        self.hook("start")
        return ToyKernel(self, previous)


class ToyKernel(Kernel):
    def __init__(self, recipe, previous):
        self.recipe, self.alpha, self.running = recipe, None, threading.Lock()
        self.facts = {"id": uuid.uuid4(), "previous": previous and previous.facts["id"], "pid": os.getpid()}
        self.facts |= {"x": None, "calls": 0, "alphas": 0}

    def prox(self, v, alpha, tolerance):
        assert not self.running.locked(), "two threads are in one kernel"
        with self.running:
            said = self.recipe.hook("prox")
        x = (self.recipe.center + alpha * v) / (1 + alpha)
        self.facts["calls"] += 1
        self.facts["alphas"] += alpha is not self.alpha
        self.facts |= {"x": x, "said": said}
        self.alpha = alpha
        return Outcome(x, float(np.sum((x - self.recipe.center) ** 2) / 2), tolerance)

    def check_bounded(self):
        self.recipe.hook("check_bounded")

    def details(self):
        self.recipe.hook("details")
        return dict(self.facts)


def toy_parts(count, hooks=None, **options):
    """`hooks` is one hook for every part, or a mapping from position to hook. Part i has node 10 * i."""
    hooks = hooks if isinstance(hooks, dict) else dict.fromkeys(range(count), hooks or str)
    parts = []
    for i in range(count):
        entries = np.arange(SIZE * i, SIZE * (i + 1))[:: -1 if i % 2 else 1]
        parts.append(Part(i, Toy(i, hooks.get(i, str), **options), np.array([10 * i, 10 * i + 1]), entries))
    return parts


def check_sweep(executor, parts, seed=0, alpha=None):
    """Sweep at a random point, compare with the formula, and return each part's `x`."""
    rng = np.random.default_rng(seed)
    v = rng.normal(size=1 + max(part.entries.max() for part in parts))
    alpha = rng.uniform(1, 2, len(v)) if alpha is None else alpha
    outcomes = executor.sweep(v, alpha, 0.25)
    for part, outcome in zip(parts, outcomes, strict=True):
        np.testing.assert_array_equal(
            outcome.x, ((part.recipe.center + alpha * v) / (1 + alpha))[part.entries]
        )
        assert outcome.error == 0.25
    return [outcome.x for outcome in outcomes]


def facts(executor, name):
    return [details[name] for details in executor.details()]


@dataclass
class At:
    """A hook that calls `action` at one stage; only once in all processes, if given a `marker` file."""

    stage: str
    action: Callable[[], object]
    marker: Path | None = None

    def __call__(self, stage):
        if stage != self.stage or (self.marker and self.marker.exists()):
            return None
        if self.marker:
            self.marker.touch()
        return self.action()


def die():
    os.kill(os.getpid(), signal.SIGKILL)


def throw(kind, *args):
    raise kind(*args) from ZeroDivisionError("the cause")


def eventually(condition, seconds=30):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.02)


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


class BlasQuestion:
    """A worker unpickles it before it answers, and then has three BLAS threads, however few its cores."""

    def __reduce__(self):
        return _blas_threads_before_and_during, ()


def _blas_threads_before_and_during():
    # From threadpoolctl 3.8, the thread that sets a limit owns it, and any other's setting is ignored.
    disown = getattr(OpenBLASController, "clear_controlling_thread", lambda force: None)
    disown(force=True)
    threadpool_limits(3, "blas")
    disown(force=True)
    before = blas_threads()
    return lambda kernel: (before, blas_threads())
