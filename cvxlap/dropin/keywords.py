"""Sorts the keywords of `cp.Problem.solve` into cvxlap's, CVXPY's and a solver's own."""

import difflib
from collections.abc import Mapping
from dataclasses import fields
from typing import Any

import clarabel

from cvxlap.arguments import refuse_unknown
from cvxlap.errors import warn
from cvxlap.solving.options import Options

OTHER_METHODS = "gp", "qcp", "nlp", "requires_grad"
"""If true, these ask for what only CVXPY can do."""
_COMPILING = "enforce_dpp", "ignore_dpp", "canon_backend", "use_quad_obj"
_CVXPYS = *OTHER_METHODS, *_COMPILING, "bibtex", "solver_verbose", "accept_unknown", "use_indirect"
_OURS = [field.name for field in fields(Options)]
# CVXPY picks one of these three if none is named.
_OSQP = "eps_prim_inf eps_dual_inf rho sigma alpha adaptive_rho polish polishing scaling warm_starting"
_SCS = "eps eps_infeas scale normalize adaptive_scale rho_x acceleration_lookback time_limit_secs"
_USUAL_SETTINGS = {*_OSQP.split(), *_SCS.split(), *dir(clarabel.DefaultSettings)}
_MISSPELT = 0.85
"""How like one of cvxlap's keywords a word must be to be taken for a slip."""


def sort_keywords(keywords: dict[str, Any]) -> tuple[Options, dict[str, Any]]:
    """Also gives what plain CVXPY would take, but for the solver and its settings."""
    ours = {name: value for name, value in keywords.items() if name in _OURS}
    cvxpys = {name: value for name, value in keywords.items() if name in _CVXPYS}
    settings = {name: value for name, value in keywords.items() if name not in ours | cvxpys}
    has_solver = ours.get("solver") is not None
    refuse_unknown({name: None for name in settings if not _is_setting(name, has_solver)}, _OURS)
    if settings and not has_solver:
        warn(
            f"These are one solver's settings, and have no effect without solver=: {', '.join(settings)}. "
            "cvxlap's own are eps_rel, max_iters and time_limit."
        )
    elif settings and isinstance(given := ours.get("solver_opts") or {}, Mapping):
        ours["solver_opts"] = {**given, **settings}
    return Options(**ours), cvxpys


def _is_setting(name: str, has_solver: bool) -> bool:
    return name in _USUAL_SETTINGS or (
        has_solver and not difflib.get_close_matches(name, _OURS, 1, _MISSPELT)
    )
