"""Proofs that a geodesic is the shortest, and lower bounds on the distance otherwise.

``f = ½ ‖log V‖²`` is convex in ``V``, so it lies above its tangent plane. With ``S`` the
lower right block of ``|L| cot |L|``, every other completion ``V · diag(I, Φ)`` has

    f(Φ) ≥ f(I) − Re tr((S + C) (Φ − I)).

docs/mathematics.md gives the proofs.
"""

import math

import numpy as np

from .iteration import Iterates
from .matrices import EPS, TINY, Array, adjoint, diagonal, frobenius_norm
from .steps import InvariantPlanes

#: Lower bounds on the injectivity radius. The real one is due to Rentmeesters (2013).
REAL_INJECTIVITY_RADIUS = math.sqrt(0.8) * math.pi
COMPLEX_INJECTIVITY_RADIUS = math.pi / 2
#: A block with a smaller Frobenius norm is zero up to rounding error.
_ZERO_BLOCK_NORM = 1e-13
#: A geodesic is certified as shortest if its squared length exceeds the lower bound by at
#: most this fraction.
_RELATIVE_GAP = 1e-12
#: Within the injectivity radius, ``f`` exceeds its minimum by about ``‖C‖²``. That is
#: below the rounding error up to this residual.
_NEGLIGIBLE_RESIDUAL = 1e-8
#: A bound on the rounding error of a computed angle.
_ANGLE_ERROR = 100 * EPS


def is_trivially_shortest(iterates: Iterates, p: int) -> Array:
    """Return a mask of the converged geodesics proved shortest without a factorization."""
    return (iterates.angle_bound <= np.pi / 2) | _is_shortest_by_geometry(iterates, p)


def is_convex_minimum(planes: InvariantPlanes, p: int) -> Array:
    """Return a mask of the stationary points that the convexity bound proves shortest."""
    gap, _ = _compute_convexity_gap(planes, p)
    return gap <= 0.5 * _RELATIVE_GAP * _compute_objective(planes)


def compute_distance_bounds(iterates: Iterates, p: int) -> tuple[Array, Array]:
    """Return a mask of the geodesics proved shortest, and a lower bound on each distance.

    Both are valid at any residual: a loose tolerance only weakens them.
    """
    q = iterates.V.shape[-1] - p
    objective = iterates.objective
    residual = iterates.residual
    proved = _is_shortest_by_geometry(iterates, p) & (residual <= _NEGLIGIBLE_RESIDUAL)
    bound = np.sqrt(objective)
    unproved = ~proved
    if unproved.any():
        planes = InvariantPlanes.from_generator(iterates.L[unproved])
        gap, curvature = _compute_convexity_gap(planes, p)
        # The residual widens the gap by at most ‖C‖ ‖Φ − I‖, and by less if S is positive.
        quadratic = residual[unproved] ** 2 / (2 * np.maximum(curvature, TINY))
        gap += np.minimum(quadratic, 2 * math.sqrt(q) * residual[unproved])
        proved[unproved] = gap <= _RELATIVE_GAP * objective[unproved]
        V = iterates.V[unproved]
        direct_bound = np.maximum(_compute_subspace_bound(V, p), _compute_chord_bound(V, p))
        squares = np.maximum(objective[unproved] - gap, direct_bound**2)
        lower = np.sqrt(np.minimum(squares, objective[unproved]) * (1 - _RELATIVE_GAP))
        bound[unproved] = np.where(proved[unproved], bound[unproved], lower)
    return proved, bound


def _is_shortest_by_geometry(iterates: Iterates, p: int) -> Array:
    """Return a mask from the proofs that, unlike convexity, are valid at an angle of π."""
    V = iterates.V
    q = V.shape[-1] - p
    is_real = V.dtype.kind != "c"
    is_completion_unique = q == 0 or (q == 1 and is_real)
    if is_completion_unique:  # Then its principal logarithm is the shortest geodesic.
        return np.ones(len(V), bool)
    radius = REAL_INJECTIVITY_RADIUS if is_real else COMPLEX_INJECTIVITY_RADIUS
    proved = iterates.objective < radius**2
    if not proved.all():
        # If both frames span one subspace, every completion is block diagonal, and the
        # Procrustes completion minimizes f among them.
        proved |= frobenius_norm(V[:, p:, :p]) < _ZERO_BLOCK_NORM
    return proved


def _compute_objective(planes: InvariantPlanes) -> Array:
    return 0.5 * (planes.angles**2).sum(axis=1)


def _compute_convexity_gap(planes: InvariantPlanes, p: int) -> tuple[Array, Array]:
    """Return the gap ``max Re tr(S (Φ − I))``, and the least curvature of the bound."""
    # θ cot θ decreases, so rounding the angles up makes S smaller and the bound valid.
    angles = np.minimum(planes.angles + _ANGLE_ERROR, np.pi)
    Z = planes.Z[:, p:]
    weights = angles / np.tan(angles)
    eigenvalues = np.linalg.eigvalsh((Z * weights[:, None]) @ adjoint(Z))
    eigenvalues -= _ANGLE_ERROR * np.abs(weights).max(axis=1, keepdims=True)
    gap = -2 * np.minimum(eigenvalues, 0).sum(axis=1)
    if Z.dtype.kind == "c":
        return gap, eigenvalues[:, 0]
    # A real Φ has determinant 1, so it can reverse only an even number of eigenvectors.
    parity = np.count_nonzero(eigenvalues < 0, axis=1) % 2
    gap -= 2 * parity * np.abs(eigenvalues).min(axis=1)
    return gap, eigenvalues[:, :2].mean(axis=1)


def _compute_subspace_bound(V: Array, p: int) -> Array:
    """Return a lower bound on the distance from ``U`` to ``W``, by the principal angles.

    With ``R = polar(Uᴴ W)``, the distance from ``U`` to ``W Rᴴ`` is the Grassmann distance.
    That is one lower bound, and the triangle inequality through ``W Rᴴ`` gives another.
    """
    M, N = V[:, :p, :p], V[:, p:, :p]
    left, cosines, right = np.linalg.svd(M)
    angles = np.arccos(np.minimum(cosines, 1))
    squares = diagonal(adjoint(N) @ N).real + (angles**2 - np.sin(angles) ** 2)
    subspace_distance = np.sqrt(squares.sum(axis=1))

    R = left @ right
    squares = (np.angle(np.linalg.eigvals(R)) ** 2).sum(axis=1)
    if R.dtype.kind != "c":  # A reflection needs one more angle of π.
        squares += np.pi**2 * (np.linalg.det(R) < 0)
    rotation_distance = np.sqrt(squares / 2)
    return np.maximum(subspace_distance, rotation_distance - subspace_distance)


def _compute_chord_bound(V: Array, p: int) -> Array:
    """Return the arc length from ``U`` to ``W`` on the sphere of radius √p, over √2."""
    U, W = np.eye(V.shape[-1], p), V[..., :p]
    # Unlike the arcsine of the chord, this stays accurate as W approaches −U.
    return math.sqrt(2 * p) * np.arctan2(frobenius_norm(W - U), frobenius_norm(W + U))
