"""The differentials of the logarithm and the exponential, in a geodesic's coordinates.

``L`` generates the geodesic in the basis ``F = [U, Q]``, and ``V = expm L``. ``a`` and
``b`` are the coordinates in ``F`` of the perturbations of the two arguments. Their
components normal to ``F`` are only multiplied from the right, by the two matrices
``normal_factors``. Each ``jvp`` is a Jacobian-vector product, and ``vjp`` is its adjoint in
the inner product ``Re tr(Xᴴ Y)``. docs/mathematics.md has the derivation.
"""

from typing import NamedTuple

import numpy as np

from .matrices import Array, adjoint, build_generator, frobenius_norm, skew, sym
from .rotation_exp import SkewSpectrum
from .steps import BRANCH_CUT_WIDTH, CompletionHessian, InvariantPlanes, truncated_cg

#: Conjugate gradients stop at this relative residual, or after this many steps.
_CG_TOLERANCE = 1e-14
_MAX_CG_STEPS = 1000
#: Rounding error may raise the true residual above the recurrence's, up to this bound.
_MAX_CG_RESIDUAL = 100 * _CG_TOLERANCE
#: The Hessian is treated as singular if the norm of its inverse exceeds this value.
_MAX_INVERSE_NORM = 1e6
#: This Gauss–Legendre rule integrates the divided differences to machine precision.
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(16)


class NoDerivativeError(ValueError):
    """The logarithm is not differentiable for the pairs where ``pair_mask`` is True."""

    def __init__(self, pair_mask: Array) -> None:
        super().__init__(pair_mask)
        self.pair_mask = pair_mask


class LogDifferential(NamedTuple):
    """The differential of ``log(U, W)`` in both arguments, for a flat stack."""

    planes: InvariantPlanes
    p: int
    hessian: CompletionHessian
    V: Array
    normal_factors: tuple[Array, Array]

    @classmethod
    def from_planes(cls, planes: InvariantPlanes, p: int) -> LogDifferential:
        """Linearize at the generators ``planes.L``, whose angles must be below π."""
        L, angles, Z = planes
        on_branch_cut = angles[:, -1] > np.pi - BRANCH_CUT_WIDTH
        if on_branch_cut.any():
            raise NoDerivativeError(on_branch_cut)
        angles = angles[:, None]
        Zh = adjoint(Z)
        LZ = L @ Z
        sinc = np.sinc(angles / np.pi)
        versine = np.sinc(angles / (2 * np.pi)) ** 2 / 2
        V = (Z * np.cos(angles) + LZ * sinc) @ Zh
        K = np.linalg.inv((Z[:, :p] * sinc + LZ[:, :p] * versine) @ Zh[..., :p])
        hessian = CompletionHessian.from_planes(planes)
        return cls(planes, p, hessian, V, (L[:, :p, :p] - V[:, :p, :p] @ K, K))

    def jvp(self, a: Array, b: Array) -> Array:
        """Return the coordinates of the differential of the logarithm at ``(a, b)``."""
        L = self.planes.L
        p = self.p
        X, Y = _as_generator(a), _as_generator(adjoint(self.V) @ b)
        dL = self.hessian.matvec(Y - X) + skew(L @ (X + Y))
        Z = self._solve_completion_differential(dL)
        dL += self.hessian.matvec(Z[:, p:, p:], Z.shape[-1]) + skew(L @ Z)
        return X @ L[..., :p] + dL[..., :p]

    def unconstrained_jvp(self, a: Array, z: Array) -> tuple[Array, Array]:
        """Perturb the base point by ``a``, and the completion by an arbitrary ``z``.

        Returns the differentials of the logarithm and of the block ``C``. For the ``z``
        that makes the second zero, the first is ``jvp(a, 0)``.
        """
        L = self.planes.L
        p = self.p
        X = _as_generator(a)
        Z = np.zeros_like(L)
        Z[:, p:, p:] = z
        dL = self.hessian.matvec(Z - X) + skew(L @ (X + Z))
        return X @ L[..., :p] + dL[..., :p], dL[:, p:, p:]

    def vjp(self, g: Array) -> tuple[Array, Array]:
        """Apply the adjoint of ``jvp`` to the cotangent ``g``."""
        L = self.planes.L
        p = self.p
        G = _pad_to_square(g)
        R = skew(G)
        even = self.hessian.matvec(R)
        Z = self._solve_completion_differential(even - skew(L @ R))
        even += self.hessian.matvec(Z[:, p:, p:], Z.shape[-1])
        odd = skew(L @ (R + Z))
        a = _as_generator_adjoint(-G @ L - even - odd, p)
        b = self.V @ _as_generator_adjoint(even - odd, p)
        return a, b

    def _solve_completion_differential(self, R: Array) -> Array:
        """Return the ``Z = diag(0, z)`` for which ``R + h(Z)`` has no lower right block.

        This differentiates the condition ``C = 0`` implicitly. The map ``h`` is the Hessian
        of Zimmermann's objective, so conjugate gradients solve the system.
        """
        p = self.p
        scale = frobenius_norm(R)
        Z = np.zeros_like(R)
        nonzero = frobenius_norm(R[:, p:, p:]) > _CG_TOLERANCE * scale
        if not nonzero.any():
            return Z
        hessian = CompletionHessian(*(part[nonzero] for part in self.hessian))
        scale = scale[nonzero, None, None]
        ones = np.ones(np.count_nonzero(nonzero))
        C = R[nonzero, p:, p:] / scale
        radius = _MAX_INVERSE_NORM * ones
        z, _ = truncated_cg(hessian, C, radius, _CG_TOLERANCE * ones, _MAX_CG_STEPS)
        Z[nonzero, p:, p:] = z * scale
        residual = frobenius_norm(hessian.matvec(z) + C)
        is_solved = residual <= _MAX_CG_RESIDUAL * (1 + frobenius_norm(z))
        singular = np.zeros_like(nonzero)
        singular[nonzero] = ~is_solved | (frobenius_norm(z) > radius / 2)
        if singular.any():
            raise NoDerivativeError(singular)
        return Z


class ExpDifferential(NamedTuple):
    """The differential of ``exp(U, X)`` in both arguments, for a flat stack."""

    L: Array
    p: int
    spectrum: SkewSpectrum
    #: The divided differences of the exponential between the eigenvalues of ``L``.
    divided_differences: Array
    V: Array
    normal_factors: tuple[Array, Array]

    @classmethod
    def from_generator(cls, L: Array, p: int) -> ExpDifferential:
        """Linearize at the generators ``L``, which may have any norm."""
        spectrum = SkewSpectrum.from_generator(L)
        omega, P, is_real = spectrum
        rows, columns = omega[:, :, None], omega[:, None]
        factors = np.exp(0.5j * (rows + columns)) * np.sinc((rows - columns) / (2 * np.pi))
        V = spectrum.exp(np.ones(()), L.shape[-1])
        means = np.exp(0.5j * columns) * np.sinc(columns / (2 * np.pi))
        K = (P[:, :p] * means) @ adjoint(P[:, :p])
        K = K.real if is_real else K
        return cls(L, p, spectrum, factors, V, (V[:, :p, :p] - L[:, :p, :p] @ K, K))

    def jvp(self, a: Array, b: Array) -> Array:
        """Return the coordinates of the differential of the endpoint at ``(a, b)``."""
        X = _as_generator(a)
        p = self.p
        dL = _as_generator(b - X @ self.L[..., :p])
        dV = self._apply_frechet_derivative(self.divided_differences, dL)
        return X @ self.V[..., :p] + dV[..., :p]

    def vjp(self, g: Array) -> tuple[Array, Array]:
        """Apply the adjoint of ``jvp`` to the cotangent ``g``."""
        V = self.V
        L = self.L
        p = self.p
        G = _pad_to_square(g)
        dL = self._apply_frechet_derivative(self.divided_differences.conj(), G)
        b = _as_generator_adjoint(dL, p)
        a = _as_generator_adjoint(g @ adjoint(V[..., :p]) - b @ adjoint(L[..., :p]), p)
        return a, b

    def _apply_frechet_derivative(self, factors: Array, X: Array) -> Array:
        """Apply the Daleckii–Krein formula: scale ``X`` by factors in the eigenbasis."""
        P = self.spectrum.vectors
        result = P @ (factors * (adjoint(P) @ X @ P)) @ adjoint(P)
        return result.real if self.spectrum.is_real else result


class AngleFactor(NamedTuple):
    """The factor ``K = R (Θ / sin Θ) Dᴴ`` of the Grassmann logarithm ``(W − U M) K``.

    ``M = Uᴴ W = D cos Θ Rᴴ`` is an SVD, and ``Θ`` contains the principal angles.
    """

    R: Array
    cosines: Array
    D: Array

    @classmethod
    def from_overlap(cls, M: Array) -> AngleFactor:
        """Compute the SVD of a stack of matrices ``M``."""
        D, cosines, Rh = np.linalg.svd(M)
        return cls(adjoint(Rh), np.minimum(cosines, 1), D)

    def to_matrix(self) -> Array:
        """Return the factor ``K`` as a stack of matrices."""
        return (self.R * self._compute_angle_over_sine()[..., None, :]) @ adjoint(self.D)

    def apply_differential(self, dMh: Array) -> Array:
        """Apply the self-adjoint differential of ``K``, as a function of ``Mᴴ``, to dMh."""
        right_angles = self.cosines[..., -1] < BRANCH_CUT_WIDTH
        if right_angles.any():
            raise NoDerivativeError(right_angles)
        c = self.cosines[..., None]
        f = self._compute_angle_over_sine()[..., None]
        # θ / sin θ = 2 ∫₀¹ dt / (1 + 2 t cos θ + t²), whose differences do not cancel.
        t = (_GAUSS_NODES + 1) / 2
        terms = 1 / (1 + 2 * c * t + t**2)
        differences = -2 * (terms * t * _GAUSS_WEIGHTS) @ adjoint(terms)
        P = adjoint(self.R) @ dMh @ self.D
        core = differences * sym(P) + (f + adjoint(f)) / (c + adjoint(c)) * skew(P)
        return self.R @ core @ adjoint(self.D)

    def _compute_angle_over_sine(self) -> Array:
        return 1 / np.sinc(np.arccos(self.cosines) / np.pi)


def _as_generator(x: Array) -> Array:
    """Return the generator whose first columns are the tangent part of ``x``."""
    p = x.shape[-1]
    return build_generator(skew(x[:, :p]), x[:, p:])


def _as_generator_adjoint(T: Array, p: int) -> Array:
    """Apply the adjoint of ``_as_generator``."""
    x = skew(T)[..., :p]
    x[:, p:] *= 2
    return x


def _pad_to_square(g: Array) -> Array:
    count, m, p = g.shape
    return np.concatenate([g, np.zeros((count, m, m - p))], axis=-1)
