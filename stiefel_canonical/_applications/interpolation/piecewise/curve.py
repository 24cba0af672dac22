"""Piecewise geodesics and Hermite splines through frames, in one parameter.

The spline is ``c(t) = exp(γ(t), proj w(t))`` on each interval. Here ``γ`` is the geodesic
between two samples. The Hermite correction ``w`` is the cubic that vanishes at both ends,
and whose slopes there are the target velocities minus those of ``γ``. So the derivative at
a sample is exactly ``γ' + w'``, and an evaluation needs no logarithm.

An interval depends on at most six samples. A curve is therefore built in independent
*segments* of a few intervals. For tall frames, each segment is stored in the coordinates of
its samples.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, Self

import numpy as np

from ...._core.matrices import Array, scale_stack
from ...._geometry import coordinates
from ...._geometry.coordinates import IDENTITY_LIFT, AccuracyLevel, Lift, compress_frames
from ...._manifold.geometries import Geometry, StiefelGeometry
from ..sampling.axes import find_interval, get_support, group_indices, split_at_jumps
from ..sampling.stencils import STENCIL_RADIUS
from .velocities import PiecewiseGeodesic, Velocities, estimate_velocities

#: Samples per segment of tall frames. More would speed up the fit, but slow evaluation.
_TALL_SEGMENT_SAMPLES = 8
#: Array entries per segment for other frames, subject to ``_MIN_SEGMENT_SAMPLES``.
_SEGMENT_ENTRIES = 2**16
_MIN_SEGMENT_SAMPLES = 32
_ENDPOINTS = np.arange(2.0)


class HermiteCorrection(NamedTuple):
    """The correction ``w`` of each interval, as a sum of terms from its two endpoints.

    The slope at ``t = 0`` is multiplied by ``t (1 − t)²``, and that at ``t = 1`` by the
    mirror image. Next to a gap there are additional terms ``t (1 − t)ᵐ``, which decay
    quickly.
    """

    #: Of shape ``(intervals, terms, 2, …)``: the slopes at ``t = 0`` and ``t = 1``.
    slopes: Array
    #: Of shape ``(intervals, 2)``: the exponents ``m`` of the additional terms.
    exponents: Array

    @classmethod
    def from_velocities(
        cls, geodesics: PiecewiseGeodesic, intervals: slice, velocities: Velocities
    ) -> Self:
        """Return the correction that gives ``intervals`` these endpoint ``velocities``."""
        gaps = np.diff(geodesics.knots)

        def stack_endpoints(values: Array) -> Array:
            return scale_stack(gaps[intervals], np.stack([values[:-1], values[1:]], axis=1))

        ends = geodesics.start_velocities[intervals], geodesics.end_velocities[intervals]
        terms = [stack_endpoints(velocities.wide) - np.stack(ends, axis=1)]
        if velocities.narrow is not None:
            terms.append(stack_endpoints(velocities.narrow))
        adjacent = np.arange(len(gaps))[:, None] + np.array([-1, 1])
        neighbors = gaps.take(adjacent, mode="clip")
        exponents = 2 * np.maximum(gaps[:, None] / neighbors, 1)
        return cls(np.stack(terms, axis=1), exponents[intervals])

    def evaluate(self, interval: Array, t: Array, a: float, b: Array | float) -> Array:
        """Return ``a w + b w'``, flattened, at the local times ``t`` in ``interval``."""
        b = np.asarray(b)[..., None]
        s = t[:, None] - _ENDPOINTS  # The two columns are t and t − 1.
        other = s[:, ::-1]
        weights = other * (a * s * other + b * (other + 2 * s))
        if self.slopes.shape[1] > 1:
            decay = (1 - np.abs(s)).clip(0)
            m = self.exponents[interval]
            narrow = decay ** (m - 1) * (a * s * decay + b * (decay - m * np.abs(s)))
            weights = np.concatenate([weights, narrow], axis=1)
        return weights[:, None] @ self.slopes[interval].reshape(*weights.shape, -1)


class CurveSegment(NamedTuple):
    """Consecutive intervals of a curve."""

    stiefel: StiefelGeometry
    knots: Array
    #: The start point of each interval, and the logarithm of its end point there.
    frames: Array
    logs: Array
    #: ``None`` for a piecewise geodesic.
    correction: HermiteCorrection | None
    lift: Lift

    def evaluate(self, parameters: Array, steps: Array) -> Array:
        """Return the frames, with ``t`` and ``w`` advanced by ``steps`` to first order.

        ``steps`` are fractions of an interval, and are zero except in a central difference.
        """
        stiefel = self.stiefel
        i, t = self._locate_parameters(parameters)
        points = stiefel.exp(self.frames[i], scale_stack(t + steps, self.logs[i]))
        if self.correction is not None:
            w = self.correction.evaluate(i, t, 1.0, steps).reshape(points.shape)
            points = stiefel.exp(points, stiefel.projection(points, w))
        return self.lift.frames(points)

    def estimate_speeds(self, parameters: Array) -> Array:
        """Return bounds on the speed at ``parameters``, per unit of local time ``t``."""
        space = self.stiefel.space
        i, t = self._locate_parameters(parameters)
        speeds = space.compute_max_norms(self.logs[i])
        if self.correction is not None:
            slopes = self.correction.evaluate(i, t, 0.0, 1.0)
            speeds += space.compute_max_norms(slopes.reshape(-1, *space.shape))
        return speeds

    def _locate_parameters(self, parameters: Array) -> tuple[Array, Array]:
        """Return the interval index and the local time ``t`` of each parameter."""
        knots = self.knots
        i = find_interval(knots, parameters)
        return i, (parameters - knots[i]) / (knots[i + 1] - knots[i])


class Curve(NamedTuple):
    """Consecutive segments, and the parameter values at their boundaries."""

    segments: list[CurveSegment]
    breakpoints: Array

    def evaluate(self, parameters: Array, steps: Array) -> Array:
        """Apply ``CurveSegment.evaluate`` to each parameter in its segment."""
        return self._map_segments(CurveSegment.evaluate, parameters, steps)

    def estimate_speeds(self, parameters: Array) -> Array:
        """Apply ``CurveSegment.estimate_speeds`` to each parameter in its segment."""
        return self._map_segments(CurveSegment.estimate_speeds, parameters)

    def _map_segments(self, method: Callable[..., Array], *arguments: Array) -> Array:
        segment_indices = find_interval(self.breakpoints, arguments[0])
        if (segment_indices == segment_indices[0]).all():
            return method(self.segments[segment_indices[0]], *arguments)
        results = None
        for segment, indices in group_indices(segment_indices):
            values = method(self.segments[segment], *(X[indices] for X in arguments))
            if results is None:
                results = np.empty((len(segment_indices), *values.shape[1:]), values.dtype)
            results[indices] = values
        return np.asarray(results)


class CurveBuilder(NamedTuple):
    """A curve factory. Each basis of a subspace must be aligned with its predecessor."""

    geometry: Geometry
    is_spline: bool
    #: Whether to minimize the cost of building instead of evaluating, for curves that are
    #: evaluated only a few times.
    single_use: bool = False

    def build_curve(
        self, knots: Array, arrays: list[Array], jumps: Iterable[int], intervals: range
    ) -> Curve:
        """Build the curve on ``intervals``. No stencil crosses an interval in ``jumps``.

        ``arrays`` contains the frames, and their velocities if they are known.
        """
        radius = STENCIL_RADIUS if self.is_spline and len(arrays) == 1 else 0
        width, compress = self._choose_segment_size(len(knots), radius)
        segments = [
            self._build_segment(knots[used], [X[used] for X in arrays], local, compress)
            for run in split_at_jumps(len(knots), jumps)
            for local, used in _split_into_segments(run, intervals, radius, width)
        ]
        breakpoints = np.array([*(s.knots[0] for s in segments), segments[-1].knots[-1]])
        return Curve(segments, breakpoints)

    def _choose_segment_size(self, count: int, radius: int) -> tuple[int, bool]:
        """Return the sample count per segment, and whether to compress to coordinates."""
        shape = self.geometry.space.shape
        width = _TALL_SEGMENT_SAMPLES if radius else 2
        # Estimating velocities reads the frames many times. That alone justifies the
        # coordinates if a single segment contains the whole curve.
        multipass = self.single_use and radius > 0 and count <= width
        level = AccuracyLevel.CURVE
        if coordinates.should_compress(width, shape, level, multipass=multipass):
            return width, True
        return max(_SEGMENT_ENTRIES // math.prod(shape), _MIN_SEGMENT_SAMPLES), False

    def _build_segment(
        self, knots: Array, arrays: list[Array], intervals: slice, compress: bool
    ) -> CurveSegment:
        """Build a segment on ``intervals``. Other samples only enter stencils."""
        frames = arrays[0]
        velocities = arrays[1] if len(arrays) > 1 else None
        space = self.geometry.space
        lift = IDENTITY_LIFT
        if compress:
            gap = np.diff(knots)[intervals.start]
            steps = [] if velocities is None else velocities * gap
            reduced, lift = compress_frames(frames, steps, space.mass, AccuracyLevel.CURVE)
            space = space.with_row_count(reduced.shape[-2])
            frames = reduced[: len(knots)]
            velocities = None if velocities is None else reduced[len(knots) :] / gap

        stiefel = StiefelGeometry(space)
        frames = np.ascontiguousarray(frames)
        logs = stiefel.log(frames[:-1], frames[1:])
        ends = np.arange(intervals.start, intervals.stop + 1)
        correction = None
        if self.is_spline:
            geometry = self.geometry.with_space(space)
            geodesics = PiecewiseGeodesic.from_logs(geometry, knots, frames, logs)
            if velocities is None:
                target = estimate_velocities(geodesics, ends)
            else:
                target = Velocities(geodesics.project_tangent(ends, velocities))
            correction = HermiteCorrection.from_velocities(geodesics, intervals, target)
        return CurveSegment(
            stiefel, knots[ends], frames[intervals], logs[intervals], correction, lift
        )


def _split_into_segments(
    run: range, intervals: range, radius: int, width: int
) -> Iterator[tuple[slice, slice]]:
    """Split ``intervals`` within ``run`` into segments of at most ``width`` samples.

    Yield each segment's intervals, relative to its first sample, and its sample slice.
    """
    start = max(run.start, intervals.start)
    end = min(run.stop, intervals.stop)
    while start < end:
        last_sample = get_support(range(start, start + 1), run, radius).start + width - 1
        stop = end if last_sample >= run.stop else min(last_sample - radius, end)
        used = get_support(range(start, stop), run, radius)
        yield slice(start - used.start, stop - used.start), used
        start = stop
