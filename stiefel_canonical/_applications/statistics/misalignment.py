"""Detection of unaligned frames in a mean or median, by one round of column matching.

Let ``R`` be the norm of a column of the entrywise average. The column's concentration
``R² / (1 − R²)`` is its squared mean divided by its variance. Matching unaligned frames
increases the concentration severalfold. Matching also changes outliers and the extreme
samples of a high-dispersion set, but then the increase is small.

Frames have shape ``(N, …, n, p)``, with any group or factor axes after the sample axis.
"""

import numpy as np

from ..._core import matrices
from ..._core.matrices import Array, diagonal, frobenius_norm, identity, inner
from ..._errors import AlignmentWarning
from ..._tall_arrays.batches import make_batch_slices
from ..._validation.manifold_spec import ManifoldSpec
from ..alignment.consensus import TIE_TOLERANCE, find_common_transform
from ..alignment.matching import Matching
from ..common.warning_messages import make_unaligned_warning
from .objective import Objective

#: The frames are aligned if every column's cosine with the average column exceeds this.
_ALIGNED_COSINE = 0.75
#: The frames are unaligned if matching increases a column's concentration by this factor.
#: It is larger for the median, which is intended for data with outliers.
_MEAN_GAIN, _MEDIAN_GAIN = 3.0, 4.0
#: If matching only the signs has a lower gain, the warning reports only the column order.
_SIGN_GAIN = 1.5
#: A mean's frames are also unaligned if a column's cosine is below ``-_ALIGNED_COSINE`` in
#: samples with this total weight: 1%, less a margin for rounding error.
_MIN_REVERSED_WEIGHT = 0.01 - 1e-9
#: Added to the squared mean and to the variance, since either may be zero.
_REGULARIZATION = 1e-4


def detect_misalignment(objective: Objective, labels: Array) -> AlignmentWarning | None:
    """Return a warning if the frames ``points[labels]`` are unaligned, or else ``None``."""
    geometry, frames, weights = objective.geometry, objective.frames, objective.weights
    if geometry.is_quotient:
        return None
    space, squared = geometry.space, objective.squared
    changes = measure_misalignment(space, frames, weights, squared=squared)
    if not changes.any():
        return None
    worst_index = changes.reshape(len(frames), -1).max(axis=1).argmax()
    sign_changes = measure_misalignment(space, frames, weights, "sign", squared=squared)
    signs_differ = bool(sign_changes.any())
    name = f"the {objective.name}"
    return make_unaligned_warning(labels[worst_index], name, "", signs_differ=signs_differ)


def measure_misalignment(
    space: ManifoldSpec, frames: Array, weights: Array, by: str = "order", *, squared: bool
) -> Array:
    """Return ``wᵢ ‖Tᵢ − I‖`` for each frame's matching transform; zero in aligned sets."""
    weights = np.expand_dims(weights, tuple(range(weights.ndim, frames.ndim)))
    average = np.einsum("i...,i...", weights, frames)
    squared_norms = np.abs(diagonal(space.gram(average, average)))
    overlaps = space.gram(average, frames)
    min_overlaps = _ALIGNED_COSINE * np.sqrt(squared_norms)
    is_far = diagonal(overlaps).real <= min_overlaps
    if not is_far.any():
        return np.zeros(frames.shape[:-2])

    p = frames.shape[-1]
    perturbed_identity = identity(p) + TIE_TOLERANCE * matrices.make_seeded_random(p, p)
    central_index = inner(perturbed_identity, overlaps).argmax(axis=0)
    reference = frames[(central_index, *np.indices(central_index.shape))]
    determinant = np.ones(()) if space.has_two_components else None
    T = Matching(by).find_transform(space.gram(frames, reference), determinant)
    T = T @ find_common_transform((weights * T).sum(axis=0), identity(p), by, determinant)

    matched_average = np.zeros_like(average)
    for batch in make_batch_slices(len(frames), average.size):
        matched_average += (frames[batch] @ (weights[batch] * T[batch])).sum(axis=0)
    matched_squared_norms = np.abs(diagonal(space.gram(matched_average, matched_average)))
    gain = _SIGN_GAIN if by == "sign" else _MEAN_GAIN if squared else _MEDIAN_GAIN
    threshold = gain * _compute_concentration(squared_norms)
    exceeds_gain = _compute_concentration(matched_squared_norms) > threshold
    is_unaligned = is_far.any(axis=(0, -1)) & exceeds_gain.any(axis=-1)
    if squared:
        is_reversed = diagonal(overlaps).real < -min_overlaps
        reversed_weights = (weights[..., 0] * is_reversed).sum(axis=0)
        is_unaligned |= reversed_weights.max(axis=-1) >= _MIN_REVERSED_WEIGHT
    return frobenius_norm(weights * (T - identity(p))) * is_unaligned


def _compute_concentration(squared_norms: Array) -> Array:
    return (squared_norms + _REGULARIZATION) / (1 - squared_norms + _REGULARIZATION)
