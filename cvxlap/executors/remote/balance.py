"""Which worker keeps which part."""

from collections.abc import Iterable, Sequence

import numpy as np

from cvxlap.executors.remote.fleet import Channel
from cvxlap.executors.remote.placement import Placement

FIRST_REVIEW, LONGEST_REVIEW = 4, 64
"""Sweeps between two looks at the balance."""
LEAST_GAIN, LEAST_GAIN_SECONDS = 0.08, 1e-3
"""A smaller saving in a sweep's time could be noise."""
LEAST_LOSS_SECONDS = 0.25
"""A move also reloads the user's data and drops a warm start, which a short run does not repay."""
SWAP_CANDIDATES = 64

Groups = dict[Channel, list[Placement]]


def by_channel(placements: Iterable[Placement], channels: Sequence[Channel]) -> Groups:
    groups: Groups = {channel: [] for channel in channels}
    for placement in placements:
        if placement.channel in groups:
            groups[placement.channel].append(placement)
    return groups


def place_homeless(placements: Sequence[Placement], channels: Sequence[Channel]) -> None:
    """Give each part that has no worker to the least loaded one, longest first."""
    loads = {
        channel: (_load(group), len(group)) for channel, group in by_channel(placements, channels).items()
    }
    homeless = [placement for placement in placements if placement.channel not in loads]
    for placement in sorted(homeless, key=lambda placement: -placement.seconds):
        channel = min(loads, key=loads.__getitem__)
        placement.move_to(channel)
        loads[channel] = (loads[channel][0] + placement.seconds, loads[channel][1] + 1)


class Balancer:
    """Moves parts once the time lost to imbalance exceeds what rebuilding them would cost."""

    def __init__(self) -> None:
        self._interval = FIRST_REVIEW
        self._sweeps = 0
        self._lost_seconds = 0.0

    def before_sweep(self, placements: Sequence[Placement], channels: Sequence[Channel]) -> None:
        self._sweeps += 1
        if self._sweeps < self._interval or any(placement.samples < 2 for placement in placements):
            return
        sweeps, self._sweeps = self._sweeps, 0
        groups = by_channel(placements, channels)
        longest = max(map(_load, groups.values()))
        if longest < LEAST_GAIN_SECONDS:
            return
        _level(groups)
        gain = longest - max(map(_load, groups.values()))
        if gain < max(LEAST_GAIN * longest, LEAST_GAIN_SECONDS):
            self._lost_seconds = 0.0
            return
        self._lost_seconds += gain * sweeps
        moves = [
            (placement, channel)
            for channel, group in groups.items()
            for placement in group
            if placement.channel is not channel
        ]
        if self._lost_seconds > LEAST_LOSS_SECONDS + sum(placement.moving_seconds for placement, _ in moves):
            for placement, channel in moves:
                placement.move_to(channel)
            self._lost_seconds, self._interval = 0.0, min(2 * self._interval, LONGEST_REVIEW)


def _load(group: list[Placement]) -> float:
    return sum(placement.seconds for placement in group)


def _level(groups: Groups) -> None:
    """Even out the loads in few moves, where a fresh assignment would move most parts."""
    while True:
        light, *others = sorted(groups.values(), key=_load)
        if not others:
            return
        heavy = others[-1]
        gap = _load(heavy) - _load(light)
        if gap <= LEAST_GAIN / 2 * _load(heavy):
            return
        if not (_shift(heavy, light, gap) or _swap(heavy, light, gap)):
            return


def _shift(heavy: list[Placement], light: list[Placement], gap: float) -> bool:
    """Move the parts that narrow the gap without overshooting, and say whether there were any."""
    staying = []
    for placement in sorted(heavy, key=lambda placement: -placement.seconds):
        if 0 < placement.seconds <= gap / 2:
            light.append(placement)
            gap -= 2 * placement.seconds
        else:
            staying.append(placement)
    moved = len(staying) < len(heavy)
    heavy[:] = staying
    return moved


def _swap(heavy: list[Placement], light: list[Placement], gap: float) -> bool:
    """Trade one part for a shorter one or for nothing, if that narrows the gap by a fifth."""
    given = [placement.seconds for placement in heavy[:SWAP_CANDIDATES]]
    taken = [0.0] + [placement.seconds for placement in light[:SWAP_CANDIDATES]]
    new_gaps = np.abs(gap - 2 * np.subtract.outer(given, taken))
    give, take = divmod(int(new_gaps.argmin()), len(taken))
    if new_gaps[give, take] > 0.8 * gap:
        return False
    light.append(heavy.pop(give))
    if take:
        heavy.append(light.pop(take - 1))
    return True
