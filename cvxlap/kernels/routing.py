"""The kernels for a `Composite`. Each node goes to the first one that fits it."""

from cvxlap.kernels.composite.kernel import CompositeProgram
from cvxlap.kernels.conic.kernel import ConicProgram
from cvxlap.kernels.direct.separable import SeparableProgram
from cvxlap.kernels.limited.kernel import LimitedProgram
from cvxlap.kernels.newton.dense import DenseProgram
from cvxlap.kernels.newton.lowrank import LowRankProgram
from cvxlap.kernels.newton.sparse import SparseProgram
from cvxlap.kernels.newton.tall import TallProgram

PROGRAMS: tuple[type[CompositeProgram], ...] = (
    SeparableProgram,
    LowRankProgram,
    LimitedProgram,
    TallProgram,
    DenseProgram,
    SparseProgram,
    ConicProgram,
)
