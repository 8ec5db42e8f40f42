"""The stopping test: let the blocks go, and see how far the solution still is.

It reads only a point, the blocks' subgradient there and a guess at the coupling's force, so it holds
for any iteration. docs/method.md explains it.
"""

from collections.abc import Generator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cvxlap.algorithms.base import ROUNDING, TIGHTEST, Iterate, Model, Sweep
from cvxlap.arrays import Array, norm
from cvxlap.errors import BlockError, NoSolutionError

# What the test allows, in multiples of eps_rel. By default that is a third of the promised distance and a
# tenth of the promised gap, since both are estimates.
_DISTANCE, _GAP = 30, 0.01
# The probe's weight, over the iteration's. Any weaker, and rounding would move a flat block too far.
_WEAKNESS = 1e-10
# A pull that is lost in its error counts as this share of it, so that an entry that stays put is firm.
_SURELY_PULLED = 1e-5
# An entry that is nearly zero everywhere is measured against this share of its node's other entries.
_NEARLY_ZERO = 0.1
# None is nearly zero if it changes the objective by the first share. An exact fit has the second as a floor.
_TELLING, _FAINTEST = 1e-6, 1e-7
# Edges of less than this share of a block's curvature are lost in its rounding.
_HIDDEN = 1e-16
# Displaced by its whole size, an entry that its block does hold comes back to within this share of it.
_STRAYED = 1e-3
# An objective whose two parts cancel is measured against this share of them.
_CANCELLED = 1e-3
# A relative distance below this adds nothing to the gap, however steep the block is.
_RESOLVED = 1e-10
# A solution of zero is measured against this share of the longest iterate.
_VANISHED = 1e-9
# An entry this many times firmer than is usual in its component may be on a kink, and holding the rest.
_FIRMER = 10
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
    """The entries that would move too far if the firmest of their component gave way to that force."""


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
    size = float(np.fmax(abs(iterate.objective), _CANCELLED * iterate.magnitude))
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
    last = None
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


def _try_force(
    force: Array, model: Model, iterate: Iterate, relative: float, scales: Scales, is_brief: bool
) -> _Trial | None:
    x, anchor, components = iterate.x, iterate.anchor, model.coupling.components
    weights = model.resolvable(_probe_weights(iterate))
    own = components.largest(np.abs(x))
    # Where rounding in a block hides its edges, only its own curvature can show that a point is right.
    is_hidden = (model.majorizer > 0) & (model.majorizer < _HIDDEN * model.curvature)
    probe = let_go(model, x + is_hidden * own, force, weights, is_brief)
    if probe is None or probe.error > 0.1 * norm(weights * probe.x):
        return None
    doubt = iterate.noise / 10 * iterate.alpha * np.abs(x)  # How far off the subgradient may be.
    imbalance, move = iterate.subgradient + force, np.abs(probe.x - x)
    if np.any(is_hidden & (move > _STRAYED * own) & (own > 0)):
        return _Trial(Estimate(np.inf, np.inf, False), weights, force, is_hidden)
    pull = np.maximum(np.abs(imbalance) - doubt, _SURELY_PULLED * doubt)
    # A pull against a constraint, such as a budget, does no work and says nothing of the curvature.
    work = np.abs(model.node_sum(imbalance * (probe.x - x))) + model.node_sum(doubt * move)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        secant = np.fmin(pull / move, work / move**2)
    curvature = np.fmax(secant, weights).clip(max=1e6 * model.majorizer + weights)
    reach, level = components.largest(move), model.node_rms(own)
    bend = _bend(model, components.largest(pull), reach)
    with np.errstate(divide="ignore", invalid="ignore"):
        # The size at which an entry would matter as much as its node's others.
        natural = np.fmin(level, model.node_rms(bend * own) / bend)
        telling = np.fmin(_NEARLY_ZERO * natural, np.sqrt(_TELLING * iterate.magnitude) / bend)
        floor = ROUNDING * (10 * level + scales.length) * np.fmin(natural / level, 1) + 1e-300
    sizes = np.maximum(own, np.maximum(telling, _FAINTEST * natural))
    allowed = _DISTANCE * relative * sizes + floor
    unseen = _unseen_gap(model, iterate, relative)
    is_all_rounding = iterate.magnitude < min(model.rounding(iterate) / _CANCELLED, scales.negligible_gap)

    def judged(way: Array, stretch: Array, margin: Array | float) -> Estimate:
        length = np.abs(way) + margin
        energy = model.strength * model.coupling.energy(stretch) if stretch.any() else 0.0
        whole_gap = float(curvature @ length**2) / 2 + energy
        gap = float(curvature @ np.maximum(length - floor - _RESOLVED * sizes, 0) ** 2) / 2
        gap += energy if np.any(np.abs(stretch) > floor) else 0
        gap = max(gap, whole_gap - scales.negligible_gap)
        spread = (components.largest(stretch) + components.largest(-stretch)) / 2
        is_flat = gap <= unseen and bool(np.all(spread <= SLACK * allowed))
        is_flat |= is_all_rounding
        with np.errstate(over="ignore"):
            distance = float((length / allowed).max())
        return Estimate(distance, gap / allowed_gap(model, iterate, relative), is_flat)

    # From the anchor, the coupling's force is known but for the error of the solve that gave it.
    at_anchor = model.exact_force(anchor)
    drive = curvature * (probe.x - anchor) + force - at_anchor
    # Neighbours only hold a block back, so if none goes far alone, there is nothing to solve.
    alone = judged(anchor - x + drive / curvature, anchor - x, 0)
    if alone.passes:
        return _Trial(alone, curvature, force, np.zeros(len(x), bool))
    shift, margin = model.resolvent.solve_once([drive, doubt], curvature, model.strength, allowed / 100)
    found = judged(anchor - x + shift, anchor - x + shift, np.minimum(np.abs(margin), reach))
    drift = components.mean(probe.x - x)
    with np.errstate(over="ignore"):
        excess = float(np.max(np.abs(drift) / allowed))
    found = found._replace(drift=drift / excess if excess > 1 else None)
    next_force = at_anchor + model.exact_force(shift)
    at_risk = _give(model, curvature, next_force - force) > allowed
    return _Trial(found, components.summed(curvature), next_force, at_risk)


def _give(model: Model, curvature: Array, added_force: Array) -> Array:
    """How far each component would move as a whole if its firmest entries passed their added force on."""
    summed, mean = model.coupling.components.summed, model.coupling.components.mean
    is_firm = curvature > _FIRMER * np.exp(mean(np.log(curvature)))
    return np.abs(summed(added_force * is_firm)) / (summed(curvature * ~is_firm) + 1e-300)


def _unseen_gap(model: Model, iterate: Iterate, relative: float) -> float:
    """The gap that errors alone can feign, unless a strained edge's errors drown the blocks' costs."""
    if iterate.mismatch > 10 * iterate.noise * (iterate.proximal_force + norm(iterate.force)):
        return -np.inf
    most = min(relative * abs(iterate.blocks_objective), SLACK * allowed_gap(model, iterate, relative))
    return float(np.fmin(10 * model.blur(iterate), most or np.inf))


def _probe_weights(iterate: Iterate) -> Array:
    """Far below the iteration's weights, and below the objective's own scale where that is smaller."""
    x = iterate.x
    held, work = float(x @ (iterate.alpha * x)), float(np.abs(iterate.force) @ np.abs(x))
    share = (min(iterate.magnitude, held) + work) / held if held else 1.0
    return _WEAKNESS * float(np.clip(share, 1e-8, 1e6)) * iterate.alpha


def _bend(model: Model, pull: Array, move: Array) -> Array:
    """The root of each entry's curvature. A node without data would make one look flat that others hold."""
    known = model.coupling.components.largest(model.curvature)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.sqrt(np.maximum(np.nan_to_num(pull / move, posinf=0), known))
