"""The slope limiter of the spline.

The five-point difference is of fourth order, but unstable on graded or noisy data. It is
used where it is stable. Elsewhere it is replaced by a vector form of the PCHIP slope
(Fritsch and Butland, 1984). Every switch is a linear ramp between two thresholds, so that
values on a grid stay continuous.

All estimates are combinations of the secant slopes in a stencil, and are represented by
their weights, of shape ``(samples, factors, secants)``. ``gram`` contains the Gram matrices
of the secant slopes, for each sample and factor.
"""

import numpy as np

from ...._core.matrices import EPS, TINY, Array, diagonal, scale_stack
from ..sampling.stencils import Stencils

#: The ramp for the distance between the two estimates, relative to the PCHIP slope.
_DISAGREEMENT_RAMP = 0.2, 0.3
#: The ramp for the change in the five-point difference when one sample is omitted, relative
#: to the distance between the two estimates.
_INSTABILITY_RAMP = 0.4, 0.8
#: One in several hundred inaccurate differences is stable by chance. So the test tightens
#: with the cube of the resulting overshoot, above this fraction of the longest step.
_OVERSHOOT_THRESHOLD = 0.6
#: An interval shorter than this fraction of its neighbor, both in the parameter and on the
#: manifold, may be dominated by noise. Its weight is proportional to its squared length.
_SHORT_INTERVAL_RATIO = 0.5
#: Norms from a Gram matrix are accurate to this fraction of the largest secant.
_NORM_NOISE = 1e-7
#: The ramp that classifies an interval as a gap in the data. Its input is the interval
#: length, relative to the distance from the sample to its second nearest knot.
_GAP_RAMP = 2.0, 3.0
#: The instability ramp below which a short interval next to a gap keeps the difference.
_RESOLVED_RAMP = 0.05, 0.1
#: The difference is also kept if its sensitivity to still shorter intervals is below this
#: ramp. For four uniformly spaced samples that sensitivity is 10/3.
_NONUNIFORMITY_RAMP = 3.5, 4.5


def compute_limited_weights(gram: Array, stencils: Stencils) -> tuple[Array, Array]:
    """Return the weights of the limited slope, and of an additional term next to a gap.

    The additional term restores the five-point difference on the short side of the gap.
    """
    differences = stencils.compute_weights()[:, :, None]
    gaps = stencils.gaps
    difference, leave_one_out = differences[0], differences[1:]
    pchip = _compute_pchip_weights(gram, gaps, stencils.center_index)
    speeds = np.sqrt(np.abs(diagonal(gram))) + TINY
    noise = _NORM_NOISE * speeds.max(axis=-1, keepdims=True)
    distance = _norm(gram, difference - pchip)
    disagreement = _apply_ramp(distance / (_norm(gram, pchip) + noise), _DISAGREEMENT_RAMP)
    if not disagreement.any():
        return difference, np.zeros_like(difference)

    instability = _norm(gram, leave_one_out - difference).max(axis=0) / (distance + noise)
    restored = _compute_gap_blend(difference, instability, stencils)

    longer_gap = stencils.get_adjacent_gaps().max(axis=1, keepdims=True)
    longest_step = (speeds * (gaps / longer_gap)[:, None]).max(axis=-1, keepdims=True)
    overshoot = np.clip(distance / longest_step / _OVERSHOOT_THRESHOLD, 1, 1 / EPS)
    # If the knots cluster on one side, omitting one barely changes the difference,
    # regardless of the curve in the long interval. This factor compensates for that.
    clustering = (longer_gap / stencils.get_sorted_offsets()[:, 2:]).prod(axis=1)
    instability *= np.maximum(overshoot**3, clustering[:, None, None])

    blend = disagreement * _apply_ramp(instability, _INSTABILITY_RAMP)
    limited = (1 - blend) * difference + blend * pchip
    return limited, restored * blend * (difference - pchip)


def _norm(gram: Array, weights: Array) -> Array:
    """Return the norm of the secants combined by ``weights``, keeping the last axis."""
    squares = weights[..., None, :] @ gram @ weights[..., None]
    return np.sqrt(np.abs(squares[..., 0]))


def _apply_ramp(values: Array, thresholds: tuple[float, float]) -> Array:
    """Map ``values`` linearly from ``thresholds`` to [0, 1], and clip to that range."""
    return np.interp(values, thresholds, (0, 1))


def _compute_gap_blend(difference: Array, instability: Array, stencils: Stencils) -> Array:
    """Return the weight in [0, 1] of ``difference`` on a short interval next to a gap."""
    short, long = np.sort(stencils.get_adjacent_gaps()).T
    is_gap = _apply_ramp(long / stencils.get_sorted_offsets()[:, :3].max(axis=1), _GAP_RAMP)
    nonuniformity = np.abs(difference) @ (short[:, None] / stencils.gaps)[..., None] ** 2
    # At a turning point the difference tests as unstable, but is safe on uniform knots.
    is_uniform = 1 - _apply_ramp(nonuniformity, _NONUNIFORMITY_RAMP)
    is_stable = 1 - _apply_ramp(instability, _RESOLVED_RAMP)
    return scale_stack(is_gap, np.maximum(is_uniform, is_stable))


def _compute_pchip_weights(gram: Array, gaps: Array, center_index: Array) -> Array:
    """Return an average of the adjacent secants, at most a few times the shorter one."""
    count, interval_count = gaps.shape
    rows = np.arange(count)
    interior = np.clip(center_index, 1, interval_count - 1)
    before = np.eye(interval_count)[interior - 1, None]
    after = np.eye(interval_count)[interior, None]
    gap_ratio = (gaps[rows, interior - 1] / gaps[rows, interior])[:, None, None]
    speedup = (_norm(gram, after) + TINY) / (_norm(gram, before) + TINY)
    length_ratio = gap_ratio / speedup
    reliability_before = _compute_reliability(np.maximum(gap_ratio, length_ratio))
    reliability_after = _compute_reliability(1 / np.minimum(gap_ratio, length_ratio))
    a = (2 + gap_ratio) * speedup * reliability_before
    b = (1 + 2 * gap_ratio) * reliability_after
    average = (a * before + b * after) / (a + b)

    # At a boundary, use the natural end condition, limited to twice the outer secant.
    outer = np.where(center_index[:, None, None] == 0, before, after)
    excess = (outer - average) / 2
    excess *= np.minimum(_norm(gram, outer) / (_norm(gram, excess) + TINY), 1)
    return np.where((center_index == interior)[:, None, None], average, outer + excess)


def _compute_reliability(relative_length: Array) -> Array:
    return np.minimum(relative_length / _SHORT_INTERVAL_RATIO, 1) ** 2
