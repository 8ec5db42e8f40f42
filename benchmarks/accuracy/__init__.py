"""Random realistic models, solved by cvxlap and judged by a reference that is written without it.

To look into one seed:

    case = draw(seed)
    step = case.steps[0]
    reference = find_reference(case, step)
    model = Model(case, step)
    model.problem().solve(verbose=True)
    print(reference.value, reference.x, judge(model, model.problem().value, reference))

For a later step, call `model.move_to(step)` and solve again.
"""

from benchmarks.accuracy.cases import draw
from benchmarks.accuracy.judging import judge
from benchmarks.accuracy.model import Model
from benchmarks.accuracy.reference import find_reference
from benchmarks.accuracy.trials import Verdict, trial

__all__ = ["Model", "Verdict", "draw", "find_reference", "judge", "trial"]
