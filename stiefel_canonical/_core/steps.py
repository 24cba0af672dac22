"""Steps ``X`` that reduce ``f = ½ ‖log(V · diag(I, expm X))‖²``.

With ``L = log V = [[A, −Bᴴ], [B, C]]``, the gradient of ``f`` is ``C``. In the
eigenvectors of ``L``, whose eigenvalues are ``iω``, the Hessian multiplies entry
``(j, k)`` of ``diag(0, X)`` by ``h(ωⱼ − ωₖ)``, where ``h(δ) = (δ/2) cot(δ/2)``.
"""

from typing import NamedTuple, Self

import numpy as np

from . import matrices
from .matrices import EPS, TINY, Array, adjoint, frobenius_norm, inner, scale_stack, skew

#: Angles within this distance of π are so ill-conditioned that they count as on the cut.
BRANCH_CUT_WIDTH = 1e-5
#: Angles are clipped to this value, to avoid the pole of ``h`` at 2π.
_MAX_ANGLE = np.pi * (1 - 4 * EPS)
#: Limits on Hessian-vector products: per Newton step, and per negative curvature search.
_MAX_NEWTON_MATVECS, _MAX_PROBE_MATVECS = 200, 25
#: Along a direction of higher curvature, ``f`` decreases by less than its rounding error.
_SADDLE_CURVATURE = -1e-11
#: The norm of a step from a saddle point: small enough to descend, large enough to be fast.
_ESCAPE_LENGTH = 0.5


def compute_sylvester_step(L: Array, p: int) -> Array:
    """Return the Newton step for the Hessian that ``L`` would have with ``A = 0``.

    To second order in ``B`` it solves the Sylvester equation of Zimmermann and Hüper
    (2022), ``T X + X T = C`` with ``T = S/12 − I/2`` and ``S = B Bᴴ``. The inverse is
    expanded to fourth order, which takes four products and no factorization:
    ``−X = C + (S C + C S)/12 + (S² C + C S²)/120 + S C S/45``.
    """
    B, C = L[:, p:, :p], L[:, p:, p:]
    S = B @ adjoint(B)
    SC = S @ C
    half = SC / 12 + (S @ SC) / 120 + (SC @ S) / 90
    return adjoint(half) - half - C


class InvariantPlanes(NamedTuple):
    """The rotation angles of each ``L``, and its invariant planes ``Z``, from ``Lᴴ L``."""

    L: Array
    angles: Array
    Z: Array

    @classmethod
    def from_generator(cls, L: Array) -> InvariantPlanes:
        """Factorize a stack of skew-Hermitian matrices ``L``."""
        squares, Z = np.linalg.eigh(adjoint(L) @ L)
        return cls(L, np.minimum(np.sqrt(np.abs(squares) + EPS), _MAX_ANGLE), Z)

    def take(self, index: Array) -> InvariantPlanes:
        """Return a copy of the pairs at ``index``."""
        return InvariantPlanes(*(field[index] for field in self))


class CompletionHessian(NamedTuple):
    """The exact Hessian of ``f``, in real arithmetic for real ``L``.

    With ``ω = ±θ``, ``h(ωⱼ − ωₖ)`` is ``even ± odd``. The signs are the eigenvalues of
    ``J = L / |L|``, so the odd part acts through ``J Z`` where the even part acts
    through ``Z``, the eigenvectors of ``Lᴴ L``.
    """

    Z: Array
    JZ: Array
    even: Array
    odd: Array

    @classmethod
    def from_planes(cls, planes: InvariantPlanes, across_cut: bool = True) -> Self:
        """Build the Hessian. ``across_cut`` includes the coupling of two angles near π."""
        L, angles, Z = planes
        row, column = 0.5 * angles[:, None], 0.5 * angles[:, :, None]
        minus, plus = (half / np.tan(half) for half in (row - column + TINY, row + column))
        if not across_cut:
            on_cut = angles > np.pi - BRANCH_CUT_WIDTH
            plus[on_cut[:, None] & on_cut[:, :, None]] = 0
        return cls(Z, L @ Z / angles[:, None], (minus + plus) / 2, (minus - plus) / 2)

    def matvec(self, X: Array, size: int | None = None) -> Array:
        """Return the lower right block of ``H diag(0, X)``, of ``size`` or that of X."""
        m, q = self.Z.shape[-1], X.shape[-1]
        X = skew(adjoint(self.Z[:, m - q :]) @ X @ self.Z[:, m - q :])
        Z, JZ = self.Z[:, m - (size or q) :], self.JZ[:, m - (size or q) :]
        even, odd = Z @ (self.even * X), JZ @ (self.odd * X)
        return skew(even @ adjoint(Z) + odd @ adjoint(JZ))


def compute_newton_step(
    L: Array, p: int, radius: Array, target: Array
) -> tuple[Array, Array]:
    """Return a trust-region step for ``‖C‖ ≤ target``, and the predicted decrease of f."""
    hessian = CompletionHessian.from_planes(InvariantPlanes.from_generator(L))
    return truncated_cg(hessian, L[:, p:, p:], radius, target, _MAX_NEWTON_MATVECS)


def compute_escape_step(planes: InvariantPlanes, p: int) -> tuple[Array, Array]:
    """Return a step along negative curvature, and a mask of the pairs that have one.

    Symmetric pairs start exactly on a saddle point, where the gradient is zero.
    """
    L = planes.L
    hessian = CompletionHessian.from_planes(planes)
    radius = np.full(len(L), _ESCAPE_LENGTH)
    # For a negligible gradient, only negative curvature reaches the trust region boundary.
    seeded = matrices.make_seeded_skew(L.shape[-1] - p, L.dtype)
    probe = np.tile(EPS * seeded, (len(L), 1, 1))
    target = 1e-3 * frobenius_norm(probe)
    X, decrease = truncated_cg(hessian, probe, radius, target, _MAX_PROBE_MATVECS)
    return X, -2 * decrease / _ESCAPE_LENGTH**2 < _SADDLE_CURVATURE


def solve_linearized(L: Array, p: int, target: Array) -> Array:
    """Return the logarithm after a Newton step, to first order and with ``C = 0``.

    Between two angles on the cut, a recomputed logarithm amplifies rounding error so much
    that ``C`` never converges. That coupling barely changes ``V``, so it is omitted here.
    The caller must verify the result.
    """
    planes = InvariantPlanes.from_generator(L)
    hessian = CompletionHessian.from_planes(planes, across_cut=False)
    X, _ = truncated_cg(hessian, L[:, p:, p:], np.ones(len(L)), target, _MAX_NEWTON_MATVECS)
    LX = np.zeros_like(L)
    LX[:, :, p:] = L[:, :, p:] @ X
    updated = L + hessian.matvec(X, L.shape[-1]) + skew(LX)
    updated[:, p:, p:] = 0
    return updated


def truncated_cg(
    hessian: CompletionHessian, C: Array, radius: Array, target: Array, max_matvecs: int
) -> tuple[Array, Array]:
    """Minimize ``<C, X> + ½ <X, H X>`` over ``‖X‖ ≤ radius`` by Steihaug–Toint CG.

    Stops when the model's gradient is below ``target``, or after ``max_matvecs`` products.
    Returns ``X`` and the decrease of the model.
    """
    steps = np.empty_like(C)
    decrease = np.zeros(len(C))
    active = np.arange(len(C))
    X = np.zeros_like(C)
    R = C
    P = -C
    rr = inner(C, C)
    for remaining in reversed(range(max_matvecs)):
        HP = hessian.matvec(P)
        curvature, pp, xp = inner(P, HP), inner(P, P), inner(X, P)
        radius_slack = np.maximum(radius**2 - inner(X, X), 0)
        to_boundary = (np.sqrt(xp**2 + pp * radius_slack) - xp) / pp
        is_interior = curvature * to_boundary > rr
        step_size = np.divide(rr, curvature, out=to_boundary, where=is_interior)
        decrease[active] += step_size * (rr - 0.5 * step_size * curvature)
        X, R = X + scale_stack(step_size, P), R + scale_stack(step_size, HP)
        previous_rr = rr
        rr = inner(R, R)
        unfinished = is_interior & (rr > target**2) & (remaining > 0)
        if not unfinished.all():
            steps[active] = X
            if not unfinished.any():
                break
            hessian = CompletionHessian(*(array[unfinished] for array in hessian))
            active, X, R, P, rr, previous_rr, radius, target = (
                array[unfinished]
                for array in (active, X, R, P, rr, previous_rr, radius, target)
            )
        P = scale_stack(rr / previous_rr, P) - R
    return steps, decrease
