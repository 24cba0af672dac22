"""Linearizations of the logarithms and the exponential, for NumPy frames.

All arrays are flat stacks of equal length. ``jvp`` maps one tangent per argument, or
``None``, to the tangent of the result. ``vjp`` is its Euclidean adjoint: it maps a gradient
``G`` of the result to the gradients of the arguments with the indices ``argnums``.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from .._core.coordinate_differentials import AngleFactor, ExpDifferential, LogDifferential
from .._core.matrices import Array, adjoint, build_generator, skew, sym
from .._core.steps import InvariantPlanes
from .._tall_arrays.mass import Mass
from .._tall_arrays.products import apply_mass, gram, multiply_add
from .basis import compute_normal_basis
from .frames import compute_step_grams

type Perturbations = Sequence[Array | None]


@dataclass(frozen=True, eq=False)
class _LinearizedMap[D: LogDifferential | ExpDifferential]:
    """A ``differential`` in the basis ``F = [U, Q]`` of a geodesic, lifted to n rows."""

    F: Array
    differential: D
    mass: Mass | None

    def jvp(self, tangents: Perturbations) -> Array:
        """Return the tangent of the result for the ``tangents`` of both arguments."""
        F = self.F
        zero = np.zeros((len(F), F.shape[-1], self.differential.p), F.dtype)
        a, b = (zero if X is None else gram(F, X, self.mass) for X in tangents)
        return self._lift_jvp(self.differential.jvp(a, b), tangents, a, b)

    def vjp(self, G: Array, argnums: Sequence[int]) -> list[Array]:
        """Return the gradients for ``argnums``: 0 is ``U``, and 1 is ``W`` or ``X``."""
        g = gram(self.F, G)
        EF = apply_mass(self.F, self.mass)
        in_span = self.differential.vjp(g)
        normal = [adjoint(P) for P in self.differential.normal_factors]
        return [multiply_add(EF, in_span[i] - g @ normal[i], G, normal[i]) for i in argnums]

    def _lift_jvp(self, in_span: Array, tangents: Perturbations, *inputs: Array) -> Array:
        """Return ``F in_span + Σ (X − F x) P``, with ``x = Fᴴ X`` in ``inputs``."""
        factors = self.differential.normal_factors[: len(tangents)]
        for x, P in zip(inputs, factors, strict=True):
            in_span = in_span - x @ P
        return _add_terms(self.F @ in_span, tangents, factors)


class LinearizedStiefelLog(_LinearizedMap[LogDifferential]):
    """The linearized Stiefel logarithm."""

    @classmethod
    def from_generator(cls, F: Array, L: Array, p: int, mass: Mass | None) -> Self:
        """Linearize at the geodesic that has the generator ``L`` in the basis ``F``."""
        planes = InvariantPlanes.from_generator(L)
        return cls(F, LogDifferential.from_planes(planes, p), mass)

    def compute_velocity(self) -> Array:
        """Return ``log(U, W)``."""
        return self.F @ self.differential.planes.L[..., : self.differential.p]

    def compute_pole_distance(self) -> Array:
        """Return π minus the largest rotation angle. Derivatives are infinite at 0."""
        return np.pi - self.differential.planes.angles[:, -1]

    def swap_endpoints(self) -> LinearizedStiefelLog:
        """Return the linearization of ``log(W, U)``, along the same geodesic."""
        planes = self.differential.planes._replace(L=-self.differential.planes.L)
        differential = LogDifferential.from_planes(planes, self.differential.p)
        return LinearizedStiefelLog(self.F @ self.differential.V, differential, self.mass)

    @property
    def completion_size(self) -> int:
        """The order of the rotation that Zimmermann's iteration solves for."""
        return self.F.shape[-1] - self.differential.p

    def unconstrained_jvp(self, dU: Array, z: Array) -> tuple[Array, Array]:
        """Apply ``LogDifferential.unconstrained_jvp`` to the tangent ``dU``."""
        a = gram(self.F, dU, self.mass)
        in_span, dC = self.differential.unconstrained_jvp(a, z)
        return self._lift_jvp(in_span, [dU], a), dC


class LinearizedGrassmannLog(NamedTuple):
    """The linearized Grassmann logarithm ``N K``, for ``M = Uᴴ W`` and ``N = W − U M``."""

    U: Array
    W: Array
    M: Array
    N: Array
    factor: AngleFactor
    mass: Mass | None

    @classmethod
    def from_frames(cls, U: Array, W: Array, mass: Mass | None) -> Self:
        """Linearize at the stacks of frames ``U`` and ``W``."""
        M = gram(U, W, mass)
        return cls(U, W, M, W - U @ M, AngleFactor.from_overlap(M), mass)

    def compute_velocity(self) -> Array:
        """Return ``log(U, W)``."""
        return self.N @ self.factor.to_matrix()

    def compute_pole_distance(self) -> Array:
        """Return π, the pole of θ / sin θ, minus the largest principal angle."""
        return np.pi - np.arccos(self.factor.cosines[:, -1])

    def swap_endpoints(self) -> LinearizedGrassmannLog:
        """Return the linearization of ``log(W, U)``, along the same geodesic."""
        M = adjoint(self.M)
        N = self.U - self.W @ M
        factor = AngleFactor(self.factor.D, self.factor.cosines, self.factor.R)
        return LinearizedGrassmannLog(self.W, self.U, M, N, factor, self.mass)

    def jvp(self, tangents: Perturbations) -> Array:
        """Return the tangent of the logarithm for ``tangents = (dU, dW)``."""
        dU, dW = tangents
        K = self.factor.to_matrix()
        dM = np.zeros_like(self.M)
        if dU is not None:
            dM += gram(dU, self.W, self.mass)
        if dW is not None:
            dM += gram(self.U, dW, self.mass)
        dK = self.factor.apply_differential(adjoint(dM))
        tangent = multiply_add(self.N, dK, self.U, -dM @ K)
        return _add_terms(tangent, tangents, (-self.M @ K, K))

    @property
    def completion_size(self) -> int:
        """Zero, since the closed-form logarithm has no unknown rotation."""
        return 0

    def unconstrained_jvp(self, dU: Array, z: Array) -> tuple[Array, Array]:
        """Return the JVP with respect to ``U``, and the empty ``z``."""
        return self.jvp((dU, None)), z

    def vjp(self, G: Array, argnums: Sequence[int]) -> list[Array]:
        """Return the gradients for ``argnums``: 0 is ``U``, and 1 is ``W``."""
        K = self.factor.to_matrix()
        H = self.factor.apply_differential(gram(self.N, G)) - K @ gram(G, self.U)
        terms = [(self.W, H, -self.M @ K), (self.U, adjoint(H), K)]
        return [
            multiply_add(apply_mass(X, self.mass), in_span, G, adjoint(normal))
            for X, in_span, normal in (terms[i] for i in argnums)
        ]


type LinearizedLog = LinearizedStiefelLog | LinearizedGrassmannLog


@dataclass(frozen=True, eq=False)
class LinearizedExp(_LinearizedMap[ExpDifferential]):
    """The linearized exponential. It ignores the normal part ``U · normal`` of ``X``."""

    normal: Array

    @classmethod
    def from_step(cls, U: Array, X: Array, mass: Mass | None) -> Self:
        """Linearize at the stacks of frames ``U`` and steps ``X``."""
        step = compute_step_grams(U, X, mass)
        basis, B = compute_normal_basis(step)
        L = build_generator(skew(step.UX), B)
        differential = ExpDifferential.from_generator(L, U.shape[-1])
        return cls(basis.to_array(), differential, mass, sym(step.UX))

    def jvp(self, tangents: Perturbations) -> Array:
        """Return the tangent of ``exp`` for ``(dU, dX)``. ``dX`` can be any matrix."""
        dU, dX = tangents
        if dU is not None:
            dX = -dU @ self.normal if dX is None else dX - dU @ self.normal
        return super().jvp((dU, dX))

    def vjp(self, G: Array, argnums: Sequence[int]) -> list[Array]:
        """Return the gradients for ``argnums``: 0 is ``U``, and 1 is ``X``."""
        gradients = super().vjp(G, (0, 1))
        gradients[0] -= gradients[1] @ self.normal
        return [gradients[i] for i in argnums]


def _add_terms(total: Array, tangents: Perturbations, factors: Sequence[Array]) -> Array:
    """Add ``X P`` to ``total`` in place, for each tangent ``X`` and its factor ``P``."""
    for X, P in zip(tangents, factors, strict=True):
        if X is not None:
            total += X @ P
    return total
