"""Regions of North Carolina with a common rate of sudden infant deaths, found from the counts.

The counts are from Noel Cressie, "Statistics for Spatial Data" (1993), as shipped in libpysal.
"""

from importlib.resources import files

import geopandas
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import save
from libpysal.graph import Graph

from cvxlap.estimators import StratifiedRegressor

counties = geopandas.read_file(files("libpysal") / "examples/sids2/sids2.shp").set_index("NAME")
borders = Graph.build_contiguity(counties)

# A row for each county in each period: 1974 to 1978, and 1979 to 1984.
births, deaths = (pd.concat([counties[f"{name}74"], counties[f"{name}79"]]) for name in ("BIR", "SID"))
is_later = np.repeat([False, True], len(counties))
X = pd.DataFrame({"county": births.index, "log_births": np.log(births.to_numpy())})

# Each period is held out in turn.
model = StratifiedRegressor(
    borders, "county", [0.5, 1, 2, 4, 8], edge_cost="l1", loss="poisson", offset="log_births", cv=2
).fit(X, deaths, groups=is_later)
counties["region"] = pd.Series(model.regions_)
counties["fitted"] = 1000 * np.exp(model.to_frame()["intercept"])
counties["observed"] = 1000 * deaths.groupby("NAME").sum() / births.groupby("NAME").sum()

regions = counties.reset_index().groupby("region").agg(rate=("fitted", "first"), names=("NAME", ", ".join))
print(f"Strength {model.strength_:g} gives {len(regions)} regions. The most deaths in 1,000 births:")
for rate, names in regions.nlargest(4, "rate").itertuples(index=False):
    print(f"{names:45} {rate:.2f}")
print(f"{'The whole state':45} {1000 * deaths.sum() / births.sum():.2f}")

figure, axes = plt.subplots(2, 1, figsize=(9, 6), layout="constrained")
colours = {"cmap": "YlOrRd", "vmin": 0, "vmax": 4}
counties.plot("observed", ax=axes[0], edgecolor="grey", linewidth=0.3, **colours)
counties.plot("fitted", ax=axes[1], edgecolor="white", linewidth=0.3, **colours)
counties.dissolve("region").boundary.plot(ax=axes[1], color="black", linewidth=1)
for ax, title in zip(axes, ["Each county alone", f"{len(regions)} fused regions"], strict=True):
    ax.set(title=title, aspect=1.23)  # Degrees of longitude are that much shorter here.
    ax.set_axis_off()
figure.colorbar(axes[0].collections[0], ax=axes, shrink=0.7, extend="max", label="deaths in 1,000 births")
save(figure, __file__)
