"""The local methods, ``"geodesic"`` and ``"spline"``, along a curve or on a grid."""
