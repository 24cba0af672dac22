"""The Stiefel logarithm of Zimmermann (2017), in three stages.

1. Write the target as ``W = U M + Q N``, with ``[U, Q]`` orthonormal.
2. Find the generator ``L = [[A, −Bᴴ], [B, 0]]`` of a geodesic from ``[I; 0]``
   to ``[M; N]``.
3. Lift its first columns to the tangent vector ``U A + Q B``.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._core.geodesic_search import GeodesicSolution
from .._core.initial_completion import is_improper
from .._core.iteration import LogOptions
from .._core.matrices import Array, adjoint, approximate_inverse_sqrt, identity
from .._tall_arrays.batches import map_batches
from .._tall_arrays.mass import Mass
from . import dispatch
from .basis import StepBasis, compute_normal_basis
from .frames import OffManifoldError, compute_chord_grams

#: If ``‖W − U‖₂ ≤ 1``, no rotation angle is near π, so each row of ``B`` has about the
#: norm of the corresponding row of ``N``.
_MAX_ONE_PASS_CHORD = 1.0


class NotConvergedError(RuntimeError):
    """The iteration failed for a pair, which ``log_with_diagnostics`` can identify."""


class LogDiagnostics(NamedTuple):
    """Logarithms with solver diagnostics. Each field has the batch axes first."""

    tangent_vector: Array
    distance: Array
    converged: Array
    residual: Array
    is_shortest: Array
    lower_bound: Array
    #: An object array that contains the sequence of residuals of each pair.
    residual_histories: Array


def log(U: Array, W: Array, mass: Mass | None) -> list[Array]:
    """Return the distances from the stack ``U`` to the stack ``W``, and the logarithms."""
    return dispatch.map_pairs("logarithm", _compute_log_batch, U, W, mass)


def dist(U: Array, W: Array, mass: Mass | None) -> Array:
    """Return only the distances from the stack ``U`` to the stack ``W``."""
    return dispatch.map_pairs(
        "logarithm", _compute_dist_batch, U, W, mass, lengths_only=True
    )[0]


def factorize_geodesic(
    U: Array, W: Array, mass: Mass | None, *, reorthonormalize: bool = False
) -> Sequence[Array]:
    """Return the basis ``[U, Q]`` and generator ``L`` of each geodesic from U to W.

    With ``reorthonormalize``, the columns that have a negligible weight in the geodesic are
    also orthonormal to machine precision, as derivatives require.
    """
    one_pass_norm = 0.0 if reorthonormalize else _MAX_ONE_PASS_CHORD

    def factorize_batch(U: Array, W: Array, mass: Mass | None) -> tuple[Array, Array]:
        basis, solution = _solve_or_raise(U, W, mass, one_pass_norm)
        p = solution.p
        L = solution.iterates.L
        L[:, p:, p:] = 0
        return basis.to_array(), L

    return map_batches(factorize_batch, U, W, mass)


def log_with_diagnostics(
    U: Array, W: Array, mass: Mass | None, options: LogOptions
) -> LogDiagnostics:
    """Return the logarithms with their diagnostics, whether or not they converged."""

    def diagnose_batch(U: Array, W: Array, mass: Mass | None) -> LogDiagnostics:
        basis, solution = _solve_batch(U, W, mass, options, _MAX_ONE_PASS_CHORD)
        iterates = solution.iterates
        return LogDiagnostics(
            basis.lift(iterates.L[..., : solution.p]),
            np.sqrt(iterates.objective),
            iterates.converged,
            iterates.residual,
            *solution.compute_bounds(),
            solution.collect_residuals(),
        )

    return LogDiagnostics(*map_batches(diagnose_batch, U, W, mass))


def _compute_log_batch(U: Array, W: Array, mass: Mass | None) -> tuple[Array, Array]:
    basis, solution = _solve_or_raise(U, W, mass)
    X = basis.lift(solution.iterates.L[..., : solution.p])
    return np.sqrt(solution.iterates.objective), X


def _compute_dist_batch(U: Array, W: Array, mass: Mass | None) -> tuple[Array]:
    _, solution = _solve_or_raise(U, W, mass)
    return (np.sqrt(solution.iterates.objective),)


def _solve_or_raise(
    U: Array, W: Array, mass: Mass | None, one_pass_norm: float = _MAX_ONE_PASS_CHORD
) -> tuple[StepBasis, GeodesicSolution]:
    basis, solution = _solve_batch(U, W, mass, LogOptions(), one_pass_norm)
    if not solution.iterates.converged.all():
        raise NotConvergedError
    return basis, solution


def _solve_batch(
    U: Array, W: Array, mass: Mass | None, options: LogOptions, one_pass_norm: float
) -> tuple[StepBasis, GeodesicSolution]:
    """Run stages 1 and 2 on the flat stacks ``U`` and ``W``."""
    step = compute_chord_grams(U, W, mass)
    basis, N = compute_normal_basis(step, one_pass_norm)
    M = step.UX + identity(U.shape[-1])
    del step  # Frees W − U unless basis references it.
    if mass is not None:
        # With an ill-conditioned mass, [M; N] is not orthonormal enough for the iteration.
        factor = approximate_inverse_sqrt(adjoint(M) @ M + adjoint(N) @ N)
        M, N = M @ factor, N @ factor
    if N.shape[1] == 0 and is_improper(M).any():  # Square frames of opposite determinants.
        raise OffManifoldError
    return basis, dispatch.solve_geodesics(M, N, options)
