"""Seattle's temperature by week and hour, from a tenth of a year's hourly readings.

The readings are public-domain NOAA data, as shipped in vega_datasets.
"""

import matplotlib.pyplot as plt
import networkx as nx
import numpy as np
import pandas as pd
from common import save
from sklearn.metrics import root_mean_squared_error
from sklearn.model_selection import train_test_split
from vega_datasets import local_data

import cvxlap
from cvxlap.estimators import StratifiedRegressor

readings = local_data.seattle_temps()
when = readings["date"].dt
X = pd.DataFrame({"week": np.minimum((when.day_of_year - 1) // 7, 51), "hour": when.hour})
X_train, X_test, y_train, y_test = train_test_split(X, readings["temp"], train_size=0.1, random_state=0)

# Both the year and the day wrap round.
graph = cvxlap.product(nx.cycle_graph(52), nx.cycle_graph(24))
model = StratifiedRegressor(graph, ["week", "hour"], strength=np.logspace(-3, 1, 9)).fit(X_train, y_train)

# A separate fit is the mean of a cell's readings. A cell with none falls back on the pooled mean.
means = y_train.groupby([X_train["week"], X_train["hour"]]).mean()
separate = means.reindex(pd.MultiIndex.from_frame(X_test)).to_numpy()
predictions = {
    "separate fits": np.nan_to_num(separate, nan=y_train.mean()),
    "one pooled fit": np.full(len(X_test), y_train.mean()),
    f"stratified (strength {model.strength_:.2g})": model.predict(X_test),
}
seen = ~np.isnan(separate)
print(f"{len(X_train)} readings in {len(means)} of {len(graph)} cells. Held-out RMS error, in degrees F:")
print(f"{'':28} all cells  cells with data")
for name, predicted in predictions.items():
    errors = [root_mean_squared_error(y_test[rows], predicted[rows]) for rows in (slice(None), seen)]
    print(f"{name:28} {errors[0]:9.2f} {errors[1]:16.2f}")

figure, axes = plt.subplots(1, 2, figsize=(10, 3.6), layout="constrained")
panels = {"Separate fits (white: no readings)": means.to_dict(), "Stratified model": model.intercept_}
for ax, (title, temperatures) in zip(axes, panels.items(), strict=True):
    image = cvxlap.plots.coefficient(temperatures, ax=ax).images[0]
    image.set(clim=(y_train.min(), y_train.max()), cmap="plasma")
    image.colorbar.set_label("°F")
    ax.set(title=title, xlabel="week of the year", ylabel="hour of the day")
save(figure, __file__)
