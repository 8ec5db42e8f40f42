"""A warm-started sweep over strengths."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cvxlap.arguments import nonnegative
from cvxlap.arrays import Array
from cvxlap.coupling.operator import Coupling
from cvxlap.errors import ModelError
from cvxlap.limits import listed
from cvxlap.methods.base import Start
from cvxlap.methods.predictor import Predictor
from cvxlap.solving.engine import Engine
from cvxlap.solving.layout import Solution
from cvxlap.solving.options import Options
from cvxlap.solving.runlog import RunLog
from cvxlap.stored import Stored
from cvxlap.termination import gate


@dataclass(frozen=True, eq=False)
class Path(Stored):
    """One entry for each strength, in the order given."""

    _stored_as = "path"

    strengths: Array
    values: Array
    statuses: list[str]
    num_iters: Array
    solutions: list[Solution | None]

    def __len__(self) -> int:
        return len(self.strengths)

    def __repr__(self) -> str:
        counts = "".join(f", {count} {status}" for status, count in Counter(self.statuses).items())
        return f"<cvxlap path of {len(self)} strengths{counts}, {self.num_iters.sum()} sweeps>"


def follow_path(engine: Engine, coupling: Coupling, strengths: Iterable[float], options: Options) -> Path:
    if not np.iterable(strengths):
        raise ModelError("strengths must be a sequence of nonnegative numbers.")
    given = np.array([nonnegative("Each strength", strength) for strength in listed(strengths, "strengths")])
    path = Path(
        given, np.zeros(len(given)), [""] * len(given), np.zeros(len(given), int), [None] * len(given)
    )
    first: Start = engine.start(options)
    predictor = Predictor()
    # Extrapolation magnifies errors, and only the relative test keeps them in check.
    accurate = options.stopping == "relative" and options.eps_abs == 0
    for at in np.argsort(given, kind="stable"):
        strength = float(given[at])
        result = engine.run(
            coupling, strength, RunLog(options), predictor.predict(strength) or first, adopt=False
        )
        path.values[at], path.statuses[at] = result.value, result.status
        path.num_iters[at] = result.stats.num_iters
        if result.end is not None:
            path.solutions[at] = Solution(engine.layout, result.end.x)
            predictor.add(strength, result.end, extrapolate=accurate and result.status == gate.OPTIMAL)
    return path
