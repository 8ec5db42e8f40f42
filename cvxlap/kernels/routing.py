"""Which kernel each node gets. Every threshold that decides it is here.

A node that the compiler has recognised as a `log_det` block gets that closed form. Any other goes to the
first kernel in `ROUTES` whose rule takes it. A rule gives a mask with one entry a node. The kernels after the
splitting also finish for it, where its steps are slow.
"""

from collections.abc import Callable, Iterator

import numpy as np

from cvxlap.arrays import Array
from cvxlap.errors import LINKS
from cvxlap.kernels.active_set.dense import DenseRecipe
from cvxlap.kernels.active_set.dense_system import LARGEST_INVERTED
from cvxlap.kernels.active_set.lowrank import LowRankRecipe
from cvxlap.kernels.active_set.sparse import SparseRecipe
from cvxlap.kernels.active_set.swarm import SwarmRecipe
from cvxlap.kernels.active_set.tall import TallRecipe
from cvxlap.kernels.base import Recipe, SolverChoice
from cvxlap.kernels.composite import CompositeRecipe
from cvxlap.kernels.conic.kernel import ConicRecipe
from cvxlap.kernels.direct.logdet import LogDetRecipe
from cvxlap.kernels.direct.lone_logdet import LoneLogDetRecipe, is_lone_log_det
from cvxlap.kernels.direct.separable import SeparableRecipe
from cvxlap.kernels.profile import Profile
from cvxlap.kernels.splitting.finish import Routes
from cvxlap.kernels.splitting.kernel import SplittingRecipe
from cvxlap.model.composite import Composite

LOW_RANK_COLUMNS_A_ROW = 2
"""Its system has one equation a row, which pays only if that is well below the number of columns."""
LOW_RANK_MOST_ROWS = 1000
"""That system is dense, and is factored again whenever a column meets a bound or a kink."""
LOW_RANK_SMALL_BLOCK = 24
"""With no more columns than this, smooth rows are better summed into the dense kernel's Hessian."""
LOW_RANK_CELLS_A_NONZERO = 30
"""It stores its rows densely, so very sparse ones would be mostly zeros to multiply."""

SPLIT_ABOVE_UNKNOWNS = 32
"""With no more, a Newton step costs little more than a step of the splitting, and far fewer are needed."""
SPLIT_BELOW_COLUMNS_A_ROW = 8
"""With at least so many, the same holds of the low-rank kernel's step."""
SPLIT_ABOVE_LINKED_KINKS = 32
"""With links, weights change entry by entry, and the low-rank kernel crosses more kinked rows too slowly."""
SPLIT_ABOVE_CELLS = 20_000
"""In all nodes' rows together. With no more, either kind of step costs little but NumPy's calls."""
SPLIT_STRAGGLERS = 0.2
"""Nodes with no more than this share of the nonzeros join it too. An exact update in each step costs more."""

SWARM_MOST_COLUMNS, SWARM_FEWEST_NODES = 16, 400
"""It makes a few of NumPy's calls for each column, and each call must have enough nodes to pay for it."""

TALL_MOST_COLUMNS = 64
"""It forms and factors a dense system in the columns for every kink that a step crosses."""
TALL_CELLS_A_NONZERO = 10
"""Forming that system reads every cell of the rows, so zeros cost more than in the low-rank kernel."""

DENSE_ALWAYS = LARGEST_INVERTED
"""Systems of this size are inverted all at once, which beats any sparse factor."""
DENSE_MOST_UNKNOWNS = 3000
"""A factor takes time in the cube of the size, and at this one its matrix alone has 72 MB."""
DENSE_CELLS_A_NONZERO = 20
"""A sparse factor of anything fuller fills in, and is then slower than a dense one."""
DENSE_MOST_SPARSE_UNKNOWNS = 300
"""The sparse kernel takes only QPs. Up to this size, storing zeros beats the conic solvers."""


def _is_separable(profile: Profile) -> Array:
    joins = profile.rows - profile.lone_curves + profile.cross_terms
    return ~profile.needs_solver & (joins + profile.private_columns == 0)


def _is_low_rank(profile: Profile) -> Array:
    rows, columns = profile.rows, profile.columns
    diagonal = (profile.cross_terms == 0) & (profile.transcendental_rows == 0)
    few = (LOW_RANK_COLUMNS_A_ROW * rows <= columns) & (rows <= LOW_RANK_MOST_ROWS)
    worthwhile = (columns > LOW_RANK_SMALL_BLOCK) | (rows == profile.kinked_rows)
    filled = rows * columns <= LOW_RANK_CELLS_A_NONZERO * profile.nonzeros
    return ~profile.needs_solver & diagonal & few & worthwhile & filled


def _is_one_of_a_swarm(profile: Profile) -> Array:
    is_plain = ~profile.needs_solver & (
        profile.kinked_rows + profile.private_columns + profile.logarithms == 0
    )
    width = np.where(is_plain & (profile.columns <= SWARM_MOST_COLUMNS), profile.columns, 0)
    # Links take many steps at one weight, where the dense kernel's inverses pay.
    return (width > 0) & (np.bincount(width)[width] >= SWARM_FEWEST_NODES) & (not profile.is_linked)


def _is_tall(profile: Profile) -> Array:
    tall = (profile.kinked_rows > profile.columns) & (profile.columns <= TALL_MOST_COLUMNS)
    filled = profile.rows * profile.columns <= TALL_CELLS_A_NONZERO * profile.nonzeros
    return _is_piecewise_quadratic(profile) & tall & filled


def _is_small_or_dense(profile: Profile) -> Array:
    unknowns = profile.columns + profile.kinked_rows
    cells = unknowns * np.maximum(unknowns, profile.rows)
    filled = cells < DENSE_CELLS_A_NONZERO * (profile.nonzeros + profile.cross_terms)
    better_than_cones = (profile.transcendental_rows > 0) & (unknowns <= DENSE_MOST_SPARSE_UNKNOWNS)
    moderate = (unknowns <= DENSE_MOST_UNKNOWNS) & (profile.kinked_rows <= profile.columns)
    return ~profile.needs_solver & ((unknowns <= DENSE_ALWAYS) | moderate & (filled | better_than_cones))


def _is_piecewise_quadratic(profile: Profile) -> Array:
    return ~profile.needs_solver & (profile.transcendental_rows == 0)


def _is_anything(profile: Profile) -> Array:
    return np.ones(len(profile.columns), bool)


def _gains_by_splitting(profile: Profile) -> Array:
    is_tall, is_low_rank, is_joined = _is_tall(profile), _is_low_rank(profile), ~_is_separable(profile)
    is_joined &= profile.model.nodes != LINKS
    is_narrow = ~is_tall & (profile.columns + profile.kinked_rows <= SPLIT_ABOVE_UNKNOWNS)
    is_flat = is_low_rank & (SPLIT_BELOW_COLUMNS_A_ROW * profile.rows <= profile.columns)
    is_flat &= not profile.is_linked or profile.kinked_rows <= SPLIT_ABOVE_LINKED_KINKS
    is_small = np.maximum(profile.nonzeros, profile.rows * profile.columns).sum() <= SPLIT_ABOVE_CELLS
    takes_newton = (is_narrow | is_flat | is_small) & (is_low_rank | is_tall | _is_small_or_dense(profile))
    takes_newton &= is_joined
    if profile.nonzeros @ takes_newton <= SPLIT_STRAGGLERS * (profile.nonzeros @ is_joined):
        takes_newton[:] = False
    return ~profile.integer & (profile.solver.name is None) & ~takes_newton


class _Splitting(SplittingRecipe):
    @staticmethod
    def finishers() -> Routes:
        return _exact_batches


def _exact_batches(model: Composite) -> Iterator[tuple[type[CompositeRecipe], Array]]:
    exact = [(kind, takes) for kind, takes in ROUTES if not kind.shares_steps]
    return _batches(exact, Profile(model, SolverChoice()), np.ones(len(model.nodes), bool))


Route = tuple[type[CompositeRecipe], Callable[[Profile], Array]]
ROUTES: list[Route] = [
    (SeparableRecipe, _is_separable),
    (LoneLogDetRecipe, is_lone_log_det),
    (_Splitting, _gains_by_splitting),
    (LowRankRecipe, _is_low_rank),
    (SwarmRecipe, _is_one_of_a_swarm),
    (TallRecipe, _is_tall),
    (DenseRecipe, _is_small_or_dense),
    (SparseRecipe, _is_piecewise_quadratic),
    (ConicRecipe, _is_anything),
]


def route(
    model: Composite, solver: SolverChoice, is_log_det: Array, is_linked: bool, may_level: bool
) -> Iterator[tuple[type[Recipe], Array]]:
    """Each batch of nodes, as positions in the model, with the kind of recipe that it gets."""
    for batch in LogDetRecipe.batches(model.count(model.column_owner), np.flatnonzero(is_log_det)):
        yield LogDetRecipe, batch
    if not is_log_det.all():
        profile = Profile(model, solver, is_linked, may_level)
        yield from _batches(ROUTES, profile, (model.nodes != LINKS) & ~is_log_det)


def _batches(
    routes: list[Route], profile: Profile, waiting: Array
) -> Iterator[tuple[type[CompositeRecipe], Array]]:
    for kind, takes in routes:
        if not waiting.any():
            return
        taken = waiting & takes(profile)
        waiting &= ~taken
        for batch in kind.batches(profile, np.flatnonzero(taken)):
            yield kind, batch
