"""Interpolation of frames and subspaces.

``interpolate.py`` and ``interpolant.py`` define the public function and class. ``sampling``
validates the samples, ``gauge`` chooses bases for subspaces, ``evaluation`` defines the
interface of a fitted method, and each other package implements one family of methods.
"""

from .interpolate import restore

# Pickles of releases 0.2 and 0.3 import ``restore`` from this module.
__all__ = ["restore"]
