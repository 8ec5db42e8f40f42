"""What is known of each model, by the key that `Case.key` gives it."""

from typing import NamedTuple


class Winner(NamedTuple):
    """A single solve, and the loosest tolerance at which it is accurate."""

    solver: str
    tolerance: float
    remark: str = ""


# `python -m benchmarks.suite --search MODEL` prints the line that belongs here.
FASTEST = {
    "portfolio()": Winner("SCS", 1e-5),
    "portfolio(cost=100)": Winner("SCS", 1e-4),
    "portfolio(varying=True)": Winner("SCS", 1e-5),
    "portfolio(position_limit=0.1)": Winner("SCS", 1e-5),
    "covariance()": Winner("SCS", 1e-3),
    "regression(loss='lasso')": Winner("SCS", 1e-3, "indirect"),
    "regression(loss='logistic', side=50)": Winner("SCS", 1e-1, "indirect"),
    "regression(loss='simplex', side=50)": Winner("SCS", 1e-5),
    "portfolio(revised=True)": Winner("OSQP", 1e-5, "differences"),
    "linear_programs()": Winner("SCS", 1e-5),
    "portfolio(assets=300, periods=20, factors=20, leverage_limit=1.6)": Winner("PIQP", 1e-5, "differences"),
    "portfolio(assets=300, periods=20, factors=20, risk_aversion=0, risk_limit=0.1)": Winner("SCS", 1e-4),
    "smoothing(nodes=20000)": Winner("PIQP", 1e-4),
    "portfolio(assets=5, periods=4, factors=2)": Winner("PIQP", 1e-4),
    "graphical_lasso": Winner("SCS", 1e-3),
    "group_lasso": Winner("SCS", 1e-4),
    "mean_deviation": Winner("SCS", 1e-5),
    "two_limits": Winner("SCS", 1e-6),
    "worst_case_risk": Winner("SCS", 1e-8),
    "cvar": Winner("SCS", 1e-5),
    "matrix_completion": Winner("SCS", 1e-4),
    "correlations": Winner("SCS", 1e-6),
    "sparse_logistic": Winner("SCS", 1e-4),
    "wide_multinomial": Winner("SCS", 1e-5),
    "svm": Winner("SCS", 1e-4),
    "inpainting": Winner("SCS", 1e-4),
    "turnover_limit": Winner("SCS", 1e-5),
    "network_lasso": Winner("SCS", 1e-5),
    "fused_graphical_lasso": Winner("SCS", 1e-4),
    "shared_coefficients": Winner("SCS", 1e-3),
    "batteries": Winner("CLARABEL", 1e-5),
    "deconvolution": Winner("SCS", 1e-3),
    "fleet_control": Winner("CLARABEL", 1e-5),
    "transport": Winner("CLARABEL", 1e-4),
    "experiment_design": Winner("CLARABEL", 1e-7),
    "traffic": Winner("SCS", 1e-6),
    "filter_bank": Winner("PIQP", 1e-5),
    "network_utility": Winner("CLARABEL", 1e-4),
    "ellipsoids": Winner("CLARABEL", 1e-5),
    "dose_response": Winner("CLARABEL", 1e-6),
    "fastest_mixing": Winner("SCS", 1e-5),
    "trading_costs": Winner("CLARABEL", 1e-5),
    "total_variation": Winner("CLARABEL", 1e-6),
    "trend_filter": Winner("CLARABEL", 1e-6),
    "shared_budget": Winner("CLARABEL", 1e-5),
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
    "deconvolution": 26573.0217,
    "fleet_control": 2159.10791,
    "transport": 47.0853154,
    "experiment_design": -322.544796,
    "traffic": 24927.1095,
    "filter_bank": 0.956026501,
    "network_utility": 11636.8557,
    "ellipsoids": 613.635188,
    "dose_response": 2463.47812,
    "fastest_mixing": 34.6968586,
    "trading_costs": -20.7332855,
    "turnover_limit": -13.8129236,
    "network_lasso": 12558.3388,
    "fused_graphical_lasso": 1048.75828,
    "total_variation": 3419.44057,
    "trend_filter": 5897.37589,
    "shared_coefficients": 10483.6619,
    "shared_budget": -6658.35961,
}
