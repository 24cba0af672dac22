"""Velocities of a curve at its samples, estimated from the geodesics between them.

The velocities of the nearby geodesics are the secant slopes. Parallel transport maps them
to the sample, where the slope limiter combines them.
"""

from typing import NamedTuple, Self

import numpy as np

from ...._core.matrices import Array, adjoint, scale_stack
from ...._geometry.exponential import compute_end_velocity, parallel_transport
from ...._manifold.geometries import Geometry
from ..sampling.stencils import Stencils
from .limiter import compute_limited_weights


class PiecewiseGeodesic(NamedTuple):
    """Geodesics between consecutive frames, each parametrized from 0 to 1.

    Arrays have shape ``(count, k, n, p)``, and the geometry is that of one factor, so that
    the factors of a product are limited independently.
    """

    geometry: Geometry
    knots: Array
    frames: Array
    start_velocities: Array
    end_velocities: Array

    @classmethod
    def from_logs(cls, geometry: Geometry, knots: Array, U: Array, logs: Array) -> Self:
        """Return the geodesics, given ``logs[i] = log(U[i], U[i + 1])``."""
        factor = geometry.space._replace(shape=geometry.space.shape[-2:])
        U, logs = (X.reshape(len(X), -1, *factor.shape) for X in (U, logs))
        ends = compute_end_velocity(U[:-1], logs, U[1:], factor.mass)
        return cls(geometry.with_space(factor), knots, U, logs, ends)

    def project_tangent(self, samples: Array, vectors: Array) -> Array:
        """Project ``vectors`` onto the tangent spaces at the indices ``samples``."""
        U = self.frames[samples]
        return self.geometry.project_tangent(U, vectors.reshape(U.shape))

    def transport_secants(self, intervals: Array, targets: Array) -> Array:
        """Transport the velocities of ``intervals`` along the curve to ``targets``.

        Logarithms of distant samples would be of no higher order, and could cross the cut
        locus.
        """
        starts = self.start_velocities
        ends = self.end_velocities
        # An interval after its target is transported backward from its start, and one
        # before its target forward from its end.
        backward = intervals >= targets
        vectors = ends[intervals]
        vectors[backward] = starts[intervals[backward]]
        positions = np.where(backward, intervals, intervals + 1)
        while (moving := positions != targets).any():
            origins, back = positions[moving], backward[moving]
            directions = np.empty((len(origins), *starts.shape[1:]), starts.dtype)
            directions[back] = -ends[origins[back] - 1]
            directions[~back] = starts[origins[~back]]
            vectors[moving] = parallel_transport(
                self.frames[origins], directions, vectors[moving], self.geometry.mass
            )
            positions[moving] += np.where(back, -1, 1)
        return vectors


class Velocities(NamedTuple):
    """Derivatives with respect to the parameter: ``wide + narrow`` at each sample."""

    #: The component that affects both adjacent intervals over their whole length.
    wide: Array
    #: The remainder next to a gap. It decays within the length of the shorter interval.
    narrow: Array | None = None


def estimate_velocities(curve: PiecewiseGeodesic, samples: Array) -> Velocities:
    """Return the estimated derivatives of ``curve`` at the indices ``samples``."""
    stencils = Stencils.from_knots(curve.knots, samples)
    gaps = stencils.gaps
    unit = gaps.min(axis=1, keepdims=True)  # In this unit no square can overflow.

    intervals = stencils.first[:, None] + np.arange(gaps.shape[1])
    targets = np.broadcast_to(samples[:, None], intervals.shape)
    steps = curve.project_tangent(targets, curve.transport_secants(intervals, targets))
    slopes = scale_stack(unit / gaps, steps)
    U = curve.frames[samples, None, None]
    gram = curve.geometry.inner_product(U, slopes[:, :, None], slopes[:, None])
    wide, narrow = compute_limited_weights(np.moveaxis(gram, -1, 1), stencils)

    def sum_slopes(weights: Array) -> Array:
        return scale_stack(adjoint(weights / unit[:, None]), slopes).sum(axis=1)

    return Velocities(sum_slopes(wide), sum_slopes(narrow) if narrow.any() else None)
