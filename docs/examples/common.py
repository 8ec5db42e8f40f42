"""What the examples share: real prices, and where a picture goes."""

import sys
from pathlib import Path

import matplotlib.cbook
import pandas as pd
from matplotlib.figure import Figure

STOCKS = ["AAPL", "ADBE", "IBM", "MSFT", "XRX"]


def monthly_returns() -> pd.DataFrame:
    """February 1990 to May 2022, from the Yahoo Finance prices in matplotlib's sample data."""
    file = matplotlib.cbook.get_sample_data("Stocks.csv", asfileobj=False)
    prices = pd.read_csv(file, comment="#", index_col="Date", parse_dates=True)[STOCKS].dropna()
    return prices.loc[:"2022-05"].pct_change().dropna()


def save(figure: Figure, script: str) -> None:
    """Save beside the script, or at the path given on the command line."""
    path = sys.argv[1] if len(sys.argv) > 1 else Path(script).with_suffix(".png")
    figure.savefig(path, dpi=90)
    print(f"Saved {path}")
