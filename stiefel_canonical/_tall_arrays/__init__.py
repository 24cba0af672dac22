"""Products over the n rows of NumPy or Dask arrays, with or without a mass matrix."""
