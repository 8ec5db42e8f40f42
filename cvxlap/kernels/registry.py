"""The kernels for a `Composite`. Each node goes to the first one that fits it."""

from cvxlap.kernels.conic import ConicProgram
from cvxlap.kernels.dense import DenseProgram
from cvxlap.kernels.general import CompositeProgram
from cvxlap.kernels.limited import LimitedProgram
from cvxlap.kernels.lowrank import LowRankProgram
from cvxlap.kernels.separable import SeparableProgram
from cvxlap.kernels.sparse import SparseProgram
from cvxlap.kernels.tall import TallProgram

PROGRAMS: tuple[type[CompositeProgram], ...] = (
    SeparableProgram,
    LowRankProgram,
    LimitedProgram,
    TallProgram,
    DenseProgram,
    SparseProgram,
    ConicProgram,
)
