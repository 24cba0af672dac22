"""Geometry of frames with ``n`` rows, computed in low-dimensional coordinates.

A *frame* ``U`` or ``W`` is an ``n × p`` matrix with orthonormal columns. ``X`` is a tangent
vector, and ``E`` is the mass matrix. This package does not depend on Pymanopt.
"""
