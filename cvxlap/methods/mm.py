"""Majorization-minimization, as in Tuck, Hallac and Boyd."""

from collections.abc import Iterator

from cvxlap.arrays import Array, weighted_square
from cvxlap.coupling.majorizers import proximal_weights
from cvxlap.methods.sweeps import TIGHTEST, Blocks, Iterate
from cvxlap.ties.laplacian import Laplacian


def majorize_and_minimize(blocks: Blocks, graph: Laplacian, x: Array) -> Iterator[Iterate]:
    """From a feasible point, the objective never rises."""
    alpha, h = proximal_weights(graph.majorizer), graph.exact_gradient(x)
    while True:
        # Each block minimizes f(x) + h'x + (x - x_prev)' diag(alpha) (x - x_prev) / 2.
        v = x - h / alpha
        sweep = blocks.prox(v, alpha, TIGHTEST)
        x = sweep.x
        h = graph.gradient(x)
        y = alpha * (v - x)  # A subgradient of f. The paper's residual is y + h.
        step = -(y + h) / alpha
        size = (weighted_square(alpha, step) / (weighted_square(alpha, v) or 1)) ** 0.5
        yield Iterate.of_graph(graph, sweep, y, h, x, step, alpha, size)
