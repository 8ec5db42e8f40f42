"""A model as only atoms of finite data, which is what the reader and CVXPY's compiler take."""

from typing import Any, NamedTuple

import cvxpy as cp

from cvxlap.compiler.infinities import domain_of, finite_constraint, finite_term
from cvxlap.compiler.rewriting import lifter


class Plain(NamedTuple):
    terms: list[tuple[Any, cp.Expression]]
    constraints: list[cp.Constraint]
    switched_off: list[cp.Constraint]


def with_inner_models_opened(model: Plain) -> Plain:
    lifted: list[cp.Constraint] = []
    opened = lifter(lifted)
    terms = [(factor, opened(term)) for factor, term in model.terms]
    constraints = list(map(opened, model.constraints))
    return Plain(terms, list({id(each): each for each in constraints + lifted}.values()), model.switched_off)


def without_infinities(model: Plain) -> Plain:
    """It holds at the Parameters' present values."""
    constraints, switched_off = [], list(model.switched_off)
    for constraint in model.constraints:
        finite = finite_constraint(constraint)
        if finite is None:
            switched_off.append(constraint)
        constraints += domain_of(constraint) if finite is None else [finite]
    return Plain([(factor, finite_term(term)) for factor, term in model.terms], constraints, switched_off)
