"""The kernels for a `Composite`. Each node goes to the first one that fits it."""

from cvxlap.kernels.composite.kernel import CompositeRecipe
from cvxlap.kernels.conic.kernel import ConicRecipe
from cvxlap.kernels.direct.separable import SeparableRecipe
from cvxlap.kernels.limited.kernel import LimitedRecipe
from cvxlap.kernels.newton.dense import DenseRecipe
from cvxlap.kernels.newton.lowrank import LowRankRecipe
from cvxlap.kernels.newton.sparse import SparseRecipe
from cvxlap.kernels.newton.tall import TallRecipe

RECIPES: tuple[type[CompositeRecipe], ...] = (
    SeparableRecipe,
    LowRankRecipe,
    LimitedRecipe,
    TallRecipe,
    DenseRecipe,
    SparseRecipe,
    ConicRecipe,
)
