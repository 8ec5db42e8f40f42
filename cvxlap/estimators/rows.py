"""The samples, once they are read."""

from dataclasses import dataclass, fields
from typing import Any

import numpy as np
from sklearn.utils import check_array

from cvxlap import ModelError


@dataclass(frozen=True, eq=False)
class Rows:
    """One entry a sample. `node` holds positions in the graph, and `features` is dense or CSR."""

    node: np.ndarray
    features: Any
    offset: np.ndarray
    target: np.ndarray
    weight: np.ndarray

    def __getitem__(self, chosen: np.ndarray) -> "Rows":
        return Rows(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def mean(self, values: Any) -> np.ndarray:
        return self.weight @ values / self.weight.sum()


def read_weights(sample_weight: Any, count: int) -> np.ndarray:
    if sample_weight is None or np.isscalar(sample_weight):
        sample_weight = np.full(count, 1.0 if sample_weight is None else sample_weight)
    weight = check_array(sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight")
    if weight.shape != (count,):
        raise ModelError(f"sample_weight must have shape ({count},), one weight a row, not {weight.shape}.")
    if weight.min() < 0 or not weight.any():
        raise ModelError("sample_weight must be nonnegative, with at least one weight that is not zero.")
    return weight
