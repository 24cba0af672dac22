"""The small matrix ``T`` that best matches a frame ``X`` to a reference.

Among the admissible matrices, ``T`` maximizes ``Re tr(Tᴴ Xᴴ reference)``, or equivalently
minimizes ``‖X T − reference‖``. ``Xᴴ reference`` is called the overlap.
This is a Procrustes problem for rotations, and a linear assignment problem for
permutations.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from ..._core import matrices
from ..._core.matrices import EPS, Array, adjoint, identity, polar_factor, sym

#: Relative tolerance within which two eigenvalues are tied.
_EIGENVALUE_RTOL = 1e-6
#: Additional tolerance relative to the largest eigenvalue, which covers computed zeros.
_SOLVER_NOISE = 1e-12
#: Replaces ``_SOLVER_NOISE`` for a single-precision eigensolver, whose errors are relative
#: to the whole spectrum. Half-precision values also come from such a solver.
_SINGLE_SOLVER_NOISE = 3e-5


def find_tied_columns(values: Array, eps: float = EPS, frames_eps: float = EPS) -> Array:
    """Return a boolean mask of the column pairs whose ``values`` agree, transitively.

    ``eps`` and ``frames_eps`` are the machine epsilons of the eigenvalues and vectors.
    """
    moduli = np.abs(values)
    noise = _SINGLE_SOLVER_NOISE if min(eps, frames_eps) > EPS else _SOLVER_NOISE
    rtol = max(_EIGENVALUE_RTOL, eps)
    tolerance = rtol * np.maximum(moduli[..., None], moduli[..., None, :])
    tolerance += noise * moduli.max(axis=-1)[..., None, None]
    tied = np.abs(values[..., None] - values[..., None, :]) <= tolerance
    while True:  # Squaring the adjacency matrix gives its transitive closure.
        adjacency = tied.astype(np.float32)
        previous = tied
        tied = adjacency @ adjacency > 0
        if np.array_equal(tied, previous):
            return tied


class Matching(NamedTuple):
    """The set of admissible matrices ``T`` of an alignment."""

    by: str
    #: Boolean mask of the column pairs that may also be rotated into each other.
    tied: Array | None = None

    def select_frames(self, index: int) -> Matching:
        """Return the matching for the frames at ``index`` of the stack."""
        return self if self.tied is None else Matching(self.by, self.tied[index])

    def find_transform(self, overlap: Array, determinant: Array | None = None) -> Array:
        """Return the optimal ``T``. Its determinant has the sign of ``determinant``."""
        p = overlap.shape[-1]
        if self.by == "rotation":
            T = polar_factor(overlap)
            mixable = np.ones((p, p), bool)
        elif self.tied is None:
            T = _compute_phases(overlap) * self._solve_assignment(np.abs(overlap))
            mixable = identity(p) > 0
        else:
            # The score of a column is the norm of the overlap with its whole eigenspace.
            assigned = self._solve_assignment(np.sqrt(self.tied @ np.abs(overlap) ** 2))
            blocks = self.tied @ assigned
            T = _compute_blockwise_polar(overlap, self.tied, blocks)
            mixable = adjoint(assigned) @ blocks
        if determinant is None:
            return T
        return _fix_determinant(T, overlap, mixable, determinant)

    def _solve_assignment(self, scores: Array) -> Array:
        """Return a mask that is True where column i is assigned to reference column j."""
        if self.by == "sign":
            return identity(scores.shape[-1]) > 0
        stack = matrices.flatten_stack(scores)
        assigned = np.zeros(stack.shape, bool)
        is_solved = np.zeros(len(stack), bool)
        if len(stack) > 1:  # A sweep passes single frames, for which this check is slower.
            # If each column has a unique maximum in a distinct row, these are optimal.
            is_maximum = stack == stack.max(axis=1, keepdims=True)
            is_solved |= (is_maximum.sum(axis=1) == 1).all(axis=1)
            is_solved &= (is_maximum.sum(axis=2) <= 1).all(axis=1)
            assigned[is_solved] = is_maximum[is_solved]
        for i in np.flatnonzero(~is_solved).tolist():
            assigned[i][linear_sum_assignment(-stack[i])] = True
        return assigned.reshape(scores.shape)


def _compute_phases(values: Array) -> Array:
    moduli = np.abs(values)
    return np.divide(values, moduli, out=np.ones_like(values), where=moduli > 0)


def _compute_blockwise_polar(overlap: Array, tied: Array, blocks: Array) -> Array:
    """Return the polar factor of each block of ``overlap`` that ``blocks`` masks, or 0."""
    T = _compute_phases(overlap) * blocks
    blocks = np.broadcast_to(blocks, T.shape)
    tied = np.broadcast_to(tied, T.shape[:-2] + tied.shape[-2:])
    is_first_row = tied.argmax(axis=-1) == np.arange(T.shape[-2])
    for row in map(tuple, np.argwhere(is_first_row & (tied.sum(axis=-1) > 1)).tolist()):
        block = row[:-1] + np.ix_(tied[row], blocks[row])
        T[block] = polar_factor(overlap[block])
    return T


def _fix_determinant(T: Array, overlap: Array, mixable: Array, determinant: Array) -> Array:
    """Reflect the worst-matching direction of each ``T`` with the wrong determinant sign.

    ``mixable`` is True for the column pairs of ``T`` that the reflection may mix.
    """
    is_wrong = np.linalg.det(T) * determinant < 0
    if np.any(is_wrong):
        mixable = np.broadcast_to(mixable, T.shape)[is_wrong]
        agreement = sym(adjoint(T[is_wrong]) @ overlap[is_wrong]) * mixable
        axis = np.linalg.eigh(agreement)[1][..., :1]
        # Zero the rounding errors of axis outside the mixable block of its largest entry.
        pivot = np.abs(axis).argmax(axis=-2)[..., None]
        axis = axis * np.take_along_axis(mixable, pivot, axis=-1)
        axis /= np.linalg.norm(axis, axis=-2, keepdims=True)
        T[is_wrong] -= 2 * (T[is_wrong] @ axis) @ adjoint(axis)
    return T
