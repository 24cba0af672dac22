"""Detection of aliasing: velocities that imply motion which the samples do not resolve."""

from typing import NamedTuple

import numpy as np

from ...._core.matrices import TINY, Array, diagonal, polar_factor
from ...._errors import AccuracyWarning
from ...._manifold.geometries import Geometry
from ...._tall_arrays.batches import make_batch_slices
from ...common.nodes import Nodes
from ...common.warning_messages import append_sample_pairs
from .axes import Axis
from .samples import Samples

#: The velocities oppose the chords if their mean cosine over all intervals is below this. A
#: single cosine may be negative at a turning point, or due to noise.
_OPPOSED_COSINE = -0.5
#: Shorter chords are rounding error, and have no direction.
_MIN_CHORD = 1e-12


class _IntervalMotion(NamedTuple):
    """The chord and the two endpoint velocities of each interval, compared."""

    #: The smaller spectral norm of the two velocities.
    min_rates: Array
    #: The mean inner product of the two velocities with the chord.
    chord_products: Array
    #: The mean squared norm of the two velocities.
    squared_speeds: Array
    #: The squared norm of the chord.
    squared_chords: Array

    def opposes_chords(self) -> bool:
        """Return whether the velocities point against the chords on average."""
        norms = np.sqrt(np.abs(self.squared_speeds * self.squared_chords))
        cosines = self.chord_products / (norms + TINY)
        cosines = cosines[self.squared_chords > _MIN_CHORD**2]
        return len(cosines) > 0 and bool(cosines.mean() < _OPPOSED_COSINE)


def check_aliasing(nodes: Nodes, axis: Axis, samples: Samples) -> list[UserWarning]:
    """Return a warning if the velocities pass the cut locus or oppose the chords."""
    geometry, frames, velocities = samples.geometry, samples.points, samples.velocities
    if velocities is None:
        return []
    gaps = np.diff(axis.knots)[axis.intervals]
    batches = make_batch_slices(len(frames) - 1, frames[0].size)
    ends = [slice(batch.start, batch.stop + 1) for batch in batches]
    motions = [_measure_intervals(geometry, frames[s], velocities[s]) for s in ends]
    if len(gaps) == len(frames):  # One more interval closes the period.
        U, X = frames[[-1, 0]], velocities[[-1, 0]]
        if geometry.is_quotient:
            R = polar_factor(geometry.space.gram(U, U[0]))
            U, X = U @ R, X @ R
        motions.append(_measure_intervals(geometry, U, X))
    motion = _IntervalMotion(*map(np.concatenate, zip(*motions, strict=True)))
    is_aliased = gaps * motion.min_rates > geometry.cut_angle
    if motion.opposes_chords():
        is_aliased[(gaps * motion.chord_products).argmin()] = True
    if not is_aliased.any():
        return []
    intervals = np.flatnonzero(is_aliased)
    first, second = nodes.order[intervals], nodes.order[(intervals + 1) % len(frames)]
    message = (
        "The samples are too far apart for their velocities, which are inconsistent with "
        f"the shortest geodesic from points[{first[0]}] to points[{second[0]}]. The curve "
        "between them is unreliable. Sample more densely, and check that the velocities "
        "are derivatives with respect to these parameters."
    )
    return [append_sample_pairs(AccuracyWarning(message), first, second)]


def _measure_intervals(geometry: Geometry, U: Array, X: Array) -> _IntervalMotion:
    """Measure the motion between consecutive frames ``U`` with the velocities ``X``."""
    space = geometry.space

    def sum_items(values: Array) -> Array:
        return values.real.reshape(len(values), -1).sum(axis=1)

    def dot(X: Array, Y: Array) -> Array:
        return sum_items(diagonal(space.gram(X, Y)))

    if geometry.is_quotient:
        X = geometry.project_tangent(U, X)
    chords = np.diff(U, axis=0)
    squares = np.linalg.eigvalsh(space.gram(X, X))
    rates = np.sqrt(np.abs(squares).reshape(len(U), -1).max(axis=1))
    return _IntervalMotion(
        min_rates=np.minimum(rates[:-1], rates[1:]),
        chord_products=(dot(X[:-1], chords) + dot(X[1:], chords)) / 2,
        squared_speeds=(sum_items(squares[:-1]) + sum_items(squares[1:])) / 2,
        squared_chords=dot(chords, chords),
    )
