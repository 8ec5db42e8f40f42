"""The stopping test: let the blocks go, and see how far the solution still is.

It reads only a point, the blocks' subgradient there and a guess at the coupling's force, so it holds
for any iteration. docs/method.md explains it.
"""

from collections.abc import Generator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from cvxlap.arrays import Array, absolute_dot, norm, weighted_square
from cvxlap.errors import BlockError, NoSolutionError
from cvxlap.methods.base import ROUNDING, TIGHTEST, Iterate, Model, Sweep
from cvxlap.methods.hidden import strays
from cvxlap.stiffness import are_hidden
from cvxlap.termination.gate import DISTANCE, objective_size

_GAP = 0.01  # In multiples of eps_rel. By default that is a tenth of the promise, since it is an estimate.
# The probe's weight, over the iteration's. Any weaker, and rounding would move a flat block too far.
_WEAKNESS = 1e-10
# A pull that is lost in its error counts as this share of it, so that an entry that stays put is firm.
_SURELY_PULLED = 1e-5
# An entry that is nearly zero everywhere is measured against this share of its node's other entries.
_NEARLY_ZERO = 0.1
# None is nearly zero if it changes the objective by the first share. An exact fit has the second as a floor.
_TELLING, _FAINTEST = 1e-6, 1e-7
# An objective whose two parts cancel is measured against this share of them.
_CANCELLED = 1e-3
# A relative distance below this adds nothing to the gap, however steep the block is.
_RESOLVED = 1e-10
# A solution of zero is measured against this share of the longest iterate.
_VANISHED = 1e-9
# An entry this many times firmer than is usual in its component may be on a kink, and holding the rest.
_FIRMER = 10
# So may one that is this many times firmer than its edges.
_AT_REST = 1e3
# A component whose total curvature falls to this share has had such an entry give way.
_GIVEN_WAY = 0.9
# If entries still give way after this many probes, the test is not passed.
_MOST_PROBES = 4
SLACK = 3
"""An estimate within this many allowances still keeps the promise."""


@dataclass(frozen=True)
class Tolerances:
    absolute: float
    relative: float
    frobenius: bool = False


class Scales(NamedTuple):
    """What a solution or an optimal value of zero is measured against."""

    length: float
    negligible_gap: float
    """The most that rounding in x excuses. A point far out along a flat valley has more."""


class Estimate(NamedTuple):
    """What is still to go, in multiples of what `eps_rel` allows."""

    distance: float
    """Of the entry that is furthest off."""
    gap: float
    is_flat: bool
    """The way there stretches no edge and gains nothing measurable, as from one solution to another."""
    drift: Array | None = None
    """Where the estimate is in doubt: the blocks' mean move in the probe, cut to the distance allowed."""

    @property
    def passes(self) -> bool:
        return self.distance <= 1 and self.gap <= 1

    @property
    def shortfall(self) -> float:
        excess = max(self.distance, self.gap)
        return min(excess, SLACK) if self.is_flat else excess


class _Trial(NamedTuple):
    estimate: Estimate
    firmness: Array
    """For each entry, its component's total curvature."""
    next_force: Array
    """The coupling's, at the estimated solution."""
    at_risk: Array
    """The entries that would move too far or gain too much, if the firmest gave way to that force."""


def is_settled(model: Model, iterate: Iterate, relative: float, peak: float) -> bool:
    """Whether the step is short and the gradients cancel. Only then is the test worth its sweep."""
    length = iterate.length + _VANISHED * peak
    if iterate.step_length > relative * length:
        return False
    if max(iterate.step_length, iterate.noise * iterate.length / 100) <= 10 * ROUNDING * length:
        return True
    force = norm(iterate.force)
    if force <= relative * iterate.proximal_force:  # No edge is stretched, so the objective gives the scale.
        force = max(force, min(iterate.magnitude / length, iterate.proximal_force))
    # Duals belong to x and not to its anchor, so the residual at x limits their accuracy.
    if model.has_duals and iterate.residual > 20 * relative * force:
        return False
    return iterate.mismatch + iterate.error <= relative * force


def is_still(iterate: Iterate, peak: float, exact: bool) -> bool:
    """Whether the step is too short to matter or, with block solves at their most exact, to be trusted."""
    blur = min(iterate.noise, 1e-4) if exact else 0
    return iterate.step_length <= max(_RESOLVED, blur) * (iterate.length + _VANISHED * peak)


def allowed_gap(model: Model, iterate: Iterate, relative: float) -> float:
    parts = iterate.energy + np.nan_to_num(objective_size(iterate.blocks_objective, model.constant))
    size = float(np.fmax(objective_size(iterate.objective, model.constant), _CANCELLED * parts))
    return _GAP * relative * size + model.rounding(iterate) + 1e-300


def let_go(model: Model, x: Array, force: Array, weights: Array, is_brief: bool = False) -> Sweep | None:
    """Where each block goes from `x` under the force, held back only by `weights`, if it can tell."""
    model.blocks.keep()
    try:
        return model.blocks.prox(x - force / weights, weights, TIGHTEST, is_brief)
    except (NoSolutionError, BlockError):
        return None


def estimate(
    model: Model, iterate: Iterate, relative: float, scales: Scales, is_brief: bool = False
) -> Generator[Iterate, None, Estimate | None]:
    """One sweep gives each entry's curvature H, as its pull over its move. Then solve with H + L.

    An entry on a kink stays put and so holds its neighbours, but it may give way once they pull harder.
    So the sweep is repeated with the force that the solve predicts, until none does. It yields in between.
    """
    last, is_hidden = None, are_hidden(model.majorizer, model.curvature)
    if is_hidden.any():
        sizes = is_hidden * model.coupling.components.largest(np.abs(iterate.x))
        if strays(model.blocks, iterate.x, -iterate.force, _probe_weights(iterate), sizes):
            return Estimate(np.inf, np.inf, False)
        yield iterate
    for _ in range(_MOST_PROBES):
        if last is not None:
            yield iterate
        force = last.next_force if last else iterate.force
        trial = _try_force(force, model, iterate, relative, scales, is_brief)
        if trial is None:
            return None
        found, in_doubt = trial.estimate, trial.at_risk
        if last is not None:
            in_doubt = in_doubt & (trial.firmness < _GIVEN_WAY * last.firmness)
        if not found.passes or not in_doubt.any():
            return found._replace(drift=None) if found.passes and last is None else found
        last = trial
    return found._replace(distance=SLACK)


class _Response(NamedTuple):
    """What a probe shows of each entry."""

    curvature: Array
    end: Array
    """Where it went."""
    bend: Array
    """The root of its component's curvature."""


class _Sizes(NamedTuple):
    allowed: Array
    """The distance."""
    floor: Array
    """The part of that which is rounding."""


def _try_force(
    force: Array, model: Model, iterate: Iterate, relative: float, scales: Scales, is_brief: bool
) -> _Trial | None:
    """The steps are functions of their own so that their arrays, which may be huge, are soon freed."""
    x, anchor, components = iterate.x, iterate.anchor, model.coupling.components
    response = _respond(force, model, iterate, is_brief)
    if response is None:
        return None
    curvature, end = response[:2]
    sizes = _sizes(model, iterate, response.bend, relative, scales)
    judged = partial(_judged, model, iterate, relative, scales, curvature, sizes)
    del response
    # From the anchor, the coupling's force is known but for the error of the solve that gave it.
    drive = curvature * (end - anchor) + force - model.exact_force(anchor)
    # Neighbours only hold a block back, so if none goes far alone, there is nothing to solve.
    alone = judged(np.abs(anchor - x + drive / curvature), anchor - x)
    if alone.passes:
        return _Trial(alone, curvature, force, np.zeros(len(x), bool))
    reach, drift = components.maxima(np.abs(end - x)), components.means(end - x)
    del end
    solve = model.resolvent.for_once(curvature, model.strength, sizes.allowed, share=0.01)
    shift = solve(drive)
    del drive
    margin = solve(_doubt(iterate))
    del solve
    way = anchor - x + shift
    found = judged(np.abs(way) + np.minimum(np.abs(margin), components.spread(reach)), way)
    drift = components.spread(drift)
    del way, margin
    next_force = model.exact_force(anchor) + model.exact_force(shift)
    added = next_force - force
    is_firm = curvature > _FIRMER * np.exp(components.mean(np.log(curvature)))
    at_risk = _give(model, curvature, added, is_firm) > sizes.allowed
    # Where most entries rest on a bound, none stands out as firm, and a few that pull can lift them all.
    is_firm = curvature > _AT_REST * model.majorizer
    gain = _give(model, curvature, added, is_firm) * np.abs(components.summed(added * is_firm)) / 2
    may_gain = (gain > allowed_gap(model, iterate, relative)) & (components.summed(~is_firm) > 0)
    with np.errstate(over="ignore"):
        excess = float(np.max(np.abs(drift) / sizes.allowed))
    found = found._replace(
        drift=drift / excess if excess > 1 else drift * may_gain if may_gain.any() else None
    )
    at_risk |= may_gain
    return _Trial(found, components.summed(curvature), next_force, at_risk)


def _doubt(iterate: Iterate) -> Array:
    """How far off the subgradient may be."""
    return iterate.noise / 10 * iterate.alpha * np.abs(iterate.x)


def _respond(force: Array, model: Model, iterate: Iterate, is_brief: bool) -> _Response | None:
    x, components = iterate.x, model.coupling.components
    weights = model.resolvable(_probe_weights(iterate))
    probe = let_go(model, x, force, weights, is_brief)
    if probe is None or probe.error > 0.1 * norm(weights * probe.x):
        return None
    move, doubt = np.abs(probe.x - x), _doubt(iterate)
    pull = iterate.subgradient + force
    # A pull against a constraint, such as a budget, does no work and says nothing of the curvature.
    work = np.abs(model.node_sum(pull * (probe.x - x))) + model.node_sum(doubt * move)
    pull = np.maximum(np.abs(pull) - doubt, _SURELY_PULLED * doubt)
    del doubt
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        curvature = np.fmin(pull / move, work / move**2, out=work)
    np.fmax(curvature, weights, out=curvature).clip(max=1e6 * model.majorizer + weights, out=curvature)
    pull, move = components.largest(pull), components.largest(move)
    return _Response(curvature, probe.x, _bend(model, pull, move))


def _sizes(model: Model, iterate: Iterate, bend: Array, relative: float, scales: Scales) -> _Sizes:
    own = model.coupling.components.largest(np.abs(iterate.x))
    level = model.node_rms(own)
    with np.errstate(divide="ignore", invalid="ignore"):
        # The size at which an entry would matter as much as its node's others.
        natural = np.fmin(level, model.node_rms(bend * own) / bend)
        np.maximum(
            own, np.fmin(_NEARLY_ZERO * natural, np.sqrt(_TELLING * iterate.magnitude) / bend), out=own
        )
        floor = ROUNDING * (10 * level + scales.length) * np.fmin(natural / level, 1) + 1e-300
    return _Sizes(DISTANCE * relative * np.maximum(own, _FAINTEST * natural) + floor, floor)


def _judged(
    model: Model,
    iterate: Iterate,
    relative: float,
    scales: Scales,
    curvature: Array,
    sizes: _Sizes,
    length: Array,
    stretch: Array,
) -> Estimate:
    """If each entry has this `length` to go, and the edges are stretched by that much on the way."""
    (allowed, floor), largest, is_stretched = sizes, model.coupling.components.largest, stretch.any()
    energy = model.strength * model.coupling.energy(stretch) if is_stretched else 0.0
    whole_gap = weighted_square(curvature, length) / 2 + energy
    unresolved = length - floor - _RESOLVED / (DISTANCE * relative) * (allowed - floor)
    gap = weighted_square(curvature, np.maximum(unresolved, 0, out=unresolved)) / 2
    del unresolved
    gap += energy if is_stretched and np.any(np.abs(stretch) > floor) else 0
    gap = max(gap, whole_gap - scales.negligible_gap)
    is_flat = gap <= _unseen_gap(model, iterate, relative)
    is_flat = is_flat and bool(np.all(largest(stretch) + largest(-stretch) <= 2 * SLACK * allowed))
    is_flat |= iterate.magnitude < min(model.rounding(iterate) / _CANCELLED, scales.negligible_gap)
    with np.errstate(over="ignore"):
        distance = float((length / allowed).max())
    return Estimate(distance, gap / allowed_gap(model, iterate, relative), is_flat)


def _give(model: Model, curvature: Array, added_force: Array, is_firm: Array) -> Array:
    """How far each component would move as a whole if these entries passed their added force on."""
    summed = model.coupling.components.summed
    return np.abs(summed(added_force * is_firm)) / (summed(curvature * ~is_firm) + 1e-100)


def _unseen_gap(model: Model, iterate: Iterate, relative: float) -> float:
    """The gap that errors alone can feign, unless a strained edge's errors drown the blocks' costs."""
    if iterate.mismatch > 10 * iterate.noise * (iterate.proximal_force + norm(iterate.force)):
        return -np.inf
    most = min(
        relative * objective_size(iterate.blocks_objective, model.constant),
        SLACK * allowed_gap(model, iterate, relative),
    )
    return float(np.fmin(10 * model.blur(iterate), most or np.inf))


def _probe_weights(iterate: Iterate) -> Array:
    """Far below the iteration's weights, and below the objective's own scale where that is smaller."""
    x = iterate.x
    held, work = weighted_square(iterate.alpha, x), absolute_dot(iterate.force, x)
    share = (min(iterate.magnitude, held) + work) / held if held else 1.0
    return _WEAKNESS * float(np.clip(share, 1e-8, 1e6)) * iterate.alpha


def _bend(model: Model, pull: Array, move: Array) -> Array:
    """The root of each entry's curvature. A node without data would make one look flat that others hold."""
    known = model.coupling.components.largest(model.curvature)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(np.maximum(np.nan_to_num(pull / move, posinf=0), known))
