"""Completions of ``[M; N]`` to a rotation ``V = [[M, X], [N, Y]]``.

``M`` is ``(b, p, p)`` and ``N`` is ``(b, q, p)``. Two completions differ by a rotation
of the last ``q`` columns.
"""

import numpy as np

from . import matrices
from .matrices import Array, adjoint, frobenius_norm, identity, polar_factor, scale_stack

#: ``_refine_completion`` applies if every cosine is below the first value. The second is
#: the weight of its extra term, and is larger so that the polar factor is unique.
#: The refinement saves two of seven matrix logarithms on tall random pairs.
MAX_REFINEMENT_COSINE = 0.3
SECOND_TERM_WEIGHT = 0.35
#: A smaller norm or singular value is rounding error.
_NUMERICAL_ZERO = 1e-14


def build_procrustes_completion(M: Array, N: Array) -> Array:
    """Return the completion with ``Y`` positive semidefinite, the one nearest to ``I``.

    This is the initial value of Zimmermann (2017), refined for nearly orthogonal subspaces.
    A real completion of determinant −1 has no real logarithm, and is reflected, except
    for ``q = 0``, where the completion is empty.
    """
    q, p = N.shape[1:]
    V = np.empty((len(M), p + q, p + q), M.dtype)
    V[:, :p, :p], V[:, p:, :p] = M, N
    if q == 0:
        return V

    D, cosines, Rh = np.linalg.svd(M)
    tied = cosines[:, -1] < _NUMERICAL_ZERO
    if tied.any():
        D[tied] = _break_ties(D[tied], cosines[tied] < _NUMERICAL_ZERO, Rh[tied])
    S = Rh @ adjoint(N)
    V[:, :p, p:] = -D @ S
    V[:, p:, p:] = identity(q) - (adjoint(S) / (1 + cosines[:, None])) @ S
    nearly_orthogonal = cosines[:, 0] < MAX_REFINEMENT_COSINE
    if nearly_orthogonal.any():
        V[nearly_orthogonal] = _refine_completion(V[nearly_orthogonal], p)
    improper = is_improper(V)
    if improper.any():
        V[improper] = _reflect_completion(V[improper], p)
    return V


def _break_ties(D: Array, is_null: Array, Rh: Array) -> Array:
    """Return ``D`` with unique left singular vectors where ``is_null`` marks a zero cosine.

    Rounding error would give different ones for ``M`` and ``Mᴴ``, and ``dist`` might not
    be symmetric. Take their limit for ``M + δ H``, with a fixed ``H`` near ``I``.
    """
    eye = identity(D.shape[-1])
    H = eye + matrices.sym(matrices.make_seeded_random(*eye.shape)) / (4 * len(eye))
    coupling = adjoint(D) @ H @ adjoint(Rh)
    return D @ polar_factor(np.where(is_null[:, None] & is_null[:, :, None], coupling, eye))


def _refine_completion(V: Array, p: int) -> Array:
    """Return an improved completion ``V`` for subspaces that are nearly orthogonal.

    There ``Y`` is small, so its definiteness has little effect. The next term of the
    objective's Fourier series, ``tr V²``, favors a positive definite ``−N X`` as well.
    """
    X, N, Y = V[:, :p, p:], V[:, p:, :p], V[:, p:, p:]
    return rotate_completion(V, adjoint(polar_factor(Y - SECOND_TERM_WEIGHT * N @ X)))


def is_improper(V: Array) -> Array:
    """Return a boolean mask that is True where ``V`` is real with negative determinant."""
    if V.dtype.kind != "c":
        # A negative eigenvalue implies ‖V − I‖ > 1.
        difference = V - identity(V.shape[-1])
        if matrices.inner(difference, difference).max() > 1:
            determinants = np.linalg.det(V)
            return determinants < 0
    return np.zeros(V.shape[:-2], bool)


def _reflect_completion(V: Array, p: int) -> Array:
    """Reflect ``V[..., p:]`` along ``N x``, where ``V`` has the eigenpair ``(−1, [x; y])``.

    Near a sign flip the objective hardly depends on the axis of the reflection, so the
    iteration would converge very slowly from any other axis.
    """
    eye = identity(V.shape[-1])
    _, gaps, vectors = np.linalg.svd(V + eye)
    # If −1 is a multiple eigenvalue, take the eigenvector nearest to a seeded vector.
    top = vectors[:, :, :p] * (gaps <= gaps[:, -1:] + _NUMERICAL_ZERO)[:, :, None]
    x = adjoint(top) @ (top @ matrices.make_seeded_random(p, 1))
    axis = V[:, p:, :p] @ scale_stack(1 / frobenius_norm(x), x)
    axis[frobenius_norm(axis) < _NUMERICAL_ZERO] = eye[p:, -1:]
    axis = scale_stack(1 / frobenius_norm(axis), axis)
    V[:, :, p:] -= 2 * (V[:, :, p:] @ axis) @ adjoint(axis)
    return V


def rotate_completion(V: Array, rotation: Array) -> Array:
    """Return ``V · diag(I, rotation)``."""
    q = rotation.shape[-1]
    result = V.copy()
    result[:, :, -q:] = V[:, :, -q:] @ rotation
    return result
