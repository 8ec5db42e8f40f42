"""Checks of an estimator's arguments."""

from collections.abc import Iterable
from difflib import get_close_matches
from numbers import Real
from typing import Any

import numpy as np

from cvxlap import ModelError


def nonnegative(name: str, value: Any) -> float:
    number = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    if isinstance(number, Real) and 0 <= float(number) < np.inf:
        return float(number)
    raise ModelError(f"{name} must be a finite, nonnegative number, not {number!r}.")


def nearest_or_all(word: object, choices: Iterable[str]) -> str:
    """The remedy for a word that is not one of the choices."""
    spellings = {choice.lower(): repr(choice) for choice in choices}
    for near in get_close_matches(str(word).lower(), spellings, n=1):
        return f"Did you mean {spellings[near]}?"
    return f"Choose from {', '.join(spellings.values())}."
