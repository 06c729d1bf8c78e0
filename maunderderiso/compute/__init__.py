"""Precision, devices, the compile cache, threads, Dask, checkpoints and random streams."""
