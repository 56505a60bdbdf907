"""Solving on a Dask cluster. Dask is an optional extra, loaded when a connection is made."""
