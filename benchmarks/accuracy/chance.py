"""Random draws."""

from typing import Any

import numpy as np
from numpy.random import Generator


def pick(rng: Generator, *options: Any) -> Any:
    """One of the options. Repeat one to make it likelier."""
    return options[rng.integers(len(options))]


def log_uniform(rng: Generator, low: float, high: float, size: Any = None) -> Any:
    return 10.0 ** rng.uniform(np.log10(low), np.log10(high), size)
