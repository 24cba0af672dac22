"""Initial guesses for the mean and the median, mostly from an extrinsic mean."""

import numpy as np

from ..._core import matrices
from ..._core.matrices import Array, linear_combination, polar_factor, scale_stack
from ..._geometry.polar import orthonormalize
from ..common.reduction import Reduction
from .objective import Objective

#: An entrywise average with a squared singular value below this is rank deficient.
AVERAGE_RANK_TOLERANCE = 1e-12
#: The length of the step that breaks a symmetry of the frames.
_SYMMETRY_BREAKING_STEP = 0.1
#: Seeded noise has no tangent part, except rounding error, at its own polar factor. Data
#: from the same seed contain that point, so a smaller tangent part is not scaled up.
MIN_NOISE_NORM = 1e-6
#: Subspaces within π/8 of one of them have a unique mean, for any initial guess.
_UNIQUE_MEAN_COSINE = np.cos(np.pi / 8)
#: Two subspaces with a principal cosine below this have two midpoints.
_CUT_LOCUS_COSINE = 1e-8
#: Subspace iteration stops at this step length, or after this many steps. It must not
#: converge fully, since the remaining component of its fixed initial matrix breaks ties.
_SUBSPACE_TOLERANCE = 1e-3
_MAX_SUBSPACE_STEPS = 200


def compute_initial_guess(
    objective: Objective, reduction: Reduction, indices: Array, fallback: int | None = None
) -> Array:
    """Return an initial point for ``objective`` on ``reduction.frames[indices]``."""
    geometry, frames, weights = objective.geometry, objective.frames, objective.weights
    anchor = frames[weights.argmax()]
    if geometry.is_quotient:
        overlaps = geometry.space.gram(frames, anchor)
        min_cosine = np.linalg.svdvals(overlaps).min()
        if len(frames) > 2 or min_cosine < _CUT_LOCUS_COSINE:
            if min_cosine < _UNIQUE_MEAN_COSINE:
                overlaps = reduction.compute_seeded_overlaps()[indices]
            return _compute_dominant_subspace(objective, overlaps)
    if len(frames) == 2:
        return geometry.exp(frames[0], weights[1] * geometry.log(frames[0], frames[1]))
    return _project_average(objective, fallback)


def _project_average(objective: Objective, fallback: int | None) -> Array:
    """Return the polar factor of the entrywise average, or a point near one frame.

    The fallback applies if the average is rank deficient, or if its polar factor is in
    another connected component. That frame has the index ``fallback``, by default that of
    the largest overlap with the average, which does not depend on the order.
    """
    geometry, frames = objective.geometry, objective.frames
    space = geometry.space
    average = linear_combination(objective.weights, frames)
    if np.linalg.eigvalsh(space.gram(average, average)).min() > AVERAGE_RANK_TOLERANCE:
        guess = orthonormalize(average, space.mass, polar_factor)
        if not geometry.is_disconnected(guess, frames[0]).any():
            return guess
    overlaps = np.einsum("...ii", space.gram(frames, average)).real.reshape(len(frames), -1)
    anchor = frames[overlaps.sum(axis=1).argmax() if fallback is None else fallback]
    # Frames that cancel are symmetric, so anchor may be a saddle point. Perturb it.
    step = geometry.projection(anchor, matrices.make_seeded_random(*anchor.shape))
    length = np.sqrt(np.einsum("...ii", space.gram(step, step)).real.sum())
    scale = _SYMMETRY_BREAKING_STEP / max(length, MIN_NOISE_NORM)
    return geometry.exp(anchor, scale * step)


def _compute_dominant_subspace(objective: Objective, overlaps: Array) -> Array:
    """Run subspace iteration on ``Σ wᵢ Wᵢ Wᵢᴴ``, without forming that matrix.

    The initial matrix ``X`` enters through ``overlaps[i] = Wᵢᴴ X``. If ``X`` is fixed, the
    result does not depend on the bases or the order of the samples.
    """
    geometry, frames, weights = objective.geometry, objective.frames, objective.weights

    def apply_projectors(overlaps: Array) -> Array:
        image = (frames @ scale_stack(weights, overlaps)).sum(axis=0)
        return orthonormalize(image, geometry.mass, polar_factor)

    guess = apply_projectors(overlaps)
    for _ in range(_MAX_SUBSPACE_STEPS - 1):
        previous = guess
        guess = apply_projectors(geometry.space.gram(frames, guess))
        if geometry.dist(previous, guess) < _SUBSPACE_TOLERANCE:
            break
    return guess
