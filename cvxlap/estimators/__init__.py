"""scikit-learn estimators that fit one model for each node of a graph, and keep neighbours alike."""

from cvxlap.errors import import_extra

import_extra("sklearn", "scikit-learn")

from cvxlap.estimators.classifier import StratifiedClassifier  # noqa: E402
from cvxlap.estimators.covariance import StratifiedCovariance  # noqa: E402
from cvxlap.estimators.regressor import StratifiedRegressor  # noqa: E402

__all__ = ["StratifiedClassifier", "StratifiedCovariance", "StratifiedRegressor"]
