"""The one loop that runs every method, and decides how it ends."""

from collections.abc import Generator

from cvxlap.algorithms.admm import ADMM
from cvxlap.algorithms.auto import Automatic
from cvxlap.algorithms.base import TIGHTEST, Iterate, Method, Model, Start, same_step
from cvxlap.algorithms.mm import MM, AcceleratedMM
from cvxlap.algorithms.probes import blocks_are_at_rest, drifts_forever
from cvxlap.algorithms.stopping import StoppingRule, Tolerances, noise_level
from cvxlap.algorithms.uncoupled import minimize_separately
from cvxlap.arrays import norm
from cvxlap.errors import NoSolutionError

_PATIENCE_AT_NOISE = 10
# Block solves are asked for an error of this share of the residual, and no more than the loosest.
_SHARE, _LOOSEST = 1e-2, 3e-3


def make_method(algorithm: str, model: Model, start: Start) -> Method:
    if algorithm == "mm" or not model.convex:
        return MM(model, start.x)
    if algorithm == "anderson":
        return AcceleratedMM(model, start.x)
    return ADMM(model, start) if algorithm == "admm" else Automatic(model, start)


class Run:
    """Iterating gives the current iterate once a sweep; `status` is set when that ends by itself."""

    def __init__(self, model: Model, algorithm: str, start: Start, tolerances: Tolerances) -> None:
        self._model, self._start, self._tolerances = model, start, tolerances
        self._method = make_method(algorithm, model, start)
        self.status: str | None = None
        self._rule = StoppingRule(model, tolerances)
        self._next_rest_probe = self._next_drift_probe = self._at_noise = 0
        self._peak = 0.0

    @property
    def algorithm(self) -> str:
        """The one that is running now."""
        return self._method.name

    def resumption(self, iterate: Iterate) -> Start:
        """What a later run needs in order to go on from one of this run's iterates."""
        return Start(iterate.x, iterate.force, self._method.base_rho)

    def __iter__(self) -> Generator[Iterate, None, None]:
        if not self._model.is_coupled:
            self.status = yield from minimize_separately(self._model, self._start.x, self._tolerances)
            return
        # Monotone descent needs exact block solves; the other methods tighten them as they go.
        monotone = self._method.name == "mm"
        accuracy = TIGHTEST if monotone else _LOOSEST if self._start.force is None else 1e-7
        last: Iterate | None = None
        iteration = 0
        while self.status is None:
            iteration += 1
            iterate = self._method.step(accuracy)
            self._model.blocks.release()
            self._peak = max(self._peak, iterate.length)
            if self._rule.is_met(iterate, last or self._start, iteration):
                self.status = "optimal"
            yield iterate
            if self.status is None and last is not None:
                yield from self._look_for_drift(iterate, last, iteration)
                if not self._tolerances.frobenius and self._tolerances.relative > 0:
                    self.status = yield from self._judge_standstill(iterate, accuracy, iteration)
            if not monotone:
                accuracy = _next_accuracy(iterate, accuracy, iteration)
            last = iterate

    def _look_for_drift(
        self, iterate: Iterate, last: Iterate, iteration: int
    ) -> Generator[Iterate, None, None]:
        if iteration < self._next_drift_probe or not same_step(last, iterate, 1e-6):
            return
        if iterate.step_length > noise_level(iterate) * iterate.length:
            if (yield from drifts_forever(self._model, iterate)):
                raise NoSolutionError("unbounded", ())
            self._next_drift_probe = int(1.2 * iteration) + 5

    def _judge_standstill(
        self, iterate: Iterate, accuracy: float, iteration: int
    ) -> Generator[Iterate, None, str | None]:
        """A status for an iteration that has stopped moving without its gradients cancelling."""
        relative, step = self._tolerances.relative, iterate.step_length
        blur = noise_level(iterate) * iterate.length
        vanished = iterate.length <= 1e-12 * self._peak and step <= 1e-8 * self._peak
        at_noise = vanished or (step <= blur and accuracy < 1e-9)
        self._at_noise = self._at_noise + 1 if at_noise else 0
        if not at_noise and step > 0.1 * relative * iterate.length:
            return None
        if at_noise and self._rule.is_balanced(iterate, min(100 * relative, 1e-3)):
            return "optimal"
        if not self._model.convex:
            return "optimal" if at_noise else None
        force = norm(iterate.force)
        slack = force <= relative * iterate.proximal_force
        if at_noise:
            unstrained = slack or vanished or force <= 100 * iterate.error
        else:
            exact = blur <= relative * iterate.length
            unstrained = slack and exact and iterate.energy <= 1e-3 * relative * abs(iterate.objective)
        if unstrained and iteration >= self._next_rest_probe:
            distance = 10 * relative * iterate.length + blur + vanished * 1e-9 * self._peak
            if (yield from blocks_are_at_rest(self._model, iterate, distance)):
                return "optimal"
            self._next_rest_probe = int(1.5 * iteration) + 2
        if self._at_noise >= _PATIENCE_AT_NOISE and iterate.mismatch <= 0.01 * force:
            return "optimal_inaccurate"
        return None


def _next_accuracy(iterate: Iterate, accuracy: float, iteration: int) -> float:
    """Keep the block solves' error well below the residual that it would otherwise hide."""
    share = _SHARE * min(1.0, 15 / iteration) ** 2  # In a long run, the errors must not add up.
    wanted = min(share * iterate.mismatch / (iterate.proximal_force or 1), _LOOSEST)
    if iterate.error > 10 * _SHARE * iterate.mismatch:
        wanted = min(wanted, accuracy / 100)
    return max(wanted, TIGHTEST)
