"""Inverses of the retractions, from ``M = Uᴴ W`` alone.

Each function returns ``G`` and ``H`` such that the retraction of ``X = U G + W H`` at ``U``
is ``W``. They are non-finite or very large where ``W`` is outside the retraction's range.
"""

import numpy as np
import scipy.linalg

from .matrices import EPS, Array, adjoint, diagonal, identity, skew


def invert_qr_retraction(M: Array) -> tuple[Array, Array]:
    """Solve ``M R + Rᴴ Mᴴ = 2 I`` for upper triangular ``R`` with a positive diagonal.

    With ``M = L T`` (no pivoting), ``P = T R L⁻ᴴ`` is upper triangular and
    ``P + Pᴴ = 2 L⁻¹ L⁻ᴴ``. That determines ``P`` except for the imaginary part of its
    diagonal, which is chosen to make the diagonal of ``R`` real.
    """
    p = M.shape[-1]
    eye = identity(p)
    # Gaussian elimination reduces [M, I] to [T, L⁻¹].
    augmented = np.concatenate([M, np.broadcast_to(eye, M.shape)], axis=-1)
    out_of_range = np.zeros(M.shape[:-2], bool)
    for j in range(p):
        out_of_range |= augmented[..., j, j].real <= EPS
        augmented[out_of_range] = np.concatenate([eye, eye], axis=-1)
        factors = augmented[..., j + 1 :, j, None] / augmented[..., j, j, None, None]
        augmented[..., j + 1 :, :] -= factors * augmented[..., j, None, :]
    T = np.triu(augmented[..., :p])
    L_inverse = augmented[..., p:]
    S = L_inverse @ adjoint(L_inverse)
    pivots = diagonal(T)
    P = 2 * np.triu(S, 1) + eye * (diagonal(S).real * pivots / pivots.real)[..., None]
    R = np.linalg.solve(T, adjoint(np.linalg.solve(L_inverse, adjoint(P))))
    R[out_of_range] = np.nan
    return -eye, R


def invert_polar_retraction(M: Array) -> tuple[Array, Array]:
    """Solve the Lyapunov equation ``M S + S Mᴴ = 2 I`` for a positive definite ``S``."""
    eye = identity(M.shape[-1])
    S = np.full_like(M, np.nan)
    in_range = np.linalg.eigvals(M).real.min(axis=-1) > np.sqrt(EPS)
    for index in np.ndindex(M.shape[:-2]):
        if in_range[index]:
            S[index] = scipy.linalg.solve_continuous_lyapunov(M[index], 2 * eye)
    return -eye, S


def invert_cayley_retraction(M: Array) -> tuple[Array, Array]:
    """Solve for ``X = U A + (W − U M) H``: ``H = 2 (I + M)⁻¹``, ``A = Hᴴ skew(M) H``."""
    left, values, right = np.linalg.svd(M + identity(M.shape[-1]))
    H = adjoint((left * (2 / np.maximum(values, EPS))[..., None, :]) @ right)
    return skew(adjoint(H) @ skew(M) @ H) - M @ H, H
