"""Workers of the user's Dask cluster."""
