"""Tests of masses, Dask arrays and stacks."""
