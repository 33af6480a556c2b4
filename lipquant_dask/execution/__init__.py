"""Getting f's values: the driver loop, Dask, child processes, the journal and detached runs."""
