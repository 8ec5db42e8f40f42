"""What the executors with workers in other processes share. `processes` and `dask` add a `Fleet` each."""
