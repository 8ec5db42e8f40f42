"""Random realistic models, solved by cvxlap and judged by a reference that is written without it.

To look into one seed:

    case = draw(seed)  # Or draw(seed, linked=True).
    step = case.steps[0]
    reference = find_reference(case, step)
    model = Model(case, step)
    model.problem().solve(verbose=True)
    print(reference.value, reference.x, judge(model, model.problem().value, reference))

For a later step, call `model.move_to(step)` and solve again. The drop-in and unchanged ways give a
`cp.Problem`, which needs `solve(method="cvxlap")`.
"""

from benchmarks.accuracy.judging import judge
from benchmarks.accuracy.linking import draw
from benchmarks.accuracy.model import Model
from benchmarks.accuracy.reference import find_reference
from benchmarks.accuracy.trials import Verdict, trial

__all__ = ["Model", "Verdict", "draw", "find_reference", "judge", "trial"]
