"""Which worker keeps which part."""

from collections.abc import Iterable, Sequence

import numpy as np

from cvxlap.executors.remote.fleet import Link
from cvxlap.executors.remote.placement import Slot

FIRST_REVIEW, LONGEST_REVIEW = 4, 64
"""Sweeps between two looks at the balance."""
LEAST_GAIN, LEAST_GAIN_SECONDS = 0.08, 1e-3
"""A smaller saving in a sweep's time could be noise."""
LEAST_LOSS_SECONDS = 0.25
"""A move also reloads the user's data and drops a warm start, which a short run does not repay."""
SWAP_CANDIDATES = 64

Groups = dict[Link, list[Slot]]


def by_link(slots: Iterable[Slot], links: Sequence[Link]) -> Groups:
    groups: Groups = {link: [] for link in links}
    for slot in slots:
        if slot.link in groups:
            groups[slot.link].append(slot)
    return groups


def place_homeless(slots: Sequence[Slot], links: Sequence[Link]) -> None:
    """Give each part that has no worker to the least loaded one, longest first."""
    loads = {link: (_load(group), len(group)) for link, group in by_link(slots, links).items()}
    for slot in sorted((slot for slot in slots if slot.link not in loads), key=lambda slot: -slot.seconds):
        link = min(loads, key=loads.__getitem__)
        slot.move_to(link)
        loads[link] = (loads[link][0] + slot.seconds, loads[link][1] + 1)


class Balancer:
    """Moves parts once the time lost to imbalance exceeds what rebuilding them would cost."""

    def __init__(self) -> None:
        self._interval = FIRST_REVIEW
        self._sweeps = 0
        self._lost_seconds = 0.0

    def before_sweep(self, slots: Sequence[Slot], links: Sequence[Link]) -> None:
        self._sweeps += 1
        if self._sweeps < self._interval or any(slot.samples < 2 for slot in slots):
            return
        sweeps, self._sweeps = self._sweeps, 0
        groups = by_link(slots, links)
        longest = max(map(_load, groups.values()))
        if longest < LEAST_GAIN_SECONDS:
            return
        _level(groups)
        gain = longest - max(map(_load, groups.values()))
        if gain < max(LEAST_GAIN * longest, LEAST_GAIN_SECONDS):
            self._lost_seconds = 0.0
            return
        self._lost_seconds += gain * sweeps
        moves = [(slot, link) for link, group in groups.items() for slot in group if slot.link is not link]
        if self._lost_seconds > LEAST_LOSS_SECONDS + sum(slot.moving_seconds for slot, _ in moves):
            for slot, link in moves:
                slot.move_to(link)
            self._lost_seconds, self._interval = 0.0, min(2 * self._interval, LONGEST_REVIEW)


def _load(group: list[Slot]) -> float:
    return sum(slot.seconds for slot in group)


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


def _shift(heavy: list[Slot], light: list[Slot], gap: float) -> bool:
    """Move the parts that narrow the gap without overshooting, and say whether there were any."""
    staying = []
    for slot in sorted(heavy, key=lambda slot: -slot.seconds):
        if 0 < slot.seconds <= gap / 2:
            light.append(slot)
            gap -= 2 * slot.seconds
        else:
            staying.append(slot)
    moved = len(staying) < len(heavy)
    heavy[:] = staying
    return moved


def _swap(heavy: list[Slot], light: list[Slot], gap: float) -> bool:
    """Trade one part for a shorter one or for nothing, if that narrows the gap by a fifth."""
    given = [slot.seconds for slot in heavy[:SWAP_CANDIDATES]]
    taken = [0.0] + [slot.seconds for slot in light[:SWAP_CANDIDATES]]
    new_gaps = np.abs(gap - 2 * np.subtract.outer(given, taken))
    give, take = divmod(int(new_gaps.argmin()), len(taken))
    if new_gaps[give, take] > 0.8 * gap:
        return False
    light.append(heavy.pop(give))
    if take:
        heavy.append(light.pop(take - 1))
    return True
