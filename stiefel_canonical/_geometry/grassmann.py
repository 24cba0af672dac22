"""The distance, the logarithm and parallel transport on the Grassmann manifold.

With ``Uᴴ W = D cos Θ Rᴴ``, the columns of ``(W − U Uᴴ W) R`` have the norms ``sin Θ``.
The cosines resolve angles near π/2, and the sines those near 0 (Björck and Golub, 1973).
"""

import numpy as np

from .._core.coordinate_differentials import AngleFactor
from .._core.matrices import Array, adjoint, diagonal, identity
from .._tall_arrays import products
from .._tall_arrays.mass import Mass
from . import dispatch
from .frames import StepGrams, compute_chord_grams

#: Computed from squared cosines, an angle has an error of ``eps max(cos)² / cos``, and a
#: distance of ``eps / dist``. Above these thresholds both errors are at most about 1e-13.
MIN_GRAM_COSINE = 3e-3
_MIN_GRAM_DISTANCE = 3e-2


def dist(U: Array, W: Array, mass: Mass | None) -> Array:
    """Return the norm of the principal angles between the stacks ``U`` and ``W``."""
    return dispatch.map_pairs(
        "subspace_logarithm", _compute_dist_batch, U, W, mass, lengths_only=True
    )[0]


def log(U: Array, W: Array, mass: Mass | None) -> Array:
    """Return ``(W − U Uᴴ W) R (Θ / sin Θ) Dᴴ``, the horizontal logarithm."""
    return dispatch.map_pairs("subspace_logarithm", _compute_log_batch, U, W, mass)[1]


def compute_reverse_log(U: Array, D: Array, W: Array, mass: Mass | None) -> Array:
    """Return the velocity at ``W`` of the reverse of the geodesic ``exp(U, t D)``.

    With ``Σ² = Dᴴ D`` the geodesic ends in the basis ``U cos Σ + D sin Σ Σ⁻¹``, with the
    velocity ``D cos Σ − U Σ sin Σ``. A rotation maps that basis to ``W``.
    """
    DD, UW, DW = products.grams((D, D), (U, W), (D, W), mass=mass)
    squared_angles, R = np.linalg.eigh(DD)
    angles = np.sqrt(np.maximum(squared_angles, 0))[..., None]
    cos = np.cos(angles)
    sinc = np.sinc(angles / np.pi)
    rotation = cos * (adjoint(R) @ UW) + sinc * (adjoint(R) @ DW)
    U_factor = R @ (angles**2 * sinc * rotation)
    return products.multiply_add(U, U_factor, D, -R @ (cos * rotation))


def parallel_transport(U: Array, D: Array, X: Array, mass: Mass | None) -> Array:
    """Transport the horizontal ``X`` along the geodesic with the horizontal velocity ``D``.

    With ``Σ² = Dᴴ D`` the result is ``X + (D (cos Σ − I) Σ⁻² − U sin Σ Σ⁻¹) Dᴴ X``
    (Edelman, Arias and Smith, 1998). Any small vertical parts of ``D`` and ``X`` are
    dropped.
    """
    UD, UX, DD, DX = products.grams((U, D), (U, X), (D, D), (D, X), mass=mass)
    squared_angles, R = np.linalg.eigh(DD - adjoint(UD) @ UD)
    angles = np.sqrt(np.maximum(squared_angles, 0))[..., None, :]
    coefficients = adjoint(R) @ (DX - adjoint(UD) @ UX)
    D_factor = (R * (-0.5 * np.sinc(angles / (2 * np.pi)) ** 2)) @ coefficients
    U_factor = (R * -np.sinc(angles / np.pi)) @ coefficients
    return X + products.multiply_add(D, D_factor, U, U_factor - UX - UD @ D_factor)


def _compute_dist_batch(U: Array, W: Array, mass: Mass | None) -> tuple[Array]:
    step = compute_chord_grams(U, W, mass)
    normal = products.multiply_add(step.U, -_compute_projection_coefficients(step))
    normal += step.X
    NN = products.gram(normal, normal, mass)
    M = step.UX + identity(U.shape[-1])
    angles = _to_angles(np.linalg.svdvals(M))
    # θ² = sin² θ + (θ² − sin² θ). The first term is accurate for small angles. The second
    # is O(θ⁴), so the inaccurate angles from the cosines suffice for it.
    squares = diagonal(NN).real + (angles**2 - np.sin(angles) ** 2)
    return (np.sqrt(np.abs(squares.sum(axis=-1))),)


def _compute_log_batch(U: Array, W: Array, mass: Mass | None) -> tuple[Array, Array]:
    """Return zeros as a placeholder for the unused lengths, and the logarithms."""
    step = compute_chord_grams(U, W, mass)
    K = AngleFactor.from_overlap(step.UX + identity(U.shape[-1])).to_matrix()
    C = _compute_projection_coefficients(step)
    return np.zeros(len(K)), products.multiply_add(step.X, K, step.U, -C @ K)


def compute_distance_matrix(
    first: Array, second: Array, pair_mask: Array, mass: Mass | None
) -> Array:
    """Return ``dist(first[i], second[j])`` where ``pair_mask`` is True, and 0 elsewhere."""
    first, second = (X.reshape(len(X), -1, *X.shape[-2:]) for X in (first, second))
    M = _compute_overlaps(first, second, pair_mask, mass)
    cosines = np.sqrt(np.abs(np.linalg.eigvalsh(adjoint(M) @ M)))
    nearly_orthogonal = cosines[..., 0] < MIN_GRAM_COSINE * cosines[..., -1] ** 2
    cosines[nearly_orthogonal] = np.linalg.svdvals(M[nearly_orthogonal])
    distances = np.zeros(pair_mask.shape)
    distances[pair_mask] = np.linalg.norm(_to_angles(cosines), axis=(1, 2))
    is_close = pair_mask & (distances < _MIN_GRAM_DISTANCE)
    for i in np.flatnonzero(is_close.any(axis=1)):
        factor_distances = dist(first[i], second[is_close[i]], mass)
        distances[i, is_close[i]] = np.linalg.norm(factor_distances, axis=-1)
    return distances


def _to_angles(cosines: Array) -> Array:
    return np.arccos(np.minimum(cosines, 1))


def _compute_overlaps(first: Array, second: Array, mask: Array, mass: Mass | None) -> Array:
    """Return ``first[i]ᴴ second[j]`` where ``mask``, a suffix of each row, is True."""
    if mass is None:
        starts = len(second) - mask.sum(axis=1)
        pairs = ((U, second[j:]) for U, j in zip(first, starts, strict=True))
        return np.concatenate(products.grams(*pairs))
    # Concatenate the columns, so that mass is applied to each of them only once.
    _, k, n, p = first.shape
    X, Y = (Z.transpose(1, 2, 0, 3).reshape(k, n, -1) for Z in (first, second))
    blocks = products.gram(X, Y, mass).reshape(k, len(first), p, len(second), p)
    return blocks.transpose(1, 3, 0, 2, 4)[mask]


def _compute_projection_coefficients(step: StepGrams) -> Array:
    """Return ``(Uᴴ U)⁻¹ Uᴴ X`` to first order, which corrects rounding errors in ``U``."""
    return 2 * step.UX - step.UU @ step.UX
