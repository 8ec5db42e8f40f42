"""scikit-learn estimators that fit one model for each node of a graph, and keep neighbours alike."""

try:
    import sklearn  # noqa: F401
except ImportError as error:
    raise ImportError("This feature needs scikit-learn. Install it with: pip install scikit-learn") from error

from cvxlap.estimators.classifier import StratifiedClassifier
from cvxlap.estimators.covariance import StratifiedCovariance
from cvxlap.estimators.regressor import StratifiedRegressor

__all__ = ["StratifiedClassifier", "StratifiedCovariance", "StratifiedRegressor"]
