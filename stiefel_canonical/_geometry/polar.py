"""Orthonormalization, and the derivatives of the polar factor.

With ``Y = U S`` and ``S`` positive definite, ``dU = U Ω + (I − U Uᴴ) dY S⁻¹``, where
``S Ω + Ω S = 2 skew(Uᴴ dY)``. The error of this form is only linear in ``cond(Y)``.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Self

import numpy as np

from .._core import matrices
from .._core.matrices import TINY, Array, adjoint, polar_factor, skew, sym
from .._tall_arrays.batches import map_batches
from .._tall_arrays.dask_utils import is_dask_array
from .._tall_arrays.mass import Mass
from .._tall_arrays.products import apply_mass, gram, multiply_add, multiply_in_place
from .basis import EIGENVALUE_NOISE, MIN_ONE_PASS_RCOND, compute_normal_basis
from .frames import OffManifoldError, StepGrams

#: A polar factor computed from a Gram matrix has an error of ``eps`` times the condition
#: number of that matrix. Above this condition number it is reorthonormalized.
_MAX_GRAM_CONDITION = 20.0
#: Up to this many entries, one SVD is faster than two passes of SVQB.
_MAX_SVD_ENTRIES = 2**13


def orthonormalize(Y: Array, mass: Mass | None, factor: Callable[[Array], Array]) -> Array:
    """Return ``factor(Y)``, computed in coordinates if there is a mass or ``Y`` is lazy."""
    if mass is None and not is_dask_array(Y):
        return factor(Y)

    def factorize_batch(Y: Array, _: Array, mass: Mass | None) -> tuple[Array]:
        K, lift = _to_coordinates(Y, mass)
        return (lift(factor(K)),)

    return map_batches(factorize_batch, Y, Y, mass)[0]


def compute_polar_in_place(Y: Array, mass: Mass | None) -> Array:
    """Return the polar factors of an ill-conditioned stack ``Y``, which may be overwritten.

    Two passes of SVQB compute ``Y = Q K``, in less time and memory than a tall SVD.
    """
    if mass is None and Y.shape[-2] * Y.shape[-1] <= _MAX_SVD_ENTRIES:
        return polar_factor(Y)
    eigenvalues, R = np.linalg.eigh(gram(Y, Y, mass))
    sigma = np.sqrt(np.maximum(eigenvalues, EIGENVALUE_NOISE * eigenvalues[..., -1:]))
    multiply_in_place(Y, R / sigma[..., None, :])
    K = sigma[..., None] * adjoint(R)
    eigenvalues, R = np.linalg.eigh(gram(Y, Y, mass))
    if not eigenvalues.min() > MIN_ONE_PASS_RCOND:
        return orthonormalize(Y @ K, mass, polar_factor)
    sigma = np.sqrt(eigenvalues)[..., None, :]
    multiply_in_place(Y, (R / sigma) @ polar_factor(adjoint(R * sigma) @ K))
    return Y


def compute_polar_and_svdvals(Y: Array, mass: Mass | None) -> list[Array]:
    """Return the polar factors of ``Y``, and its sorted singular values up to scale."""

    def factorize_batch(Y: Array, _: Array, mass: Mass | None) -> tuple[Array, Array]:
        K, lift = _to_coordinates(Y, mass)
        P, sigma, Rh = np.linalg.svd(K, full_matrices=False)
        return lift(P @ Rh), sigma

    return map_batches(factorize_batch, Y, Y, mass)


def compute_equilibrated_polar(Y: Array, norms: Array, mass: Mass | None) -> list[Array]:
    """Return the polar factors of ``Y``, and the singular values of ``Y / norms``.

    Scaling first keeps the subspace accurate if the column ``norms`` differ greatly.
    """

    def factorize_batch(Y: Array, norms: Array, mass: Mass | None) -> tuple[Array, Array]:
        K, lift = _to_coordinates(Y / np.where(norms > 0, norms, 1), mass)
        P, sigma, Rh = np.linalg.svd(K, full_matrices=False)
        return lift(P @ polar_factor(sigma[..., None] * Rh * norms)), sigma

    return map_batches(factorize_batch, Y, norms[..., None, :], mass)


def _to_coordinates(Y: Array, mass: Mass | None) -> tuple[Array, Callable[[Array], Array]]:
    """Return the flat stack ``Y`` in Euclidean in-memory coordinates, and their lift."""
    if mass is None and not is_dask_array(Y):
        if not np.isfinite(Y).all():
            raise OffManifoldError
        return Y, np.asarray
    with np.errstate(invalid="ignore", over="ignore"):
        YY = gram(Y, Y, mass)
        squares = np.abs(YY).max(axis=(1, 2))
        # Rescaling avoids underflow and overflow, and changes no orthonormal factor.
        if not ((squares > TINY) & (squares < 1 / TINY)).all():
            largest = np.asarray(np.abs(Y).max(axis=(1, 2), keepdims=True))
            Y = Y / np.maximum(largest, TINY**2)
            YY = gram(Y, Y, mass)
            # The mass can have an extreme scale too.
            squares = np.maximum(np.abs(YY).max(axis=(1, 2), keepdims=True), TINY**2)
            Y, YY = Y / np.sqrt(squares), YY / squares
    if not np.isfinite(YY).all():
        raise OffManifoldError
    # Y is a step that is entirely normal to a frame with zero columns.
    step = StepGrams(Y[..., :0], Y, YY[:, :0, :0], YY[:, :0], YY, mass)
    basis, N = compute_normal_basis(step)
    return N, basis.lift


class PolarDecomposition:
    """The polar decompositions ``Y = U S`` of a stack of matrices."""

    def __init__(self, Y: Array, U: Array, mass: Mass | None) -> None:
        self.Y = Y
        self.U = U
        self.mass = mass

    @classmethod
    def from_gram(
        cls, Y: Array, eigenvalues: Array, R: Array, mass: Mass | None, *, condition: float
    ) -> Self:
        """Factorize ``Y``, given ``Yᴴ Y = R diag(eigenvalues) Rᴴ`` and its condition."""
        sigma = np.sqrt(eigenvalues)[..., None, :]
        inverse = (R / sigma) @ adjoint(R)
        U = Y @ inverse
        if condition > _MAX_GRAM_CONDITION:
            U = U @ matrices.approximate_inverse_sqrt(gram(U, U, mass))
        polar = cls(Y, U, mass)
        polar._spectrum = (sigma, R)
        polar._S_inverse = inverse
        return polar

    def jvp(self, dY: Array) -> Array:
        """Return the tangent ``dU`` for the tangent ``dY``."""
        if self.U is self.Y:  # S = I needs no factorization.
            return dY - multiply_add(self.U, sym(gram(self.U, dY, self.mass)))
        UdY = gram(self.U, dY, self.mass)
        Omega = self._solve_sylvester(UdY, skew)
        return multiply_add(dY, self._S_inverse, self.U, Omega - UdY @ self._S_inverse)

    def scale_perturbation(self, dY: Array) -> Array:
        """Return ``dY S⁻¹``, which is the perturbation ``dY`` in the scale of ``U``."""
        return dY @ self._S_inverse

    def compute_second_derivative(self, X: Array, Z: Array) -> Array:
        """Return the second derivative of ``U`` in the directions ``X`` and ``Z``."""
        S_X, S_Z = self._differentiate_S(X), self._differentiate_S(Z)
        U_X, U_Z = self.jvp(X), self.jvp(Z)
        # Differentiating Uᴴ U = I twice gives the normal part, and Y = U S the tangent one.
        normal = sym(gram(U_X, U_Z, self.mass))
        tangent = self.jvp(self.U @ (normal @ self._S) - multiply_add(U_X, S_Z, U_Z, S_X))
        return tangent - self.U @ normal

    def vjp(self, G: Array) -> Array:
        """Map the Euclidean gradient ``G`` with respect to ``U`` to that for ``Y``."""
        if self.U is self.Y:
            return G - multiply_add(apply_mass(self.U, self.mass), sym(gram(self.U, G)))
        T = self._solve_sylvester(gram(self.U, G) @ self._S_inverse)
        return multiply_add(G, self._S_inverse, apply_mass(self.Y, self.mass), -T)

    def tangent_vjp(self, G: Array) -> Array:
        """Return ``vjp(G)`` for ``sym(Uᴴ G) = 0``. That is ``G`` if ``Y`` is a frame."""
        return G if self.U is self.Y else self.vjp(G)

    def differentiate_vjp(self, G: Array, dY: Array, dU: Array) -> Array:
        """Return the JVP of ``vjp(G)`` for the tangents ``dY, dU`` and a constant ``G``."""
        inverse = self._S_inverse
        dS = self._differentiate_S(dY)
        UG = gram(self.U, G)
        T = self._solve_sylvester(UG @ inverse)
        d_inverse = -inverse @ dS @ inverse
        dT = self._solve_sylvester(gram(dU, G) @ inverse + UG @ d_inverse - dS @ T)
        return G @ d_inverse - apply_mass(multiply_add(dY, T, self.Y, dT), self.mass)

    @cached_property
    def _S(self) -> Array:
        return gram(self.U, self.Y, self.mass)

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        # An SVD resolves small singular values even if the column norms differ greatly.
        _, sigma, Rh = np.linalg.svd(self._S)
        return sigma[..., None, :], adjoint(Rh)

    @cached_property
    def _S_inverse(self) -> Array:
        sigma, R = self._spectrum
        return (R / sigma) @ adjoint(R)

    def _differentiate_S(self, dY: Array) -> Array:
        UdY = gram(self.U, dY, self.mass)
        return UdY - self._solve_sylvester(UdY, skew) @ self._S

    def _solve_sylvester(self, C: Array, part: Callable[[Array], Array] = sym) -> Array:
        """Solve ``S T + T S = 2 part(C)``."""
        sigma, R = self._spectrum
        return R @ (2 * part(adjoint(R) @ C @ R) / (sigma + adjoint(sigma))) @ adjoint(R)
