"""The optional Cython extension, which mirrors the NumPy core for few columns."""
