"""The loop of a solve: take an iteration, record it, and ask the policy which method takes the next."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress

import cvxpy as cp
import numpy as np

from cvxlap.errors import BlockError
from cvxlap.interruption import OutOfTimeError, remaining, time_limit
from cvxlap.methods.base import Method, Reached
from cvxlap.solving.policy import Handovers, Standing
from cvxlap.solving.runlog import RunLog
from cvxlap.termination import gate


class Driver:
    def __init__(
        self,
        log: RunLog,
        main: Method,
        policy: Handovers | None = None,
        verdicts: Callable[[], AbstractContextManager[None]] = nullcontext,
        single: Method | None = None,
    ) -> None:
        """The others each have one turn, and then `main` goes on. `single` may be left with a near answer."""
        self._log, self._policy, self._verdicts = log, policy, verdicts
        self._main, self._single = main, single
        self.method = main
        """The one that gave the last iteration."""
        self.last: Reached | None = None
        self.residuals: list[float] = []
        """Those of `main`."""
        self._iterations: dict[Method, Iterator[Reached]] = {}
        self._failure: BlockError | None = None

    def run(self) -> str:
        """Until a method is optimal, the policy has no more to try, or a user's limit is reached."""
        log, main, standing = self._log, self._main, Standing.RUNNING
        method, may_hand_over = main, True
        with time_limit(log.deadline.remaining + log.deadline.grace):
            while True:
                if may_hand_over:
                    following = self._following(standing)
                    if following is None:
                        return self._end_open()
                    if following is not main and (start := main.offer()):
                        following.take(start)
                    method = following
                reached = self._next(method)
                if reached is not None and (status := self._record(method, reached)):
                    return status
                if reached is None and method is main:
                    standing = Standing.FAILED if self._failure else Standing.OPEN
                elif reached is None and (start := method.offer()):
                    main.take(start)
                may_hand_over = reached is None or (method is main and main.status is None)

    def _following(self, standing: Standing) -> Method | None:
        if self._policy is None:
            return self._main if standing is Standing.RUNNING else None
        return self._policy.following(self._main, standing, self.residuals, self._reserve() is not None)

    def _next(self, method: Method) -> Reached | None:
        """None if it has ended. Where a block's solver has failed, another method may succeed."""
        if method not in self._iterations:
            self._iterations[method] = iter(method)
        try:
            with np.errstate(all="ignore"), self._verdicts():
                return next(self._iterations[method], None)
        except BlockError as failure:
            if method is not self._main or failure.kind is not cp.SolverError:
                raise
            self._failure = failure
            return None

    def _record(self, method: Method, reached: Reached) -> str | None:
        """Gives the status, if the solve ends here."""
        log, status, self.method = self._log, method.status, method
        if method is self._main:
            self.residuals.append(reached.residual)
        if not remaining() and method.name not in ("newton", "single"):
            status = None  # The kernels have cut their work short, so it has shown nothing.
        is_last = log.is_at_limit()
        if is_last and status is None:
            self.last = reached
            with time_limit(log.deadline.grace), self._verdicts():
                reached = self._best(wants_details=True)
        self.last = reached
        log.record(reached.objective + self.method.constant, reached.residual, self.method.name)
        if is_last:
            return status or gate.USER_LIMIT
        return status if status == gate.OPTIMAL else None

    def _reserve(self) -> Reached | None:
        return self._single.stop(wants_details=True) if self._single else None

    @np.errstate(all="ignore")
    def _best(self, wants_details: bool) -> Reached:
        """Of a solve that is cut short."""
        for method in filter(None, (self._single, self.method, self._main)):
            if reached := method.stop(wants_details):
                self.method = method
                return reached
        raise AssertionError("The main method always has a point.")

    def _end_open(self) -> str:
        """With the single solve's near answer, unless the main method has ended at a better one."""
        if self._failure:
            raise self._failure
        main, reserve = self._main, self._reserve()
        own = None if main.status is None else main.stop(wants_details=True)
        if self._single and reserve and not (own and own.objective + main.constant <= reserve.objective):
            self._record(self._single, reserve)
        elif own and self.method is not main:
            self._record(main, own)
        return self.method.status or gate.USER_LIMIT

    def interrupt(self, seconds: float) -> None:
        """Move to the best point that these seconds give, after a stop within a sweep."""
        with suppress(OutOfTimeError), time_limit(seconds):
            self.last = self._best(wants_details=False)
