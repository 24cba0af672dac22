"""Alignment, statistics and interpolation, written in terms of a ``Geometry``."""
