"""Alignment to the average: generalized Procrustes analysis (Gower, 1975).

The iteration has local optima. So its initial frames are selected by their overlaps, not by
their indices, unless every initial frame gives the same result.
"""

from functools import cache

import numpy as np

from ..._core.matrices import Array, adjoint, diagonal, inner, sym
from ..._tall_arrays.batches import make_batch_slices
from ..._validation.manifold_spec import ManifoldSpec
from ..common.reduction import Reduction
from .matching import Matching

#: Number of most central frames that are tried as the initial average.
_START_COUNT = 3
#: Maximum number of frames that each frame is compared with, which keeps the time linear.
_MAX_COMPARISONS = 100
#: For each ``by``, the angle from the average within which all frames are pairwise aligned.
#: The best sign changes at an angle of π/2 between columns, and the best order at π/4.
_UNAMBIGUOUS_ANGLES = {"sign": np.pi / 4, "order": np.pi / 8, "rotation": np.pi / 4}
#: Relative difference below which two scores are tied.
TIE_TOLERANCE = 1e-9
#: Additional weight of the frame that breaks a tie: far above rounding error, far below 1.
_TIE_BREAK_WEIGHT = 1e-5
#: Iteration limit for aligning and averaging. Signs and order converge in a few iterations.
_MAX_ITERATIONS = 200
#: The iteration stops when no entry of any ``T`` changes by more than this tolerance.
_CONSENSUS_TOLERANCE = 1e-12


def align_to_consensus(
    reduction: Reduction, frames: Array, matching: Matching, *, are_frames: bool
) -> Array:
    """Return the ``T`` that aligns each frame to the average of all aligned frames.

    ``frames`` contains ``reduction.frames``, or other bases of the same subspaces.
    """
    factors = frames.reshape(len(frames), -1, *frames.shape[-2:])
    shape = (*factors.shape[:2], frames.shape[-1], frames.shape[-1])
    tied = None if matching.tied is None else matching.tied.reshape(shape)
    get_overlaps = cache(reduction.compute_seeded_overlaps)
    space = reduction.geometry.space
    T = np.empty(shape, frames.dtype)
    for j in range(shape[1]):  # Each factor of a product has its own consensus.
        factor_matching = Matching(matching.by, None if tied is None else tied[:, j])
        solver = _Solver(space, factors[:, j], factor_matching, are_frames=are_frames)
        best = solver.solve_from(0)
        if not solver.is_unambiguous(best):
            best = solver.solve_multistart(get_overlaps().reshape(shape)[:, j])
        sign = solver.determinant_sign
        T[:, j] = best @ find_common_transform(best.sum(axis=0), best[0], matching.by, sign)
    return T.reshape(frames.shape[:-2] + shape[2:])


def find_common_transform(T_sum: Array, T_tie: Array, by: str, sign: Array | None) -> Array:
    """Return the common right factor that brings all frames' ``T`` nearest to the identity.

    ``T_sum`` is the sum of those ``T``. A tie is broken in favor of the frame whose ``T``
    is ``T_tie``. ``sign`` is the required sign of the determinant, or ``None``.
    """
    # Proximal steps: the first breaks ties, and the others remove its bias.
    matching = Matching(by)
    common = adjoint(T_tie)
    for _ in range(3):
        common = matching.find_transform(adjoint(T_sum) + _TIE_BREAK_WEIGHT * common, sign)
    return common


class _Solver:
    """Generalized Procrustes iteration for one stack of shape ``(N, n, p)``."""

    def __init__(
        self, space: ManifoldSpec, frames: Array, matching: Matching, *, are_frames: bool
    ) -> None:
        self.gram = space.gram
        self.frames = frames
        #: The frames side by side, so that one product replaces ``N`` small ones.
        self.columns = frames.swapaxes(0, 1).reshape(frames.shape[1], -1)
        self.matching = matching
        self.determinants = None
        #: 1 if all frames have the same determinant, which a common factor must preserve.
        self.determinant_sign = None
        if are_frames and space.has_two_components:
            self.determinants = np.linalg.det(self._compute_overlaps(frames[0]))
            self.determinant_sign = np.ones(()) if (self.determinants > 0).all() else None

    def solve_from(self, start_index: int) -> Array:
        """Return ``T`` from alternating alignment and averaging, from one initial frame."""
        signs = self.determinants
        signs = None if signs is None else signs * signs[start_index]
        average = self.frames[start_index]
        T = self.matching.find_transform(self._compute_overlaps(average), signs)
        for _ in range(_MAX_ITERATIONS):
            previous = T
            average = self._compute_average(T)
            T = self.matching.find_transform(self._compute_overlaps(average), signs)
            if np.abs(T - previous).max() <= _CONSENSUS_TOLERANCE:
                break
        return T

    def is_unambiguous(self, T: Array) -> bool:
        """Return whether ``frames @ T`` is so concentrated that every start gives it."""
        average = self._compute_average(T)
        overlaps = sym(adjoint(T) @ self._compute_overlaps(average))
        cosines = np.linalg.eigvalsh(overlaps)
        length = np.sqrt(diagonal(self.gram(average, average)).real.max())
        bound = length * np.cos(_UNAMBIGUOUS_ANGLES[self.matching.by])
        return bool(cosines.min() > bound)

    def solve_multistart(self, seeded_overlaps: Array) -> Array:
        """Solve from the most central frames. Return the ``T`` with the largest average."""
        frames = self.frames
        count, n, p = frames.shape
        mixable = self.matching.tied
        if self.matching.by == "rotation":
            mixable = np.ones((count, p, p))
        keys = _compute_scores(seeded_overlaps, mixable, None)
        # Frames that differ by an admissible T have equal keys, up to rounding error.
        keys = np.round(keys / keys.max() / TIE_TOLERANCE)
        order = np.lexsort([diagonal(seeded_overlaps).real.sum(axis=1), keys])
        scores = np.zeros(count)
        anchors = order[:_MAX_COMPARISONS]
        for batch in make_batch_slices(len(anchors), p * (count * p + n)):
            overlaps = self._compute_overlaps(np.hstack(frames[anchors[batch]]))
            masks = None if mixable is None else mixable[anchors[batch]]
            scores += _compute_scores(overlaps, mixable, masks)
        scores *= 1 + TIE_TOLERANCE * np.argsort(order) / count
        results = [self.solve_from(i) for i in np.argsort(-scores)[:_START_COUNT].tolist()]
        averages = map(self._compute_average, results)
        squared_norms = np.array([self.gram(X, X).trace().real for X in averages])
        is_largest = squared_norms >= (1 - TIE_TOLERANCE) * squared_norms.max()
        return results[is_largest.argmax()]

    def _compute_average(self, T: Array) -> Array:
        return self.columns @ T.reshape(-1, T.shape[-1]) / len(T)

    def _compute_overlaps(self, Y: Array) -> Array:
        return self.gram(self.columns, Y).reshape(len(self.frames), -1, Y.shape[-1])


def _compute_scores(
    overlaps: Array, row_masks: Array | None, column_masks: Array | None
) -> Array:
    """Return the sum of the fourth powers of the block norms of each overlap.

    The masks are True for index pairs that ``T`` may mix, so the sum is invariant under it.
    ``column_masks`` has one mask for each ``p`` columns. ``None`` is the identity.
    """
    left = right = np.abs(overlaps) ** 2
    if row_masks is not None:
        left = row_masks @ left
    if column_masks is not None:
        blocks = right.reshape(-1, *column_masks.shape[:2]).swapaxes(0, 1)
        right = (blocks @ column_masks).swapaxes(0, 1).reshape(left.shape)
    return inner(left, right)
