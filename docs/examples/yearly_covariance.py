"""The covariance of five stocks' monthly returns, year by year: twelve rows for fifteen numbers."""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
from common import STOCKS, monthly_returns, save
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score

import cvxlap
from cvxlap.estimators import StratifiedCovariance

returns = monthly_returns().loc["1991":"2021"]
X = returns.assign(year=returns.index.year)
years, folds = nx.path_graph(range(1991, 2022)), KFold(5, shuffle=True, random_state=0)

stratified = StratifiedCovariance(years, "year", [1, 3, 10, 30, 100], assume_centered=True, cv=folds)
separate = StratifiedCovariance(years, "year", 0, assume_centered=True)
pooled = StratifiedCovariance(assume_centered=True)
models = {
    "separate fits": (separate, X),
    "separate fits, shrunk": (GridSearchCV(separate, {"alpha": [0.1, 0.2, 0.4, 0.8]}, cv=folds), X),
    "one pooled fit": (pooled, returns),
    "stratified": (stratified, X),
}
# Strength and shrinkage are chosen inside each training fold.
print("Held-out negative log likelihood a month (lower is better):")
for name, (model, data) in models.items():
    print(f"{name:22} {-cross_val_score(model, data, cv=folds).mean():6.2f}")

for model, data in [(separate, X), (pooled, returns), (stratified, X)]:
    model.fit(data)
print(f"Strength chosen on all the data: {stratified.strength_:.3g}")


def summaries(covariance: np.ndarray) -> tuple[float, float]:
    """The stocks' mean volatility, in percent a year, and their mean correlation."""
    deviations = np.sqrt(np.diag(covariance))
    correlations = (covariance / np.outer(deviations, deviations))[np.triu_indices(len(STOCKS), 1)]
    return 100 * 12**0.5 * deviations.mean(), correlations.mean()


figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
for index, title in enumerate(["Mean volatility (percent a year)", "Mean correlation"]):
    ax = axes[index]
    cvxlap.plots.coefficient({year: summaries(stratified.covariance_[year]) for year in years}, index, ax)
    ax.plot(list(years), [summaries(separate.covariance_[year])[index] for year in years], "x", color="gray")
    ax.axhline(summaries(pooled.covariance_[0])[index], color="black", linestyle=":")
    ax.set(title=title, xlabel="year")
axes[0].legend(["stratified", "separate fits", "one pooled fit"], frameon=False)
save(figure, __file__)
