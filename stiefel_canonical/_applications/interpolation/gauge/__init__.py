"""The gauge of interpolated subspaces: a choice of basis that varies smoothly."""
