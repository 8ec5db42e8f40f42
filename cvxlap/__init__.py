"""Many CVXPY models tied together by a graph, solved block by block."""

from cvxlap.blocks import Block, DeferredBlock, ProxBlock, Stack
from cvxlap.dropin import penalty
from cvxlap.errors import ModelError
from cvxlap.graphs.product import product
from cvxlap.migrations import provide_old_names as _provide_old_names
from cvxlap.problem import Problem

from cvxlap import plots  # isort: skip

_provide_old_names()

__version__ = "0.1.0"
__all__ = [
    "Block",
    "DeferredBlock",
    "ModelError",
    "Problem",
    "ProxBlock",
    "Stack",
    "penalty",
    "plots",
    "product",
]
