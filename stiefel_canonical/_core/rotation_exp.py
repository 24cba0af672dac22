"""Rotations from skew-Hermitian matrices."""

import math
from typing import NamedTuple

import numpy as np

from .matrices import EPS, Array, adjoint, frobenius_norm, identity, polar_factor
from .series import power_series

#: Squaring and linear solves lose ``eps · ‖L‖`` of orthogonality, so generators of a
#: larger norm than this are diagonalized instead.
_MAX_DIRECT_NORM = 50.0
_EXP_TAYLOR = np.array([1 / math.factorial(k) for k in range(25)])
#: The norms up to which degrees 1, 2, … leave a relative error below eps.
_MAX_NORM_BY_DEGREE = (EPS / _EXP_TAYLOR[2:]) ** (1 / np.arange(1, 24))


class SkewSpectrum(NamedTuple):
    """The factorization ``L = P diag(iω) Pᴴ``, which gives ``expm(t L)`` for any t."""

    frequencies: Array
    vectors: Array
    is_real: bool

    @classmethod
    def from_generator(cls, L: Array) -> SkewSpectrum:
        """Diagonalize a stack of skew-Hermitian matrices ``L``."""
        frequencies, vectors = np.linalg.eigh(-1j * L)
        return cls(frequencies, vectors, L.dtype.kind != "c")

    def exp(self, t: Array, column_count: int) -> Array:
        """Return ``expm(t L)[..., :column_count]``. ``t`` broadcasts against the stack."""
        phases = np.exp(1j * t[..., None] * self.frequencies)
        P = self.vectors
        V = (P * phases[..., None, :]) @ adjoint(P[..., :column_count, :])
        return np.ascontiguousarray(V.real) if self.is_real else V


def exp_skew(L: Array, column_count: int) -> Array:
    """Return ``expm(L)[..., :column_count]``, orthonormal for any norm of ``L``.

    This is scaling and squaring with a Taylor series. ``scipy.linalg.expm`` would loop
    over the stack, and its result is 1e-13 from orthogonal at a norm of 20.
    """
    if frobenius_norm(L).max(initial=0) > _MAX_DIRECT_NORM:
        return _exp_from_spectrum(SkewSpectrum.from_generator(L), column_count)
    L2 = -(L @ adjoint(L))
    norm = math.sqrt(frobenius_norm(L2).max(initial=0))
    squaring_count = max(math.frexp(norm)[1], 0)
    scale = 0.5**squaring_count
    degree = int(np.searchsorted(_MAX_NORM_BY_DEGREE, norm * scale)) + 1
    F = power_series(_EXP_TAYLOR[: degree + 1], scale * L, scale**2 * L2)  # expm − I
    for _ in range(squaring_count):
        F = F @ F + 2 * F
    return F[..., :column_count] + identity(L.shape[-1])[:, :column_count]


def cayley(L: Array) -> Array:
    """Return ``(I − L/2)⁻¹ (I + L/2)``, which is ``expm(L)`` to second order."""
    eye = identity(L.shape[-1])
    half = 0.5 * L
    return np.linalg.solve(eye - half, eye + half)


def compute_cayley_columns(L: Array, column_count: int) -> Array:
    """Return ``cayley(L)[..., :column_count]``, orthonormal for any norm of ``L``."""
    if frobenius_norm(L).max(initial=0) > _MAX_DIRECT_NORM:
        omega, P, is_real = SkewSpectrum.from_generator(L)
        spectrum = SkewSpectrum(2 * np.arctan(omega / 2), P, is_real)
        return _exp_from_spectrum(spectrum, column_count)
    return cayley(L)[..., :column_count]


def _exp_from_spectrum(spectrum: SkewSpectrum, column_count: int) -> Array:
    # Rounding error separates large conjugate eigenvalues, so the real part of the result
    # must be reorthonormalized.
    return polar_factor(spectrum.exp(np.ones(()), column_count))
