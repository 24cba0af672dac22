"""The principal logarithm of a stack of rotations, real for real input.

A rotation ``V`` with angles ``θ`` has ``skew(V) ~ sin θ`` and ``sym(V) ~ cos θ``, so

    log V = skew(V) · g(sym V),    g = θ / sin θ.

``g`` comes from a polynomial for small angles and from ``eigh`` for moderate ones.
It has a pole at π, so angles near π use a Schur form.
"""

import math
from functools import cache

import numpy as np
import scipy.linalg
from numpy.polynomial import chebyshev, polynomial

from . import matrices
from .matrices import EPS, TINY, Array, adjoint, diagonal, frobenius_norm, identity, skew
from .series import power_series

#: ``eigh`` loses ``eps / sin² θ`` near π. This cosine caps the loss at 25 eps.
MIN_EIGH_COSINE = -0.98
#: The cosines are split into two groups at a gap between ``MIN_EIGH_COSINE`` and this.
_MAX_SPLIT_COSINE = -0.6
#: Angles this close to π are treated as π, since rounding error determines their planes.
_PI_TOLERANCE = 1e-14
#: A smaller sum of cubed angles may be rounding error, and must not determine a sign.
_MIN_CUBED_ANGLES = 1e-10
#: Up to this size one Schur form of all of ``V`` is faster than splitting it.
_MAX_FULL_SCHUR_SIZE = 64
#: The polynomial is faster than ``eigh`` up to this degree.
_MAX_DEGREE = 20
#: For a smaller ``V.size``, call overhead makes the polynomial slower than ``eigh``.
_MIN_SERIES_ENTRIES = 100
#: ``θ / sin θ = Σ cₖ yᵏ`` with ``y = sin²(θ/2)`` and ``cₖ = 4ᵏ k!² / (2k + 1)!``.
_TAYLOR_COEFFICIENTS = [4**k / ((2 * k + 1) * math.comb(2 * k, k)) for k in range(64)]
#: The ``y`` up to which degrees 1, 2, … reach machine precision. With the singularity at
#: ``y = 1``, each degree gains a factor ``exp(s)`` on ``[0, 1 / cosh²(s/2)]``.
_MAX_Y_BY_DEGREE = np.cosh(math.log(EPS / 4) / np.arange(2, _MAX_DEGREE + 2) / 2) ** -2


def log_rotation(V: Array) -> tuple[Array, Array]:
    """Return ``log V`` and an upper bound on each rotation's largest angle.

    ``V`` has shape ``(b, m, m)``. If real, it must have determinant +1.
    """
    Vh = adjoint(V)
    K, H = 0.5 * (V - Vh), 0.5 * (V + Vh)
    if V.size >= _MIN_SERIES_ENTRIES:
        Y = 0.5 * (identity(V.shape[-1]) - H)
        Y2 = Y @ adjoint(Y)
        bound = np.sqrt(frobenius_norm(Y2))
        if bound.max() <= _MAX_Y_BY_DEGREE[-1]:
            return _log_by_series(K, Y, Y2, bound)
    return _log_by_eigh(K, H)


def _log_by_series(K: Array, Y: Array, Y2: Array, bound: Array) -> tuple[Array, Array]:
    """Sum the economized series in ``Y``, given ``‖Y‖₂ ≤ bound``."""
    degree = int(np.searchsorted(_MAX_Y_BY_DEGREE, bound.max())) + 1
    g = power_series(_economize_series(degree), Y, Y2)
    return K + skew(K @ g), 2 * np.arcsin(np.sqrt(bound))


@cache
def _economize_series(degree: int) -> Array:
    """Return coefficients that interpolate ``g`` at 0 and at ``degree`` Chebyshev nodes.

    They need about half the degree of the Taylor series for the same accuracy.
    """
    nodes = 0.5 * _MAX_Y_BY_DEGREE[degree - 1] * (1 + chebyshev.chebpts1(degree))
    divisor = polynomial.polyfromroots([0, *nodes])
    _, remainder = polynomial.polydiv(_TAYLOR_COEFFICIENTS, divisor)
    return np.asarray(remainder)


def _log_by_eigh(K: Array, H: Array) -> tuple[Array, Array]:
    """Evaluate ``g`` in the eigenvectors of ``H = sym V``, where ``K = skew V``."""
    cosines, Z = np.linalg.eigh(H)
    KZ = K @ Z
    # The column norms avoid the cancellation in sqrt(1 - cos²).
    sines = np.sqrt(np.einsum("bij,bij->bj", KZ.conj(), KZ).real) + TINY
    angles = np.arctan2(sines, cosines)
    LZ = KZ * (angles / sines)[:, None]
    if cosines.min() >= MIN_EIGH_COSINE:
        return skew(LZ @ adjoint(Z)), angles[:, 0]

    near_pi = cosines[:, 0] < MIN_EIGH_COSINE
    L = np.zeros_like(K)
    if K.shape[-1] <= _MAX_FULL_SCHUR_SIZE:
        LZ[near_pi] = 0
        L[near_pi] = _log_by_schur(K[near_pi] + H[near_pi])
    else:  # A Schur form is slow, so it is restricted to the planes with angles near π.
        for i in np.flatnonzero(near_pi):
            near = np.s_[i : i + 1, :, : _count_near_pi(cosines[i])]
            V = adjoint(Z[near]) @ (KZ[near] + H[i] @ Z[near])
            LZ[near] = 0
            L[i] = _log_by_schur(V, Z[near])[0]
    return L + skew(LZ @ adjoint(Z)), angles[:, 0]


def _count_near_pi(cosines: Array) -> int:
    """Return the index of a wide gap in ``cosines``, so both subspaces stay invariant."""
    next_cosines = np.append(cosines[1:], 1.0)
    allowed = (next_cosines >= MIN_EIGH_COSINE) & (cosines < _MAX_SPLIT_COSINE)
    return int(np.argmax((next_cosines - cosines) * allowed)) + 1


def _log_by_schur(V: Array, basis: Array | None = None) -> Array:
    """Return ``log V``, or ``basis · log V · basisᴴ``."""
    forms = [scipy.linalg.schur(rotation, check_finite=False) for rotation in V]
    T, Z = (np.array(factors) for factors in zip(*forms, strict=True))
    if basis is not None:
        Z = basis @ Z
    if V.dtype.kind == "c":
        angles = np.angle(diagonal(T))
        # The sign of an angle of π is ambiguous. Taking the sign opposite to the other
        # angles preserves log Vᴴ = −log V, and so makes the distance symmetric.
        is_pi = np.abs(angles) > np.pi - _PI_TOLERANCE
        cubes = np.where(is_pi, 0, angles**3).sum(axis=1, keepdims=True)
        signed_pi = np.where(cubes > _MIN_CUBED_ANGLES, -np.pi, np.pi)
        angles = np.where(is_pi, signed_pi, angles)
        return skew((Z * (1j * angles)[:, None]) @ adjoint(Z))

    # A 2×2 block of T rotates the plane of two adjacent columns of Z.
    subdiagonal = T.diagonal(-1, 1, 2)
    cosines = diagonal(T)
    sines = 0.5 * (subdiagonal - T.diagonal(1, 1, 2))
    angles = np.where(subdiagonal != 0, np.arctan2(sines, cosines[:, 1:]), 0.0)
    angles[np.abs(angles) > np.pi - _PI_TOLERANCE] = 0.0
    L = 2 * skew((Z[:, :, 1:] * angles[:, None]) @ adjoint(Z[:, :, :-1]))

    reversed_axes = cosines < 0
    reversed_axes[:, 1:] &= angles == 0
    reversed_axes[:, :-1] &= angles == 0
    for index in np.flatnonzero(reversed_axes.any(axis=1)):
        L[index] += _log_negative_identity(Z[index][:, reversed_axes[index]])
    return L


def _log_negative_identity(Z: Array) -> Array:
    """Return a real logarithm of ``−I`` on the span of ``Z``.

    Any pairing of the axes gives one. Taking the planes from a seeded matrix makes the
    result depend only on the span, and not on the basis ``Z``, which is arbitrary.
    """
    seeded = matrices.make_seeded_skew(len(Z), Z.dtype)
    T, planes = scipy.linalg.schur(skew(Z.T @ seeded @ Z))
    Z = Z @ planes
    return 2 * np.pi * skew((Z[:, 1::2] * np.sign(T.diagonal(-1)[::2])) @ Z[:, ::2].T)
