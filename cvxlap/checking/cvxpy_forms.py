"""The model, its coupling term and its subproblems, written in plain CVXPY."""

from collections.abc import Hashable, Sequence
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from cvxlap.arrays import Array
from cvxlap.blocks import Block, DeferredBlock, ProxBlock, Stack
from cvxlap.compiler.plain import Plain, with_inner_models_opened, without_infinities
from cvxlap.compiler.repairs import Repairs
from cvxlap.compiler.source import settle_quadratic_forms
from cvxlap.compiler.trees import add_up, find_leaves, make_ids_safe, stored_numbers, stored_value
from cvxlap.coupling.edge_costs import differences
from cvxlap.coupling.majorizers import majorize, proximal_weights
from cvxlap.coupling.operator import Coupling
from cvxlap.errors import BlockError, ModelError
from cvxlap.methods.base import Start
from cvxlap.solving.layout import Layout
from cvxlap.solving.nodes import Nodes, build


def all_entries(variables: cp.Expression | Sequence[cp.Expression]) -> cp.Expression:
    """The nodes' entries, such that flattening by rows gives the solver's order."""
    if isinstance(variables, cp.Expression):
        return (
            variables if variables.ndim <= 2 else cp.reshape(variables, (variables.shape[0], -1), order="F")
        )
    return cp.hstack([v if v.ndim == 1 else cp.vec(v, order="F") for v in variables])


def twice_the_energy(coupling: Coupling, entries: cp.Expression) -> cp.Expression:
    """`x @ L @ x`. Solvers take squared differences much better than a quadratic form."""
    if coupling.root is not None:
        shape = (coupling.matrix.shape[0], coupling.width)
        root = coupling.root if coupling.root.shape[0] else sp.csr_array((1, shape[0]))
        rows = entries if entries.shape == shape else cp.reshape(entries, shape, order="C")
        return _squares(root @ rows)
    form, flat = cp.psd_wrap(coupling.with_width(1).matrix), cp.vec(entries, order="C")
    return add_up((1, cp.quad_form(part, form)) for part in _real_parts(flat))


def edge_term(coupling: Coupling, entries: cp.Expression, edge_cost: str, offsets: Array) -> cp.Expression:
    """What the edges cost at a strength of one. `offsets` says where each node starts among the entries."""
    if edge_cost == "squared":
        return twice_the_energy(coupling, entries) / 2
    matrix, weights, edge = differences(coupling, offsets)
    matrix, flat = sp.csr_array(sp.diags_array(weights) @ matrix), cp.vec(entries, order="C")
    if not len(edge):
        return cp.sum(cp.abs(sp.csr_array((1, coupling.size)) @ flat))
    if edge_cost == "l1":
        return cp.sum(cp.abs(matrix @ flat))
    lengths, terms = np.bincount(edge)[edge], []
    for length in np.unique(lengths).tolist():
        rows = cp.reshape(matrix[lengths == length] @ flat, (-1, length), order="C")
        terms.append(
            (1, cp.sum(cp.norm(cp.hstack(_real_parts(rows)) if rows.is_complex() else rows, axis=1)))
        )
    return add_up(terms)


def _real_parts(expression: cp.Expression) -> list[cp.Expression]:
    return [cp.real(expression), cp.imag(expression)] if expression.is_complex() else [expression]


def _squares(expression: cp.Expression) -> cp.Expression:
    """CVXPY cannot compile `sum_squares` of a complex scalar, or of a purely imaginary expression."""
    return add_up((1, cp.sum_squares(part)) for part in _real_parts(expression))


def convex_factor(strength: Any) -> Any:
    """CVXPY needs to know that the coupling's factor is nonnegative."""
    return cp.pos(strength) if isinstance(strength, cp.Expression) and not strength.is_nonneg() else strength


def _minimize(objective: cp.Expression, constraints: list[cp.Constraint]) -> cp.Problem:
    make_ids_safe([objective, *constraints])
    return cp.Problem(cp.Minimize(objective), constraints)


def _compilable(blocks: Sequence[Block | Stack], at_present_values: bool, links: Sequence[Any] = ()) -> Plain:
    """The costs and the constraints, with copies in place of those that CVXPY would trip over."""
    roots = [*(part for block in blocks for part in (block.objective, *block.constraints)), *links]
    constraints = list({id(root): root for root in roots if isinstance(root, cp.Constraint)}.values())
    model = Plain([(1, root) for root in roots if isinstance(root, cp.Expression)], constraints, [])
    make_ids_safe([*roots, *(block.variable for block in blocks)])
    leaves = find_leaves(roots)
    settle_quadratic_forms(leaves)
    model = with_inner_models_opened(model) if leaves.inner_models else model
    if at_present_values:
        values = map(stored_value, [*leaves.constants, *leaves.parameters])
        if any(value is not None and np.isinf(stored_numbers(value)).any() for value in values):
            model = without_infinities(model)
    repaired = Repairs(may_freeze=at_present_values)
    return Plain([(1, repaired(term)) for _, term in model.terms], list(map(repaired, model.constraints)), [])


class CvxpyForms:
    def __init__(self, nodes: Nodes, layout: Layout, coupling: Coupling) -> None:
        self._nodes, self.layout, self.coupling = nodes, layout, coupling

    def _written(self, position: int) -> Block | Stack:
        block = self._nodes.block(position)
        with self.layout.naming():
            if isinstance(block, ProxBlock):
                raise BlockError(position, "a ProxBlock has no CVXPY form. Write it as a Block.", ModelError)
            return build(block, position) if isinstance(block, DeferredBlock) else block

    def whole(self, strength: Any, at_present_values: bool = False) -> tuple[cp.Problem, cp.Expression]:
        """The single problem, and the expression of all its nodes' entries.

        With `at_present_values` it need not follow the Parameters, so that more of it can be repaired.
        """
        stack = self._nodes.blocks if isinstance(self._nodes.blocks, Stack) else None
        blocks = (
            [stack] if stack else [self._written(position) for position in range(len(self.layout.labels))]
        )
        entries = all_entries(stack.variable if stack else [block.variable for block in blocks])
        terms, constraints, _ = _compilable(blocks, at_present_values, self._nodes.links)
        offsets = self.layout.offsets // (1 + self.layout.is_complex)
        terms.append(
            (convex_factor(strength), edge_term(self.coupling, entries, self._nodes.edge_cost, offsets))
        )
        return _minimize(add_up(terms), constraints), entries

    def subproblem(self, node: Hashable, strength: float, last: Start | None) -> cp.Problem:
        layout = self.layout
        position = layout.position(node)
        block = self._written(position)
        [(_, objective)], constraints, _ = _compilable([block], at_present_values=False)
        coupling = self.coupling.doubled() if layout.is_complex else self.coupling
        x = np.zeros(coupling.size) if last is None else last.x
        weights = proximal_weights(majorize(coupling, "diagonal", layout.offsets, strength))
        alpha = layout.unflatten(weights, position).real

        def parameter(name: str, values: np.ndarray) -> cp.Parameter:
            value = layout.unflatten(values, position)
            return cp.Parameter(value.shape, name=name, value=value, complex=layout.is_complex)

        h, previous = parameter("h", strength * coupling.apply(x)), parameter("x_prev", x)
        own = block.variable
        if isinstance(block, Stack):
            # The other nodes are only held bounded. The model separates, so they cannot affect this one.
            others = np.delete(np.arange(len(layout.labels)), position)
            own, objective = own[position], objective + (cp.sum_squares(own[others]) if len(others) else 0)
        linear = cp.real(cp.multiply(cp.conj(h), own)) if layout.is_complex else cp.multiply(h, own)
        proximal = _squares(cp.multiply(np.sqrt(alpha), own - previous)) / 2
        return _minimize(objective + cp.sum(linear) + proximal, constraints)
