"""What is known of each model, by the key that `Case.key` gives it."""

from typing import NamedTuple


class Winner(NamedTuple):
    """A single solve, and the loosest tolerance at which it is accurate. None is the solver's default."""

    solver: str
    tolerance: float | None = None
    remark: str = ""


# `python -m benchmarks.suite --search MODEL` prints the line that belongs here.
FASTEST = {
    "graphical_lasso": Winner("SCS"),
    "group_lasso": Winner("SCS"),
    "mean_deviation": Winner("SCS"),
    "two_limits": Winner("SCS"),
    "worst_case_risk": Winner("SCS"),
    "cvar": Winner("SCS"),
    "matrix_completion": Winner("SCS"),
    "correlations": Winner("SCS"),
    "sparse_logistic": Winner("SCS"),
    "wide_multinomial": Winner("SCS"),
    "svm": Winner("SCS"),
    "inpainting": Winner("SCS"),
    "batteries": Winner("CLARABEL"),
    "trading_costs": Winner("CLARABEL"),
    "turnover_limit": Winner("SCS"),
    "network_lasso": Winner("SCS"),
    "fused_graphical_lasso": Winner("SCS"),
    "total_variation": Winner("CLARABEL"),
    "trend_filter": Winner("CLARABEL"),
    "shared_coefficients": Winner("SCS"),
    "shared_budget": Winner("CLARABEL"),
}

# The best known values.
OPTIMA = {
    "portfolio()": -61.5735554,
    "portfolio(cost=100)": -36.3117909,
    "covariance()": 3338.556958,
    "covariance(strength=10)": 6488.655115,
    "covariance(strength=10000)": 7115.454648,
    "regression(loss='lasso')": 125839.2741,
    "regression(loss='logistic', side=50)": 20334.9506,
    "graphical_lasso": 1513.48717,
    "group_lasso": 56291.2082,
    "mean_deviation": -6.74294646,
    "two_limits": -5.28019266,
    "worst_case_risk": -21.5811868,
    "cvar": -0.605436646,
    "matrix_completion": 6672.27258,
    "correlations": 4503.94915,
    "sparse_logistic": 2788.60394,
    "wide_multinomial": 557.305774,
    "svm": 7655.78595,
    "inpainting": 1159.17624,
    "batteries": -8033.61004,
    "trading_costs": -20.7332855,
    "turnover_limit": -13.8129236,
    "network_lasso": 12558.3388,
    "fused_graphical_lasso": 1048.75828,
    "total_variation": 3419.44057,
    "trend_filter": 5897.37589,
    "shared_coefficients": 10483.6619,
    "shared_budget": -6658.35961,
}
