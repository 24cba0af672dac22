"""The method ``"bspline"``: a B-spline through the entries, projected on the manifold."""
