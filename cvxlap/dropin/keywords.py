"""Sorts the keywords of `cp.Problem.solve` into cvxlap's, CVXPY's and a solver's own."""

import difflib
from collections.abc import Mapping
from dataclasses import fields
from typing import Any, NamedTuple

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


class Keywords(NamedTuple):
    options: Options
    cvxpys: dict[str, Any]
    """What plain CVXPY would take, but for the solver and its settings."""
    unclaimed: dict[str, Any]
    """The settings of a solver that is not named."""

    def refuse_unclaimed(self) -> None:
        """Call this unless CVXPY is to choose a solver."""
        refuse_unknown({name: None for name in self.unclaimed if name not in _USUAL_SETTINGS}, _OURS)
        if self.unclaimed:
            warn(
                f"These are one solver's settings, and have no effect without solver=: "
                f"{', '.join(self.unclaimed)}. cvxlap's own are eps_rel, max_iters and time_limit."
            )


def sort_keywords(keywords: dict[str, Any]) -> Keywords:
    ours = {name: value for name, value in keywords.items() if name in _OURS}
    cvxpys = {name: value for name, value in keywords.items() if name in _CVXPYS}
    settings = {name: value for name, value in keywords.items() if name not in ours | cvxpys}
    refuse_unknown({name: None for name in settings if _is_misspelt(name)}, _OURS)
    if ours.get("solver") is None:
        return Keywords(Options(**ours), cvxpys, settings)
    if settings and isinstance(given := ours.get("solver_opts") or {}, Mapping):
        ours["solver_opts"] = {**given, **settings}
    return Keywords(Options(**ours), cvxpys, {})


def _is_misspelt(name: str) -> bool:
    return name not in _USUAL_SETTINGS and bool(difflib.get_close_matches(name, _OURS, 1, _MISSPELT))
