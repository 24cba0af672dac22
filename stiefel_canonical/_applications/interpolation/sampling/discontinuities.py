"""Detection of steps between samples that are far longer than the adjacent steps.

Such a step is a discontinuity of the samples: a mode crossing, a geometric phase that
alignment has moved into the last step of a period, or a wrong period.
"""

import numpy as np
from scipy.sparse import coo_array

from ...._core.matrices import Array

#: A step is an outlier if it is this many times as long as the adjacent steps, and as the
#: upper quartile of all steps. Resolved curves stay below 2, and Gaussian noise below 4.
_OUTLIER_RATIO = 4.0
#: Shorter steps, in radians, may be quantization error of rounded data.
_MIN_OUTLIER_ANGLE = 0.05
#: Maximum rotation rate across a gap in the data, in radians per parameter range,
#: regardless of the rate in the adjacent intervals.
_MAX_GAP_RATE = 10.0


def find_outlier_steps(first: Array, second: Array, angles: Array, gaps: Array) -> Array:
    """Return a boolean mask of the outlier edges ``(first, second)`` of an axis or a tree.

    ``angles`` are the edge lengths on the manifold. ``gaps`` are the edge lengths in
    parameter space, as fractions of the parameter range.
    """
    # This is np.quantile(angles, 0.75, method="lower"), without most of its overhead.
    quartile = np.sort(angles)[3 * (len(angles) - 1) // 4]
    is_long = angles > max(_OUTLIER_RATIO * quartile, _MIN_OUTLIER_ANGLE)
    if len(angles) < 3 or not is_long.any():
        return np.zeros_like(is_long)

    # Pair each edge endpoint with the other endpoints at the same sample.
    samples = np.concatenate([first, second])
    ends = np.arange(len(samples))
    incidence = coo_array((np.ones(len(ends)), (ends, samples))).tocsr()
    end, other_end = (incidence @ incidence.T).nonzero()
    end, other_end = end[end != other_end], other_end[end != other_end]
    edge, other = end % len(angles), other_end % len(angles)
    is_consistent = np.zeros(len(samples), bool)
    spacing = np.median(gaps)
    mask = is_consistent_step(angles[edge], gaps[edge], angles[other], gaps[other], spacing)
    is_consistent[end[mask]] = True

    # The two steps at an outlier sample are consistent only with each other.
    degrees = np.bincount(samples)
    is_regular = np.roll(is_consistent, len(angles)) | ~np.tile(is_long, 2)
    is_outlier = (np.bincount(samples, is_regular) == 0) & (degrees > 1)
    has_neighbors = degrees[first] + degrees[second] > 2
    is_isolated = has_neighbors & ~is_consistent.reshape(2, -1).any(axis=0)
    return is_long & (is_isolated | is_outlier[first] | is_outlier[second])


def is_consistent_step(
    angles: Array, gaps: Array, other_angles: Array, other_gaps: Array, spacing: float
) -> Array:
    """Return a mask of steps consistent with the others. ``spacing`` is the median gap."""
    with np.errstate(over="ignore", invalid="ignore"):
        # Near a turning point, the speed also grows in proportion to the gap.
        speedup = np.maximum(gaps / np.maximum(other_gaps, spacing), 1)
        expected = other_angles * np.maximum(gaps / other_gaps, 1) * speedup
    is_gap = (gaps > _OUTLIER_RATIO * other_gaps) & (angles <= _MAX_GAP_RATE * gaps)
    return is_gap | (angles <= _OUTLIER_RATIO * expected)
